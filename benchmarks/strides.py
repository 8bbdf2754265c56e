"""The stride "auto" against a stride of 1: verdicts, growth rates, lengths and energy spreads.

`python benchmarks/strides.py FIRST COUNT` takes PETRA IV in both modes, MAX IV with a gap, and the machines
of benchmarks/random_machines.py from that seed on. By default it takes 30, which needs about ten minutes.
"""

import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
from random_machines import draw

from ringloop.systems import Machine, NoRoot, grow_damp, maxiv, modes, petra4, track, verdict

PARTICLES = 200_000
"""In the whole beam. Over two damping times, the ratio of two runs' lengths then scatters by 0.15%."""


class Outcome(NamedTuple):
    """The changes of the length and the spread are relative, and NaN unless the beam is stable."""

    same_verdict: bool
    same_rate: bool
    length: float
    spread: float


def compare(name: str, machine: Machine) -> Outcome | None:
    ring, particles = machine.ring, PARTICLES // machine.fill.bunches
    stride = track(machine, 0, particles, stride="auto").stride
    if stride == 1:
        print(f"{name} keeps a stride of 1")
        return None
    turns, found = math.ceil(4 * ring.damping_time / ring.revolution_period), modes(machine)
    runs = [track(machine, turns, particles, threads=1, progress=False, stride=n) for n in (1, stride)]
    verdicts = [verdict(run).verdict for run in runs]
    plain, strided = (run.sel(turn=slice(turns // 2, None)).mean() for run in runs)
    length, spread = (
        float(strided[name] / plain[name]) - 1 if found.stable else math.nan
        for name in ("bunch_length", "energy_spread")
    )
    fewer = max(particles // 6, 50)
    try:
        a, b = (grow_damp(machine, found.fastest.mode, fewer, threads=1, stride=n) for n in (1, stride))
    except NoRoot as error:
        print(f"{name}: {error}")
        return Outcome(verdicts[0] == verdicts[1], False, length, spread)
    scatter = math.hypot(a.uncertainty, b.uncertainty)
    same_rate = abs(a.growth_rate - b.growth_rate) <= 0.03 * abs(a.growth_rate) + 2 * scatter
    print(
        f"{name}, stride {stride}: {verdicts[0]}, {verdicts[1]}; {a.growth_rate:.4g} and {b.growth_rate:.4g} "
        f"± {scatter:.2g} 1/s{'' if same_rate else ' DIFFER'}; length {length:+.2%}, spread {spread:+.2%}",
        flush=True,
    )
    return Outcome(verdicts[0] == verdicts[1], same_rate, length, spread)


def main(first: int = 0, count: int = 30) -> None:
    warnings.simplefilter("ignore")
    outcomes = [
        compare("PETRA IV, brightness mode", petra4()),
        compare("PETRA IV, timing mode", petra4("timing")),
        compare("MAX IV with a gap", maxiv(bunches=165, detuning=120e3)),
        *(compare(f"seed {seed}", draw(seed, plain=True).machine) for seed in range(first, first + count)),
    ]
    results = np.array([outcome for outcome in outcomes if outcome])
    verdicts, rates = results[:, :2].sum(axis=0)
    print(f"Of {len(results)} machines with a stride, {verdicts:.0f} have the same verdict,")
    print(f"and {rates:.0f} the same rate within 3% and two standard errors.")
    for name, changes in zip(("length", "energy spread"), results[:, 2:].T, strict=True):
        print(f"A stable beam's {name} changes by at most {np.nanmax(abs(changes)):.2%}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
