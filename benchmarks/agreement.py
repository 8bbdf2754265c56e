"""`modes` against `grow_damp` and against a plain run, on seeded machines.

    python benchmarks/agreement.py FIRST_SEED COUNT [--plants] [--workers N]

`random_machines.draw(seed)` gives any of the machines again. A verdict is wrong if the measured root has the
other sign by three standard errors, or if the plain run contradicts it: by "unstable" against "stable", or by
"stable" against a growth that is fast enough to show in it.
"""

import argparse
import math
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from random_machines import Drawn, draw
from random_plants import draw_plant
from threadpoolctl import threadpool_limits

from ringloop.systems import GrowDamp, Machine, Mode, NoRoot, grow_damp, track, verdict
from ringloop.systems.machine.machine import time_scale

PARTICLES = 48_000
"""In all bunches of one run."""
DAMPING_TIMES = 6
_VISIBLE = 8
"""Growth by this many e-folds shows in a run that starts from noise."""


class Outcome(NamedTuple):
    """What the three ways say of a machine.

    Rates are in radiation damping rates, or for protons in one over 33 synchrotron periods. Theory does not
    resolve their rate below its stated `uncertainty`, which is 0 here for electrons.
    """

    theory: str
    rate: float
    uncertainty: float
    measured: float
    error: float
    run: str

    @property
    def wrong(self) -> bool:
        if self.theory == "stable":
            return self.measured > 3 * self.error + self.uncertainty or self.run == "unstable"
        missed = self.run == "stable" and self.rate * DAMPING_TIMES > _VISIBLE
        return self.theory == "unstable" and (self.measured < -3 * self.error or missed)

    @property
    def undecided(self) -> bool:
        return self.theory not in ("stable", "unstable")

    @property
    def rate_agrees(self) -> bool:
        """A root that could not be measured does not agree. Without damping, theory gives any decay as 0."""
        measured = np.maximum(self.measured, 0) if self.uncertainty else self.measured
        return bool(abs(measured - self.rate) <= _tolerance(self.rate) + self.uncertainty)


def _tolerance(rate: float) -> float:
    """Both are in damping rates."""
    return 0.05 * abs(rate) + 0.05


def _least_damped(machine: Machine, predicted: Mode, particles: int) -> GrowDamp:
    """The mode's least damped root in tracking, from a kick and, if that leaves a doubt, from a drive.

    A kick may hardly start the predicted root, so the drive is at its frequency. Nothing is taken from its
    rate. If the two find different roots the less damped one counts, and else the more precise measurement.
    """
    scale, damped = time_scale(machine), machine.ring.is_damped
    tolerance, options = _tolerance(predicted.growth_rate * scale) / scale, {"threads": 1, "progress": False}
    measure = partial(grow_damp, machine, predicted.mode, precision=0.015 if damped else 0.1, **options)
    root, frequency = None, None

    def decides(found: GrowDamp) -> bool:
        """Whether its error is small enough for the comparison."""
        if not damped:
            return found.converged or found.growth_rate <= -3 * found.uncertainty
        return found.converged or found.uncertainty < tolerance / 2

    for drive in (None, predicted.frequency) if damped else (None,):
        with suppress(NoRoot):
            new = measure(particles, frequency=drive)
            apart = new.growth_rate - root.growth_rate if root else math.inf
            is_same = root is not None and abs(apart) < 3 * math.hypot(new.uncertainty, root.uncertainty)
            if new.uncertainty < root.uncertainty if is_same else apart > 0:
                root, frequency = new, drive
        if root and decides(root) and abs(root.growth_rate - predicted.growth_rate) < tolerance:
            break
    if root is None:
        raise NoRoot
    # More particles are taken for as long as the error is too large. A fast growth ends its run soon, so it
    # can afford most. An error from four pairs may be low by chance, so the other sign is measured again too.
    for factor in (4, 16) if predicted.growth_rate * scale > 1 else (4,):
        other_sign = root.growth_rate * np.sign(predicted.growth_rate) < -3 * root.uncertainty
        if decides(root) and not other_sign:
            break
        root = measure(factor * particles, frequency=frequency)
    return root


def compare(drawn: Drawn) -> Outcome:
    machine, found = drawn.machine, drawn.modes
    scale, particles = time_scale(machine), PARTICLES // machine.fill.bunches
    (mode, rate, _), damped = found.fastest, machine.ring.is_damped
    try:
        root = _least_damped(machine, found.fastest, particles)
        measured = root.growth_rate * scale, root.uncertainty * scale
        # A cavity's own slow decay is listed but not shown as the beam's. Tracking may see either root, and
        # its records alias the cavity's frequency, so the rate says which it was.
        slower = found.roots.real[(abs(found.root_mode) == abs(mode)) & (found.roots.real > rate)]
        candidates = np.append(rate, slower)
        rate = candidates[abs(candidates - root.growth_rate).argmin()]
    except NoRoot:
        measured = math.nan, math.nan
    turns = round(DAMPING_TIMES * scale / machine.ring.revolution_period)
    run = verdict(track(machine, turns, particles, threads=1, progress=False))
    uncertainty = 0 if damped else found.uncertainty * scale
    return Outcome(found.verdict, rate * scale, uncertainty, *measured, run.verdict)


def _judged(seed: int, plants: bool) -> tuple[Outcome, str]:
    """The outcome and the kind of this seed's machine. Its line is printed at once."""
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        start, drawn = time.process_time(), draw_plant(seed) if plants else draw(seed)
        found = compare(drawn)
    flag = "WRONG" if found.wrong else "agrees" if found.rate_agrees else "RATE"
    text = (
        f"seed {seed} {flag}: modes {found.theory} {found.rate:.3f}, grow_damp {found.measured:.3f} ± "
        f"{found.error:.3f}, run {found.run}; {drawn.kind}; {time.process_time() - start:.0f} s"
    )
    if flag != "agrees" or found.undecided:
        text += f"\n    {drawn.modes.reason}"
    print(text, flush=True)
    return found, drawn.kind


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--plants", action="store_true", help="give each one a plant of random_plants.py")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    options, by_kind = parser.parse_args(), defaultdict(list)
    with ProcessPoolExecutor(options.workers) as pool:
        seeds = range(options.first, options.first + options.count)
        for found, kind in pool.map(partial(_judged, plants=options.plants), seeds):
            for word in ["all", *kind.split(", ")]:
                by_kind[word].append(found)
    print("\n| Kind | Machines | Near threshold | Wrong | Undecided | Rate agrees | Plain run undecided |")
    for word, outcomes in sorted(by_kind.items()):
        flags = [
            (1, abs(o.rate) < 1, o.wrong, o.undecided, o.rate_agrees, o.run == "undecided") for o in outcomes
        ]
        print(f"| {word} | {' | '.join(map(str, np.sum(flags, axis=0)))} |")


if __name__ == "__main__":
    main()
