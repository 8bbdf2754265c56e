"""The argument principle for many equations det(1 - L(s)) = 0 at once, from values of L alone.

Each equation is a `row`, and has its own vertical line. Only logarithms of the determinants are kept, since
those of large matrices overflow.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real

LogDeterminant = Callable[[Integers, Complex], Complex]
"""(rows, s) to log det(1 - L), element by element, on any branch."""

_LOG_STEP = 0.8
"""The most that the logarithm may change between samples: an eighth of the 2π that would go unseen."""
_STEADY_STEP, _BEND = 2.5, 0.25
"""It may change by the first, which is still less than π, if the slopes on both sides predict that to within
the second. Many distant roots turn the phase so steadily, while one near the line bends it."""
_GRADING = 4.5
"""An interval may be up to two halvings wider than a neighbour over which the logarithm changes much."""
_FINEST = 1e-11
"""The narrowest interval, as a share of the line: near the rounding error of its points."""
_STRIDE = 0.5
"""First samples are this share of their distance from the nearest pole apart."""
_BESIDE = 4
"""A sample from another line serves if its neighbours are this many times as far away as that line. A root
between the two lines then changes the logarithm by 1.9 or more, so the interval is halved."""
_MOST_POINTS = 2_000_000
"""About 100 MB. A contour that needs more is not certain."""


@dataclass(frozen=True)
class Contour:
    """`logs` at the points `s`, sorted by row and then by Im s. A real row starts on the real axis."""

    rows: Integers
    s: Complex
    logs: Complex

    def steps(self) -> Complex:
        """The change of the logarithm from each sample to the next of its row."""
        return np.where(np.diff(self.rows) == 0, log_ratio(self.logs[1:], self.logs[:-1]), 0)

    def too_large(self, slack: float = 1) -> Array:
        """Which steps may hide a root. `slack` is a factor on the largest step that needs no prediction."""
        steps, widths = self.steps(), np.diff(self.s.imag)
        with np.errstate(all="ignore"):
            slopes = np.pad(
                np.where(np.diff(self.rows) == 0, steps / widths, np.nan), 1, constant_values=np.nan
            )
            bends = np.maximum(abs(steps - slopes[:-2] * widths), abs(steps - slopes[2:] * widths))
        return (abs(steps) > slack * _LOG_STEP) & ~((abs(steps) < _STEADY_STEP) & (bends < _BEND))

    def row(self, row: int) -> "Contour":
        part = slice(*np.searchsorted(self.rows, [row, row + 1]))
        return Contour(self.rows[part], self.s[part], self.logs[part])

    def count(self, real: Array) -> tuple[Integers, Array]:
        """For each row, the roots less the poles to the right, and whether that number is certain.

        `real` marks the rows whose lower half is the conjugate of the upper. The determinants must tend to 1
        far to the right, and stay near 1 at the ends of the line.
        """
        steps, size = self.steps(), real.size
        rough = self.too_large(slack=2)
        turned = np.bincount(self.rows[1:], np.where(rough, 0, steps.imag), size).astype(float)
        certain = np.bincount(self.rows[1:], rough, size) == 0
        first = np.flatnonzero(np.diff(self.rows, prepend=-1))
        last = np.flatnonzero(np.diff(self.rows, append=-1))
        for ends, sign in ((first[~real[self.rows[first]]], 1), (last, -1)):
            phase = log_ratio(self.logs[ends], 0 * ends).imag
            turned[self.rows[ends]] += sign * phase
            certain[self.rows[ends]] &= abs(phase) < np.pi / 2
        return np.rint(-turned * (1 + real) / (2 * np.pi)).astype(int), certain


def log_ratio(above: Array, below: Array) -> Complex:
    """The principal logarithm of a ratio, from those of its parts. It is infinite where one is not finite."""
    with np.errstate(invalid="ignore"):
        change = np.asarray(above - below, complex)
        change = change - 2j * np.pi * np.rint(change.imag / (2 * np.pi))
    return np.where(np.isfinite(change), change, np.inf)


def adaptive_contour(
    function: LogDeterminant,
    rows: Integers,
    s: Complex,
    estimate: LogDeterminant | None = None,
    beside: Contour | None = None,
) -> Contour:
    """The contour through these points, in any order, with as many more as it needs.

    Intervals are halved until the logarithm changes little over each, and none is far wider than its
    neighbour. The second rule catches two roots in one interval, which turn the phase by a whole circle.
    An `estimate`, where it is not NaN, stands for the function at points around which it hardly changes. So
    do the samples of a contour `beside` this one, where they are far closer to it than to each other.
    """
    order = np.lexsort((s.imag, rows))
    order = order[(np.diff(rows[order], prepend=-1) != 0) | (np.diff(s.imag[order], prepend=np.nan) != 0)]
    contour, offsets = _first_samples(function, estimate, beside, rows[order], s[order])
    finest = _FINEST * abs(s.imag).max(initial=0)
    while contour.rows.size < _MOST_POINTS:
        inside = np.diff(contour.rows) == 0
        width = np.where(inside, np.diff(contour.s.imag), np.inf)
        change = abs(contour.steps())
        changing = np.pad(np.where(change > _LOG_STEP / 4, width, np.inf), 1, constant_values=np.inf)
        coarse = contour.too_large() | (width > _GRADING * np.minimum(changing[:-2], changing[2:]))
        split = np.flatnonzero(inside & coarse & (width > finest))
        if not split.size:
            break
        at, middles = split + 1, contour.s[split] + 0.5j * width[split]
        rows, s = np.insert(contour.rows, at, contour.rows[split]), np.insert(contour.s, at, middles)
        logs, offsets = np.insert(contour.logs, at, 0), np.insert(offsets, at, np.inf)
        wanted = _too_far(offsets, rows, s)
        logs[wanted], offsets[wanted] = function(rows[wanted], s[wanted]), 0
        contour = Contour(rows, s, logs)
    return contour


def _first_samples(
    function: LogDeterminant,
    estimate: LogDeterminant | None,
    beside: Contour | None,
    rows: Integers,
    s: Complex,
) -> tuple[Contour, Real]:
    """The contour through these points, and how far in 1/s from each its sample was taken."""
    logs, offsets = np.full(s.size, np.nan + 0j), np.full(s.size, np.inf)
    if beside is not None:
        _, new, old = np.intersect1d(
            rows + 1j * s.imag, beside.rows + 1j * beside.s.imag, return_indices=True
        )
        logs[new], offsets[new] = beside.logs[old], abs(beside.s[old] - s[new])
    missing = _too_far(offsets, rows, s)
    logs[missing], offsets[missing] = estimate(rows[missing], s[missing]) if estimate else np.nan, 0
    contour, wanted = Contour(rows, s, logs), missing & np.isnan(logs)
    while True:
        logs[wanted], missing = function(rows[wanted], s[wanted]), missing & ~wanted
        if missing.any():
            changing = np.pad(abs(contour.steps()) > _LOG_STEP / 4, 1)
            if (wanted := (changing[:-1] | changing[1:]) & missing).any():
                continue
        return contour, offsets


def _too_far(offsets: Real, rows: Integers, s: Complex) -> Array:
    """Which points a sample from this far away in 1/s cannot stand for."""
    widths = np.full(s.size + 1, np.inf)
    np.copyto(widths[1:-1], np.diff(s.imag), where=np.diff(rows) == 0)
    return _BESIDE * offsets >= np.minimum(widths[:-1], widths[1:])


def graded_heights(poles: Array, top: float) -> Real:
    """Heights on the imaginary axis from 0 to `top`, in steps that shrink towards each of the `poles`."""
    heights = [0.0]
    while heights[-1] < top:
        heights.append(heights[-1] + max(_STRIDE * abs(1j * heights[-1] - poles).min(), _FINEST * top))
    return np.minimum(heights, top)


def heights_around(pole: complex, abscissa: float, reach: float) -> Real:
    """Heights on the line Re s = `abscissa` that resolve a pole, out to `reach` on either side of it."""
    distance = max(abs(pole.real - abscissa), _FINEST * reach)
    extent = np.arcsinh(reach / distance)
    return pole.imag + distance * np.sinh(np.linspace(-extent, extent, 2 * int(extent / _STRIDE) + 3))
