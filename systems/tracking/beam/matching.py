"""The start of a bunch that does not radiate, and so keeps whatever mismatch it is given.

Particles sit on the tori of the equilibrium, a few to each, at even steps of the angle. Such a ring turns as
a whole, so the bunch's lower moments stay still however its tori shear against each other.
"""

import math
from functools import lru_cache

import numpy as np

from ....blocks.core.arrays import Array, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...dynamics.stationary.synchrotron import SynchrotronMotion, synchrotron_motion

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
