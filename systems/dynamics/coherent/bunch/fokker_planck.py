"""A bunch in its real well, with radiation: the linearised Fokker-Planck equation.

The density is ψ0 (1 + g), and g is expanded in φ_k(τ) He_n(δ/σ_δ)/√n!. With g_n the vector over k,

    dg_n/dt = √(n+1) D y_{n+1} - √n Dᵀ y_{n-1} - 2γn y_n,    D[k, j] = |η| σ_δ ⟨φ_k′ φ_j⟩,

where y is g with ΔΦ added to its part n = 0. The well enters through the profile alone, so no orbits are
needed. The chain in n is solved as a matrix continued fraction (H. Risken, The Fokker-Planck Equation,
chapters 9 and 11).
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real, chunks
from ....jobs.threads import on_threads

_CHUNK = 30_000
"""The entries of the matrices that one thread takes at a time, which stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class FokkerPlanck:
    """dg/dt = A (g + E ΔΦ) and a = Eᵀ g, for D = `drift` and γ = `decay` in 1/s, and n up to the even `last`.

    The states g run over k within each n. The state (0, 0) is the charge, and stays zero. Matrices hold one
    vector in each column.
    """

    drift: Real
    decay: float
    last: int

    @cached_property
    def odd(self) -> Array:
        """Which states change their sign with that of δ."""
        return np.repeat(np.arange(self.last + 1) % 2 == 1, len(self.drift))

    @cached_property
    def _absorber(self) -> Real:
        """What passes the last n goes on to ever finer structure in δ, and does not come back.

        A chain that just ended would reflect it. This load is matched to the chain, as in the closure of
        Hammett and Perkins (Phys. Rev. Lett. 64, 3019), and it vanishes from the result as `last` grows.
        """
        axes, speeds, _ = np.linalg.svd(self.drift)
        return np.sqrt(self.last + 0.5) * (axes * speeds) @ axes.T

    def lift(self, potential: Real) -> Real:
        """E ΔΦ."""
        states = np.zeros((self.odd.size, potential.shape[1]))
        states[1 : len(self.drift)] = potential
        return states

    def density(self, states: Real) -> Real:
        """Eᵀ g."""
        return states[1 : len(self.drift)]

    def rates(self, states: Real, own: Real | None = None) -> Real:
        """A (g + E ΔΦ) in 1/s, where ΔΦ = `own` a, or else 0."""
        y, n = states.reshape(self.last + 1, len(self.drift), -1), np.arange(self.last + 1)[:, None, None]
        result, links = -2 * self.decay * n * y, np.sqrt(n[1:]) * self.drift
        result[:-1] += links @ y[1:]
        result[1:] -= links.mT @ y[:-1]
        result[-1] -= self._absorber @ y[-1]
        if own is not None:
            result[1] -= self.drift[1:].T @ (own @ y[0, 1:])
        return result.reshape(states.shape)

    def response(self, s: Complex) -> Array:
        """χ by (s, polynomial, polynomial), such that a = χ ΔΦ for motion that goes as exp(st)."""
        if len(parts := chunks(s.size, self.drift.size, _CHUNK)) <= 1:
            return self._response(s)
        return np.concatenate(on_threads(self._response, [s[part] for part in parts]))

    def _response(self, s: Complex) -> Array:
        (link,) = deque(self._links(s), maxlen=1)
        memory = self._memory(s, link)
        return -np.linalg.solve(s[:, None, None] * np.eye(len(self.drift) - 1) + memory, memory)

    def motion(self, s: Complex, own: Real, potential: Real) -> Complex:
        """g by (s, state, column), where ΔΦ = `own` a + `potential`."""
        links, unit = list(self._links(s))[::-1], np.eye(len(own))
        memory = self._memory(s, links[0])
        density = -np.linalg.solve(s[:, None, None] * unit + memory @ (unit + own), memory @ potential)
        states = np.zeros((s.size, self.last + 1, len(self.drift), potential.shape[1]), complex)
        states[:, 0, 1:] = (unit + own) @ density + potential
        for n, link in zip(range(2, self.last + 1, 2), links, strict=True):
            states[:, n] = link @ states[:, n - 2]
        n = np.arange(1, self.last, 2)[:, None, None]
        above, below = _real_times(self.drift, states[:, 2::2]), _real_times(self.drift.T, states[:, :-1:2])
        states[:, 1::2] = (np.sqrt(n + 1) * above - np.sqrt(n) * below) / self._rate(s[:, None], n)
        states[:, 0, 1:] = density
        return states.reshape(s.size, -1, potential.shape[1])

    def _rate(self, s: Array, n: Array | int) -> Array:
        """s + 2γn, with two more axes."""
        return s[..., None, None] + 2 * self.decay * n

    @cached_property
    def _products(self) -> tuple[Real, Real, Real]:
        """D Dᵀ, Dᵀ D and D²."""
        return self.drift @ self.drift.T, self.drift.T @ self.drift, self.drift @ self.drift

    def _memory(self, s: Complex, link: Array) -> Array:
        """M in dg_0/dt = -M y_0, without the charge, from the `link` to n = 2."""
        above, _, square = self._products
        return ((above - np.sqrt(2) * _real_times(square, link)) / self._rate(s, 1))[:, 1:, 1:]

    def _links(self, s: Complex) -> Iterator[Array]:
        """For the even n from the last down to 2, the matrix X by (s, k, j) in y_n = X y_{n-2}.

        Each odd part follows from its two neighbours with no matrix to invert, which halves the work.
        """
        (above, below, square), size = self._products, len(self.drift)
        n = np.arange(self.last, 0, -2)[:, None]
        before, after = (1 / (s + 2 * self.decay * (n + way)) for way in (-1, 1))
        # Each matrix is a sum of the same three, less what comes `back` from the links beyond it.
        weights = np.stack([s + 2 * self.decay * n, n * before, (n + 1) * after * (n < self.last)], axis=2)
        terms = np.array([np.eye(size), below, above], complex).reshape(3, -1)
        back, right = -self._absorber, square.T.astype(complex)
        for weight, factor in zip(weights, (np.sqrt(n * (n - 1)) * before)[..., None, None], strict=True):
            matrix = (weight @ terms).reshape(s.size, size, size)
            matrix -= back
            link = np.linalg.solve(matrix, right[None])
            link *= factor
            yield link
            back = _real_times(square, link)
            back *= factor


def _real_times(matrix: Real, other: Array) -> Array:
    """A real matrix times complex ones, at half the cost of two complex ones."""
    return (matrix @ other.view(float)).view(complex)
