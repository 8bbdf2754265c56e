"""The macroparticles that elegant starts from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Integers, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.ring import Fill
from ...tracking.events import Kick

_CHARGE_ERROR = 0.005
"""The most by which a bunch's charge is rounded, which is less than a fill monitor resolves."""
_MOST_PARTICLES = 30_000_000
"""Each record of them takes 1 GB, and elegant some 20 s for each turn."""
_COSTLY = 10
"""A fill that needs this many times the particles asked for is worth a warning."""
_GOLDEN = (5**0.5 - 1) / 2
"""The multiples of this number fill the unit interval more evenly than those of any other."""


@dataclass(frozen=True, eq=False)
class MatchedBeam:
    """Matched bunches, in the order of the fill.

    Parameters
    ----------
    state
        The equilibrium that they are matched to.
    counts
        The number of particles in each bunch, shape (bunches,).
    rest
        The time in s after its bucket at which each bunch rests, shape (bunches,).
    tau, delta
        Each particle's time in s after its bucket, and its relative energy offset, with any kick.
    points
        Whether the particles of a bunch all lie on one point.
    """

    state: Equilibrium
    counts: Integers
    rest: Real
    tau: Real
    delta: Real
    points: bool

    @property
    def bucket_times(self) -> Real:
        """When the bucket of each bunch passes in turn 0, in s."""
        machine = self.state.machine
        return machine.fill.buckets / machine.ring.rf_frequency

    @property
    def first_arrival(self) -> float:
        """The first bunch's mean time in s, to which RFMODE locks its generator and its clock."""
        return float(self.bucket_times[0] + self.tau[: self.counts[0]].mean())

    def form_factors(self, exponent: complex) -> Complex:
        """Each bunch's ⟨exp(-p (τ - rest))⟩ in the equilibrium, for the `exponent` p in 1/s."""
        if self.points:
            return np.ones(self.counts.size, complex)
        waves = np.exp(-exponent * (self.state.tau - self.rest[:, None]))
        return np.average(waves, axis=1, weights=self.state.profile)


def particle_counts(fill: Fill, particles: int) -> Integers:
    """The number of equal macroparticles in each bunch, shape (bunches,).

    The weakest bunch gets `particles`, or as many more as give every bunch its charge within 0.5%.

    Raises
    ------
    ValueError
        If the particles are too many to write.
    """
    currents = fill.with_current(1).bunch_currents
    ratios, weakest = currents / currents.min(), particles
    while True:
        counts = np.rint(weakest * ratios)
        if abs(counts / counts.sum() / currents - 1).max() <= _CHARGE_ERROR:
            break
        weakest += 1
    total, is_costly = counts.sum(), ratios.mean() > _COSTLY
    cause = (
        f"elegant's particles all have one charge, and the bunch in bucket {fill.buckets[ratios.argmin()]} "
        f"has only {1 / ratios.mean():.2g} of the mean. Empty the weakest buckets."
    )
    if total > _MOST_PARTICLES:
        raise ValueError(
            f"write_elegant: the beam would have {total:.3g} particles, and the limit is "
            f"{_MOST_PARTICLES:.0e}. {cause if is_costly else 'Give fewer particles.'}"
        )
    if is_costly:
        checks.warn(f"write_elegant: the beam has {total:.0f} particles, which makes the run slow. {cause}")
    return counts.astype(np.int64)


def matched_beam(
    state: Equilibrium, start: xr.Dataset, counts: Integers, kicks: Sequence[Kick], seed: int
) -> MatchedBeam:
    """The particles at turn 0.

    Parameters
    ----------
    state
        The equilibrium.
    start
        The first record of `track` for the same machine, which says where point bunches rest.
    counts
        The particles in each bunch, shape (bunches,).
    kicks
        They are applied as `track` applies them.
    seed
        Chooses how the times and energies of a bunch are paired.
    """
    machine, points = state.machine, start.attrs["particles"] == 1
    if points:
        tau, delta = np.repeat(start["centroid"].values, counts), np.zeros(counts.sum())
    else:
        shifts = np.random.default_rng(seed).random(counts.size)
        tau, delta = np.hstack([_quiet_bunch(state, k, n, shifts[k]) for k, n in enumerate(counts)])
    for kick in kicks:
        times, energies = kick.offsets(machine.ring, machine.fill.buckets, state.bunch_length)
        tau, delta = tau + np.repeat(times, counts), delta + np.repeat(energies, counts)
    return MatchedBeam(state, counts, start["equilibrium_centroid"].values, tau, delta, points)


def _quiet_bunch(state: Equilibrium, bunch: int, count: int, shift: float) -> Real:
    """(τ, δ) by particle: even quantiles on a Fibonacci lattice, with the exact means and rms values."""
    levels = (np.arange(count) + 0.5) / count
    area = np.cumsum(state.profile[bunch]) - state.profile[bunch] / 2
    ranks = ((shift + _GOLDEN * np.arange(count)) % 1).argsort().argsort()
    points = np.array([np.interp(levels, area / area[-1], state.tau[bunch]), ndtri(levels)[ranks]])
    points -= points.mean(axis=1, keepdims=True)
    sizes = [state.bunch_length[bunch], state.machine.ring.energy_spread] / points.std(axis=1)
    return points * sizes[:, None] + [[state.centroid[bunch]], [0]]
