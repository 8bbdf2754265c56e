"""The modes' roots with their uncertainty: the basis is refined until the fastest roots stop moving."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....analysis.roots.equation import Roots
from ..bunch.models import BunchModel
from .dispersion import MOST_OMITTED_GAIN
from .own_loops import ImpedancePoles
from .root_search import ModeRoots, RootSearch
from .sensitivity import rate_per_gain
from .train import Train, make_train
from .undamped import ContinuumSearch

_FINEST_LEVEL = 3
"""It has 1.7 times the polynomials and four times the kinds of bunch of level 1."""
_GOAL = 0.02
"""The uncertainty aimed at, as a share of the fastest rate plus the radiation damping rate. It is doubled
for matrices of over 300 rows, whose next level would take a minute."""
_LEAST = 1e-3
"""The loop gain is known no better, since weaker ports and lines are left out at every level. No uncertainty
is below this share of the same sum, or below what this error of the gain does to the fastest rate."""
_COMPARED = 3
"""So many of the fastest roots are compared, since another may overtake the first."""


class Refined(NamedTuple):
    """The roots `found`, the `uncertainty` of the fastest rate in 1/s, and sentences on what is unknown.

    The next two fields are those of `Modes`, and `search` is the one that found the roots. `gain_error` is
    the least uncertainty in 1/s that the error of the loop gain leaves.
    """

    found: ModeRoots
    uncertainty: float = 0.0
    limits: tuple[str, ...] = ()
    resolution: float = 0.0
    landau_damping_lost: bool | None = None
    search: RootSearch | None = None
    gain_error: float = 0.0


def refine(
    model: BunchModel, poles: ImpedancePoles, fastest_only: bool = False, precision: float = 0
) -> Refined:
    """The roots at the first level that agrees with the one before it, or else at the finest.

    The last two arguments are those of `modes`.
    """
    coarse, level, search = None, 1, _search(make_train(model, 1), poles, 1)

    def lowest_compared(rate: float) -> float:
        """A slower root does not overtake one of this rate at another level."""
        return rate - (abs(rate) + model.decay) / 4

    while True:
        if fastest_only and precision:
            # Many unequal bunches crowd their roots beside their poles, where telling them apart is slow.
            search = replace(search, least=(1 - precision) * search.slowest.real)
        found = search.solve_fastest(lowest_compared) if fastest_only else search.solve()
        coarse = coarse or _search(make_train(model, 0, search.train), poles, 0)
        rate, dominant = float(found.fastest.real.max()), found.dominant
        near = dominant.s.real > (search.abscissa or max(lowest_compared(rate), search.least))
        change = _change(rate, dominant.only(near), search, coarse, model.decay)
        root = found.fastest[found.fastest.real.argmax()]
        unresolved = search.resolution
        if rate > 0:  # A root that grows has the resolution of its own frequency.
            unresolved = float(search.equation.bent(np.array([search.abscissa + 1j * root.imag])).real[0])
        # A root far slower than radiation, such as a tuner's, meets the beam's static response, whose error
        # is relative.
        slowness = abs(root) * _GOAL / _LEAST
        uncertainty = max(change, unresolved, _LEAST * (abs(rate) + min(model.decay, slowness)))
        goal = max(_GOAL * (abs(rate) + model.decay) * (1 + (search.loop.size > 300)), unresolved)
        goal = max(min(goal, max(abs(rate), goal / 10, unresolved)), precision * abs(rate))
        if level == _FINEST_LEVEL or uncertainty <= goal:
            break
        coarse, level = search, level + 1
        search = _search(make_train(model, level), poles, level)
        # A level whose fastest roots have moved too far already is not worth a count with large matrices.
        may_skip = level < _FINEST_LEVEL and search.loop.size > 300
        if may_skip and _change(rate, dominant.only(near), coarse, search, model.decay) > goal:
            coarse, level = search, level + 1
            search = _search(make_train(model, level), poles, level)
    gain_error = _LEAST * rate_per_gain(search.equation, dominant.only(near))
    # A root may have been missed up to the line that was counted along.
    uncertainty = max(uncertainty, search.least - rate, gain_error)
    limits = [limit for bunch in search.train.kinds for limit in bunch.limits][:1]
    if search.loop.omitted_gain > MOST_OMITTED_GAIN:
        limits.append(
            f"the impedance couples the {search.train.kind.size} different bunches strongly at more than "
            f"the {search.loop.size // 2} lines that can be solved for"
        )
    lost = search.landau_damping_lost() if isinstance(search, ContinuumSearch) else None
    return Refined(found, float(uncertainty), tuple(limits), search.resolution, lost, search, gain_error)


def _change(rate: float, dominant: Roots, search: RootSearch, coarse: RootSearch, decay: float) -> float:
    """How far in 1/s the fastest `rate` may be off, judged by the `dominant` roots at the `coarse` level."""
    transfer = search.is_transfer(dominant.s)
    slow, others = (dominant.only(np.flatnonzero(part)[:_COMPARED]) for part in (transfer, ~transfer))
    change = abs(coarse.slowest.real - search.slowest.real)
    if search.is_transfer(np.array(rate)):
        # Kramers' rate across a barrier depends on it exponentially, and a basis gets it only to a factor.
        # Whether the transfer grows depends on the static response alone, so its sign is far better known.
        ratio, shift = coarse.slowest.real / search.slowest.real, 0.0
        if slow.s.size and ratio > 0:
            shift = abs(coarse.fastest_near(slow._replace(s=slow.s * ratio)) / ratio - slow.s[0].real)
        if ratio > 0 and shift < abs(rate):
            change = abs(rate) - (abs(rate) - shift) * min(ratio, 1 / ratio)
        else:
            change = max(change, min(shift, decay))
    if not others.s.size:
        return change
    first = others.s[0].real
    shift = min(abs(coarse.fastest_near(others) - first), abs(first) + decay)
    return shift if first >= rate else max(change, first + max(shift, _LEAST * decay) - rate)


def _search(train: Train, poles: ImpedancePoles, level: int) -> RootSearch:
    return (ContinuumSearch if train.continua else RootSearch)(train, poles, level)
