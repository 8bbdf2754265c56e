"""The roots with the images of the stations' samplers: bounded where they are weak, and else counted.

The beam closes a sampled loop at all the images s + 2πik/T, while `Coupling` has each frequency by itself.
To count them, the roots are found again with the samplers frozen. Those are the poles of the sampled loop of
`Lattice`, whose winding corrects their count, and whose roots take their place.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers
from ....analysis.poles.slow_loops import SlowLoops
from ....analysis.roots.equation import Roots
from ....analysis.roots.periodic import Strip
from ..bunch.models import BunchModel
from ..coupling import Coupling
from .aliasing import Aliasing
from .dispersion import ByBunch, ByLine
from .formulas import dipole_frequency
from .lattice import Lattice
from .own_loops import OwnLoop, impedance_poles, sharp_poles
from .periodic import WithPeriodicGains
from .refinement import Refined
from .root_search import ModeRoots, RootSearch
from .samplers import Sampler, StationSampler, samplers_by_period
from .train import make_train

_WEAK, _WEAK_ELSEWHERE = 0.02, 0.1
"""Images are only bounded if they move the fastest rate, and any other, by less than these shares of it plus
the radiation damping rate."""
_LEAST = 2e-3
"""No count is better than this share of the same sum, since it has only so many images."""
_SLOWEST_POLES = 20
"""Of the impedance. Only beside these can a root that is not the beam's be the fastest."""
_MOST_POLES = 400
"""Each pole of the loop without beam is a root to be found. A comb has one for every sample of a turn."""
_MOST_WORK = 2e8
"""Operations for one value of the sampled loop. A count takes some hundreds of values, and then a minute.
Where the verdict is clear without it, a twentieth of that is spent."""


def with_images(refined: Refined, model: BunchModel, loops: Mapping[str, OwnLoop]) -> Refined:
    """The roots `refined` of this `model`, with what the samplers' images do to them and their error.

    `loops` are the stations' own, by name.
    """
    groups, machine = samplers_by_period(model.coupling), model.coupling.machine
    if not groups or not machine.fill.current or any(loop.growing for loop in loops.values()):
        return refined
    search = refined.search
    dipole = abs(search.train.kinds[0].dipole) if search else model.frequency or dipole_frequency(machine)
    left = [[each for each in group if not _is_with_periodic_gains(each, search)] for group in groups]
    estimates = [Aliasing(group, refined.found, dipole) for group in left if group]
    estimates.sort(key=lambda each: (each.is_strong, each.uncertainty))
    # The lattice has neither changing gains, nor a contour that bends around a continuum.
    can_count = search and not isinstance(search.loop, WithPeriodicGains) and not search.train.continua
    if search and can_count and _matters(estimates[-1], refined, model.decay):
        count = _Count(estimates[-1], refined, search, model, loops)
        if count.is_possible:
            refined = count.result()
            estimates = [Aliasing(each.samplers, refined.found, dipole) for each in estimates[:-1]]
    for estimate in estimates:
        refined = _bounded(refined, estimate, estimate.uncertainty, estimate.is_strong)
    if search is None:
        return refined
    slowest = search.of_impedance.s[np.argsort(-search.of_impedance.s.real)[:_SLOWEST_POLES]]
    poles = np.concatenate([search.train.kinds[0].poles, slowest, slowest.conj()])
    for group in groups:
        estimate = Aliasing(group, refined.found, dipole)
        refined = _bounded(refined, estimate, estimate.through_equilibrium(poles))
    return refined


def _is_with_periodic_gains(sampler: Sampler, search: RootSearch | None) -> bool:
    """Whether the roots have its images already, among the lines that its station's changing gains mix."""
    mixed = search.loop.mixed if search and isinstance(search.loop, WithPeriodicGains) else []
    return isinstance(sampler, StationSampler) and any(m.wave == sampler.number and m.images for m in mixed)


def _matters(estimate: Aliasing, refined: Refined, decay: float) -> bool:
    rate, (rates, shifts) = abs(refined.found.fastest.real.max()), estimate.beam_shifts
    least = refined.resolution / 2
    goal = min(_WEAK * (rate + decay), max(rate - refined.uncertainty, refined.uncertainty / 10))
    elsewhere = (shifts > np.maximum(_WEAK_ELSEWHERE * (abs(rates) + decay), least)).any()
    return bool(estimate.is_strong or elsewhere or estimate.uncertainty > max(goal, least))


def _bounded(refined: Refined, estimate: Aliasing, bound: float, is_strong: bool = False) -> Refined:
    """With the `bound` in 1/s in the uncertainty, and a sentence if the verdict hangs on it."""
    rate, limits = refined.found.fastest.real.max(), refined.limits
    uncertainty = refined.uncertainty + bound
    if is_strong or refined.uncertainty < abs(rate) <= uncertainty:
        names = " and ".join(repr(sampler.wave.station) for sampler in estimate.samplers)
        mend = "Sample faster, or track the beam"
        if refined.search is None:
            mend = "A formula cannot count them, so leave out model"
        limits += (
            f"the beam closes the loop of {names} through the images of its samples, {estimate.period:.3g} s "
            f"apart, which could not be counted and may change the verdict. {mend}",
        )
    return refined._replace(uncertainty=uncertainty, limits=limits)


def _plain_loop(search: RootSearch) -> ByBunch | ByLine:
    assert not isinstance(search.loop, WithPeriodicGains)
    return search.loop


@dataclass(frozen=True, eq=False)
class _Count:
    """The roots with the images of the samplers of `estimate`. `search` found the `plain` ones without."""

    estimate: Aliasing
    plain: Refined
    search: RootSearch
    model: BunchModel
    loops: Mapping[str, OwnLoop]

    @property
    def is_possible(self) -> bool:
        """Whether the count is affordable, and leaves out less than the plain roots do."""
        lattice, estimate = self._lattice, self.estimate
        rate, uncertainty = self.plain.found.fastest.real.max(), self.plain.uncertainty + estimate.uncertainty
        is_clear = not estimate.is_strong and abs(rate) > uncertainty
        if lattice.reach < 1 or lattice.work > _MOST_WORK / (20 if is_clear else 1):
            return False
        if self._own_poles.size > _MOST_POLES:
            return False
        return estimate.is_strong or self._left_out < max(estimate.uncertainty, self.plain.uncertainty)

    def result(self) -> Refined:
        frozen, equation = self._frozen.solve(), self._frozen.equation
        poles, index = self._on_lattice(frozen.modes, frozen.roots)
        strip = self._strip(self._lattice, np.append(poles, self._own_poles))
        felt = strip.felt_poles()
        strip, still = replace(strip, poles=strip.poles[felt]), strip.poles[~felt]

        def new(roots: Complex) -> Complex:
            """Without those on a pole that the samplers leave alone, which stay with their own modes."""
            distances = strip.distances(roots, still).min(axis=1, initial=np.inf)
            return roots[distances > strip.tolerance / 10]

        moved, converged = strip.polished(strip.poles, at_poles=True)
        plain = strip.polished(self._on_lattice(self.plain.found.modes, self.plain.found.roots)[0])[0]
        roots, winding, certain = strip.solve(new(np.append(moved, plain)), equation.abscissa, equation.floor)
        roots = new(roots)

        kept = np.ones(frozen.roots.size, bool)
        kept[index[felt[: index.size]]] = False
        modes, s, is_beam = self._labelled(strip, roots)
        fastest: Array = np.where(np.isin(frozen.fastest, frozen.roots[~kept]), -np.inf, frozen.fastest)
        candidates = [(modes[is_beam], s[is_beam])]
        unmoved = kept & np.isin(frozen.roots.real, frozen.dominant.s.real)
        candidates.append((frozen.modes[unmoved], frozen.roots[unmoved]))
        if self.search.train.slots > 1:
            # A root of an uneven fill belongs to several modes, which it keeps as it moves.
            starts = np.append(index, np.full(self._own_poles.size, -1))[felt][converged]
            for start, root in zip(starts, self._folded(self._lattice.strongest(moved))[1], strict=True):
                shared = np.flatnonzero((frozen.fastest == frozen.roots[start]) & (start >= 0))
                candidates.append((shared, np.full(shared.size, root)))
        for mode, root in zip(*map(np.concatenate, zip(*candidates, strict=True)), strict=True):
            fastest[mode] = max(fastest[mode], root, key=np.real)
        # A mode whose roots have all gone far to the left has none right of the line that was counted.
        before = self.plain.found.fastest
        lost = np.minimum(before.real, equation.floor) + 1j * before.imag
        fastest[~np.isfinite(fastest)] = lost[~np.isfinite(fastest)]
        if equation.abscissa:
            fastest = np.where((np.real(fastest) <= 0) & (before.real == 0), before, fastest)

        beam = np.append(frozen.roots[unmoved], s[is_beam])
        found = ModeRoots(
            np.append(frozen.modes[kept], modes),
            np.append(frozen.roots[kept], s),
            fastest,
            frozen.unstable + winding,
            frozen.certain and certain,
            Roots(np.zeros(beam.size, int), beam),
        )
        return self.plain._replace(found=found, uncertainty=self._uncertainty(found, strip, roots))

    def _uncertainty(self, found: ModeRoots, strip: Strip, roots: Complex) -> float:
        """What a coarser bunch does to the fastest root, as in `refine`; and what the lattice leaves out."""
        rate, search, change = found.fastest.real.max(), self._frozen, self.plain.uncertainty
        if (top := roots[roots.real == rate][:1]).size:
            model = replace(self.model, coupling=search.train.coupling)
            coarser = replace(search, train=make_train(model, search.level - 1, search.train))
            moved = replace(strip, loop=replace(self._lattice, beam=_plain_loop(coarser))).polished(top)[0]
            change = abs(moved[0].real - rate) if moved.size else change + _WEAK * abs(rate)
        least = max(self.plain.resolution, self.plain.gain_error, _LEAST * (abs(rate) + self.model.decay))
        return float(max(change, least) + self._left_out)

    @cached_property
    def _frozen(self) -> RootSearch:
        waves, loops = list(self.model.coupling.waves), dict(self.loops)
        for sampler in self.estimate.samplers:
            wave = waves[sampler.number] = replace(sampler.wave, loop=sampler.frozen)
            own = loops.pop(name := str(wave.station))
            if wave.loop is not None and wave.loop.closed is not None:
                loops[name] = own._replace(poles=sharp_poles(wave.loop.closed))
        coupling: Coupling = replace(self.model.coupling, waves=waves)
        train = replace(self.search.train, coupling=coupling)
        return RootSearch(train, impedance_poles(coupling.machine, waves, loops), self.search.level)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self.estimate.samplers, _plain_loop(self._frozen))

    @cached_property
    def _own_poles(self) -> Complex:
        """Those of the sampled loops without beam, on an envelope and on its conjugate."""
        parts = []
        for sampler in self.estimate.samplers:
            station = sampler.loop.station
            system = station.impedance(station.sample_time is not None, sampler.loop.beam_current).realization
            poles = SlowLoops(system).poles
            reach = (self._lattice.reach + 1) * self._lattice.spacing
            poles = poles[(poles.real > -2 * np.pi / sampler.period) & (abs(poles.imag) < reach)]
            parts += [poles] if system.iq else [poles, poles.conj()]
        return np.concatenate(parts).astype(complex)

    @cached_property
    def _left_out(self) -> float:
        """How far the samplers could move a root through the lines beyond the lattice, in 1/s."""
        lattice, repeats = self._lattice, self.search.train.repeats
        first = int(lattice.reach * lattice.spacing / lattice.turn) + 1
        lines = np.append(first + np.arange(8), repeats * (-(-first // repeats) + np.arange(2)))
        lines = np.concatenate([[0], lines, -lines])
        shifts = self.estimate.shift(1j * (self.estimate.dipole + lattice.turn * lines))
        if lattice.ratio:
            # The beam's motion at the carrier has these lines too, and the samples fold them back on it.
            shifts = np.where(lines % repeats, shifts, np.maximum(shifts, np.sqrt(shifts * shifts[0])))
        return float(2 * shifts[1:].max())

    def _strip(self, lattice: Lattice, poles: Complex) -> Strip:
        equation = self._frozen.equation
        scale = min(equation.scale, lattice.spacing)
        return Strip(lattice, lattice.size, lattice.spacing, poles, scale, equation.tolerance)

    def _on_lattice(self, modes: Integers, s: Complex) -> tuple[Complex, Integers]:
        """The roots and their conjugates that are within reach, from the carrier; and the index of each."""
        lattice, repeats = self._lattice, self.search.train.repeats
        lines = (modes + repeats // 2) % repeats - repeats // 2
        has_twin = np.flatnonzero((s.imag != 0) | (2 * lines % repeats != 0))
        points = s + 1j * lattice.turn * lines
        points, index = np.append(points, points[has_twin].conj()), np.append(np.arange(s.size), has_twin)
        near = abs(points.imag) < (lattice.reach - 0.5) * lattice.spacing
        return points[near], index[near]

    def _folded(self, points: Complex) -> tuple[Integers, Complex]:
        """Points from the carrier, as modes and as roots of no negative frequency, like a `RootSearch`'s."""
        turn, equation = self._lattice.turn, self._frozen.equation
        lines = np.rint(points.imag / turn).astype(int)
        rates, turning = points.real, points.imag - turn * lines
        turning *= abs(turning) > 1e-6 * equation.scale
        modes = np.where(turning < 0, -lines, lines) % self.search.train.coupling.slots
        return modes, rates * ((rates < 0) | (rates >= equation.abscissa)) + 1j * abs(turning)

    def _labelled(self, strip: Strip, roots: Complex) -> tuple[Integers, Complex, Array]:
        """One of each conjugate pair of `roots`, with its mode, and whether it is the beam's."""
        modes, s = self._folded(self._lattice.strongest(roots))
        same = (abs(s[:, None] - s) < strip.tolerance / 10) & (modes[:, None] == modes)
        first = ~np.tril(same, -1).any(axis=1)
        is_beam = np.ones(s.size, bool)
        if self._own_poles.size:
            # As in `RootSearch`, a loop's root that decays much as it does without beam is not the beam's.
            apart = strip.distances(roots, self._own_poles)
            nearest = self._own_poles[apart.argmin(axis=1)]
            to_bunch = abs(s[:, None] - self.search.train.kinds[0].poles).min(axis=1)
            is_beam = (s.real > nearest.real / 2) | (apart.min(axis=1) > to_bunch / 4)
        return modes[first], s[first], is_beam[first]
