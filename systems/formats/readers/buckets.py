"""Works out which buckets the rows of a fill pattern stand for."""

from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Integers, Real
from ...machine.ring import Ring
from ..tables.columns import Role, find_columns, name_of, named, scale_of, stated_unit
from ..tables.table import FileTable

_NUMBER = r"buckets?|slots?|bunch|train|id|index|idx|no|nr|num|number|position|filled|b|beam\d?|b\d"
BUCKET = Role(
    "bucket", r"bucket|slot", unless=r"current|charge|spacing|gap|length|\b(number|no|n) of", words=_NUMBER
)
BUNCH = Role("bunch", r"^bunch ?(id|index|no|nr|num|number)?$")
ARRIVAL = Role(
    "time or position",
    r"^(t|tau|s|z)$|\btime\b|arrival|delay|position|distance",
    ("s", "m"),
    r"life|stamp|offset|shift",
    "t|tau|s|z|time|arrival|delay|position|distance|bunch",
)
_START = Role(
    "first bucket",
    r"\b(start|first|from|begin)",
    unless="current|charge",
    words=f"{_NUMBER}|time|start|first|from|begin",
)
_END = Role("last bucket", r"\b(end|last|to|stop)\b", words=f"{_NUMBER}|time|end|last|to|stop")
_BUNCHES = Role(
    "number of bunches", r"bunches|^(n ?b|n ?bunch|bunch count|count)$", words=f"{_NUMBER}|bunches|n|count"
)
_SPACING = Role(
    "spacing",
    r"spacing|^step|separation|interval|stride",
    words="buckets?|bunch|spacing|step|separation|interval|stride",
)
_OFF_CENTRE = 0.2  # Of a bucket. Transients and rounding move a bunch by less; a wrong RF frequency by more.


class Placement(NamedTuple):
    """For each bunch, its bucket and the row that gives it; and what the columns were used as."""

    buckets: Integers
    rows: Integers
    used: dict[int, Role]


def bunches_in_turn(table: FileTable, ring: Ring, first: int | None, spacing: int | None) -> Placement:
    """A row for each bucket from the first, or for every `spacing`-th."""
    rows, size = len(table.lines), ring.harmonic_number
    if spacing is None and rows != size:
        raise ValueError(
            f"{table.path} has {rows} rows, and the ring {size} buckets. Give a row for every bucket, a "
            "column of bucket numbers, or the buckets from one row to the next as spacing=."
        )
    if (rows - 1) * (spacing or 1) >= size:
        raise ValueError(
            f"{table.path}: {rows} rows with a spacing of {spacing} do not fit in {size} buckets."
        )
    if first:
        table.warn(
            "first_bucket= is not used, since no column numbers the buckets. The first row is bucket 0."
        )
    return Placement((spacing or 1) * np.arange(rows), np.arange(rows), {})


def bunches_at(
    table: FileTable, column: int, ring: Ring, first: int | None, spacing: int | None
) -> Placement:
    """A row for each bunch, at the bucket, slot, time or position in `column`."""
    name, rows = name_of(table, column), np.arange(len(table.lines))
    if stated_unit(table, column, ARRIVAL.units) or (column in named(table, ARRIVAL) and name != "position"):
        if first or spacing:
            raise ValueError(
                f"{table.path}: {table.title(column)} places the bunches, so first_bucket= and spacing= have "
                "no meaning. Leave them out."
            )
        return Placement(
            _numbered(table, _in_buckets(table, column, ring), ring, 0, 1), rows, {column: ARRIVAL}
        )
    if "bucket" in name and (spacing or 1) > 1:
        raise ValueError(
            f"{table.path}: {table.title(column)} gives the buckets themselves, so spacing= has no meaning. "
            'Leave it out, or call the column "slot".'
        )
    if "slot" in name and spacing is None:
        table.warn("each slot is taken as one bucket. Give the buckets in a slot as spacing=.")
    buckets = _numbered(table, table.numbers(column)[0], ring, first, spacing or 1)
    return Placement(
        buckets, rows, {column: BUCKET._replace(name=f"slot of {spacing} buckets") if spacing else BUCKET}
    )


def is_trains(table: FileTable) -> bool:
    """Whether each row is a train of bunches."""
    return bool(named(table, _BUNCHES) or named(table, _START))


def place_trains(table: FileTable, ring: Ring, first: int | None, spacing: int | None) -> Placement:
    """A row for each train: its first bucket, its number of bunches or last bucket, and its spacing."""
    counts = _BUNCHES._replace(pattern=f"{_BUNCHES.pattern}|^n$")
    extent = counts if named(table, counts) else _END
    start = _START if named(table, _START) else BUCKET
    roles = [start, extent] + [_SPACING] * bool(named(table, _SPACING))
    if any(len(named(table, role)) != 1 for role in roles) or (_SPACING in roles) == (spacing is not None):
        raise ValueError(
            f"{table.path}: each row is a train, so the table needs one column each for the start bucket and "
            "the number of bunches, and either a column or the option spacing=, in buckets."
        )
    found = find_columns(table, roles, None, in_order=False)
    if "slot" in name_of(table, found[0]):
        raise ValueError(f"{table.path}: {table.title(found[0])} counts slots. Give the trains in buckets.")
    starts, sizes, *listed = (
        _in_buckets(table, k, ring) if stated_unit(table, k, ARRIVAL.units) else table.numbers(k)[0]
        for k in found
    )
    steps = listed[0] if listed else np.full(starts.size, spacing)
    if extent is _END:
        sizes = (sizes - starts) / np.where(steps, steps, 1) + 1
    steps = np.where(sizes == 1, 1, steps)  # A lone bunch needs no spacing.
    wrong = (sizes % 1 != 0) | (steps % 1 != 0) | (sizes < 1) | (steps < 1)
    if (bad := np.flatnonzero(wrong | ((sizes - 1) * steps >= ring.harmonic_number))).size:
        raise ValueError(
            f"{table.where(bad[0])}: the train has {sizes[bad[0]]:g} bunches, {steps[bad[0]]:g} buckets "
            f"apart. Give whole numbers that fit in {ring.harmonic_number} buckets."
        )
    if sizes.sum() > ring.harmonic_number:
        raise ValueError(
            f"{table.path}: {sizes.sum():g} bunches do not fit in {ring.harmonic_number} buckets."
        )
    rows = np.repeat(np.arange(sizes.size), sizes.astype(int))
    within = np.concatenate([np.arange(size) for size in sizes])
    buckets = _numbered(table.select(rows.tolist()), starts[rows] + steps[rows] * within, ring, first, 1)
    order = np.argsort(buckets, kind="stable")
    if (bad := np.flatnonzero(np.diff(buckets[order]) == 0)).size:
        raise ValueError(f"{table.where(*rows[order[bad[0] : bad[0] + 2]])}: the trains overlap. Part them.")
    return Placement(buckets, rows, dict(zip(found, roles, strict=True)))


def _in_buckets(table: FileTable, column: int, ring: Ring) -> Real:
    """Times or distances as whole numbers of buckets."""
    factor, unit = scale_of(table, column, ARRIVAL, None, 'it the name "bucket" if it counts buckets')
    length = 1 / ring.rf_frequency if unit == "s" else ring.circumference / ring.harmonic_number
    exact = table.numbers(column)[0] * factor / length
    if (bad := np.flatnonzero(abs(exact - exact.round()) > _OFF_CENTRE)).size:
        raise ValueError(
            f"{table.where(bad[0])}: {table.title(column)} is {exact[bad[0]]:.2f} buckets of "
            f"{length:.6g} {unit}, which is no whole number. Check the unit and the ring, or give buckets."
        )
    return exact.round()


def _numbered(table: FileTable, numbers: Real, ring: Ring, first: int | None, spacing: int) -> Integers:
    """The buckets from 0, for the numbers that a file gives slots of `spacing` buckets."""
    count = -(-ring.harmonic_number // spacing)
    if first is None:
        first = int(numbers.max() == count and numbers.min() > 0)
    if (bad := np.flatnonzero(~np.isin(numbers - first, np.arange(count)))).size:
        raise ValueError(
            f"{table.where(bad[0])}: the {'slot' if spacing > 1 else 'bucket'} is {numbers[bad[0]]:g}; "
            f"give a whole number from {first} to {first + count - 1}, or set first_bucket=."
        )
    if first:
        table.remarks.append(f"The file counts from {first}.")
    return spacing * (numbers - first).astype(np.int64)
