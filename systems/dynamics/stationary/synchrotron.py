"""The orbits of single particles in the equilibrium's potential well, in action-angle form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Array, Integers, Real
from ...machine.machine import Machine
from .equilibrium import Equilibrium, as_equilibrium, bunch_index
from .interpolation import EvenInterpolant

_NODES = 256
"""Midpoints along half an orbit. The rule converges exponentially; the angle between them is good to 1e-5."""
_LEAST_BARRIER = 1e-6
"""A lower barrier in Φ is rounding, in a flat well, and parts no families."""
_LEAST_PANEL = 1e-3
"""A shoulder nearer than this in Φ to the end of a family is resolved by the nodes that crowd there."""
_LEAST_TORI = 4
"""Fewer Gauss nodes cannot follow exp(-H)."""


@dataclass(frozen=True, eq=False, repr=False)
class SynchrotronMotion:
    """The tori of one bunch, on which H = Φ(τ) + δ²/2σ_δ² is constant.

    Parameters
    ----------
    bunch
        Its index along `fill.buckets`.
    well_tau, potential
        The well: times in s and Φ, shape (points,).
    theta
        The angle in rad, shape (angles,). It advances evenly in time from the latest point of an orbit, so τ
        is even in it.
    tau, delta
        The time in s and the relative energy offset, shape (tori, angles).
    frequency
        In Hz, shape (tori,), as all that follow.
    action
        ∮ δ dτ / 2π, in s.
    hamiltonian
        H.
    weight
        They add up to 1, and `weight @ f` is the mean of f over the bunch.
    family
        Numbers the sets of nested tori: one for a single well; for a double well the earlier, the later and
        then the outer one.
    amplitude
        Half of each torus's extent in τ, in s.
    falloff
        -d ln f / dH of the density f in phase space: 1 with radiation, and μ / (H0 - H) for a binomial.
    """

    bunch: int
    well_tau: Real
    potential: Real
    theta: Real
    tau: Real
    delta: Real
    frequency: Real
    action: Real
    hamiltonian: Real
    weight: Real
    family: Integers
    amplitude: Real
    falloff: Real | float = 1.0

    @property
    def mean_frequency(self) -> float:
        """The mean of the synchrotron frequency over the bunch, in Hz."""
        return float(self.weight @ self.frequency)

    @property
    def frequency_spread(self) -> float:
        """The rms spread of the synchrotron frequency over the bunch, in Hz."""
        return float(np.sqrt(self.weight @ (self.frequency - self.mean_frequency) ** 2))

    def __repr__(self) -> str:
        return (
            f"<Synchrotron motion of bunch {self.bunch}: {self.mean_frequency:.5g} ± "
            f"{self.frequency_spread:.3g} Hz, on {self.frequency.size} tori>"
        )


class _Family(NamedTuple):
    """Tori with H from `low` to `high`. They turn between `before` and `first`, and `last` and `after`."""

    low: float
    high: float
    before: float
    first: float
    last: float
    after: float


def synchrotron_motion(
    source: Equilibrium | Machine, bunch: int = 0, tori: int = 64, angles: int = 64
) -> SynchrotronMotion:
    """The incoherent motion in a bunch's well, in action and angle.

    The period of a torus is ∮ dτ / (|η| σ_δ √(2 (H - Φ))), where η stands for η/β².

    Parameters
    ----------
    source
        An equilibrium, or its machine.
    bunch
        Counted along `fill.buckets`; -1 is the last.
    tori
        Their number. They are Gauss-Legendre nodes in √H. The families of a double well share them by their
        ranges of √H, but none gets fewer than an eighth, so there may be a few more in all.
    angles
        The points on each torus.

    Returns
    -------
    SynchrotronMotion
    """
    state = as_equilibrium(source, "synchrotron_motion")
    ring, bunch = state.machine.ring, bunch_index("synchrotron_motion", state, bunch)
    tori = checks.whole("synchrotron_motion", "tori", tori, least=_LEAST_TORI)
    angles = checks.whole("synchrotron_motion", "angles", angles, least=4)
    grid, values = state.tau[bunch], state.potential[bunch]
    potential, step = EvenInterpolant(values), (grid[-1] - grid[0]) / (grid.size - 1)

    edge = np.inf if state.edge is None else float(state.edge[bunch])
    families = _families(potential, values, edge)
    family, energy, measure = _levels(families, _shoulders(values), tori, state.edge is not None)
    bounds = np.array(families)[family].T
    early, late = _crossing(lambda x: potential(x) - energy, bounds[[3, 4]], bounds[[2, 5]])
    middle, half = (late + early)[:, None] / 2, (late - early)[:, None] / 2

    def momentum(phase: Array) -> Array:
        """|δ|/σ_δ at τ = middle + half cos(phase), a substitution that makes the turning points regular."""
        return np.sqrt(2 * np.maximum(energy[:, None] - potential(middle + half * np.cos(phase)), 0))

    edges = np.linspace(0, np.pi, _NODES + 1)
    nodes = (edges[1:] + edges[:-1]) / 2
    lengths, speeds = step * half * np.sin(nodes) * np.pi / _NODES, momentum(nodes)
    elapsed = np.pad(np.cumsum(lengths / speeds, axis=1), ((0, 0), (1, 0)))
    period = 2 * elapsed[:, -1] / (abs(ring.energy_slip) * ring.energy_spread)

    theta = 2 * np.pi * np.arange(angles) / angles
    phase = np.array([np.interp(1 - abs(1 - theta / np.pi), times / times[-1], edges) for times in elapsed])
    direction = np.sign(ring.energy_slip) * np.sign(theta - np.pi) * (theta > 0)
    if (exponent := ring.bunch_exponent) is None:
        density, falloff = np.exp(-energy), 1.0
    else:
        density, falloff = (1 - energy / edge) ** exponent, exponent / (edge - energy)
    weight = measure * period * density
    return SynchrotronMotion(
        bunch=bunch,
        well_tau=grid,
        potential=values,
        theta=theta,
        tau=grid[0] + step * (middle + half * np.cos(phase)),
        delta=ring.energy_spread * direction * momentum(phase),
        frequency=1 / period,
        action=ring.energy_spread * (lengths * speeds).sum(axis=1) / np.pi,
        hamiltonian=energy,
        weight=weight / weight.sum(),
        family=family,
        amplitude=step * half[:, 0],
        falloff=falloff,
    )


def _families(potential: EvenInterpolant, values: Array, edge: float) -> list[_Family]:
    """Split the well below `edge` at its highest inner maximum, and each part again.

    Positions count grid points.
    """
    rising = np.diff(values) > 0
    turns = np.flatnonzero(rising[1:] != rising[:-1]) + 1
    turns = turns[int(rising[0]) : turns.size - int(not rising[-1])]
    downhill = np.where(rising[turns], -1.0, 1.0)
    places = _crossing(potential.slope, turns + downhill, turns - downhill)
    heights = potential(places)

    def split(first: int, last: int, before: float, after: float, high: float) -> Iterator[_Family]:
        top = first if first == last else first + 1 + 2 * int(heights[first + 1 : last : 2].argmax())
        low = heights[top]
        if first != last:
            yield from split(first, top - 1, before, places[top], min(low, high))
            yield from split(top + 1, last, places[top], after, min(low, high))
        if high - low > _LEAST_BARRIER:
            yield _Family(low, high, before, places[first], places[last], after)

    return list(split(0, places.size - 1, 0, values.size - 1, min(values[0], values[-1], edge)))


def _shoulders(values: Array) -> list[tuple[int, float]]:
    """The places and heights at which a wall of the well levels off, so that the orbits there are slow."""
    slope = np.gradient(values)
    steep = abs(slope)
    dips = (steep[1:-1] < steep[:-2]) & (steep[1:-1] <= steep[2:]) & (slope[:-2] * slope[2:] > 0)
    rise = abs(values - values.min()) / np.maximum(abs(np.arange(values.size) - values.argmin()), 1)
    return [(int(k), values[k]) for k in np.flatnonzero(dips & (steep < rise / 2)[1:-1]) + 1]


def _levels(
    families: list[_Family], shoulders: list[tuple[int, float]], tori: int, has_edge: bool
) -> tuple[Array, Array, Array]:
    """Each torus's family, its H, and its share of dH. A shoulder starts a new panel of the quadrature."""
    panels = []
    for number, (low, high, before, _, _, after) in enumerate(families):
        inner = [
            h for k, h in shoulders if before < k < after and low + _LEAST_PANEL < h < high - _LEAST_PANEL
        ]
        edges = pairwise([low, *sorted(inner), high])
        panels += [(number, start, end - start) for start, end in edges if end - start > _LEAST_BARRIER]
    extents = np.sqrt([span for _, _, span in panels])
    counts = np.diff(np.round(tori * np.cumsum(extents) / extents.sum()), prepend=0).astype(int)
    counts = counts.clip(max(_LEAST_TORI, tori // 8))
    nodes, weights = np.hstack([_gauss_legendre(int(count)) for count in counts])
    family, low, span = np.repeat(panels, counts, axis=0).T
    # The period diverges at an inner separatrix, so the nodes crowd towards that end too. So they do
    # towards the edge of a binomial, where the slope of its density may be infinite.
    crowded = (low + span < (low + span).max()) | has_edge
    level = np.where(crowded, nodes**2 * (3 - 2 * nodes), nodes**2)
    slope = np.where(crowded, 6 * nodes * (1 - nodes), 2 * nodes)
    return family.astype(np.intp), low + span * level, span * slope * weights


@cache
def _gauss_legendre(count: int) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(nodes + 1) / 2, weights / 2])


def _crossing(function: Callable[[Array], Array], below: Array, above: Array) -> Array:
    """Bisect between points where `function` is negative and positive; the result is on the negative side."""
    # Fifty halvings reach the rounding of a position.
    for _ in range(50):
        middle = (below + above) / 2
        negative = function(middle) < 0
        below, above = np.where(negative, middle, below), np.where(negative, above, middle)
    return below
