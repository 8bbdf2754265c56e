"""The roots of a beam that nothing damps, and whether it has lost Landau damping.

Within the bands of the particles' frequencies, roots are counted from the bunches' resolution on. Between the
bands no continuum hides them, so the contour runs just right of the imaginary axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .....blocks.core.arrays import Array, Real, chunks
from ....analysis.roots.equation import Roots
from ....analysis.roots.polishing import polish
from ..bunch.continuum import beside, edge_gain, unresolved_rates
from .root_search import ModeRoots, RootSearch

_FEW_BUNCHES = 32
"""More unequal bunches in a period crowd the axis with their own modes, so the contour keeps away from it."""


@dataclass(frozen=True, eq=False)
class ContinuumSearch(RootSearch):
    """The search for the roots of a train whose bunches each have a `Continuum`."""

    @cached_property
    def abscissa(self) -> float:
        # Bunches of one kind make a multiple pole, which turns the phase that many times as fast.
        rounding, count = max(continuum.rounding for continuum in self.train.continua), self.train.kind.size
        return rounding * count if count <= _FEW_BUNCHES else max(rounding * _FEW_BUNCHES, super().abscissa)

    @property
    def resolution(self) -> float:
        return max(self.abscissa, *(continuum.resolution for continuum in self.train.continua))

    @cached_property
    def unresolved(self) -> Callable[[Real], Real]:
        bands = np.vstack([continuum.bands for continuum in self.train.continua])
        return partial(unresolved_rates, bands, self.resolution)

    def solve(self, start: tuple[Roots, complex, bool] | None = None) -> ModeRoots:
        """As for any train. No mode decays, since single particles ring on, at their mean frequency."""
        found = super().solve(start)
        found.fastest[found.fastest.real < -self.abscissa] = self.slowest
        found.fastest.real[found.fastest.real < 0] = 0
        return found

    def landau_damping_lost(self) -> bool:
        """Whether a dipole mode has left the band, for any bunch in its own wake or any coupled-bunch mode.

        Inside the band, a mode hands its motion to the particles that keep step with it. Outside there are
        none. The bunches' response falls off with the distance from the band, so a mode lies beyond an end of
        it if the loop gain there is still above 1.
        """
        train, loop = self.train, self.beam_loop
        if any(each.own_edge_gain > 1 for each in train.continua):
            return True
        points = beside(np.array([each.bands[0] for each in train.continua]), self.resolution)
        # The sectors that are not listed are these, at negative frequencies.
        count = train.repeats // 2 + 1
        sectors, s = np.tile(np.arange(count), 4), np.append(points, points.conj()).repeat(count)
        return any(edge_gain(loop(sectors[part], s[part]), 1) > 1 for part in chunks(s.size, loop.size**2))

    @cached_property
    def slowest(self) -> complex:
        return 1j * self._frequency

    def _shared_poles(self, floor: float) -> Array:
        features = np.concatenate([continuum.features for continuum in self.train.continua])
        return features if self.train.kind.size <= _FEW_BUNCHES else features - self.resolution

    def _from_poles(self) -> tuple[Roots, complex, bool]:
        """The roots beside the poles of the bunches and of the impedance. The count finds the others."""
        equation, poles = self.equation, self._bunch_poles[0]
        poles, sectors = poles[equation.resolves(poles)], np.arange(equation.real.size)
        if self.train.kind.size > _FEW_BUNCHES:
            poles = poles[poles.real > self.abscissa]
        starts = Roots(sectors.repeat(poles.size), np.tile(poles, sectors.size))
        starts = starts.joined(self._impedance_poles.only(self._impedance_poles.s.real > self._slow_rate))
        starts = starts.only(~equation.real[starts.rows] | (starts.s.imag >= 0))
        return polish(equation, starts, at_poles=True)[0], self.slowest, True
