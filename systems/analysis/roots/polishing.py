"""From an estimate to a root of det(1 - L(s)) = 0, for many roots at once."""

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, chunks
from ...jobs.threads import on_threads
from .contours import log_ratio
from .equation import Equation, Roots
from .large_matrices import LARGE, Factors, Matrix, approximate_factors, probe

_ITERATIONS = 14
"""A simple root takes two to five. One that takes more is left to the count."""
_MOST_VECTORS = 20
"""Each takes a solution with the factors. A root amid many others needs about ten, and a lone one four."""
_ASTRAY = 0.05
"""A start is given up at a step of this share of the scale, if that is not even known to 1%."""
_KEPT_ENTRIES = 3_000_000
"""So many entries of LU factors are kept at a time, which is 24 MB."""


def polish(equation: Equation, starts: Roots, at_poles: bool = False) -> tuple[Roots, Array]:
    """The roots that `starts` lead to, and which of the starts those were.

    Each step fits the ratio of two linear functions to three samples, so that a pole nearby does no harm. If
    the starts are poles, each is divided out, which finds a root however close to it.
    """
    if equation.size > LARGE and not at_poles:
        roots, converged = starts.s.copy(), np.zeros(starts.s.size, bool)
        for part in chunks(roots.size, equation.size**2, _KEPT_ENTRIES):
            roots[part], converged[part] = _polish_large(equation, Roots(starts.rows[part], starts.s[part]))
        return Roots(starts.rows, roots).only(converged), converged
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


def _polish_large(equation: Equation, starts: Roots) -> tuple[Complex, Array]:
    """Where each start ends, and whether at a root, by successive linear problems.

    Each step is the smallest μ in T x = μ T′ x, for T = 1 - L (A. Ruhe, SIAM J. Numer. Anal. 10, 674). From a
    good start, one or two steps and one factorisation are enough.
    """
    s, before, index = starts.s.copy(), np.full(starts.s.size, np.inf), np.arange(starts.s.size)
    converged, spacing = np.zeros(s.size, bool), equation.same
    problems = [_LinearProblem(equation.size) for _ in s]
    for iteration in range(_ITERATIONS // 2):
        with np.errstate(all="ignore"):
            each = equation.differences(starts.rows[index].repeat(2), (s[index, None] + [0, spacing]).ravel())
            pairs = zip(index, each, each, strict=True)
            solved = on_threads(lambda pair: problems[pair[0]].solve(*pair[1:]), pairs)
            steps, doubts = np.transpose(solved) * spacing
        s[index] -= steps
        valid = (abs(s[index].imag) <= equation.top) & (abs(s[index].real) < 2 * equation.top)
        # The next step would be the square of this one over the distance to a pole, which is no less than
        # about the tolerance.
        done = valid & (abs(steps) ** 2 / equation.tolerance + abs(doubts) < equation.same / 4)
        converged[index[done]] = True
        going = valid & ~done & ((iteration < 2) | (abs(steps) < 0.7 * before[index]))
        # Far from all roots, none of them stands out in the linear problem.
        going &= (abs(steps) < _ASTRAY * equation.scale) | (abs(doubts) < 0.01 * abs(steps))
        before[index] = abs(steps)
        if not (index := index[going]).size:
            break
    for k in np.flatnonzero(converged).tolist():
        equation.polished[starts.rows.item(k), s.item(k)] = problems[k].vector
    return s, converged


class _LinearProblem:
    """T x = μ T′ x near one root, by the nonlinear Arnoldi method (H. Voss, BIT Numer. Math. 44, 387).

    That is exact with the factors of any matrix near T, so those of one step often serve the next.
    """

    def __init__(self, size: int) -> None:
        self.vector, self.factors = probe(size), None

    def solve(self, here: Matrix, beside: Matrix) -> tuple[complex, float]:
        """The smallest μ in `here` x = μ (`beside` - `here`) x, and how far it may be off."""
        if self.factors is not None:
            found = self._iterate(self.factors, here, beside)
            if self.factors is not None:
                return found
        factors = approximate_factors(here)
        return (0, 0) if factors.singular else self._iterate(factors, here, beside)

    def _iterate(self, factors: Factors, here: Matrix, beside: Matrix) -> tuple[complex, float]:
        """The `factors` are kept if they lead to μ."""
        basis, lefts, values, slopes = np.empty((4, _MOST_VECTORS, self.vector.size), complex)
        direction, tried, doubt, self.factors = self.vector, [np.inf, np.inf], np.inf, None
        for new in range(_MOST_VECTORS):
            for _ in range(2):  # Once leaves rounding that is large beside a small residual.
                direction = direction - (basis[:new] @ direction.conj()).conj() @ basis[:new]
            basis[new] = direction = direction / np.linalg.norm(direction)
            values[new], lefts[new] = here.times(direction), factors.solve(direction.conj(), transposed=True)
            slopes[new], used = beside.times(direction) - values[new], slice(new + 1)
            try:
                small = np.linalg.solve(lefts[used] @ slopes[used].T, lefts[used] @ values[used].T)
                steps, shares = np.linalg.eig(small)
            except np.linalg.LinAlgError:
                break
            step, share = steps[nearest := abs(steps).argmin()], shares[:, nearest]
            slope = share @ slopes[used]
            direction, slope = factors.solve(share @ values[used] - step * slope), factors.solve(slope)
            # Where T is far from normal, a small residual says little, and μ may rest for one iteration.
            doubt = max(np.linalg.norm(direction) / np.linalg.norm(slope), *abs(step - np.array(tried[-2:])))
            tried.append(step)
            # A long step is off by more than 1% anyway, since T is not linear.
            if doubt < max(1e-2 * abs(step) - 1, 1e-3 * abs(step), 1e-3):
                self.vector, self.factors = share @ basis[used] - direction, factors
                break
        return tried[-1], float(doubt)
