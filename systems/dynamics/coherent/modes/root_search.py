"""Count and find the roots of a train's dispersion relation, and assign each to its coupled-bunch modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, Real, chunks
from ....analysis.roots import roots
from ....analysis.roots.contours import graded_heights
from ....analysis.roots.equation import NO_ROOTS, Equation, Roots
from ....analysis.roots.polishing import polish
from ....machine.machine import time_scale
from .dispersion import ByBunch, ByLine, impedance
from .harmonics import fastest_by_mode, harmonics_of
from .own_loops import ImpedancePoles
from .periodic import WithPeriodicGains, with_periodic_gains
from .train import Train

_WEAK = 0.7
"""A sector whose loop gain stays below this at the samples stays below 1 between them, and adds no root."""
_PRECISION = 0.02
"""No root is faster than the one reported by more than this share of the slowest bunch's decay rate."""
_SLOWEST_STARTS = 3
"""Each sector's search starts from so many of a bunch's least damped poles, and from its dipole's."""
_SHARP = 10
"""Poles of the impedance that decay up to so many times as fast as a bunch are searched from, and listed."""
_TRANSFER = 0.25
"""In one well, all of a bunch's own motion is faster than this share of the radiation damping rate."""
_EXTRA_WORK = 2_000_000
"""Roots that decay faster than a bunch alone are polished for this many matrix entries: about a second."""
_BEHIND = 12
"""An uneven fill has so many such roots polished, besides two for each bunch."""
_FEW_SECTORS = 64
"""With more, such roots are followed from the bunch's poles alone, which is twenty times as quick."""
_CHUNK = 30_000
"""So many impedances at a time stay in the processor's cache."""
_NEGLIGIBLE_GAIN = 1e-3
"""A resonator with less loop gain at its peak has its root on its own pole, and both are left out."""


class ModeRoots(NamedTuple):
    """`roots` in 1/s with their `modes`, none of negative frequency, and each mode's `fastest` beam root.

    `unstable` is the number of growing roots less that of the impedance's growing poles. It is counted, and
    not made from the list. `dominant` are the beam's roots by sector, the fastest first.
    """

    modes: Integers
    roots: Complex
    fastest: Complex
    unstable: int
    certain: bool
    dominant: Roots = NO_ROOTS


@dataclass(frozen=True, eq=False)
class RootSearch:
    """The search for the roots of `train`, with the poles `of_impedance`, at a `level` of refinement.

    Roots below the rate `least` in 1/s are not counted.
    """

    train: Train
    of_impedance: ImpedancePoles
    level: int
    least: float = -np.inf

    @cached_property
    def abscissa(self) -> float:
        """The growth rate in 1/s above which a root counts."""
        resolution = max(bunch.resolution for bunch in self.train.kinds)
        # Many undamped bunches put as many poles on the axis, and the line must keep clear of them.
        return max(resolution, 1e-4 * self._frequency) if resolution and self._is_uneven else resolution

    @property
    def resolution(self) -> float:
        """The growth rate in 1/s above which no root is hidden."""
        return self.abscissa

    @cached_property
    def unresolved(self) -> Callable[[Real], Real] | None:
        """As for `Equation`."""
        return None

    @cached_property
    def loop(self) -> ByBunch | ByLine | WithPeriodicGains:
        poles, near = self.of_impedance, self._floor + self.resolution - self.abscissa + self._decay / 4
        heights = graded_heights(self._shared_poles(self._floor) - near, 4 * self._frequency)
        heights = heights[np.unique(np.linspace(0, heights.size - 1, 40).astype(int))]
        sharp = poles.s.real > np.minimum(
            self._slow_rate, -abs(poles.s.imag).clip(max=4 * self._frequency) / 4
        )
        sharp &= self._coupled_poles
        return with_periodic_gains(
            self.train, near + 1j * heights, (poles.waves[sharp], poles.lines[sharp]), self.level
        )

    @property
    def beam_loop(self) -> ByBunch | ByLine:
        """`loop` without what the stations' changing gains add to it."""
        return self.loop.beam if isinstance(self.loop, WithPeriodicGains) else self.loop

    @cached_property
    def equation(self) -> Equation:
        return self._equation(self._floor)

    def _equation(self, floor: float) -> Equation:
        """The equation whose roots can be counted down to the rate `floor` in 1/s."""
        train, sectors = self.train, np.arange(self.train.repeats // 2 + 1)
        poles, copies = self._bunch_poles
        listed = self._right_of(poles, floor)
        own = Roots(sectors.repeat(listed.sum()), np.tile(poles[listed], sectors.size))
        # A mode that the impedance damps lies behind the roots of all the patterns that it leaves alone.
        extra = 2 * train.kind.size + (_BEHIND if self._is_uneven else 1)
        return Equation(
            self.loop,
            self.loop.size,
            2 * sectors % train.repeats == 0,
            self.abscissa,
            floor,
            _PRECISION * self._decay,
            self._frequency,
            np.pi / train.kinds[0].period,
            self._shared_poles(floor),
            own.joined(self._impedance_poles),
            np.append(np.tile(copies[listed], sectors.size), np.ones(self._impedance_poles.s.size)),
            work=self.loop.work,
            extra_estimates=min(extra, _EXTRA_WORK // self.loop.size**2) * (sectors.size <= _FEW_SECTORS),
            unresolved=self.unresolved,
            large=self.loop if isinstance(self.loop, ByLine) else None,
        )

    def solve_fastest(self, lowest: Callable[[float], float]) -> ModeRoots:
        """`solve`, but complete only down to the rate `lowest(fastest)`. All roots that grow are counted.

        A root that is found from the bunch's poles bounds the fastest from below. Far fewer sectors have a
        high loop gain along a line beside that root than along one beside the poles.
        """
        if self._is_uneven or self.abscissa:
            return self.solve()
        start = self._from_poles()
        rates = start[0].s.real[self._is_beam_root(start[0])]
        least = max(self.least, lowest(rates.max()) if rates.size else -np.inf)
        return replace(self, least=least).solve(start)

    def solve(self, start: tuple[Roots, complex, bool] | None = None) -> ModeRoots:
        """Count the roots that grow, and find each sector's least damped ones, from those at the `start`."""
        equation, train = self.equation, self.train
        known, alone, located = start or self._from_poles()
        strong = self._strong_sectors()
        if self._is_uneven or self.abscissa:
            found = roots.solve(equation, strong, known, self._is_beam_root)
        else:
            found = roots.solve(
                equation, strong, known, self._is_eligible, partial(self._below_floor, strong)
            )
        poles, copies = self._bunch_poles
        own = copies @ self._right_of(poles, self.abscissa) + sum(train.kinds[k].unlisted for k in train.kind)
        unstable = int((2 - equation.real) @ (found.winding + own))

        listed = found.roots.only(~equation.real[found.roots.rows] | (found.roots.s.imag >= 0))
        listed = listed.only(np.argsort(-listed.s.real, kind="stable"))
        beam, still = self._is_beam_root(listed), 1e-6 * self._frequency
        on_pole = abs(listed.s[:, None] - poles).min(axis=1) < still if self._is_uneven else ~beam
        harmonics = harmonics_of(self.loop, equation, listed, on_pole)
        rates, turning = listed.s.real, abs(listed.s.imag)
        s = rates * ((rates < 0) | (rates >= self.abscissa)) + 1j * turning * (turning > still)
        fastest = fastest_by_mode(s, harmonics, beam, train.coupling.slots, alone)
        if self._is_uneven and train.kinds[0].steps.size > 2:
            # Patterns that no search could tell apart remain at the pole. Rigid bunches have no spare ones.
            # So a mode has that rate at least, unless a root of its own is known to have left the pole.
            others = poles[poles.real < alone.real - self._decay / 2]
            from_pole = beam & (abs(turning - alone.imag) < self._frequency / 2)
            from_pole &= abs(s[:, None] - others).min(axis=1, initial=np.inf) > self._decay / 20
            least = fastest_by_mode(s, harmonics, from_pole, train.coupling.slots, alone)
            np.copyto(fastest, least, where=least.real > fastest.real)
            if not located and fastest.real.max() < alone.real:
                fastest[fastest.real.argmax()] = alone
        return ModeRoots(harmonics.strongest, s, fastest, unstable, found.certain, listed.only(beam))

    def is_transfer(self, s: Array) -> Array:
        """Which of the roots `s` are so slow that they only move charge between two wells."""
        return np.maximum(abs(s), abs(self.slowest)) < _TRANSFER * self._radiation

    def fastest_near(self, dominant: Roots) -> float:
        """The highest rate in 1/s among the `dominant` roots of another level, once polished at this one."""
        poles = self._bunch_poles[0]
        nearest = Roots(dominant.rows, poles[abs(dominant.s[:, None] - poles).argmin(axis=1)])
        found, converged = polish(self.equation, dominant)
        # A root that has hardly left its pole is too close to it to be found from anywhere else.
        lost = nearest.only(
            ~converged & (abs(dominant.s - nearest.s) < 0.1 * abs(dominant.s.real) + self._decay / 10)
        )
        beside, converged = polish(self.equation, lost, at_poles=True)
        return float(np.real(np.concatenate([found.s, beside.s, lost.s[~converged]])).max(initial=-np.inf))

    def _right_of(self, s: Complex, line: float) -> Array:
        """Which of the points `s` lie right of the contour along Re s = `line`."""
        return s.real > (line if self.unresolved is None else np.maximum(line, self.unresolved(s.imag)))

    @property
    def _radiation(self) -> float:
        """The ring's radiation damping rate in 1/s."""
        return 1 / self.train.coupling.machine.ring.damping_time

    @property
    def _is_uneven(self) -> bool:
        return self.train.kind.size > 1

    @cached_property
    def _bunch_poles(self) -> tuple[Complex, Integers]:
        """The poles of all kinds of bunch, and how many bunches of a period have each."""
        kinds = self.train.kinds
        copies = np.bincount(self.train.kind).repeat([bunch.steps.size for bunch in kinds])
        return np.concatenate([bunch.poles for bunch in kinds]), copies

    @cached_property
    def _frequency(self) -> float:
        """The angular frequency of the first kind's dipole motion."""
        return abs(self.train.kinds[0].dipole)

    @cached_property
    def slowest(self) -> complex:
        """The least damped pole of a bunch alone, of those that do not grow."""
        poles = self._bunch_poles[0]
        poles = poles[poles.real <= self.abscissa]
        if not poles.size:
            return complex(-self._radiation, self._frequency)
        pole = poles[poles.real.argmax()]
        return complex(min(pole.real, 0), abs(pole.imag))

    @cached_property
    def _decay(self) -> float:
        """The scale of rates in 1/s: the slowest bunch's decay, or radiation's if that is slower."""
        return max(min(-self.slowest.real, self._radiation), self.resolution)

    @cached_property
    def _floor(self) -> float:
        """All sectors are counted down to this rate. Further left the bunches' own poles crowd the line."""
        gap = (0.05 if self._is_uneven else 0.2) * self._decay
        floor = max(self.slowest.real + gap, self.least)
        return self.abscissa if floor > 0 else floor

    def _shared_poles(self, floor: float) -> Complex:
        """The bunches' poles left of the `floor`, as `Equation` takes them."""
        poles = self._bunch_poles[0]
        poles = np.append(poles[(poles.real <= floor) & (poles.imag >= 0)], self.slowest)
        # One of many bunches is a weak pole, and the contour finds by itself where it must look closer.
        deepest = floor - self._decay * (0.5 if self._is_uneven else _PRECISION)
        return np.minimum(np.real(poles), deepest) + 1j * np.imag(poles)

    @cached_property
    def _slow_rate(self) -> float:
        """The rate in 1/s down to which the impedance's poles are slow."""
        return _SHARP * min(self.slowest.real, -1 / time_scale(self.train.coupling.machine))

    @cached_property
    def _impedance_poles(self) -> Roots:
        """The impedance's poles that are too narrow for the samples near them, by sector."""
        poles, repeats = self.of_impedance, self.train.repeats
        narrow = poles.s.real > np.minimum(self._slow_rate, -abs(poles.s.imag) / 2)
        sectors = poles.lines % repeats
        return Roots(sectors, poles.s).only(narrow & self._coupled_poles & (sectors <= repeats // 2))

    @cached_property
    def _coupled_poles(self) -> Array:
        """Which poles of the impedance are a station's, or could be moved by the beam."""
        train, poles = self.train, self.of_impedance
        felt = np.array([wave.station is not None for wave in train.coupling.waves], bool)[poles.waves]
        others, channels = np.flatnonzero(~felt), 2 * poles.waves[~felt]
        sizes = np.prod(np.linalg.norm([train.felt[:, channels], train.excited[:, channels]], axis=3), axis=0)
        for part in chunks(others.size, budget=500):
            response = abs(train.responses(self._floor + 1j * poles.s[others[part]].imag)).max(axis=(1, 2, 3))
            felt[others[part]] = (
                response * sizes[:, part].sum(axis=0) * train.coupling.peaks[channels[part]]
                > _NEGLIGIBLE_GAIN
            )
        return felt

    def _strong_sectors(self) -> Integers:
        """The sectors in which the loop gain along the floor is too high to rule out a root right of it."""
        train, equation = self.train, self.equation
        sectors = np.arange(equation.real.size)
        if self._is_uneven or (train.continua and sectors.size <= _FEW_SECTORS):
            return sectors
        heights, loop = equation.heights(self._floor), self.beam_loop
        mixed = self.loop.sectors if isinstance(self.loop, WithPeriodicGains) else sectors[:0]
        assert isinstance(loop, ByBunch)
        s = equation.bent(self._floor + 1j * np.union1d(heights, -heights))
        # L is a sum of one matrix for each entry of the impedance, so its norm is that of far fewer numbers.
        terms = train.responses(s) @ loop.patterns.reshape(-1, loop.size, loop.size)
        mixing, gains = np.linalg.qr(terms.reshape(s.size, -1, loop.size**2).mT, "r"), np.zeros(sectors.size)
        for part in chunks(s.size, sectors.size * len(loop.patterns), _CHUNK):
            with np.errstate(all="ignore"):
                loops = mixing[part] @ impedance(train, sectors, s[part, None]).mT
            gains = np.maximum(gains, np.sqrt((loops.real**2 + loops.imag**2).sum(axis=1).max(axis=0)))
        return np.union1d(np.flatnonzero(~(gains < _WEAK)), np.append(equation.poles.rows, mixed))

    def _below_floor(self, strong: Integers, known: Roots) -> tuple[Equation, Integers]:
        """An even fill's equation with a floor below each sector's fastest root, and the sectors to count.

        In those that are not `strong`, the roots stay close to the poles, and most were found from there.
        """
        size = self.equation.real.size
        missed = known.only(self._is_beam_root(known)).fastest(size) < self.slowest.real - self._decay / 4
        rows = np.union1d(strong, np.flatnonzero(missed))
        lowest = known.only(self._is_eligible(known)).fastest(size)[rows].min(initial=self._floor)
        return self._equation(max(lowest, self._slow_rate, self.least)), rows

    def _is_eligible(self, found: Roots) -> Array:
        """Which roots end a sector's search. A transfer does not, as the next root may be about to grow."""
        return self._is_beam_root(found) & ~self.is_transfer(found.s)

    def _from_poles(self) -> tuple[Roots, complex, bool]:
        """The roots that have moved only a little from a pole.

        With them come the slowest root of a single bunch, and whether that is one of them. It is not if
        many bunches share the pole, since most of their patterns then leave it where it is.
        """
        equation, (poles, copies) = self.equation, self._bunch_poles
        still, sectors = 1e-9 * self._frequency, np.arange(self.equation.real.size)
        order = np.flatnonzero(poles.imag >= -still)
        order = order[np.argsort(-poles[order].real)]
        chosen, rest = order[:_SLOWEST_STARTS], order[_SLOWEST_STARTS:]
        if self._is_uneven:
            few = sectors.size == 1 and self.loop.size**2 * _SLOWEST_STARTS < _EXTRA_WORK / 10
            chosen = order[: 4 * _SLOWEST_STARTS] if few else chosen[poles[chosen].real > self._floor]
            rest = np.setdiff1d(order, chosen)
        else:
            dipole = self.train.kinds[0].dipole
            chosen = np.union1d(
                chosen, order[abs(poles[order] - dipole.real - 1j * abs(dipole.imag)).argmin()]
            )
        ringing = poles[chosen][poles[chosen].imag > still]
        own = np.append(poles[chosen], poles[abs(ringing.conj()[:, None] - poles).argmin(axis=1)])
        starts = Roots(sectors.repeat(own.size), np.tile(own, sectors.size))
        starts = starts.joined(self._impedance_poles.only(self._impedance_poles.s.real > self._slow_rate))
        starts = starts.only(~equation.real[starts.rows] | (starts.s.imag >= -still))
        found, converged = polish(equation, starts, at_poles=True)
        if not self._is_uneven or sectors.size > 1:
            return found, self.slowest, False
        moved, single = starts.s.copy(), converged[: chosen.size] & (copies[chosen] == 1)
        moved[converged] = found.s
        candidates: Array = np.append(np.where(single, moved[: chosen.size], poles[chosen]), poles[rest])
        candidates.real[poles[np.append(chosen, rest)].real > self.abscissa] = -np.inf
        candidates.real[candidates.real > self._floor] = -np.inf
        best = int(candidates.real.argmax())
        if not np.isfinite(candidates[best].real):
            return found, self.slowest, False
        alone = complex(min(candidates[best].real, 0), abs(candidates[best].imag))
        return found, alone, bool(best < chosen.size and single[best])

    def _is_beam_root(self, found: Roots) -> Array:
        """Which roots are the beam's: all but a cavity's or a loop's that decay much as without beam."""
        beam, poles = np.ones(found.s.size, bool), self._impedance_poles
        doubtful = np.flatnonzero(np.isin(found.rows, poles.rows) & (found.s.real < 0))
        for k in doubtful.tolist():
            near = poles.s[poles.rows == found.rows[k]]
            pole, s = near[abs(near - found.s[k]).argmin()], found.s[k]
            beam[k] = s.real > pole.real / 2 or abs(s - pole) > 0.25 * abs(s - self._bunch_poles[0]).min()
        return beam
