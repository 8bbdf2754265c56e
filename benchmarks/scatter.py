"""The uncertainties of `growth_rates` and `grow_damp`, against the scatter of their rates over seeds."""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ringloop.blocks import PID, Cavity, Delay, Resonator
from ringloop.systems import (
    Fill,
    Kick,
    Machine,
    Ring,
    Station,
    equilibrium,
    grow_damp,
    growth_rates,
    modes,
    track,
)


class Case(NamedTuple):
    """A `mode` with the machine's least damped root, and how it is measured.

    `growth_rates` gets a run of so many `turns` and `particles` a bunch, with a `kick` in bunch lengths.
    Each of the eight or more runs of `grow_damp` has a tenth of the particles.
    """

    machine: Machine
    mode: int
    turns: int
    particles: int
    kick: float


def narrow_mode() -> Case:
    """56 even bunches in an ideal RF. A higher-order mode makes one of their modes grow."""
    ring = Ring(3e9, 537.2, 896, 3e-4, 8e5, 5e-3, 1e-3)
    main = Station.ideal("main", ring.rf_frequency, 3e6, math.acos(ring.energy_loss / 3e6))
    mode = Resonator(1797 * ring.revolution_frequency + 2800, 5.7e5, 1e4)
    return Case(Machine(ring, Fill.uniform(ring, 56, 0.2), [main], [mode]), 5, 3000, 400, 0.02)


def damped_train() -> Case:
    """A train of 10 bunches with a gap, direct feedback and a passive harmonic cavity. All modes decay."""
    ring = Ring(2e9, 115.12, 192, 1.5e-3, 4e5, 4e-4, 9e-4)
    cavity, time = Cavity(ring.rf_frequency, 5e6, 3e4, 2, -2e4), 16 / ring.rf_frequency
    main = Station("main", cavity, 1.5e6, 1.27, PID(2) * Delay(12 * time), sample_time=time)
    harmonic = Station.passive("harmonic", Cavity(3 * ring.rf_frequency, 4e6, 2e4, 0, 2.5e5))
    return Case(Machine(ring, Fill.train(ring, 10, 0.2, 16), [main, harmonic]), -6, 3000, 2000, 0.3)


def protons() -> Case:
    """Five bunches of protons above transition, in seven buckets, with a mode that defeats Landau damping."""
    ring = Ring(26e9, 628.32, 7, 0.0269, 0, math.inf, 1e-3, "proton")
    main = Station.ideal("main", ring.rf_frequency, 1e5, math.pi / 2)
    mode = Resonator(15 * ring.revolution_frequency, 1e3, 100)
    return Case(Machine(ring, Fill.train(ring, 5, 20), [main], [mode]), 1, 60_000, 2000, 0.02)


CASES: dict[str, Callable[[], Case]] = {case.__name__: case for case in (narrow_mode, damped_train, protons)}


def fitted(case: Case, seed: int) -> tuple[float, float]:
    """The rate and its uncertainty in 1/s, by `growth_rates`."""
    kick = Kick(0, case.mode, case.kick * equilibrium(case.machine).bunch_length.mean())
    run = track(case.machine, case.turns, case.particles, seed, events=[kick], stride="auto", progress=False)
    fit = growth_rates(run, case.mode)
    return float(fit["growth_rate"]), float(fit["uncertainty"])


def measured(case: Case, seed: int) -> tuple[float, float]:
    """The same by `grow_damp`."""
    root = grow_damp(case.machine, case.mode, case.particles // 10, seed=seed)
    return root.growth_rate, root.uncertainty


def compare(case: Case, method: Callable[..., tuple[float, float]], seeds: int) -> tuple[float, float, float]:
    """The mean of the rates, their standard deviation, and the rms of their uncertainties, in 1/s."""
    rates, errors = np.transpose([method(case, seed) for seed in range(seeds)])
    return rates.mean(), rates.std(ddof=1), math.sqrt((errors**2).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    warnings.filterwarnings("ignore", "grow_damp: the rate")
    for name, make in CASES.items():
        print(f"{name}: modes gives {modes((case := make()).machine).fastest.growth_rate:.5g} 1/s")
        for label, method in (("growth_rates", fitted), ("grow_damp", measured)):
            mean, scatter, stated = compare(case, method, seeds)
            print(f"  {label}: {mean:.5g} ± {scatter:.3g}, stated {stated:.3g}: {stated / scatter:.2f} times")


if __name__ == "__main__":
    main()
