"""Bunches of macroparticles: how they start, and how they are advanced on threads.

A bunch that does not radiate keeps whatever mismatch it is given. So its particles start on the orbits (tori)
of the equilibrium, a few to each, at even steps of the angle. Such a ring turns as a whole, so the bunch's
lower moments stay still however its tori shear against each other.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import factorial, ndtri

from ....blocks.core.arrays import Array, Complex, Integers, Real, chunks
from ...dynamics.stationary.equilibrium import Equilibrium
from ...dynamics.stationary.synchrotron import SynchrotronMotion, synchrotron_motion
from ...machine.machine import Machine
from ...simulation.internals.calls import Direct
from ...simulation.internals.lanes import WIDTH
from ..exchange import Forces, Leap, Sources
from .bunches import NO_FORCES, NO_SOURCES, STILL, Bunches
from .grid import Grid, slip, tables_for
from .particle_kernels import BLOCK, SCRAMBLED_RMS, Job, ParticleArrays, Scratch, advance

_WORK_FOR_A_THREAD = 100_000
"""With fewer particles than this, waking a thread takes longer than its share."""
_BUNCH_OVERHEAD = 100
"""The work on a bunch's grid takes as long as about this many particles."""
_DEFORMED_AT_ONCE = 1 << 16
"""Particles. Their complex work arrays then stay in the cache."""
_IN_A_RING = 5
"""It leaves no noise up to the octupole, and still gives 200 different frequencies to 1000 particles."""
_TORI, _ANGLES = 96, 256
"""Straight lines between so many miss a torus by under 1e-4 of its size."""
_ALIKE = 4e-3
"""Bunches share their tori, stretched to each one's length, if their shapes differ by less than this."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill an interval most evenly."""
_SEEDS = np.array([0.4, 0.06, 0.06])
"""A perfectly quiet bunch would hide an instability. So its angles are bent by a dipole, a quadrupole and a
sextupole of these sizes over √particles, which moves the centroid by a fifth of the usual shot noise."""


class Macroparticles(Bunches):
    """Bunches of `particles` macroparticles each, of the number type `dtype`, in `buckets`.

    The first is the bunch `first_bunch` of the whole beam. `threads` is the most that are used. They
    move once in `stride` turns.
    """

    def __init__(
        self,
        machine: Machine,
        grid: Grid,
        buckets: Integers,
        first_bunch: int,
        particles: int,
        dtype: type[np.floating],
        seed: int,
        threads: int,
        stride: int = 1,
    ) -> None:
        self._stride, self._exponent = stride, machine.ring.bunch_exponent
        self.grid, self.particles, self.dtype, self.seed = grid, particles, dtype, seed
        self._key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> np.uint64(1))
        rows, width = buckets.size, -(-particles // WIDTH) * WIDTH
        self.active = np.zeros(rows, np.int64)
        self.swarm = ParticleArrays(
            x=np.zeros((rows, width), dtype),
            v=np.zeros((rows, width), dtype),
            active=self.active,
            weight=np.zeros(rows),
            bucket=buckets.astype(np.int64),
            window=np.zeros((rows, 2), np.int64),
            density=np.zeros((rows, grid.nodes), dtype),
            moments=np.zeros((rows, 5)),
            felt=np.zeros((rows, 2)),
            first_bunch=first_bunch,
        )
        self._measured, self._kernel = False, Direct(advance)
        threads = max(min(threads, rows, rows * (particles + _BUNCH_OVERHEAD) // _WORK_FOR_A_THREAD), 1)
        self._shares = [
            (rows * k // threads, rows * (k + 1) // threads, self._scratch()) for k in range(threads)
        ]
        self._pool = ThreadPoolExecutor(threads)
        self.rebuild(machine)

    def populate(self, state: Equilibrium, rows: Integers, among: Integers) -> None:
        """A quiet start: positions and energies are even quantiles, paired at random.

        Without damping the particles are matched in full, as nothing would make up for a mismatch.
        """
        self.active[rows] = self.particles
        if state.edge is not None:
            for row, bunch in zip(rows, among, strict=True):
                random = self._generator(row)
                tau, delta = matched_particles(state, bunch, self.particles, self._stride, random)
                self.swarm.x[row, : self.particles] = (tau - self.grid.origin) / self.grid.step
                self.swarm.v[row, : self.particles] = delta * self._speed
            return
        quantiles = (np.arange(self.particles) + 0.5) / self.particles
        energies = ndtri(quantiles)
        speeds = (energies * (self._speed * state.machine.ring.energy_spread / energies.std())).astype(
            self.dtype
        )
        order, positions = np.random.default_rng(self.seed).permutation(self.particles), None
        alike = state.machine.fill.is_uniform
        for row, bunch in zip(rows, among, strict=True):
            if positions is None or not alike:
                shape = 0 if alike else bunch
                below = np.append(0, np.cumsum(state.profile[shape, 1:] + state.profile[shape, :-1]))
                times = np.interp(quantiles * below[-1], below, state.tau[shape])
                times = state.centroid[shape] + (times - times.mean()) * (
                    state.bunch_length[shape] / times.std()
                )
                positions = ((times - self.grid.origin) / self.grid.step)[order]
            self.swarm.x[row, : self.particles] = positions
            self.swarm.v[row, : self.particles] = self._generator(row).permutation(speeds)

    def state(self) -> dict[str, Array]:
        return {"x": self.swarm.x, "v": self.swarm.v, "active": self.active}

    def rebuild(self, machine: Machine) -> None:
        self.tables = tables_for(machine, self.grid, self.dtype)
        self._speed, self._spread = slip(machine) / self.grid.step, machine.ring.energy_spread

    def charge(self, charges: Real) -> None:
        self.swarm.weight[:] = charges / self.particles

    def survey(self, sources: Sources) -> None:
        self._advance(NO_FORCES, sources, STILL, Job(False, True, False, 0, 0, 0.0))

    def move(self, forces: Forces, sources: Sources, leap: Leap, turn: int, measure: bool) -> None:
        # The noise makes up the variance that damping takes from the natural energy spread.
        excitation = abs(self._speed) * self._spread * math.sqrt(1 - leap.retention**2) / SCRAMBLED_RMS
        self._advance(forces, sources, leap, Job(True, False, measure, self._key, turn, excitation))

    def felt(self) -> tuple[Real, Real]:
        kick, slope_squared = self.swarm.felt.T * (self.active > 0)
        return kick / self._speed, np.sqrt(slope_squared)

    def moments(self, ahead: int = 0, span: int = 1) -> Real:
        if not self._measured:
            self._advance(NO_FORCES, NO_SOURCES, STILL, Job(False, False, True, 0, 0, 0.0))
        x, v, xx, vv, xv = self.swarm.moments.T
        # The variance goes in a straight line between the drift's ends. The chords of the orbits, which the
        # particles are on, would make the bunch look shorter in between.
        length = np.sqrt(np.maximum(xx + ahead * (span * vv - 2 * xv), 0)) * self.grid.step
        spread = np.sqrt(np.maximum(vv, 0)) / abs(self._speed)
        centroid = (x - ahead * v) * self.grid.step + self.grid.origin
        return np.stack([centroid, length, v / self._speed, spread], axis=1)

    def shift(self, times: Real, energies: Real) -> None:
        self.swarm.x[...] += (times / self.grid.step).astype(self.dtype)[:, None]
        self.swarm.v[...] += (energies * self._speed).astype(self.dtype)[:, None]

    def deform(self, multipoles: Complex, centroid: Real, length: Real) -> None:
        orders, swelling = np.arange(multipoles.shape[1] - 1), multipoles[:, :1].real / math.sqrt(2)
        coefficients = multipoles[:, 1:] / np.sqrt(2.0**orders * factorial(orders))
        middles, widths = (centroid - self.grid.origin) / self.grid.step, length / self.grid.step
        speed = abs(self._speed) * self._spread
        for part in chunks(len(multipoles), self.particles, _DEFORMED_AT_ONCE):
            x, v, width = self.swarm.x[part], self.swarm.v[part], widths[part, None]
            conjugate = (x - middles[part, None]) / width + 1j * (v / speed)
            move = polyval(conjugate, coefficients[part].T[..., None], tensor=False)
            move += swelling[part] * conjugate.conj()
            x += width * move.real
            v -= speed * move.imag

    def multipoles(self, centroid: Real, length: Real) -> Real:
        # The sums are over the binned charge, in steps from each window's middle, and are then moved and
        # scaled.
        start, stop = self.swarm.window.T
        columns = np.arange((stop - start).max())
        middle = columns.size / 2
        density = self.swarm.density[:, : columns.size] * (columns < (stop - start)[:, None])
        s0, s1, s2, s3, s4 = (density @ np.vander(columns - middle, 5, increasing=True)).T / self.particles
        a = self.grid.step / length
        b = (self.grid.times[start] + middle * self.grid.step - centroid) / self.grid.step
        m1, m2 = a * (s1 + b * s0), a**2 * (s2 + b * (2 * s1 + b * s0))
        m3 = a**2 * a * (s3 + b * (3 * s2 + b * (3 * s1 + b * s0)))
        m4 = (a**2) ** 2 * (s4 + b * (4 * s3 + b * (6 * s2 + b * (4 * s1 + b * s0))))
        mean, rms = self.moments().T[2:] / self._spread
        shapes = (m2 - 1) / 2**0.5, (m3 - 3 * m1) / 6**0.5, (m4 - 6 * m2 + 3) / 24**0.5
        return np.stack([mean, m1, 2**0.5 * rms, *shapes], axis=1)

    def inject(self, row: int, share: float, place: tuple[float, float, float], turn: int) -> None:
        """All particles of a bunch have one charge, so the new ones take the place of some of the old."""
        (centroid, length, energy), present = place, int(self.active[row])
        old = min(round((1 - share) * self.particles), self.particles - 1) if present else 0
        random, count = self._generator(row, turn), self.particles - old
        if self._exponent is None:
            normal = random.standard_normal((2, count))
        else:
            normal = binomial_pairs(self._exponent, count, random)
        positions = (centroid + length * normal[0] - self.grid.origin) / self.grid.step
        speeds = (energy + self._spread * normal[1]) * self._speed
        for array, new in ((self.swarm.x, positions), (self.swarm.v, speeds)):
            array[row, : self.particles] = np.append(np.resize(array[row, :present], old), new)
        self.active[row] = self.particles

    def coordinates(self, row: int, ahead: int) -> Real:
        result, present = np.full((2, self.particles), np.nan), self.active[row]
        x, v = (array[row, :present].astype(float) for array in (self.swarm.x, self.swarm.v))
        result[:, :present] = (x - ahead * v) * self.grid.step + self.grid.origin, v / self._speed
        return result

    def profile(self, row: int, ahead: int) -> Real:
        """The line density on the grid in 1/s, with unit area if no particle is lost."""
        nodes, tau = self.grid.nodes, self.coordinates(row, ahead)[0, : self.active[row]]
        cells, upper = np.divmod(((tau - self.grid.times[0]) / self.grid.step).clip(0, nodes - 2), 1)
        cells = cells.astype(int)
        counts = np.bincount(cells, 1 - upper, nodes) + np.bincount(cells + 1, upper, nodes)
        return counts / (self.particles * self.grid.step)

    def close(self) -> None:
        self._pool.shutdown()

    def _advance(self, forces: Forces, sources: Sources, leap: Leap, job: Job) -> None:
        calls = [
            (first, last, self.swarm, self.tables, scratch, forces, sources, leap, job)
            for first, last, scratch in self._shares
        ]
        others = [self._pool.submit(self._kernel, *arguments) for arguments in calls[1:]]
        self._kernel(*calls[0])
        for other in others:
            other.result()
        self._measured = job.measure

    def _generator(self, row: int, *more: int) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self.seed, spawn_key=(int(self.swarm.bucket[row]), *more))
        )

    def _scratch(self) -> Scratch:
        nodes = self.grid.nodes
        integers = np.zeros(nodes, np.int64), np.zeros(BLOCK, np.int32), np.zeros(BLOCK, np.int64)
        return Scratch(np.zeros(nodes, self.dtype), *integers)


def matched_particles(
    state: Equilibrium, bunch: int, particles: int, stride: int, random: np.random.Generator
) -> tuple[Real, Real]:
    """τ in s and δ of a bunch that is matched to a kick and a drift once in `stride` turns."""
    ring, (kinds, motions) = state.machine.ring, _tori(state)
    if (like := int(kinds[bunch])) not in motions:
        motions[like] = synchrotron_motion(state, like, _TORI, _ANGLES)
    motion, rings = motions[like], max(particles // _IN_A_RING, 1)
    member = np.arange(particles) * rings // particles
    sizes = np.bincount(member)
    before = np.cumsum(sizes) - sizes
    # Each ring stands for a shell of the bunch. Its place in that shell differs from bunch to bunch, so that
    # together they leave no gap in frequency. Alternating it keeps each bunch's mean Hamiltonian.
    offsets = 0.5 + math.remainder(bunch * _GOLDEN, 1) * (-1.0) ** np.arange(rings)
    torus = _torus_at(motion, (before + offsets * sizes) / particles)[member]
    angle = (
        2 * np.pi * (random.random(rings)[member] + (np.arange(particles) - before[member]) / sizes[member])
    )
    orders, phases = np.arange(1, _SEEDS.size + 1), random.uniform(0, 2 * np.pi, _SEEDS.size)
    angle += np.cos(np.outer(angle, orders) + phases) @ _SEEDS / particles**0.5

    frequency = np.interp(torus, np.arange(motion.frequency.size), motion.frequency)
    advance = 2 * np.pi * ring.revolution_period * frequency
    # A turn's kick comes before its drift, so the energy is that of half a turn earlier. And the orbits of
    # kicks and drifts are lower than the smooth ones.
    delta = _between(motion.delta, torus, angle - advance / 2)
    delta *= np.sqrt(np.maximum(1 - (stride * advance) ** 2 / 4, 0))
    stretch = state.bunch_length[bunch] / state.bunch_length[like]
    offset = _between(motion.tau, torus, angle) - state.centroid[like]
    return state.centroid[bunch] + stretch * offset, delta


def binomial_pairs(exponent: float, count: int, random: np.random.Generator) -> Real:
    """Random points of a binomial in a parabolic well, with an rms of 1, by (coordinate, particle)."""
    radius = np.sqrt(2 * (exponent + 2) * random.beta(1, exponent + 1, count))
    angle = random.uniform(0, 2 * np.pi, count)
    return radius * np.array([np.cos(angle), np.sin(angle)])


@lru_cache(maxsize=1)
def _tori(state: Equilibrium) -> tuple[Array, dict[int, SynchrotronMotion]]:
    """For each bunch, the first one of its shape; and room for the tori of those."""
    x = (state.tau - state.centroid[:, None]) / state.bunch_length[:, None]
    shares = state.profile / state.profile.sum(axis=1, keepdims=True)
    shapes = np.array([np.log(state.bunch_length), (shares * x**3).sum(axis=1), (shares * x**4).sum(axis=1)])
    _, first, kind = np.unique(np.rint(shapes.T / _ALIKE), axis=0, return_index=True, return_inverse=True)
    return first[kind.ravel()], {}


def _torus_at(motion: SynchrotronMotion, quantiles: Real) -> Real:
    """The places along the tori, between whole numbers, within which these shares of the bunch lie."""
    # Near a bottom, the size of a torus goes as the root of the share within it.
    within = np.sqrt(np.cumsum(motion.weight) - motion.weight / 2)
    place = np.interp(np.sqrt(quantiles), within, np.arange(within.size))
    lower = np.minimum(place.astype(int), within.size - 2)
    return np.where(motion.family[lower] == motion.family[lower + 1], place, np.rint(place))


def _between(table: Real, torus: Real, angle: Real) -> Real:
    """A `table` by (torus, angle), interpolated at places along the tori and at angles in rad."""
    row = np.minimum(torus.astype(int), len(table) - 2)
    column, across = np.divmod(angle * (_ANGLES / (2 * np.pi)), 1)
    left, right = column.astype(int) % _ANGLES, (column.astype(int) + 1) % _ANGLES
    inner, outer = (table[k, left] * (1 - across) + table[k, right] * across for k in (row, row + 1))
    return inner + (outer - inner) * (torus - row)
