"""From an estimate to a root of det(1 - L(s)) = 0, for many roots at once."""

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers
from .contours import log_ratio
from .equation import Equation, Roots

_ITERATIONS = 14
"""A simple root takes two to five. One that takes more is left to the count."""
_INVERSE_ITERATIONS = 8
"""Each gains the ratio of the distances to the nearest root and to the next."""
_LARGE = 150
"""From so many rows on, a determinant costs more than a dozen solutions with its factors."""


def polish(equation: Equation, starts: Roots, at_poles: bool = False) -> tuple[Roots, Array]:
    """The roots that `starts` lead to, and which of the starts those were.

    Each step fits the ratio of two linear functions to three samples, so that a pole nearby does no harm. If
    the starts are poles, each is divided out, which finds a root however close to it.
    """
    if equation.size > _LARGE and not at_poles:
        return _polish_large(equation, starts)
    same, top, index = equation.same, equation.top, np.arange(starts.s.size)
    spacing, offset = 100 * same, 1e-3 * same

    def logarithm(index: Integers, s: Complex) -> Complex:
        logs = equation.log_determinant(starts.rows[index], s)
        return logs + np.log(s - starts.s[index]) if at_poles else logs

    s = [starts.s + spacing * way for way in (1 + 1j, 1 - 1j, 0.005)]
    logs = list(logarithm(np.tile(index, 3), np.concatenate(s)).reshape(3, -1))
    roots, converged = starts.s.copy(), np.zeros(index.size, bool)
    for iteration in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            f = [np.exp(log_ratio(logs[k], logs[2])) for k in (0, 1)]
            slopes = [(f[k] - 1) / (s[k] - s[2]) for k in (0, 1)]
            root = s[2] + (f[1] - f[0]) / (slopes[1] * f[0] - slopes[0] * f[1])
        guess: Array = np.where(logs[2].real == -np.inf, s[2], root)
        valid = (abs(guess.imag) < 1.5 * top) & (abs(guess.real) < 2 * top)
        done = valid & (abs(guess - s[2]) < same)
        # At a root the function has just fallen; a step is also small where it has run into a pole.
        found = done & (logs[2].real < np.maximum(logs[0].real, logs[1].real) - 1) & (abs(guess.imag) <= top)
        roots[index[found]], converged[index[found]] = guess[found], True
        # Steps that have stopped shrinking are wandering among other roots.
        going = valid & ~done & ((iteration < 3) | (abs(guess - s[2]) < 0.7 * abs(s[1] - s[0])))
        if not going.any():
            break
        index, s = index[going], [s[1][going], s[2][going], guess[going] + offset]
        logs = [logs[1][going], logs[2][going], logarithm(index, s[2])]
    return Roots(starts.rows, roots).only(converged), converged


def _polish_large(equation: Equation, starts: Roots) -> tuple[Roots, Array]:
    """`polish` by successive linear problems (A. Ruhe, SIAM J. Numer. Anal. 10, 674).

    Each step is the smallest μ in T x = μ T′ x, for T = 1 - L. It takes one factorisation, and from a good
    start one or two steps are enough.
    """
    s, before, index = starts.s.copy(), np.full(starts.s.size, np.inf), np.arange(starts.s.size)
    converged, spacing = np.zeros(s.size, bool), equation.same
    for iteration in range(_ITERATIONS // 2):
        points = (s[index, None] + [0, spacing]).ravel()
        with np.errstate(all="ignore"):
            each = (
                matrix
                for part in equation.differences(starts.rows[index].repeat(2), points)
                for matrix in part
            )
            steps, doubts = (
                np.reshape([_linear_step(*pair) for pair in zip(each, each, strict=True)], (-1, 2)).T
                * spacing
            )
        s[index] -= steps
        valid = (abs(s[index].imag) <= equation.top) & (abs(s[index].real) < 2 * equation.top)
        # The next step would be the square of this one over the distance to a pole, which is no less than
        # about the tolerance.
        done = valid & (abs(steps) ** 2 / equation.tolerance + abs(doubts) < equation.same / 4)
        converged[index[done]] = True
        going = valid & ~done & ((iteration < 2) | (abs(steps) < 0.7 * before[index]))
        before[index] = abs(steps)
        if not (index := index[going]).size:
            break
    return Roots(starts.rows, s).only(converged), converged


def _linear_step(here: Complex, beside: Complex) -> tuple[complex, complex]:
    """The smallest μ in `here` x = μ (`beside` - `here`) x by inverse iteration, and its last change."""
    from scipy.linalg.lapack import zgetrf, zgetrs  # pyright: ignore[reportAttributeAccessIssue]

    slope, (factors, pivots, singular) = beside - here, zgetrf(here.T, overwrite_a=True)
    if singular:
        return 0, 0
    x, step, change = np.cos(np.arange(len(here)) ** 2.0) + 0j, np.inf, np.inf
    for _ in range(_INVERSE_ITERATIONS):
        following = zgetrs(factors, pivots, slope @ x, trans=1)[0]
        step, change = (new := np.vdot(following, x) / np.vdot(following, following)), new - step
        if not abs(change) > 1e-3 * abs(step):
            break
        x = following / np.linalg.norm(following)
    return step, change
