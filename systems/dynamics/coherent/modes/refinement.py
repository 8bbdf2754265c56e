"""The spectrum with its uncertainty: the basis is refined until the fastest roots stop moving."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..bunch.landau import beside_band, has_escaped
from ..bunch.models import BunchModel
from .dispersion import DANGER, ByBunch, ByLine
from .own_loops import ImpedancePoles
from .spectrum import Problem, Spectrum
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
_MATRIX_ENTRIES = 1_000_000
"""So many at a time bound the memory."""


class Refined(NamedTuple):
    """A `spectrum`, the `uncertainty` of its fastest rate in 1/s, and sentences on what it leaves unknown.

    The last two fields are those of `Modes`.
    """

    spectrum: Spectrum
    uncertainty: float = 0.0
    limits: tuple[str, ...] = ()
    resolution: float = 0.0
    landau_damping_lost: bool | None = None


def refine(
    model: BunchModel, poles: ImpedancePoles, fastest_only: bool = False, precision: float = 0
) -> Refined:
    """The spectrum at the first level that agrees with the one before it, or else at the finest.

    The last two arguments are those of `modes`.
    """
    coarse, level = None, 1

    def rivals_from(rate: float) -> float:
        """A slower root does not overtake one of this rate at another level."""
        return rate - (abs(rate) + model.decay) / 4

    while True:
        problem = Problem(make_train(model, level), poles, level)
        if fastest_only and precision:
            # Many unequal bunches crowd their roots beside their poles, where telling them apart is slow.
            problem = replace(problem, least=(1 - precision) * problem.slowest.real)
        spectrum = problem.solve_fastest(rivals_from) if fastest_only else problem.solve()
        coarse = coarse or Problem(make_train(model, 0, problem.train), poles, 0)
        rate, leaders = float(spectrum.fastest.real.max()), spectrum.leaders
        near = leaders.s.real > (problem.abscissa or max(rivals_from(rate), problem.least))
        leaders = leaders.only(np.flatnonzero(near)[:_COMPARED])
        if leaders.s.size and leaders.s[0].real >= rate:
            change = min(abs(coarse.fastest_near(leaders) - rate), abs(rate) + model.decay)
        else:
            change = abs(coarse.slowest.real - problem.slowest.real)
        # A root far slower than radiation, such as a tuner's, meets the beam's static answer, whose error is
        # relative.
        slowness = abs(spectrum.fastest[spectrum.fastest.real.argmax()]) * _GOAL / _LEAST
        uncertainty = max(change, problem.abscissa, _LEAST * (abs(rate) + min(model.decay, slowness)))
        goal = max(_GOAL * (abs(rate) + model.decay) * (1 + (problem.loop.size > 300)), problem.abscissa)
        goal = max(min(goal, max(abs(rate), goal / 10, problem.abscissa)), precision * abs(rate))
        if level == _FINEST_LEVEL or uncertainty <= goal:
            break
        coarse, level = problem, level + 1
    # A root may have been missed up to the line that was counted along.
    uncertainty = max(uncertainty, problem.least - rate)
    limits = [limit for bunch in problem.train.kinds for limit in bunch.limits][:1]
    if problem.loop.danger > DANGER:
        limits.append(
            f"the impedance couples the {problem.train.kind.size} different bunches strongly at more than "
            f"the {problem.loop.size // 2} lines that can be solved for"
        )
    lost = _landau_damping_lost(problem.loop, problem.abscissa)
    spectrum = spectrum if lost is None else _with_bands(spectrum, problem)
    return Refined(spectrum, float(uncertainty), tuple(limits), problem.abscissa, lost)


def _with_bands(spectrum: Spectrum, problem: Problem) -> Spectrum:
    """A mode that neither grows nor has left the particles' frequencies gets their mean.

    Its roots are then only the poles that stand for a continuum, at any harmonic of the synchrotron
    frequency.
    """
    bands = np.array([bunch.band for bunch in problem.train.kinds])
    low, high = bands[:, 0].min() - problem.abscissa, bands[:, 1].max() + problem.abscissa
    fastest, poles = spectrum.fastest.copy(), problem.train.kinds[0].poles
    fastest.real[abs(fastest.real) < 1e-6 * problem.abscissa] = 0  # What rounding left of a pole on the axis.
    harmonic = np.maximum(np.ceil(fastest.imag / high), 1)
    silent = poles[~problem.train.kinds[0].out.any(axis=1)]
    if silent.size:
        fastest[(fastest.real == 0) & (harmonic * low <= fastest.imag)] = 1j * abs(silent[0].imag)
    return spectrum._replace(fastest=fastest)


def _landau_damping_lost(loop: ByBunch | ByLine, resolution: float) -> bool | None:
    """For any bunch in its own wake, and for any coupled-bunch mode. None if the bunches have no band."""
    train = loop.train
    bands = [bunch.band for bunch in train.kinds if bunch.band is not None]
    if not bands:
        return None
    if any(bunch.has_escaped for bunch in train.kinds):
        return True
    if not train.coupling.waves:
        return False
    points = beside_band((min(low for low, _ in bands), max(high for _, high in bands)), resolution)
    # The sectors that are not listed are these, at negative frequencies.
    count = train.repeats // 2 + 1
    sectors, s = np.tile(np.arange(count), 4), np.append(points, points.conj()).repeat(count)
    parts = np.array_split(np.arange(s.size), min(s.size * loop.size**2 // _MATRIX_ENTRIES + 1, s.size))
    return any(has_escaped(loop(sectors[part], s[part])) for part in parts)
