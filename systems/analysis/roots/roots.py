"""Count the growing roots of det(1 - L(s)) = 0, and find the least damped ones, for many matrices L at once.

Roots are estimated from samples of (1 - L)⁻¹ and from the poles of L, and then polished. That search can miss
a root, so the argument principle checks it: the count right of a vertical line beside the fastest root must
equal the number of roots known there. If it is higher, the missing root is bracketed by bisection in Re s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, local_maxima
from .contours import Contour
from .equation import NO_ROOTS, Equation, Roots
from .loewner import loewner_fit
from .polishing import polish

_PROBES = 12
"""A large matrix is projected on this many random vectors on each side, which is how many roots in one
tight cluster can be told apart."""
_MOST_LINES = 80
"""Bracketing a root to one part in 10⁶ takes about 20 lines."""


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
    found, finished = (
        _completed(*deeper(known), known, eligible, expected, first) if deeper else (known, False)
    )
    if not finished:
        found, finished = _completed(equation, rows, known, eligible, expected, first)
    return Solution(found, winding, bool(certain.all()) and finished, first)


def _completed(
    equation: Equation,
    rows: Integers,
    known: Roots,
    eligible: Callable[[Roots], Array] | None,
    growing: Array,
    first: Contour,
) -> tuple[Roots, bool]:
    """The roots `known` and more, and whether counts have shown that each row's fastest is among them.

    A row needs no further count once its roots that grow are as many as the count `growing`, which
    was made along the `first` contour.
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
        contour = equation.contour(rows, lines[rows], first)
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
