"""The optimisation problem of `tune`: a design's constraints and objective, and how designs are ranked.

The constraints hold at every corner of current and drift, but the search evaluates them only at an active
set: the corners that have been found to be the worst.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from ....blocks.core.arrays import Real
from ...dynamics.coherent.modes.modes import Modes
from ...machine.machine import Machine, time_scale
from ..assessment import with_feedback
from .corners import NOMINAL, Corner, Corners
from .evaluator import Evaluator
from .knobs import Point
from .limits import Limit, Limits

Objective = Literal["growth_rate", "jitter", "peak_power", "lifetime"]

_TIE = 1e-3
"""Designs tie if their rates differ by this many radiation damping rates, or their costs by this share."""
_WORSE = 0.05
"""A corner becomes active if its rate is higher by this much, in the same unit or as a share."""
_NOT_STABLE = 100
"""A penalty for a beam that is undecided: its rate may be low, and it still rules a design out."""
_DOUBTFUL = 0.025
"""A followed rate below this many units may be within its uncertainty, which only a count gives."""
_FAILURES = (ValueError, ArithmeticError)


class TuningGoal(NamedTuple):
    """What to minimise, and the least |1 + L| at the low frequencies to keep, by station.

    `jitter` gives the rms arrival time in s of a machine whose modes are known.
    """

    objective: Objective
    rejection: Mapping[str, Real]
    jitter: Callable[[Machine, Modes], float] | None = None

    @property
    def is_lifetime(self) -> bool:
        """Whether the Touschek ratio is sought. What is minimised is then its inverse."""
        return self.objective == "lifetime"


@dataclass(frozen=True)
class Candidate:
    """A design's constraints and objective at some corners. `limits` is None if it cannot be built.

    `rates` are in radiation damping rates, and there are none if a loop is unstable. `kept` is the logarithm
    of the rejection over its goal by (loop, frequency), and `cost` that of the jitter, the power or the
    inverse lifetime.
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


class Ranking(NamedTuple):
    """The order of merit of designs.

    A beam counts as damped up to the growth `rate`, and a rate below `lowest` is no further gain. `kept` is
    the least rejection that is accepted, as in `Candidate`.
    """

    rate: float
    lowest: float
    kept: Real | float = 0.0

    def usable(self, trial: Candidate) -> bool:
        return not trial.shortfall and trial.stable and trial.rate <= self.rate

    def lost_rejection(self, trial: Candidate) -> float:
        """The rejection that is missing, in nepers, summed over the loops and the frequencies."""
        return float(np.maximum(self.kept - trial.kept - 1e-9, 0).sum())

    def objective(self, trial: Candidate) -> float:
        """The value that is minimised: asinh of the growth rate, or the logarithm of the cost."""
        return math.asinh(max(trial.rate, self.lowest)) if trial.cost is None else trial.cost

    def rank(self, trial: Candidate) -> tuple[float, ...]:
        """Least for the best: the limits, a damped beam, rejection, the objective, and then the margin."""
        shortfall = np.ceil(1e3 * trial.shortfall)
        if not trial.stable or trial.rate > self.rate:
            return shortfall, 2 - trial.stable, 0, np.round(trial.rate / _TIE), -trial.margin
        lost = np.ceil(1e3 * self.lost_rejection(trial))
        return shortfall, 0, lost, np.round(self.objective(trial) / _TIE), -trial.margin


class ActiveCorners(NamedTuple):
    """The corners at which each loop, the beam and the power are evaluated; with `even`, in the even fill."""

    loops: Mapping[str, tuple[Corner, ...]]
    beam: tuple[Corner, ...] = (NOMINAL,)
    power: tuple[Corner, ...] = ()
    even: bool = False

    def widened(self, whole: Candidate, ranking: Ranking) -> "ActiveCorners":
        """This set and the corners at which a design is worst, from its evaluation at the `whole` set."""
        loops, power = {}, dict.fromkeys(self.power)
        for name, corners in self.loops.items():
            excess: dict[Corner, float] = {}
            for corner, limit in whole.limits or ():
                if limit.station == name and limit.quantity != "power":
                    excess[corner] = max(-limit.slack, excess.get(corner, -math.inf))
            broken = max(excess.values(), default=0) > 0
            loops[name] = _with_worst(corners, excess) if broken or corners == (NOMINAL,) else corners

        beam, damped = self.beam, whole.stable and whole.rate <= ranking.rate
        levels = {
            corner: math.asinh(max(rate, ranking.lowest)) + _NOT_STABLE * (corner in whole.not_stable)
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
        return ActiveCorners(loops, beam, tuple(power), self.even)


def _with_worst(
    corners: tuple[Corner, ...], badness: Mapping[Corner, float], by: float = 0
) -> tuple[Corner, ...]:
    """`corners` and the worst of all, if that is worse than them `by` so much.

    The nominal corner is dropped once a worse one is known. The worst corner whose phases drift the other
    way is then added too, since the optimiser would otherwise turn the loop's phase towards it.
    """
    known = max((badness[corner] for corner in corners if corner in badness), default=-math.inf)
    worst = max(badness, key=badness.__getitem__, default=None)
    if worst is None or not badness[worst] > known + by + 1e-9:
        return corners
    if corners != (NOMINAL,):
        return (*corners, worst)
    opposite = [corner for corner in badness if corner.opposes(worst)]
    return (worst, *sorted(opposite, key=badness.__getitem__)[-1:])


@dataclass(eq=False)
class Problem:
    """Evaluates designs against `limits` and `goal`.

    `whole` has every corner, and `evaluated` the designs whose beam was worked out.
    Rates are in `unit` 1/s. `radiation` is the damping rate in that unit, which is 1 for electrons.
    """

    evaluator: Evaluator
    limits: Limits
    goal: TuningGoal
    corners: Corners
    on_design: Callable[[], object] = lambda: None
    evaluated: set[Point] = field(default_factory=set)

    def __post_init__(self) -> None:
        machine = self.evaluator.machine
        damping = self.evaluator.options.get("damping", True) / machine.ring.damping_time
        self.unit = 1 / time_scale(machine)
        self.radiation = damping / self.unit
        loops = {s.name: tuple(self.corners.of_loop(machine, s.name)) for s in with_feedback(machine)}
        beam = tuple(self.corners.of_beam(machine))
        power = beam if self.limits.power or self.goal.objective == "peak_power" else ()
        self.whole = ActiveCorners(loops, beam, power)

    def allowed(self, point: Point, loops: Mapping[str, Sequence[Corner]]) -> bool:
        """Whether these loops meet their limits at these corners."""
        with suppress(*_FAILURES):
            return all(limit.met for _, limit in self._on_loops(point, loops))
        return False

    def evaluate(self, point: Point, active: ActiveCorners, reach: Real | None = None) -> Candidate:
        """The design at the `active` corners. Roots are followed from one within `reach`, or else counted.

        A design that cannot be built, or has no equilibrium, is a poor one and ends nothing.
        """
        evaluator = self.evaluator
        try:
            limits = self._on_loops(point, active.loops)
            if active.beam:
                evaluator.at(point, NOMINAL, active.even)  # A setting may be unable to follow.
            if active.beam and self.goal.is_lifetime:
                limits.append((NOMINAL, evaluator.lifetime(point)[1]))
            peaks = {corner: evaluator.peaks(point, corner) for corner in active.power}
            kept = [
                evaluator.rejection(evaluator.at(point), name) / least
                for name, least in self.goal.rejection.items()
            ]
        except _FAILURES:
            return Candidate()
        limits += [(corner, limit) for corner in peaks for limit in self.limits.on_power(peaks[corner])]
        trial = Candidate(tuple(limits), np.log(kept), peaks)
        if not active.beam or any(math.isnan(limit.value) for _, limit in limits):
            return trial
        if point not in self.evaluated:
            self.evaluated.add(point)
            self.on_design()
        beams = {corner: self._beam(point, corner, active.even, reach) for corner in active.beam}
        trial = replace(
            trial,
            rates={corner: rate for corner, (rate, _) in beams.items()},
            not_stable=frozenset(corner for corner, (_, stable) in beams.items() if not stable),
        )
        return replace(trial, cost=self._cost(point, trial, active.even))

    def lifetime_cost(self, point: Point) -> float:
        """The logarithm of one over the Touschek ratio; infinite if there is no equilibrium."""
        with suppress(*_FAILURES):
            return -math.log(self.evaluator.lifetime(point)[0])
        return math.inf

    def at_all_corners(self, point: Point, active: ActiveCorners) -> Candidate:
        """The design at every corner, with all roots counted. A long uneven fill stops at the first fault."""
        evaluator, even, beam = self.evaluator, active.even, list[Corner]()
        costly = evaluator.is_long_uneven and not even
        if costly and (loops := self.evaluate(point, ActiveCorners(self.whole.loops, ()))).shortfall:
            return loops
        for corner, found in evaluator.beams(point, self.whole.beam, even):
            beam.append(corner)
            if costly and not found.stable:
                break
        # The even fill's power is not the real one's, so power waits for the check with the real fill.
        power = [c for c in self.whole.power if not even and c in beam and evaluator.beam(point, c).peaks]
        return self.evaluate(
            point, ActiveCorners(self.whole.loops, tuple(beam), (*active.power, *power), even)
        )

    def _on_loops(self, point: Point, loops: Mapping[str, Sequence[Corner]]) -> list[tuple[Corner, Limit]]:
        return [
            (corner, limit)
            for name, corners in loops.items()
            for corner in corners
            for limit in self.limits.on_loop(name, self.evaluator.margins(point, name, corner))
        ]

    def _beam(self, point: Point, corner: Corner, even: bool, reach: Real | None) -> tuple[float, bool]:
        # A noise budget needs the counted roots of the nominal corner anyway.
        if reach is not None and (self.goal.jitter is None or corner != NOMINAL):
            rate = self.evaluator.followed_rate(point, corner, even, reach)
            if rate is not None and abs(rate) > _DOUBTFUL * self.unit:
                return rate / self.unit, rate < 0
        found = self.evaluator.beam(point, corner, even)
        return found.rate / self.unit, found.stable

    def _cost(self, point: Point, trial: Candidate, even: bool) -> float | None:
        if self.goal.objective == "peak_power":
            highest = np.max([list(peaks.values()) for peaks in trial.peaks.values()], axis=0)
            return math.log(highest.sum() or math.ulp(0))
        if self.goal.is_lifetime:
            return self.lifetime_cost(point)
        if self.goal.jitter is None:
            return None
        with suppress(*_FAILURES):
            if trial.stable and (found := self.evaluator.beam(point, NOMINAL, even).modes) is not None:
                return math.log(
                    self.goal.jitter(self.evaluator.at(point, NOMINAL, even), found) or math.ulp(0)
                )
        return math.inf
