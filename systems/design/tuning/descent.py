"""One run of scipy's COBYQA over a design's settings, which ends early once it makes no progress."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from ....blocks.core.arrays import Real
from .problem import Candidate

_SPARE = 2e-3
"""The optimiser aims this share inside each limit, since it ends on either side of its aim."""
LEAST_PROGRESS = 5e-3
"""The least step of the merit that counts as progress."""
_MARGIN_WEIGHT = 0.01
"""Small, so that the margin steers the search only where the rest is level."""
_LAST_RADIUS = 2e-3
"""In the scale of each setting. No gain is set more finely."""


class Stop(Exception):
    """Ends a descent from within the optimiser."""


class Subproblem(NamedTuple):
    """Minimise the `level` with all `constraints` positive, until a design is good `enough`.

    The last step, and the least gain that counts as progress, are `fineness` times the usual ones.
    """

    level: Callable[[Candidate], float]
    constraints: Callable[[Candidate], list[float]] = lambda trial: []
    enough: Callable[[Candidate], bool] = lambda trial: False
    fineness: float = 1


def cobyqa(
    task: Subproblem,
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
        is_lower = shortfall <= record[0] and level < record[1] - LEAST_PROGRESS * task.fineness
        if is_lower or shortfall < record[0] * (1 - LEAST_PROGRESS):
            record, stalled = (shortfall, level), 0
        if stalled > patience or task.enough(trial):
            raise Stop
        return level - _MARGIN_WEIGHT * trial.margin

    with suppress(Stop):
        minimize(
            merit,
            origin,
            method="COBYQA",
            bounds=bounds,
            constraints=[NonlinearConstraint(slack, _SPARE, np.inf)] if size else [],
            options={"initial_tr_radius": radius, "final_tr_radius": _LAST_RADIUS * task.fineness},
        )
