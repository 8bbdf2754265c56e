"""The modes' roots with their uncertainty: the basis is refined until the fastest roots stop moving."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .....blocks.core.arrays import chunks
from ..bunch.models import BunchModel
from ..bunch.vlasov import beside_band, mode_outside_band
from .dispersion import MOST_OMITTED_GAIN, ByBunch, ByLine
from .own_loops import ImpedancePoles
from .root_search import ModeRoots, RootSearch
from .train import make_train

_FINEST_LEVEL = 3
"""It has 1.7 times the polynomials and four times the kinds of bunch of level 1."""
_GOAL = 0.02
"""The uncertainty aimed at, as a share of the fastest rate plus the radiation damping rate. It is doubled
for matrices of over 300 rows, whose next level would take a minute."""
_LEAST = 1e-3
"""No uncertainty is below this share of the same sum: weaker ports and lines are left out at every level."""
_COMPARED = 3
"""So many of the fastest roots are compared, since another may overtake the first."""


class Refined(NamedTuple):
    """The roots `found`, the `uncertainty` of the fastest rate in 1/s, and sentences on what is unknown.

    The next two fields are those of `Modes`, and `search` is the one that found the roots.
    """

    found: ModeRoots
    uncertainty: float = 0.0
    limits: tuple[str, ...] = ()
    resolution: float = 0.0
    landau_damping_lost: bool | None = None
    search: RootSearch | None = None


def refine(
    model: BunchModel, poles: ImpedancePoles, fastest_only: bool = False, precision: float = 0
) -> Refined:
    """The roots at the first level that agrees with the one before it, or else at the finest.

    The last two arguments are those of `modes`.
    """
    coarse, level = None, 1

    def lowest_compared(rate: float) -> float:
        """A slower root does not overtake one of this rate at another level."""
        return rate - (abs(rate) + model.decay) / 4

    while True:
        search = RootSearch(make_train(model, level), poles, level)
        if fastest_only and precision:
            # Many unequal bunches crowd their roots beside their poles, where telling them apart is slow.
            search = replace(search, least=(1 - precision) * search.slowest.real)
        found = search.solve_fastest(lowest_compared) if fastest_only else search.solve()
        coarse = coarse or RootSearch(make_train(model, 0, search.train), poles, 0)
        rate, dominant = float(found.fastest.real.max()), found.dominant
        near = dominant.s.real > (search.abscissa or max(lowest_compared(rate), search.least))
        dominant = dominant.only(np.flatnonzero(near)[:_COMPARED])
        if dominant.s.size and dominant.s[0].real >= rate:
            change = min(abs(coarse.fastest_near(dominant) - rate), abs(rate) + model.decay)
        else:
            change = abs(coarse.slowest.real - search.slowest.real)
        # A root far slower than radiation, such as a tuner's, meets the beam's static response, whose error
        # is relative.
        slowness = abs(found.fastest[found.fastest.real.argmax()]) * _GOAL / _LEAST
        uncertainty = max(change, search.abscissa, _LEAST * (abs(rate) + min(model.decay, slowness)))
        goal = max(_GOAL * (abs(rate) + model.decay) * (1 + (search.loop.size > 300)), search.abscissa)
        goal = max(min(goal, max(abs(rate), goal / 10, search.abscissa)), precision * abs(rate))
        if level == _FINEST_LEVEL or uncertainty <= goal:
            break
        coarse, level = search, level + 1
    # A root may have been missed up to the line that was counted along.
    uncertainty = max(uncertainty, search.least - rate)
    limits = [limit for bunch in search.train.kinds for limit in bunch.limits][:1]
    if search.loop.omitted_gain > MOST_OMITTED_GAIN:
        limits.append(
            f"the impedance couples the {search.train.kind.size} different bunches strongly at more than "
            f"the {search.loop.size // 2} lines that can be solved for"
        )
    lost = _landau_damping_lost(search.beam_loop, search.abscissa)
    found = found if lost is None else _with_bands(found, search)
    return Refined(found, float(uncertainty), tuple(limits), search.abscissa, lost, search)


def _with_bands(found: ModeRoots, search: RootSearch) -> ModeRoots:
    """A mode that neither grows nor has left the particles' frequencies gets their mean.

    Its roots are then only the poles that stand for a continuum, at any harmonic of the synchrotron
    frequency.
    """
    bands = np.array([bunch.band for bunch in search.train.kinds])
    low, high = bands[:, 0].min() - search.abscissa, bands[:, 1].max() + search.abscissa
    fastest, poles = found.fastest.copy(), search.train.kinds[0].poles
    fastest.real[abs(fastest.real) < 1e-6 * search.abscissa] = 0  # What rounding left of a pole on the axis.
    harmonic = np.maximum(np.ceil(fastest.imag / high), 1)
    hidden = poles[~search.train.kinds[0].out.any(axis=1)]
    if hidden.size:
        fastest[(fastest.real == 0) & (harmonic * low <= fastest.imag)] = 1j * abs(hidden[0].imag)
    return found._replace(fastest=fastest)


def _landau_damping_lost(loop: ByBunch | ByLine, resolution: float) -> bool | None:
    """For any bunch in its own wake, and for any coupled-bunch mode. None if the bunches have no band."""
    train = loop.train
    bands = [bunch.band for bunch in train.kinds if bunch.band is not None]
    if not bands:
        return None
    if any(bunch.mode_outside_band for bunch in train.kinds):
        return True
    if not train.coupling.waves:
        return False
    points = beside_band((min(low for low, _ in bands), max(high for _, high in bands)), resolution)
    # The sectors that are not listed are these, at negative frequencies.
    count = train.repeats // 2 + 1
    sectors, s = np.tile(np.arange(count), 4), np.append(points, points.conj()).repeat(count)
    return any(mode_outside_band(loop(sectors[part], s[part])) for part in chunks(s.size, loop.size**2))
