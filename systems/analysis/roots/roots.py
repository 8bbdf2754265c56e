"""Count the growing roots of det(1 - L(s)) = 0, and find the least damped ones, for many matrices L at once.

Roots are estimated from samples of (1 - L)⁻¹ and from the poles of L, and then polished. That search can miss
a root, so the argument principle checks it: the count right of a vertical line beside the fastest root must
equal the number of roots known there. If it is higher, the missing root is bracketed by bisection in Re s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real, chunks, local_maxima
from .contours import Contour, adaptive_contour, graded_heights, heights_around, log_ratio
from .loewner import loewner_fit

_MATRIX_ENTRIES = 500_000
"""So many entries are made at a time, which is 8 MB."""
_SAME_ROOT = (3e-8, 1e-6)
"""The least and the most, as shares of the `scale`. Polishing ends with a step of this size, which leaves a
far smaller error. A smaller step is lost in the rounding of a large determinant."""
_ITERATIONS = 14
"""A simple root takes two to five. One that takes more is left to the count."""
_PROBES = 12
"""A large matrix is projected on this many random vectors on each side, which is how many roots in one
tight cluster can be told apart."""
_MOST_LINES = 80
"""Bracketing a root to one part in 10⁶ takes about 20 lines."""


class Roots(NamedTuple):
    """Points `s` in 1/s, each with its row. A real row lists both of a conjugate pair."""

    rows: Integers
    s: Complex

    def only(self, kept: Array) -> "Roots":
        return Roots(self.rows[kept], self.s[kept])

    def joined(self, other: "Roots") -> "Roots":
        return Roots(np.append(self.rows, other.rows), np.append(self.s, other.s))

    def fastest(self, size: int) -> Real:
        """For each of `size` rows, the highest rate in 1/s, or -∞ if it has no root."""
        rates = np.full(size, -np.inf)
        np.maximum.at(rates, self.rows, self.s.real)
        return rates

    def beyond(self, lines: Real, copies: Array | None = None) -> Integers:
        """For each row, how many lie to the right of its line."""
        right = self.s.real > lines[self.rows]
        return np.bincount(self.rows, right * (1 if copies is None else copies), lines.size).astype(int)


NO_ROOTS = Roots(np.zeros(0, int), np.zeros(0, complex))


@dataclass(frozen=True, eq=False)
class Equation:
    """det(1 - L(s)) = 0 for each row, with |Im s| up to `top`, where L has died away. All rates are in 1/s.

    `loop` takes rows and points, and gives L by (point, `size`, `size`). `real` marks the rows in which
    L(s*) is similar to L(s)*. A root right of `abscissa` grows. The search is proven complete down to
    `floor`, and to within `tolerance` of the fastest root. `scale` is a usual size of s, and `work`
    is how many numbers one L takes to make, if that is more than it has.

    `poles`, each with its number of `copies`, hold all poles of L right of the floor, and any sharp ones of
    single rows. `shared_poles` stand for those of all rows left of it. From each line, a row has
    at most `most_estimates` polished, each at the cost of about five determinants. They are those right
    of the floor, and `extra_estimates` more. With none of those, a row is searched only if it lacks a root.

    Where L has a branch cut along the imaginary axis, `unresolved` gives for each Im s how far from the axis
    it hides roots. Every line bends to the right around that strip, and roots within it are left out.
    """

    loop: Callable[[Integers, Complex], Complex]
    size: int
    real: Array
    abscissa: float
    floor: float
    tolerance: float
    scale: float
    top: float
    shared_poles: Complex
    poles: Roots = NO_ROOTS
    copies: Array | None = None
    most_estimates: int = 200
    extra_estimates: int = 0
    work: int = 0
    unresolved: Callable[[Real], Real] | None = None

    @property
    def same(self) -> float:
        """Roots closer than this in 1/s are one. A cluster within the tolerance is still told apart."""
        least, most = _SAME_ROOT
        return min(max(self.tolerance / 200, least * self.scale), most * self.scale)

    def bent(self, s: Array) -> Array:
        """Points of a line right of the axis, moved further right where a branch cut is in the way."""
        return s if self.unresolved is None else np.maximum(s.real, self.unresolved(s.imag)) + 1j * s.imag

    def resolves(self, s: Complex) -> Array:
        """Which of the points `s` no branch cut hides."""
        return abs(s.real) >= (0 if self.unresolved is None else self.unresolved(s.imag))

    def merged(self, known: Roots, found: Roots) -> Roots:
        """The roots that are `known` and the resolved ones among those `found`, each once."""
        return distinct(known.joined(found.only(self.resolves(found.s))), self.real, self.same)

    def map_matrices(self, rows: Integers, s: Complex, use: Callable[[Complex], Array]) -> Array:
        """Apply `use` to the return differences 1 - L, a chunk at a time, and join the results."""
        parts = chunks(s.size, max(self.size**2, self.work), _MATRIX_ENTRIES)
        with np.errstate(all="ignore"):
            loops = (self.loop(rows[part], s[part]) for part in parts)
            return np.concatenate([use(np.eye(loop.shape[1]) - loop) for loop in loops])

    def log_determinant(self, rows: Integers, s: Complex) -> Complex:
        def logarithm(matrices: Complex) -> Complex:
            sign, size = np.linalg.slogdet(matrices)
            return size + 1j * np.angle(sign)

        return self.map_matrices(rows, s, logarithm) if s.size else s

    @cached_property
    def heights(self) -> Callable[[float], Real]:
        """For the line Re s = `line`, the values of Im s from 0 up that resolve the shared poles."""
        poles = np.append(self.shared_poles, self.floor - self.scale)
        return cache(lambda line: graded_heights(poles - line, self.top))

    def contour(self, rows: Integers, lines: Real) -> Contour:
        """The contours of these rows, each on its own line."""
        at, points = [NO_ROOTS.rows], [NO_ROOTS.s]
        for row, line in zip(rows.tolist(), lines.tolist(), strict=True):
            # Heights for a line further left will do, and rows share them.
            level = 4 ** np.floor(np.log(max((line - self.floor) / self.tolerance, 1)) / np.log(4))
            heights = self.heights(self.floor + (level - 1) * self.tolerance)
            poles = self.poles.s[self.poles.rows == row]
            gaps = np.diff(heights)[np.searchsorted(heights[1:-1], abs(poles.imag))]
            sharp = abs(poles.real - line) < gaps
            near = [heights_around(poles[k], line, 2 * gaps[k]) for k in np.flatnonzero(sharp)]
            heights = np.concatenate([heights, -heights, *near]).clip(-self.top, self.top)
            heights = heights[heights >= 0] if self.real[row] else heights
            at.append(np.full(heights.size, row))
            points.append(line + 1j * heights)
        return adaptive_contour(
            lambda rows, s: self.log_determinant(rows, self.bent(s)),
            np.concatenate(at),
            np.concatenate(points),
        )


class Solution(NamedTuple):
    """The `roots` found; by row, the roots less the poles that grow; and whether that count is `certain`.

    `contour` is the one along which they were counted.
    """

    roots: Roots
    winding: Integers
    certain: bool
    contour: Contour


def solve(
    equation: Equation,
    rows: Integers,
    known: Roots = NO_ROOTS,
    eligible: Callable[[Roots], Array] | None = None,
    deeper: Callable[[Roots], tuple[Equation, Integers]] | None = None,
) -> Solution:
    """Count the growing roots of `rows`, and add to the roots `known` until each row's fastest is among them.

    `eligible` marks the roots that may be a row's fastest. All others that are faster are found too. From the
    roots of the first search, `deeper` may make the same equation with a lower floor, and its rows.
    """
    size = equation.real.size
    first = equation.contour(rows, np.full(rows.size, equation.abscissa))
    winding, certain = first.count(equation.real)
    growing = winding + equation.poles.beyond(np.full(size, equation.abscissa), equation.copies)
    known = equation.merged(NO_ROOTS, known)
    to_search = growing > known.beyond(np.full(size, equation.abscissa))
    to_search |= (equation.extra_estimates > 0) | (np.bincount(known.rows, minlength=size) == 0)
    found = _from_samples(equation, first, rows[to_search[rows]], certain & (growing == 0))
    known, expected = equation.merged(known, found), np.where(certain, growing, np.nan)
    # Where the poles below the floor are too many to sort out, the first floor still serves.
    found, finished = _completed(*deeper(known), known, eligible, expected) if deeper else (known, False)
    if not finished:
        found, finished = _completed(equation, rows, known, eligible, expected)
    return Solution(found, winding, bool(certain.all()) and finished, first)


def _completed(
    equation: Equation,
    rows: Integers,
    known: Roots,
    eligible: Callable[[Roots], Array] | None,
    growing: Array,
) -> tuple[Roots, bool]:
    """The roots `known` and more, and whether counts have shown that each row's fastest is among them.

    A row needs no further count once its roots that grow are as many as the count `growing`.
    """
    size, tolerance, bracketed = equation.real.size, equation.tolerance, NO_ROOTS
    # An unknown root is known to lie right of `low` and left of `high`, where these are finite.
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    for _ in range(_MOST_LINES):
        found = known.joined(bracketed)
        candidates = found.only(eligible(found)) if eligible else found
        lines = np.maximum(candidates.fastest(size) + tolerance, equation.floor)
        for row in rows[np.isfinite(low[rows])].tolist():
            lines[row] = _next_line(equation, row, low.item(row), high.item(row))
        settled = growing == found.beyond(np.full(size, equation.abscissa))
        rows = rows[(lines[rows] < equation.abscissa) | ~settled[rows]]
        if not rows.size:
            break
        contour = equation.contour(rows, lines[rows])
        total = contour.count(equation.real)[0] + equation.poles.beyond(lines, equation.copies)
        short = rows[(total > found.beyond(lines))[rows]]
        before = known.beyond(lines)
        known = equation.merged(known, _from_samples(equation, contour, short, total == 0))
        progress = known.beyond(lines) > before
        full = np.setdiff1d(rows, short)
        low[short], high[full] = lines[short], lines[full]
        rows = rows[np.isfinite(low[rows])]
        for row in rows[~progress[rows] & (high - low < 2.5 * tolerance)[rows]].tolist():
            bracketed = bracketed.joined(
                _bracketed(equation, known.joined(bracketed), row, low.item(row), high.item(row))
            )
            progress[row] = True
        low[progress], high[progress] = -np.inf, np.inf
    return known.joined(bracketed), not rows.size


def polish(equation: Equation, starts: Roots, at_poles: bool = False) -> tuple[Roots, Array]:
    """The roots that `starts` lead to, and which of the starts those were.

    Each step fits the ratio of two linear functions to three samples, so that a pole nearby does no harm. If
    the starts are poles, each is divided out, which finds a root however close to it.
    """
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


def distinct(roots: Roots, real: Array, same: float) -> Roots:
    """Each root once, and in the `real` rows its conjugate too. Those within `same` in 1/s are one."""
    s: Array = np.where(
        real[roots.rows], roots.s.real + 1j * abs(roots.s.imag) * (abs(roots.s.imag) > same), roots.s
    )
    order = np.lexsort((s.real, roots.rows))
    rows, s, new = roots.rows[order], s[order], np.ones(s.size, bool)
    for back in range(1, np.bincount(rows).max(initial=0)):
        gaps: Array = np.where(rows[back:] == rows[:-back], s[back:] - s[:-back], np.inf)
        if (gaps.real > same).all():
            break
        new[back:] &= abs(gaps) > same
    upper = Roots(rows, s).only(new)
    return upper.joined(Roots(upper.rows, upper.s.conj()).only(real[upper.rows] & (upper.s.imag > 0)))


def _from_samples(equation: Equation, contour: Contour, rows: Integers, clear: Array) -> Roots:
    """The roots that are seen as poles of (1 - L)⁻¹, where the determinant changes most along each line.

    `clear` marks the rows that have no root right of their line.
    """
    if not rows.size:
        return NO_ROOTS
    probes, chosen, starts = min(equation.size, _PROBES, equation.most_estimates + 1), [], NO_ROOTS
    for part in map(contour.row, rows):
        change = np.append(0, np.cumsum(np.minimum(abs(part.steps()), 1) + 0.1))
        count = (12 if probes == equation.size else 32) * (1 if equation.real[part.rows[0]] else 2)
        evenly = np.unique(np.searchsorted(change, np.linspace(0, change[-1], count + 2)[1:-1]))
        chosen.append(equation.bent(part.s[evenly]))
        if equation.unresolved is not None:
            # Between the cuts, roots may lie all but on the line, where they make a sharp step.
            speed = abs(part.steps()) / np.diff(part.s.imag)
            peaks = local_maxima(speed)
            peaks = peaks[(speed[peaks] * equation.tolerance > 0.01) & equation.resolves(part.s[peaks])]
            starts = starts.joined(Roots(part.rows[peaks], part.s[peaks]))

    def sample(matrices: Complex) -> Complex:
        left, right = np.random.default_rng(0).normal(size=(2, matrices.shape[1], probes))
        return left.T @ (np.linalg.solve(matrices, right[None]) - right)

    sizes = [points.size for points in chosen]
    samples = equation.map_matrices(rows.repeat(sizes), np.concatenate(chosen), sample)
    for row, points, values in zip(rows, chosen, np.split(samples, np.cumsum(sizes)), strict=False):
        if np.isfinite(values).all() and values.any():
            starts = starts.joined(_estimates(equation, row, points, values, bool(clear[row])))
    return polish(equation, starts)[0]


def _estimates(equation: Equation, row: int, s: Complex, samples: Complex, clear: bool) -> Roots:
    real = bool(equation.real[row])
    fit = loewner_fit(s, samples, 1e-9, real)
    peaks = fit.peaks(s.real.min())
    seen = (peaks > 1e-5 * abs(samples).max()) & (abs(fit.poles.imag) < equation.top)
    seen &= (fit.poles.real < s.real.min() + equation.tolerance) | (not clear)
    seen &= equation.resolves(fit.poles)
    poles = fit.poles[seen & ((fit.poles.imag > -equation.same) | (not real))]
    wanted = max(np.count_nonzero(poles.real > equation.floor) + equation.extra_estimates, 1)
    poles = poles[np.argsort(-poles.real)[: min(wanted, equation.most_estimates)]]
    return Roots(np.full(poles.size, row), poles)


def _next_line(equation: Equation, row: int, low: float, high: float) -> float:
    """A line between the two. A root that no search finds is most often on a pole, so those go first."""
    poles, tolerance = equation.poles.s[equation.poles.rows == row].real, equation.tolerance
    beside = np.append(poles + tolerance, poles - tolerance)
    beside = beside[(beside > low + tolerance / 4) & (beside < high - tolerance / 4)]
    if beside.size:
        return float(np.sort(beside)[beside.size // 2])
    return (low + high) / 2 if np.isfinite(high) else low + 3 * (low - equation.floor) + 4 * tolerance


def _bracketed(equation: Equation, known: Roots, row: int, low: float, high: float) -> Roots:
    """Place the roots that lie between two close lines: on a pole, or where log det is steepest."""
    lines = np.full(equation.real.size, low)
    contour = equation.contour(np.array([row]), lines[:1])
    total = contour.count(equation.real)[0] + equation.poles.beyond(lines, equation.copies)
    poles = equation.poles.s[(equation.poles.rows == row) & (equation.poles.s.real > low)]
    if (poles := poles[poles.real < high]).size:
        s = poles[poles.real.argmax()]
    else:
        speed = abs(contour.steps()) / np.diff(contour.s.imag)
        s = complex((low + high) / 2, contour.s[speed.argmax()].imag)
    missing = np.full(max((total - known.beyond(lines))[row], 1), s)
    if equation.real[row]:
        missing[1::2] = missing[1::2].conj()
    return Roots(np.full(missing.size, row), missing)
