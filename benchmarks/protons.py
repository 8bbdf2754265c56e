"""The figures of docs/protons.md: closed forms, a matched bunch, a narrow mode, and BLonD.

    python benchmarks/protons.py [PART ...] [--blond PYTHON]

BLonD is under the GPL and no dependency. Install it in an environment of its own, and name that Python.
"""

import argparse
import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from ringloop.blocks import Resonator
from ringloop.systems import (
    Fill,
    Kick,
    Ring,
    equilibrium,
    grow_damp,
    modes,
    synchrotron_motion,
    threshold,
    track,
    verdict,
)

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from hadron_machines import LEAD, LHC, PS, PS_ABOVE, ideal, narrow, small_amplitude_frequency


def turns_in(periods: int, ring: Ring, voltage: float) -> int:
    return round(periods * ring.revolution_frequency / small_amplitude_frequency(ring, voltage))


def frequencies() -> None:
    for name, ring, voltage in ("PS", replace(PS, energy_spread=2e-4), 1e5), ("lead", LEAD, 4e3):
        state = equilibrium(machine := ideal(ring, voltage))
        kick = Kick(0, 0, 0.2 * state.bunch_length[0])
        run = track(machine, turns_in(10, ring, voltage), 1000, events=[kick], progress=False)
        tau, time = run.centroid.values[1:, 0], run.turn.values[1:] * ring.revolution_period
        k = np.flatnonzero(np.diff(np.sign(tau)))
        crossings = time[k] - tau[k] * np.diff(time)[k] / np.diff(tau)[k]
        print(
            f"{name}: RF {ring.rf_frequency:.6g} Hz, slip factor {ring.slip_factor:.5f}, f_s "
            f"{small_amplitude_frequency(ring, voltage):.2f} Hz by the closed form, "
            f"{synchrotron_motion(state).frequency.max():.2f} in theory, "
            f"{0.5 / np.diff(crossings).mean():.2f} in tracking"
        )


def matched() -> None:
    length = equilibrium(machine := ideal(LHC, 8e6)).bunch_length[0]
    cases = [(100, n, 1, "single") for n in (100, 1000, 10_000)]
    cases += [(100, 10_000, "auto", "single"), (5000, 1000, 1, "single"), (5000, 1000, 1, "double")]
    for periods, particles, stride, precision in cases:
        turns = turns_in(periods, LHC, 8e6)
        run = track(machine, turns, particles, stride=stride, precision=precision, progress=False)
        error = float(abs(run.bunch_length / length - 1).max())
        print(
            f"{periods} periods, {particles} particles, stride {run.stride}, {precision}: "
            f"{int(run.lost[-1].sum())} lost, length off by {error:.2%} "
            f"at most, emittance {verdict(run).emittance_growth:+.3%}"
        )


def growth() -> None:
    for name, ring in ("below", PS), ("above", PS_ABOVE):
        least, factors, rates = threshold(narrow(ring, 8), tolerance=0.003).value, np.array([1.1, 1.3, 2]), []
        for factor in factors:
            mode, rate, _ = modes(machine := narrow(ring, factor * least)).fastest
            found = grow_damp(machine, mode, 2000)
            rates.append(found.growth_rate)
            print(
                f"{name}, {factor} × threshold: {rate:.4g} and {rates[-1]:.4g} ± {found.uncertainty:.2g} 1/s"
            )
        crossing = least * np.polyfit(rates[:2], factors[:2], 1)[1]
        print(f"{name}: threshold {least:.3f} A, and {crossing:.3f} A where the measured rates reach 0")


def landau() -> None:
    """What is left of a small kick after 80 periods, in a broadband wake."""
    ring, turns = replace(PS, energy_spread=1e-3), turns_in(100, PS, 1e5)
    for current in (0.05, 0.2, 0.5):
        machine = ideal(ring, fill=Fill.uniform(ring, 1, current), impedances=[Resonator(3e7, 1e3, 1)])
        size = 0.03 * equilibrium(machine).bunch_length[0]
        one, other = (
            track(machine, turns, 100_000, events=[Kick(0, 0, x)], stride="auto", progress=False)
            for x in (size, -size)
        )
        swing = (one.centroid - other.centroid).values[-one.sizes["turn"] // 5 :] / (2 * size)
        print(f"{current} A: lost {modes(machine).landau_damping_lost}, {2**0.5 * swing.std():.1%} is left")


def blond(python: str | None) -> None:
    if python is None:
        print("BLonD is left out: give --blond.")
        return
    for ring, current in (PS, 15), (PS_ABOVE, 30):
        machine = narrow(ring, current)
        (mode, rate, frequency), resonator = modes(machine).fastest, machine.impedances[0]
        case = {name: getattr(ring, name) for name in ("energy", "circumference", "harmonic_number")}
        case |= {name: getattr(resonator, name) for name in ("frequency", "shunt_impedance", "q")}
        case |= {"compaction": ring.momentum_compaction, "exponent": ring.bunch_exponent, "voltage": 1e5}
        case |= {"current": current, "mode": mode, "turns": math.ceil(4 * ring.revolution_frequency / rate)}
        case["bunch_length"] = float(equilibrium(ideal(ring)).bunch_length[0])
        command = [python, Path(__file__).parent / "other_codes/blond_tracking.py", json.dumps(case)]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        print(f"{ring.energy:g} eV, {current} A: modes {rate:.4g} 1/s at {frequency:.4g} Hz")
        print(f"  BLonD {printed.splitlines()[-1]}")


if __name__ == "__main__":
    parts = {"frequencies": frequencies, "matched": matched, "growth": growth, "landau": landau}
    parts["blond"] = lambda: blond(arguments.blond)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--blond", metavar="PYTHON")
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part]()
