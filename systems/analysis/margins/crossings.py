"""Where a loop gain crosses the unit circle and the negative real axis, and how near it comes to -1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array
from ....blocks.core.evaluation import transfer_matrix
from ....blocks.core.realization import Realization
from .grid import resolved_response

Curve = Callable[[Array], Array]

NEGLIGIBLE = 1e-9
"""A loop gain below this counts as zero, and one above its inverse as infinite."""

_TOUCHING = 1e-10  # a curve this near to its level is on it, to within rounding
_STEP = 0.4  # the relative change of L between samples, so that no two crossings of one kind share a step
_ZOOMS = 11  # each narrows a bracket five times: a minimum's place to 1e-8, and so its value to rounding
_MOST_ITERATIONS = 60  # regula falsi needs about ten
_CANDIDATES = 200  # dips that are looked into, the most promising first
_OVERLAP = 4  # samples below the carrier, so that a crossing or a dip at the carrier is seen


class Points(NamedTuple):
    """Angular frequencies, the loop gain at each, and whether it is a true crossing or only a touch."""

    omega: Array
    value: Array
    crosses: Array


class Least(NamedTuple):
    """The least value of a curve, and its angular frequency."""

    value: float
    omega: float


class Crossings(NamedTuple):
    """The points with |L| = 1 and with L < 0, the least |1 + L|, and the least 1 / |S - 1/2|."""

    unit_circle: Points
    negative_axis: Points
    closest: Least
    disk: Least


def eigenloci(matrices: Array) -> Array:
    """The eigenvalues of 1 × 1 or 2 × 2 matrices, the larger first."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0]
    a, b, c, d = (matrices[..., row, column] for row, column in np.ndindex(2, 2))
    mean, gap = (a + d) / 2, np.sqrt(((a - d) / 2) ** 2 + b * c)
    gap = np.where((mean.conj() * gap).real < 0, -gap, gap)
    larger, smaller = mean + gap, mean - gap
    return np.stack([larger, np.where(abs(smaller) > 1e-13 * abs(larger), smaller, 0)], axis=-1)


def find_crossings(system: Realization, reach: float) -> Crossings:
    """Search the angular frequencies within ±`reach`. A real system's two sidebands are searched as one."""

    def response(points: Array) -> Array:
        return transfer_matrix(system, 1j * points)

    if not system.is_real:
        return crossings_of(response, *resolved_response(system, -reach, reach, _STEP))
    omega, matrices = resolved_response(system, 0, reach, _STEP)
    below = np.flatnonzero(omega > 0)[:_OVERLAP][::-1]
    found = crossings_of(
        response, np.append(-omega[below], omega), np.concatenate([matrices[below].conj(), matrices])
    )
    circle, axis = _on_both_sides(found.unit_circle), _on_both_sides(found.negative_axis)
    closest, disk = (least._replace(omega=abs(least.omega)) for least in (found.closest, found.disk))
    return Crossings(circle, axis, closest, disk)


def _on_both_sides(points: Points) -> Points:
    kept, above = points.omega >= 0, points.omega > 0
    mirrored = -points.omega[above], points.value[above].conj(), points.crosses[above]
    return Points(*(np.append(part[kept], image) for part, image in zip(points, mirrored, strict=True)))


def crossings_of(response: Curve, omega: Array, matrices: Array) -> Crossings:
    """Search a `response`, from rad/s to 1 × 1 or 2 × 2 matrices, that the samples `matrices` resolve."""

    def zeros(measure: Curve) -> Points:
        found, levels = [], np.sort(measure(sampled), axis=-1)
        for k, level in enumerate(levels.T):

            def curve(points: Array, k: int = k) -> Array:
                return np.sort(measure(eigenloci(response(points))), axis=-1)[..., k]

            where, crosses = _zeros(curve, omega, level)
            loci = eigenloci(response(where))
            value = loci[np.arange(where.size), np.argsort(measure(loci), axis=-1)[:, k]]
            true = abs(measure(value)) < 1e-5
            found.append((where[true], value[true], crosses[true]))
        return Points(*map(np.concatenate, zip(*found, strict=True)))

    with np.errstate(all="ignore"):
        sampled = eigenloci(matrices)
        real = zeros(_sine)
        negative = (real.value.real < 0) & (abs(real.value) < 1 / NEGLIGIBLE)
        least = _least(lambda points: _distances(response(points)), omega, _distances(matrices))
        return Crossings(zeros(_excess), Points(*(part[negative] for part in real)), *least)


def _excess(loci: Array) -> Array:
    return 1 - 2 / (abs(loci) + 1)


def _sine(loci: Array) -> Array:
    """sin(arg L), and 2 where L is too small to have a phase."""
    size = abs(loci)
    return np.where(size > NEGLIGIBLE, loci.imag / size, 2)


def _distances(matrices: Array) -> Array:
    """Along a new first axis: the smallest singular value of 1 + L, and the disk margin 1 / μ(S - 1/2).

    With one uncertainty on I and one on Q, μ is the largest singular value once the two channels are scaled
    so that the entries off the diagonal are of one size.
    """
    if matrices.shape[-1] == 1:
        distance = abs(1 + matrices[..., 0, 0])
        return np.stack([distance, 2 * distance / abs(1 - matrices[..., 0, 0])])
    a, b, c, d = (matrices[..., row, column] + (row == column) for row, column in np.ndindex(2, 2))
    determinant, largest, cross = a * d - b * c, _largest_gain(a, b, c, d), np.sqrt(b * c)
    disk = abs(determinant) / _largest_gain(d - determinant / 2, cross, cross, a - determinant / 2)
    both = np.stack([np.where(largest == 0, 0, abs(determinant) / largest), np.where(largest == 0, 0, disk)])
    return np.where(np.isnan(both), np.inf, both)


def _largest_gain(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The largest singular value of [[a, b], [c, d]]."""
    upper, lower = abs(a) ** 2 + abs(b) ** 2, abs(c) ** 2 + abs(d) ** 2
    return np.sqrt((upper + lower) / 2 + np.hypot((upper - lower) / 2, abs(a * c.conj() + b * d.conj())))


def _zeros(curve: Curve, x: Array, y: Array) -> tuple[Array, Array]:
    """The zeros of a curve that the samples (x, y) resolve, and which of them are changes of sign."""
    side = np.sign(y)
    dips, floors = _dips(x, abs(y))
    dips = dips[
        (floors < _TOUCHING) & (side[dips - 1] == side[dips + 1]) & (side[dips] * side[dips + 1] >= 0)
    ]
    toward = side[dips + 1]
    turning = _zoom(lambda points: toward * curve(points), x[dips - 1], x[dips + 1])
    order = np.argsort(np.append(x, turning))
    x, y = np.append(x, turning)[order], np.append(y, curve(turning))[order]
    clear = np.flatnonzero(abs(y) > _TOUCHING)
    flips = np.flatnonzero(y[clear[1:]] * y[clear[:-1]] < 0)
    left, right = clear[flips], clear[flips + 1]
    smooth = (np.maximum(y[left], y[right]) <= 1) | (right > left + 1)
    roots = _roots(curve, x[left[smooth]], x[right[smooth]], y[left[smooth]], y[right[smooth]])
    if not y[x == 0].any() and 0 in x:
        roots[(x[left[smooth]] < 0) & (x[right[smooth]] > 0)] = 0
    level = np.flatnonzero(abs(y) <= _TOUCHING)
    level = level[np.lexsort((abs(x[level]), abs(y[level]).clip(1e-15)))]
    stretch, best = np.unique(np.searchsorted(clear, level) - 1, return_index=True)
    touches = x[level[best[~np.isin(stretch, flips)]]] if clear.size else x
    return np.append(roots, touches), np.arange(roots.size + touches.size) < roots.size


def _dips(x: Array, y: Array) -> tuple[Array, Array]:
    """The local minima of the samples, and a generous guess at how low the curve goes around each."""
    k = 1 + np.flatnonzero((y[1:-1] < y[:-2]) & (y[1:-1] <= y[2:]))
    before, after = x[k] - x[k - 1], x[k + 1] - x[k]
    steepest = np.maximum((y[k - 1] - y[k]) / before, (y[k + 1] - y[k]) / after)
    return k, y[k] - steepest * (before + after)


def _least(curves: Curve, x: Array, samples: Array) -> list[Least]:
    """The least value of each of several curves that the `samples` resolve. They share each evaluation."""
    dips, lowest = [], []
    for y in samples:
        found, floors = _dips(x, y)
        dips.append(found[np.argsort(floors)[: min(_CANDIDATES, np.count_nonzero(floors < y.min()))]])
        lowest.append(min(x[y == y.min()], key=abs))
    own, every = np.repeat(np.arange(len(dips)), [each.size for each in dips]), np.concatenate(dips)
    zoomed = _zoom(lambda points: np.choose(own, curves(points)), x[every - 1], x[every + 1])
    places = np.append(lowest, zoomed)
    values = curves(places)
    values = np.where(np.isnan(values), np.inf, values)
    return [Least(float(each.min()), float(places[each.argmin()])) for each in values]


def _zoom(curve: Curve, low: Array, high: Array) -> Array:
    """The place of the minimum in each bracket."""
    columns = np.arange(low.size)
    for _ in range(_ZOOMS if low.size else 0):
        points = np.linspace(low, high, 11)
        best = np.nan_to_num(curve(points), nan=np.inf).argmin(axis=0).clip(1, 9)
        low, high = points[best - 1, columns], points[best + 1, columns]
    return (low + high) / 2


def _roots(curve: Curve, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """The Illinois form of regula falsi, on all brackets at once."""
    result, active = b.copy(), np.arange(b.size)
    for _ in range(_MOST_ITERATIONS):
        if not active.size:
            break
        c = b - at_b * (b - a) / (at_b - at_a)
        at_c, result[active] = curve(c), c
        same = at_c * at_b > 0
        a, at_a = np.where(same, a, b), np.where(same, at_a / 2, at_b)
        going = (abs(at_c) > 1e-14) & (abs(c - a) > 1e-14 * abs(c)) & (c != b)
        active, a, b, at_a, at_b = active[going], a[going], c[going], at_a[going], at_c[going]
    return result
