"""Poles and residues from samples of a matrix function along a vertical line.

This is the Loewner method (A. J. Mayo and A. C. Antoulas, Linear Algebra Appl. 425, 634). With the samples
weighted by their spacing, dropping its small singular values is a balanced truncation, which removes the
poles that matter least on the line.
"""

from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex


class PoleResidues(NamedTuple):
    """H(s) = Σ_j out_j into_jᵀ / (s - pole_j), with `poles` in 1/s, and the vectors by (pole, port)."""

    poles: Complex
    out: Array
    into: Array

    def __call__(self, s: Complex) -> Complex:
        """H by (s, output, input)."""
        return (self.out.T / (s[:, None, None] - self.poles)) @ self.into

    def only(self, kept: Array) -> "PoleResidues":
        return PoleResidues(self.poles[kept], self.out[kept], self.into[kept])

    def with_hidden(self, poles: Array) -> "PoleResidues":
        """Add hidden modes: `poles` with no residue, which no input drives and no output shows."""
        out, into = (np.pad(part, ((0, poles.size), (0, 0))) for part in (self.out, self.into))
        return PoleResidues(np.append(self.poles, poles), out, into)

    def peaks(self, abscissa: float) -> Array:
        """How large each pole's term gets on the line Re s = `abscissa`."""
        sizes = np.linalg.norm(self.out, axis=1) * np.linalg.norm(self.into, axis=1)
        return sizes / np.maximum(abs(self.poles.real - abscissa), np.finfo(float).tiny ** 0.5)


def loewner_fit(s: Complex, samples: Complex, tolerance: float, real: bool) -> PoleResidues:
    """The poles of a function that vanishes far away, from its `samples` by (s, output, input).

    The points `s` rise along a line. What is smaller than `tolerance` times the largest part is left out. A
    `real` function is given above the real axis alone.
    """
    weights, sides, turns = np.sqrt(np.gradient(s.imag)), [], []
    for first in (0, 1):
        side = [part[first::2] for part in (s, weights, samples)]
        mirrored = real & (s[first::2].imag != 0)
        sides.append([np.concatenate([part, part[mirrored].conj()]) for part in side])
        turns.append(_to_real(mirrored) if real else None)
    (mu, left_weights, left), (lam, right_weights, right) = sides
    factors = (np.outer(left_weights, right_weights) / (mu[:, None] - lam))[:, None, :, None]

    def turned(side: int, values: Array) -> Array:
        """`values` by the points of a side, with sums and differences in place of conjugate pairs."""
        return values if (turn := turns[side]) is None else np.tensordot(turn, values, 1)

    def divided_differences(left: Complex, right: Complex) -> Array:
        blocks = (left[:, :, None] - right.transpose(1, 0, 2)) * factors
        blocks = turned(1, turned(0, blocks).swapaxes(0, 2)).swapaxes(0, 2)
        return (blocks.real if real else blocks).reshape(mu.size * samples.shape[1], -1)

    u, sizes, vh = np.linalg.svd(divided_differences(left, right), full_matrices=False)
    kept = sizes > tolerance * sizes[0]
    u, v = u[:, kept].conj() / np.sqrt(sizes[kept]), vh[kept].conj().T / np.sqrt(sizes[kept])
    poles, axes = np.linalg.eig(
        u.T @ divided_differences(mu[:, None, None] * left, lam[:, None, None] * right) @ v
    )
    out = np.hstack(list(turned(1, right_weights[:, None, None] * right))) @ v @ axes
    into = np.linalg.solve(axes, u.T @ np.vstack(list(turned(0, left_weights[:, None, None] * left))))
    return PoleResidues(poles.astype(complex), out.T, -into)


def _to_real(mirrored: Array) -> Complex:
    """The unitary map from values, and then the conjugates of those `mirrored`, to real and imaginary parts.

    Real matrices are decomposed three times as fast.
    """
    first, second = np.flatnonzero(mirrored), mirrored.size + np.arange(np.count_nonzero(mirrored))
    turn = np.eye(mirrored.size + first.size, dtype=complex)
    turn[first, first] = turn[first, second] = 0.5**0.5
    turn[second, first], turn[second, second] = -1j * 0.5**0.5, 1j * 0.5**0.5
    return turn
