"""A design as the search sees it: measured at a few corners, and ranked by what matters most."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ....blocks.core.arrays import Real
from ...dynamics.coherent.modes.modes import Modes
from ...machine.machine import Machine
from .corners import NOMINAL, Corner
from .limits import Limit

Objective = Literal["growth_rate", "jitter", "peak_power"]

_TIE = 1e-3
"""Designs tie if their rates differ by this many radiation damping rates, or their costs by this share."""
_WORSE = 0.05
"""A corner joins the search if its rate is higher by this much, in the same unit or as a share."""
_NOT_STABLE = 100
"""Added to the level of a beam that is undecided: its rate may be low, and it still rules a design out."""


class Goal(NamedTuple):
    """What to minimise, and the least |1 + L| at the low frequencies to keep, by station.

    `jitter` gives the rms arrival time in s of a machine whose modes are known.
    """

    objective: Objective
    rejection: Mapping[str, Real]
    jitter: Callable[[Machine, Modes], float] | None = None


@dataclass(frozen=True)
class Trial:
    """`limits` is None for a design that cannot be built.

    `rates` are in radiation damping rates, and there are none if a loop is unstable. `kept` is the logarithm
    of the rejection over its goal by (loop, frequency), and `cost` that of the jitter or the power.
    """

    limits: tuple[tuple[Corner, Limit], ...] | None = None
    kept: Real = field(default_factory=lambda: np.zeros(0))
    peaks: Mapping[Corner, Mapping[str, float]] = field(default_factory=dict)
    rates: Mapping[Corner, float] = field(default_factory=dict)
    not_stable: frozenset[Corner] = frozenset()
    cost: float | None = None

    @property
    def rate(self) -> float:
        return max(self.rates.values(), default=math.inf)

    @property
    def stable(self) -> bool:
        return bool(self.rates) and not self.not_stable

    @property
    def slack(self) -> list[float]:
        return [limit.slack for _, limit in self.limits or ()]

    @property
    def shortfall(self) -> float:
        return math.inf if self.limits is None else -sum(min(slack, 0) for slack in self.slack)

    @property
    def margin(self) -> float:
        """A smooth least of the loops' min |1 + L|."""
        values = np.array([limit.value for _, limit in self.limits or () if limit.quantity == "modulus"])
        return float(np.mean(values**-4) ** -0.25) if values.size and (values > 0).all() else 0.0


class Aims(NamedTuple):
    """The `rate` that counts as damped, the `lowest` that is worth having, and the least `kept`."""

    rate: float
    lowest: float
    kept: Real | float = 0.0

    def usable(self, trial: Trial) -> bool:
        return not trial.shortfall and trial.stable and trial.rate <= self.rate

    def loss(self, trial: Trial) -> float:
        """The rejection that is missing, in nepers, summed over the loops and the frequencies."""
        return float(np.maximum(self.kept - trial.kept - 1e-9, 0).sum())

    def level(self, trial: Trial) -> float:
        """What is minimised."""
        return math.asinh(max(trial.rate, self.lowest)) if trial.cost is None else trial.cost

    def rank(self, trial: Trial) -> tuple[float, ...]:
        """Least for the best: the limits, a damped beam, rejection, the objective, and then the margin."""
        shortfall = np.ceil(1e3 * trial.shortfall)
        if not trial.stable or trial.rate > self.rate:
            return shortfall, 2 - trial.stable, 0, np.round(trial.rate / _TIE), -trial.margin
        return (
            shortfall,
            0,
            np.ceil(1e3 * self.loss(trial)),
            np.round(self.level(trial) / _TIE),
            -trial.margin,
        )


class Focus(NamedTuple):
    """The corners at which each loop, the beam and the power are measured. `even` takes the stand-in."""

    loops: Mapping[str, tuple[Corner, ...]]
    beam: tuple[Corner, ...] = (NOMINAL,)
    power: tuple[Corner, ...] = ()
    even: bool = False

    def widened(self, whole: Trial, aims: Aims) -> "Focus":
        """With the corners that hold a design back most, from its trial at the `whole` set."""
        loops, power = {}, dict.fromkeys(self.power)
        for name, corners in self.loops.items():
            excess: dict[Corner, float] = {}
            for corner, limit in whole.limits or ():
                if limit.station == name and limit.quantity != "power":
                    excess[corner] = max(-limit.slack, excess.get(corner, -math.inf))
            broken = max(excess.values(), default=0) > 0
            loops[name] = _with_worst(corners, excess) if broken or corners == (NOMINAL,) else corners

        beam, damped = self.beam, whole.stable and whole.rate <= aims.rate
        levels = {
            corner: math.asinh(max(rate, aims.lowest)) + _NOT_STABLE * (corner in whole.not_stable)
            for corner, rate in whole.rates.items()
        }
        if not damped or whole.cost is None:
            beam = _with_worst(beam, levels, _WORSE * damped)

        broken = {
            limit.station for _, limit in whole.limits or () if limit.quantity == "power" and not limit.met
        }
        for name in next(iter(whole.peaks.values()), ()):
            peaks = {corner: found[name] for corner, found in whole.peaks.items()}
            worst, known = max(peaks, key=peaks.__getitem__), max(peaks[corner] for corner in power)
            if peaks[worst] > known * (1 + _TIE * (name not in broken)) and (
                name in broken or whole.cost is not None
            ):
                power[worst] = None
        return Focus(loops, beam, tuple(power), self.even)


def _with_worst(
    corners: tuple[Corner, ...], badness: Mapping[Corner, float], by: float = 0
) -> tuple[Corner, ...]:
    """`corners` and the worst of all, if that is worse than them `by` so much.

    The nominal corner only served until a worse one was known. That brings the worst of those whose phases
    drift the other way, which is where the search would run to next.
    """
    known = max((badness[corner] for corner in corners if corner in badness), default=-math.inf)
    worst = max(badness, key=badness.__getitem__, default=None)
    if worst is None or not badness[worst] > known + by + 1e-9:
        return corners
    if corners != (NOMINAL,):
        return (*corners, worst)
    phases = {name: drift.phase_deg for name, drift in worst.drifts}
    opposite = [
        c for c in badness if c.drifts and all(d.phase_deg * phases.get(n, 0) < 0 for n, d in c.drifts)
    ]
    return (worst, *sorted(opposite, key=badness.__getitem__)[-1:])
