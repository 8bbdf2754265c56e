"""The search of `tune`: first guesses from the loops alone, then scipy's COBYQA with the beam's modes.

The modes are slow to compute. So they are found only where the loops are stable, only at an active set of
corners, and by following the roots of a nearby design where there is one. The best design is then checked at
every corner, with all roots counted. The corners at which it is worst are added to the active set, and the
optimiser starts again from that design.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from scipy.stats import qmc

from ....blocks.core.arrays import Real
from .corners import NOMINAL
from .descent import LEAST_PROGRESS, Stop, Subproblem, cobyqa
from .guesses import Guesses
from .knobs import Point
from .problem import ActiveCorners, Candidate, Problem, Ranking

_FIRST_RADIUS, _LATER_RADIUS = 0.15, 0.05
"""A descent's first step in the scale of each setting; and after new corners, which change little."""
_RIDGE_RADIUS, _RIDGE_FINENESS = 0.02, 0.1
"""The first step along the ridge of a flat well, which is about as wide. Strong wakes make it ten times as
narrow, so the last steps are that much finer than a descent's."""
_CLIMB, _BISECTIONS = 0.2, 3
"""The lifetime rises by at most this share before the modes are asked. Its last step is halved so often."""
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
        with suppress(Stop):
            self._explore()
        self._earlier, passed = self._ranked()[:3], dict[Point, Candidate]()
        for left in range(_ROUNDS, 0, -1):
            self._allowance, self.converged = self.budget - self._reserve() * (left > 1), True
            with suppress(Stop):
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

    def nearest_refused(self, point: Point) -> tuple[Point, Candidate]:
        """The nearest design that had a lower cost but too little damping; with none near, this one."""
        own = self.problem.evaluate(point, self.active)
        distances = {
            other: float(abs(np.subtract(other, point) / self._scales).max())
            for other, trial in self._refused.items()
            if trial.cost is not None and trial.cost < (own.cost or 0)
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        return (nearest, self._refused[nearest]) if nearest and distances[nearest] <= _REACH else (point, own)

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
            self._descend(Subproblem(self.ranking.lost_rejection, damping, keeps_rejection))
            kept = self.trials[self.best].kept
            self.ranking = self.ranking._replace(kept=np.where(kept < 0, kept - _ROOM, 0))
        task = Subproblem(self.ranking.objective, constraints)
        (self._lengthen if self.problem.goal.is_lifetime else self._descend)(task)

    def _lengthen(self, task: Subproblem) -> None:
        """Climb by the set points and descend by all settings in turn, for as long as that gains."""
        self._climb()
        for _ in range(_RESTARTS):
            before = task.level(self.trials[self.best])
            self._descend(task)
            self._climb()
            if before - task.level(self.trials[self.best]) < LEAST_PROGRESS:
                return
        self.converged = False

    def _climb(self) -> None:
        """Raise the lifetime by the equilibrium alone, and bisect that path for the last usable design.

        The set points of a flat well lie on a narrow ridge, which takes many short steps to follow. An
        equilibrium costs a small part of what its modes do.
        """
        start, costs = self._verified_best(), dict[Point, float]()
        chosen = [k for k, knob in enumerate(self.knobs) if knob.kind == "other" and not knob.in_loop]
        if not chosen or (first := self.trials[start].cost) is None:
            return

        def at(x: Real) -> Candidate:
            point = self._stepped(start, chosen, x)
            costs[point] = self.problem.lifetime_cost(point)
            return Candidate((), cost=costs[point])

        def is_far(trial: Candidate) -> bool:
            return self.ranking.objective(trial) < first - _CLIMB

        task = Subproblem(self.ranking.objective, enough=is_far, fineness=_RIDGE_FINENESS)
        cobyqa(task, at, self._bounds(start, chosen), _RIDGE_RADIUS, first)
        path, least = [], first
        for point, cost in costs.items():
            if cost < least:
                path, least = [*path, point], cost
        low, high = start, None
        while path:
            point = path[middle := len(path) // 2]
            if self._is_gain(point, start):
                low, path = point, path[middle + 1 :]
            else:
                high, path = point, path[:middle]
        for _ in range(_BISECTIONS if high else 0):
            point = self._rounded(np.mean([low, high or low], axis=0))
            low, high = (point, high) if self._is_gain(point, start) else (low, point)
        self._verified_best()

    def _is_gain(self, point: Point, start: Point) -> bool:
        """Whether it is as usable as the `start`, and loses no more rejection."""
        trial = self._trial(point, _REACH * self._scales)
        return self.ranking.rank(trial)[:3] <= self.ranking.rank(self.trials[start])[:3]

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
            self._descend(Subproblem(lambda trial: math.asinh(trial.rate), enough=self.ranking.usable))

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
                raise Stop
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

    def _stepped(self, start: Point, chosen: Sequence[int], x: Real) -> Point:
        """The design at `x` from the `start`, in the scales of the `chosen` settings."""
        settings = np.array(start, float)
        settings[list(chosen)] += x * self._scales[list(chosen)]
        return self._rounded(settings) if x.any() else start

    def _bounds(self, start: Point, chosen: Sequence[int]) -> list[tuple[float, float]]:
        """Those of that `x`."""
        each = ((self.knobs[k], start[k], self._scales[k]) for k in chosen)
        return [((knob.low - x) / scale, (knob.high - x) / scale) for knob, x, scale in each]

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
            if not self.ranking.usable(known) or self._may_beat(point, known):
                self._trial(point)

    def _may_beat(self, point: Point, known: Candidate) -> bool:
        """False if the equilibrium alone shows that it is no better, which saves finding its modes."""
        return not self.problem.goal.is_lifetime or self.problem.lifetime_cost(point) < (known.cost or 0)

    def _descend(self, task: Subproblem) -> None:
        """One run of the optimiser, from the best design."""
        start, every = self._verified_best(), range(len(self.knobs))
        if self.trials[start].limits is None:
            return

        def at(x: Real) -> Candidate:
            return self._trial(self._stepped(start, every, x), _REACH * self._scales)

        levels = (task.level(trial) for trial in self.trials.values() if trial.limits is not None)
        worst = max(filter(math.isfinite, levels), default=0)
        cobyqa(task, at, self._bounds(start, every), self._radius, worst)
        self._verified_best()
