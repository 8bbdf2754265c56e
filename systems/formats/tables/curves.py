"""Sorts the rows of a file into one curve, merges repeated points, and refuses to mix two curves."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Real
from .sources import several
from .table import FileTable

_REPEATS_AGREE = 0.01  # Rows printed with three digits agree this well.
_ROUNDING = 1e-6  # Of the largest value: where a curve crosses zero, its rows are single-precision noise.
_SAME_CURVE = 0.05  # A fine sweep meets the points of a coarse one more closely than this.
_LONG_SWEEP = 6  # Shuffled rows fall into two sweeps of this length about once in 10⁵ files.
_MOST_SWEEPS = 100  # With more, the rows are in no order.


class Curve(NamedTuple):
    """The `values` along an `axis`, in SI units, for each row of a `table`."""

    table: FileTable
    axis: Real
    values: Array


def in_order(table: FileTable, axis: Real, values: Array, name: str, average: bool) -> tuple[Real, Array]:
    """The points of `axis` rising and without repeats, and their values. `name` is that of the axis.

    Repeats that differ by more than rounding, and sweeps of different curves, raise ValueError, unless
    `average` asks for their mean.
    """
    points, first, group = np.unique(axis, return_index=True, return_inverse=True)
    change = values - values[first][group]
    excess = abs(change) - _REPEATS_AGREE * abs(values) - _ROUNDING * abs(values).max()
    if not average and excess[row := int(excess.argmax())] > 0:
        raise ValueError(
            f"{table.where(first[group[row]], row)} give different values for one {name}. Keep one curve in "
            "the file, or give average_repeats=True."
        )
    if not average and (row := _second_curve(table, axis, values)):
        raise ValueError(
            f"{table.where(row)}: the {name} starts again, with other values, so the file holds several "
            "curves. Keep one, or give average_repeats=True to merge them."
        )
    total = np.zeros(points.size, values.dtype)
    np.add.at(total, group, change)
    return points, values[first] + total / np.bincount(group)


def one_curve(curves: Sequence[Curve], name: str, average: bool) -> tuple[Real, Array]:
    """`in_order` for the tables of a file, which must continue one another unless `average` is set."""
    ranges = sorted((curve.axis.min(), curve.axis.max()) for curve in curves)
    overlap = any(after[0] < before[1] for before, after in pairwise(ranges))
    if len(curves) == 1:
        return in_order(*curves[0], name, average)
    if not average and (overlap or curves[0].table.code):  # CST heads each run's curve anew.
        raise several([curve.table for curve in curves], "curves")
    lines = [line for curve in curves for line in curve.table.lines]
    whole = FileTable(curves[0].table.path, (), (), lines, place=curves[0].table.place)
    axis, values = np.concatenate([c.axis for c in curves]), np.concatenate([c.values for c in curves])
    return in_order(whole, axis, values, name, average)


def _second_curve(table: FileTable, axis: Real, values: Array) -> int | None:
    """The row at which the axis jumps back for another sweep that disagrees with the one before."""
    steps = np.sign(np.diff(axis))
    starts = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1)) + 1
    if not 0 < starts.size < _MOST_SWEEPS:
        return None
    sweeps, gaps = np.split(np.arange(axis.size), starts), np.diff(table.lines)
    for first, second in pairwise(sweeps):
        labelled = any(
            len({cells[row] for row in first}) == len({cells[row] for row in second}) == 1
            and cells[first[0]] != cells[second[0]]
            for cells in table.cells
        )
        set_apart = labelled or gaps[first[-1]] > gaps.min()
        long_enough = min(first.size, second.size) >= (2 if set_apart else _LONG_SWEEP)
        # A coarse sweep may step over a peak that a fine one shows, so both must miss the other's points.
        if long_enough and _misses(first, second, axis, values) and _misses(second, first, axis, values):
            return int(second[0])
    return None


def _misses(sweep: Array, other: Array, axis: Real, values: Array) -> bool:
    """Whether the line through the rows `sweep` misses most of the rows `other` within its range."""
    sweep = sweep[np.argsort(axis[sweep])]
    inside = other[(axis[other] > axis[sweep[0]]) & (axis[other] < axis[sweep[-1]])]
    error = abs(np.interp(axis[inside], axis[sweep], values[sweep]) - values[inside])
    return bool(2 * np.count_nonzero(error > _SAME_CURVE * abs(values[inside])) > inside.size)
