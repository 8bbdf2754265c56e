"""The search of `tune`: first guesses from the loops alone, then scipy's COBYQA with the beam's modes.

The modes are slow to compute. So they are found only where the loops are stable, only at an active set of
corners, and by following the roots of a nearby design where there is one. The best design is then checked at
every corner, with all roots counted. The corners at which it is worst are added to the active set, and the
optimiser starts again from that design.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize
from scipy.stats import qmc

from ....blocks.core.arrays import Real
from .corners import NOMINAL
from .guesses import Guesses
from .knobs import Point
from .problem import ActiveCorners, Candidate, Problem, Ranking

_SPARE = 2e-3
"""The optimiser aims this share inside each limit, since it ends on either side of its aim."""
_LEAST_PROGRESS = 5e-3
"""The least step of the merit that counts as progress."""
_MARGIN_WEIGHT = 0.01
"""Small, so that the margin steers the search only where the rest is level."""
_LAST_RADIUS = 2e-3
"""In the scale of each setting. No gain is set more finely."""
_FIRST_RADIUS, _LATER_RADIUS = 0.15, 0.05
"""A descent's first step in the scale of each setting; and after new corners, which change little."""
_REACH = 0.35
"""Roots are followed from a design within this distance, in the same scale. It spans two first steps."""
_BACK_OFF = 0.7
"""One start has its gains 3 dB below the limits, as the best design is often well inside them."""
_RESTARTS = 3
"""The most descents towards a usable design, and towards the longest lifetime."""
_ROUNDS = 6
"""The most checks at all corners. Two or three find the corners that matter."""
_MOST_PASSES = 2
"""After so many designs have passed at all corners, more rounds move the objective by only a few percent."""
_LEAST_DAMPING = 0.1
"""This share of the radiation damping rate is never given up for rejection or for the objective."""
_ROOM = 0.01
"""A loop that must lose rejection may lose this share more, so that the objective has room to move in."""


class _Stop(Exception):
    """Ends a descent from within the optimiser."""


class _Subproblem(NamedTuple):
    """Minimise the `level` with all `constraints` positive, until a design is good `enough`."""

    level: Callable[[Candidate], float]
    constraints: Callable[[Candidate], list[float]] = lambda trial: []
    enough: Callable[[Candidate], bool] = lambda trial: False


def _cobyqa(
    task: _Subproblem,
    at: Callable[[Real], Candidate],
    bounds: Sequence[tuple[float, float]],
    radius: float,
    worst: float,
) -> None:
    """From x = 0 with a first step of `radius`, until the optimiser converges or has long made no progress.

    `at` evaluates the design at x and keeps it. One whose level is not finite counts as worse than `worst`.
    """
    origin = np.zeros(len(bounds))
    first = at(origin)
    patience, record, stalled = 3 * len(bounds) + 8, (math.inf, math.inf), 0
    size = len(first.slack) + len(task.constraints(first))

    def slack(x: Real) -> Real:
        trial = at(x)
        return -np.ones(size) if trial.limits is None else np.append(trial.slack, task.constraints(trial))

    def merit(x: Real) -> float:
        nonlocal record, stalled
        trial = at(x)
        level = math.inf if trial.limits is None else task.level(trial)
        level, shortfall = level if math.isfinite(level) else worst + 1, -slack(x).clip(max=0).sum()
        stalled += 1
        is_lower = shortfall <= record[0] and level < record[1] - _LEAST_PROGRESS
        if is_lower or shortfall < record[0] * (1 - _LEAST_PROGRESS):
            record, stalled = (shortfall, level), 0
        if stalled > patience or task.enough(trial):
            raise _Stop
        return level - _MARGIN_WEIGHT * trial.margin

    with suppress(_Stop):
        minimize(
            merit,
            origin,
            method="COBYQA",
            bounds=bounds,
            constraints=[NonlinearConstraint(slack, _SPARE, np.inf)] if size else [],
            options={"initial_tr_radius": radius, "final_tr_radius": _LAST_RADIUS},
        )


class DesignSearch:
    """`trials` has the designs tried at the `active` corners. The modes of at most `budget` are computed."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.evaluator, self.budget, self.converged = problem, problem.evaluator, budget, True
        self.knobs, whole = self.evaluator.knobs, problem.whole
        self._most_rate = (problem.limits.growth_rate or math.inf) / problem.unit
        self._allowance, self._scales, self._radius = budget, np.ones(len(self.knobs)), _FIRST_RADIUS
        self._earlier: list[Point] = []
        self._refused: dict[Point, Candidate] = {}
        # The longest bunch lies at the edge of stability, and a gap moves both.
        even = self.evaluator.even_fill is not None and not problem.goal.is_lifetime
        loops = dict.fromkeys(whole.loops, (NOMINAL,))
        self._activate(ActiveCorners(loops, (NOMINAL,), whole.power[:1], even), [])

    @property
    def best(self) -> Point:
        return self._ranked()[0]

    def run(self) -> Point:
        """The best settings that it finds."""
        with suppress(_Stop):
            self._explore()
        self._earlier, passed = self._ranked()[:3], dict[Point, Candidate]()
        for left in range(_ROUNDS, 0, -1):
            self._allowance, self.converged = self.budget - self._reserve() * (left > 1), True
            with suppress(_Stop):
                self._improve()
            point, active = self._verified_best(), self.active
            before, spent = self.trials[point], len(self.problem.evaluated) >= self.budget
            # More corners cannot mend a failed design. The real fill may, by the spread between its bunches.
            if before.shortfall or not (before.stable or active.even):
                break
            whole = self.problem.at_all_corners(point, active) if before.stable else before
            wider = active.widened(whole, self.ranking)
            # The real fill decides, so a usable design for the even fill is not refined further.
            finished = (
                spent or (wider == active and self.converged) or (active.even and self.ranking.usable(whole))
            )
            if active.even and (finished or left == 2):
                on_even, whole = whole, self.problem.at_all_corners(point, active._replace(even=False))
                wider = active._replace(even=False).widened(whole, self.ranking)
                if whole.rates and whole.rate >= on_even.rate > 0:
                    break
            if self._passes(whole) and not wider.even:
                passed[point] = whole
                if finished or self.evaluator.is_long_uneven or len(passed) == _MOST_PASSES:
                    break
            self._radius = _LATER_RADIUS
            self._activate(wider, [point, *self._earlier] if spent else [point])
            if spent and wider == active:
                break
        else:
            self.converged, point = False, self._verified_best()
        return min(passed, key=lambda other: self.ranking.rank(passed[other]), default=point)

    def nearest_refused(self, point: Point) -> tuple[Point, Candidate] | None:
        """The nearest design that had a lower cost than this one, but too little damping; if one is near."""
        cost = self.problem.evaluate(point, self.active).cost or 0
        distances = {
            other: float(abs(np.subtract(other, point) / self._scales).max())
            for other, trial in self._refused.items()
            if trial.cost is not None and trial.cost < cost
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        return (nearest, self._refused[nearest]) if nearest and distances[nearest] <= _LATER_RADIUS else None

    def _reserve(self) -> int:
        """The part of the budget that is saved for new active corners, if it is enough for a descent."""
        third = (self.budget - len(self.problem.evaluated)) // 3
        may_widen = len(self.problem.whole.beam) > 1 or self.active.even
        return third if may_widen and third > 3 * len(self.knobs) + 3 else 0

    def _passes(self, trial: Candidate) -> bool:
        """Whether it would be accepted, however weakly it is damped."""
        return self.ranking._replace(rate=self._most_rate).usable(trial)

    def _ranked(self) -> list[Point]:
        return sorted(self.trials, key=lambda point: self.ranking.rank(self.trials[point]))

    def _activate(self, active: ActiveCorners, points: Iterable[Point]) -> None:
        """Change the active corners, and forget all designs but `points`, which are evaluated again."""
        rate = self._most_rate if self._most_rate < 0 else -_LEAST_DAMPING * self.problem.radiation
        # A gap leaves some bunches with radiation's damping alone, so more in the even fill is worth nothing.
        self.active, self.ranking = active, Ranking(rate, min(-1, rate) if active.even else -math.inf)
        self.trials = {point: self.problem.evaluate(point, active) for point in dict.fromkeys(points)}

    def _explore(self) -> None:
        """Try the machine's own settings, the first guesses, and samples of the settings of other kinds."""

        def allowed(point: Point, stations: frozenset[str]) -> bool:
            return self.problem.allowed(point, {n: c for n, c in self.active.loops.items() if n in stations})

        whole, guesses = self.problem.whole, Guesses(self.evaluator.machine, self.knobs, allowed)
        if any(len(corners) > 1 for corners in whole.loops.values()):
            loops = self.problem.evaluate(guesses.at_margin_limits()[0], ActiveCorners(whole.loops, ()))
            self._activate(self.active.widened(loops, self.ranking), [])
        self._trial(tuple(knob.start for knob in self.knobs))
        at_limits = guesses.at_margin_limits()
        self._scales = guesses.scales(at_limits)
        for point in at_limits:
            self._trial(point)
        self._trial(guesses.scaled(self.best, guesses.gains, _BACK_OFF))
        self._sample([k for k, knob in enumerate(self.knobs) if knob.kind == "other"], 0)
        is_cheap = self.active.even or not self.evaluator.is_long_uneven
        if len(whole.beam) > 1 and self.trials[self.best].rates and is_cheap:
            wider = self.active.widened(self.problem.at_all_corners(self.best, self.active), self.ranking)
            self._activate(wider, self._ranked()[:4])

    def _improve(self) -> None:
        """First a usable design, then as much rejection as that leaves, and then the objective."""
        self._make_usable()
        if not self._passes(best := self.trials[self.best]):
            return
        if not self.ranking.usable(best):
            self.ranking = self.ranking._replace(rate=best.rate / 2)

        def damping(trial: Candidate) -> list[float]:
            # The aim is a little beyond, since a count may refine the rate of a followed root. With no
            # damping, a stable beam has the rate 0, which must count as inside.
            return [math.asinh(1.02 * self.ranking.rate or 0.01) - math.asinh(min(trial.rate, 1e3))]

        def keeps_rejection(trial: Candidate) -> bool:
            return self.ranking.usable(trial) and not self.ranking.lost_rejection(trial)

        def constraints(trial: Candidate) -> list[float]:
            rejections = [float(row.min()) for row in trial.kept - self.ranking.kept]
            return rejections + (damping(trial) if self.problem.goal.objective != "growth_rate" else [])

        if not keeps_rejection(self.trials[self.best]):
            self._descend(_Subproblem(self.ranking.lost_rejection, damping, keeps_rejection))
            kept = self.trials[self.best].kept
            self.ranking = self.ranking._replace(kept=np.where(kept < 0, kept - _ROOM, 0))
        # On the narrow ridge of a flat well the optimiser's steps shrink too soon, so it starts again.
        for _ in range(_RESTARTS if self.problem.goal.is_lifetime else 1):
            before = self.ranking.objective(self.trials[self.best])
            self._descend(_Subproblem(self.ranking.objective, constraints))
            if before - self.ranking.objective(self.trials[self.best]) < _LEAST_PROGRESS:
                break

    def _make_usable(self) -> None:
        for attempt in range(_RESTARTS):
            before = self.trials[self.best]
            if self.ranking.usable(before) or (attempt and self._passes(before)):
                return
            if attempt:
                for point in self._earlier:
                    self._trial(point)
                self._sample(range(len(self.knobs)), attempt)
                if self.ranking.rank(self.trials[self.best])[:4] >= self.ranking.rank(before)[:4]:
                    return
            self._descend(_Subproblem(lambda trial: math.asinh(trial.rate), enough=self.ranking.usable))

    def _verified_best(self) -> Point:
        """The best design, once its roots are counted and not just followed."""
        counted = set[Point]()
        while (point := self.best) not in counted:
            self._keep(point, self.problem.evaluate(point, self.active))
            counted.add(point)
        return point

    def _trial(self, point: Point, reach: Real | None = None) -> Candidate:
        if point not in self.trials:
            if len(self.problem.evaluated) >= self._allowance and point not in self.problem.evaluated:
                self.converged = False
                raise _Stop
            self._keep(point, self.problem.evaluate(point, self.active, reach))
        return self.trials[point]

    def _keep(self, point: Point, trial: Candidate) -> None:
        self.trials[point] = trial
        if trial.rates and (not trial.stable or trial.rate > self.ranking.rate):
            self._refused[point] = trial

    def _rounded(self, settings: Real) -> Point:
        """Few digits, so that the design that is printed is the one that was verified."""
        return tuple(
            knob.clipped(round(float(setting), 4 - math.ceil(math.log10(scale))) + 0.0)
            for knob, setting, scale in zip(self.knobs, settings, self._scales, strict=True)
        )

    def _sample(self, chosen: Sequence[int], attempt: int) -> None:
        """Spread the chosen settings evenly over their ranges, with the others as in the best design."""
        if not chosen:
            return
        best, count = np.array(self.best, float), 4 * len(chosen) + 4
        low = np.array([self.knobs[k].low for k in chosen])
        span = [
            self._scales[k] if self.knobs[k].kind == "gain" else self.knobs[k].high - self.knobs[k].low
            for k in chosen
        ]
        for shares in qmc.Halton(len(chosen), scramble=False).fast_forward(1 + attempt * count).random(count):
            best[list(chosen)] = low + shares * span
            point, known = self._rounded(best), self.trials[self.best]
            if not self.ranking.usable(known) or self.problem.may_beat(point, known):
                self._trial(point)

    def _descend(self, task: _Subproblem) -> None:
        """One run of the optimiser, from the best design."""
        start, scales = self._verified_best(), self._scales
        if self.trials[start].limits is None:
            return

        def at(x: Real) -> Candidate:
            return self._trial(self._rounded(start + x * scales) if x.any() else start, _REACH * scales)

        bounds = [
            ((knob.low - x) / s, (knob.high - x) / s)
            for knob, x, s in zip(self.knobs, start, scales, strict=True)
        ]
        levels = (task.level(trial) for trial in self.trials.values() if trial.limits is not None)
        _cobyqa(task, at, bounds, self._radius, max(filter(math.isfinite, levels), default=0))
        self._verified_best()
