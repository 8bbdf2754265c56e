"""Many equations det(1 - L(s)) = 0, one in each row, and lists of their roots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real, chunks
from ...display.activity import counted
from ...jobs.threads import on_threads
from .contours import Contour, adaptive_contour, graded_heights, heights_around
from .large_matrices import LARGE, Factors, Matrix, Stored, probe, rough_log_determinant

_MATRIX_ENTRIES = 500_000
"""So many entries are made at a time, which is 8 MB."""
_SAME_ROOT = (3e-8, 1e-6)
"""The least and the most, as shares of the `scale`. Polishing ends with a step of this size, which leaves a
far smaller error. A smaller step is lost in the rounding of a large determinant."""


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


class LargeLoop(Protocol):
    """What saves time with matrices L of hundreds of rows."""

    def differences(self, rows: Integers, s: Complex, /) -> Iterator[Matrix]:
        """1 - L at one point after the other, with what they share worked out for all at once."""
        ...

    def estimate(self, rows: Integers, s: Complex, /) -> Complex:
        """log det(1 - L) to within 0.1, where a small part of L gives that; elsewhere NaN."""
        ...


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

    `polished` has the null vectors that polishing has met, by row and root.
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
    large: LargeLoop | None = None
    polished: dict[tuple[int, complex], Complex] = field(default_factory=dict, init=False)
    _single_serves: dict[complex, bool] = field(default_factory=lambda: {0j: True}, init=False)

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

    def differences(self, rows: Integers, s: Complex) -> Iterator[Matrix]:
        """The return difference 1 - L at one point after the other."""
        stored = (Stored(matrix) for part in self._stacked_differences(rows, s) for matrix in part)
        return counted(self.large.differences(rows, s) if self.large else stored, "matrices")

    def _stacked_differences(self, rows: Integers, s: Complex) -> Iterator[Complex]:
        """The same by (point, size, size), for some of the points at a time."""
        for part in chunks(s.size, max(self.size**2, self.work), _MATRIX_ENTRIES):
            loop = self.loop(rows[part], s[part])
            difference, diagonal = np.negative(loop, out=loop), np.arange(loop.shape[1])
            difference[:, diagonal, diagonal] += 1
            yield difference

    def map_matrices(self, rows: Integers, s: Complex, use: Callable[[Complex], Array]) -> Array:
        """Apply `use` to the return differences by (point, size, size), and join the results."""
        if self.size > LARGE:
            return self._map_large(lambda matrix: use(matrix.entries(np.complex128)[None])[0], rows, s)
        with np.errstate(all="ignore"):
            return np.concatenate([use(part) for part in self._stacked_differences(rows, s)])

    def _map_large(self, use: Callable[[Matrix], Array | complex], rows: Integers, s: Complex) -> Array:
        with np.errstate(all="ignore"):
            return np.array(on_threads(use, self.differences(rows, s)), complex)

    def null_vectors(self, found: Roots) -> Complex:
        """By (root, size). Beside a root, almost any force gives its vector."""
        keys, force = list(zip(found.rows.tolist(), found.s.tolist(), strict=True)), probe(self.size)
        vectors = np.array([self.polished.get(key, force) for key in keys])
        if new := [k for k, key in enumerate(keys) if key not in self.polished]:
            beside = found.rows[new], found.s[new] + 1e-7 * self.scale
            vectors[new] = self.map_matrices(*beside, lambda matrices: np.linalg.solve(matrices, force))
        return vectors

    def log_determinant(self, rows: Integers, s: Complex) -> Complex:
        def logarithm(matrices: Complex) -> Complex:
            sign, size = np.linalg.slogdet(matrices)
            return size + 1j * np.angle(sign)

        if self.size > LARGE:  # numpy's determinant would hold up the other threads.
            return self._map_large(lambda each: Factors(each.entries(np.complex128)).log_determinant, rows, s)
        return self.map_matrices(rows, s, logarithm) if s.size else s

    def _rough_log_determinant(self, rows: Integers, s: Complex) -> Complex:
        """That of large matrices for a count. Single precision is tried if it served at the nearest point."""
        points, served = np.array(list(self._single_serves)), list(self._single_serves.values())
        hopes = [served[abs(points - point).argmin()] for point in s]
        with np.errstate(all="ignore"):
            pairs = zip(self.differences(rows, s), hopes, strict=True)
            found = on_threads(lambda pair: rough_log_determinant(*pair), pairs)
        self._single_serves.update(zip(s.tolist(), (serves for _, serves in found), strict=True))
        return np.array([logarithm for logarithm, _ in found], complex)

    @cached_property
    def heights(self) -> Callable[[float], Real]:
        """For the line Re s = `line`, the values of Im s from 0 up that resolve the shared poles."""
        poles = np.append(self.shared_poles, self.floor - self.scale)
        return cache(lambda line: graded_heights(poles - line, self.top))

    def contour(self, rows: Integers, lines: Real, beside: Contour | None = None) -> Contour:
        """The contours of these rows, each on its own line. One `beside` them saves large determinants."""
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
        large = self.size > LARGE
        logarithm = self._rough_log_determinant if large else self.log_determinant
        # A contour around a branch cut runs too close to its roots for any other value to stand in.
        straight = self.unresolved is None
        return adaptive_contour(
            lambda rows, s: logarithm(rows, self.bent(s)),
            np.concatenate(at),
            np.concatenate(points),
            self.large.estimate if self.large and straight else None,
            beside if large and straight else None,
        )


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
