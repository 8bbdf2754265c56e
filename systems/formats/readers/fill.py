"""A fill pattern from a table."""

import re

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Integers, Real
from ...machine.ring import Fill, Ring
from ..tables.columns import (
    Columns,
    Role,
    Units,
    find_columns,
    given_units,
    listed_columns,
    named,
    scale_of,
    stated_unit,
)
from ..tables.headers import take, take_unit
from ..tables.sources import read_tables, several
from ..tables.table import FileTable
from ..tables.unused import record_tables, same_in_other_units, warn_of_unused
from ..text import FilePath
from ..units import quantity
from .buckets import ARRIVAL, BUCKET, BUNCH, Placement, bunches_at, bunches_in_turn, is_trains, place_trains
from .common import blamed_on

_CURRENT = Role(
    "current or charge",
    r"^(i|ib|i b|q|qb|q b)$|current|charge|intensity|population|fraction|share|relative",
    ("A", "C"),
    r"length|life ?time|limit|threshold",
    r"i|q|b\d?|current|charge|intensity|population|fraction|share|relative|bunch|beam\d?|train|total|sum|fill"
    r"|filling|filled|pattern|scheme|each",
)
_BEAM = Role("pattern of a beam", r"^(beam|b) ?\d$")
_OF_THE_TRAIN = re.compile(r"total|train|sum", re.IGNORECASE)
_MONITOR_NOISE = 0.05  # Of the largest bunch. A monitor's baseline is off by less; more is a wrong column.


def read_fill(
    path: FilePath,
    ring: Ring,
    *,
    columns: Columns = None,
    units: Units = None,
    current: float | str | None = None,
    first_bucket: int | None = None,
    spacing: int | None = None,
    noise_floor: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> Fill:
    """Read a fill pattern from text, CSV, JSON or SDDS.

    The file gives a current or a charge for each bucket in turn, down a column or along a line; or for each
    bunch, beside its bucket, slot, time or position; or for each train, beside its first bucket, number of
    bunches and spacing. Slightly negative values, as a monitor reads in empty buckets, are taken as empty. A
    warning names that, and whatever was passed over.

    Parameters
    ----------
    path
        The file.
    ring
        It gives the number of buckets, their length and the revolution frequency.
    columns
        [bucket or time, current or charge], or one of them, as names or numbers from 1. By default the
        header says which is which.
    units
        Of the current or charge, such as "mA". It overrules the header.
    current
        The total in A, or as text such as "300 mA". The file then gives only the pattern, and may be a
        list of buckets alone.
    first_bucket
        The number that the file gives the first bucket or slot: 0, or 1 if it lists the harmonic number.
    spacing
        The buckets from one row, slot or bunch of a train to the next.
    noise_floor
        The share of the largest bunch at or below which a bucket is empty.
    decimal
        The decimal mark, "." or ",", where "1,234" is the only clue.
    encoding
        The code page, such as "cp1250", of a file that is not Unicode.
    page
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    Fill
        Currents in A.

    Raises
    ------
    ValueError
        If the file is damaged, does not fit the ring, or reads two ways. The message names the mend.
    """
    if not isinstance(ring, Ring):
        raise TypeError(f"read_fill: give the path and then a Ring, not {ring!r:.80}.")
    table = _one_table(read_tables(path, encoding, decimal, page, along_a_row=True))
    spacing = None if spacing is None else checks.whole(table.path, "spacing", spacing)
    first = None if first_bucket is None else checks.whole(table.path, "first_bucket", first_bucket, least=0)
    column, placement = _layout(table, ring, columns, first, spacing)
    if column is None and current is None:
        raise ValueError(f"{table.path} lists buckets but no current. Give the total as current=, in A.")
    amounts = np.ones(len(table.lines)) if column is None else table.numbers(column)[0]
    amounts = _without_noise(table, amounts, noise_floor)
    if column is not None and len(placement.rows) > len(amounts):
        amounts = _of_each_bunch(table, column, amounts, np.bincount(placement.rows))
    currents = _by_bucket(table, placement, amounts, ring.harmonic_number)
    given = given_units(table, units, ["mA"])[0]
    if column is not None and current is None:
        mend = 'units="mA" or the like, or the total as current='
        factor, unit = scale_of(table, column, _CURRENT, given, mend)
        take(table, column, "/ ?bunch")
        currents = currents * factor * (ring.revolution_frequency if unit == "C" else 1)
    elif column is not None:  # Neither its unit nor a factor changes the pattern.
        take(
            table, column, r"[\[(] *(a\.? ?u\.?|arb[^\])]*|%|[\d.e+^-]+ *(ppb|p|e|protons)?) *[\])]|/ ?bunch"
        )
        take_unit(table, column, re.escape(stated_unit(table, column, _CURRENT.units) or "A"))
    with blamed_on(table):
        fill = Fill(currents)
        if current is not None:
            fill = fill.with_current(quantity(checks.in_unit("read_fill", "current", current, "A"), "A"))
            table.remarks.append("The file gives only the pattern, since the total current is given.")
    used = placement.used | ({} if column is None else {column: _CURRENT})
    harmless = named(table, _BEAM) + ([] if column is None else same_in_other_units(table, column, _CURRENT))
    warn_of_unused(table, used, columns, units if current is None else "", harmless)
    record_tables(
        [table],
        f"{fill.bunches} bunches in buckets {fill.buckets[0]} to {fill.buckets[-1]}, with "
        f"{fill.bunch_currents.min():.6g} to {fill.bunch_currents.max():.6g} A each, and "
        f"{fill.current:.6g} A in all.",
    )
    return fill


def _one_table(tables: list[FileTable]) -> FileTable:
    """The table, without one row of the machine's data below a header of its own ahead of it."""
    places_bunches = named(tables[0], BUCKET) or named(tables[0], ARRIVAL) or is_trains(tables[0])
    if len(tables) > 1 and tables[0].place == "entry":
        tables[0].warn(
            f"it holds several beams: {tables[0].labels[0]!r:.60} is read, and "
            f"{tables[1].labels[0]!r:.60} is not. Choose one with page=."
        )
        return tables[0]
    if len(tables) == 2 and len(tables[0].lines) == 1 and not places_bunches:
        tables[1].warn(f"line {tables[0].lines[0]} ({', '.join(tables[0].labels):.80}) is not used.")
    elif len(tables) > 1:
        raise several(tables, "tables")
    return tables[-1]


def _layout(
    table: FileTable, ring: Ring, columns: Columns, first: int | None, spacing: int | None
) -> tuple[int | None, Placement]:
    """The column of currents, if there is one, and the bunches that the rows stand for."""
    words = [k for k in range(len(table.cells)) if k not in table.numeric_columns and any(table.cells[k])]
    if columns is None and not named(table, BUCKET):
        for column in (k for k in words if re.search(BUCKET.pattern, table.labels[k], re.IGNORECASE)):
            table.numbers(column)  # Ranges such as 0-9 are refused here, rather than passed over.
    if columns is None and is_trains(table):
        placement = place_trains(table, ring, first, spacing)
        if not named(table, _CURRENT) and not any(
            stated_unit(table, k, _CURRENT.units) for k in table.numeric_columns
        ):
            return None, placement
        return find_columns(table, [_CURRENT], None, in_order=False)[0], placement
    if columns is None and len(beams := named(table, _BEAM)) > 1:
        table.warn(f"it holds several beams, and {table.title(beams[0])} is read. Choose one with columns=.")
        columns = [k + 1 for k in (*named(table, BUCKET)[:1], beams[0])]
    count = len(table.numeric_columns) if columns is None else len(listed_columns(table, columns))
    if count == 1:
        column = find_columns(table, [Role(_CURRENT.name, "")], columns)[0]
        is_current = column in named(table, _CURRENT) or stated_unit(table, column, _CURRENT.units)
        if not is_current and column in named(table, BUCKET) + named(table, ARRIVAL):
            return None, bunches_at(table, column, ring, first, spacing)
        return column, bunches_in_turn(table, ring, first, spacing)
    # The number of a bunch places it only if the bunches are evenly spaced.
    by_bunch = spacing is not None or len(table.lines) == ring.harmonic_number
    roles = [role for role in (BUCKET, ARRIVAL, *[BUNCH] * by_bunch) if named(table, role)]
    place = roles[0] if roles and columns is None else BUCKET._replace(pattern=f"{BUCKET.pattern}|time")
    found = find_columns(table, (place, _CURRENT), columns, in_order=by_bunch or not named(table, BUNCH))
    return found[1], bunches_at(table, found[0], ring, first, spacing)


def _without_noise(table: FileTable, amounts: Real, floor: float | None) -> Real:
    noise, largest = -float(amounts.min()), float(amounts.max())
    if floor is not None:
        checks.non_negative(table.path, noise_floor=floor)
        if floor >= 1:
            raise ValueError(
                f"{table.path}: noise_floor is {floor}; give a share of the largest, such as 0.01."
            )
    if noise > max(_MONITOR_NOISE, floor or 0) * largest:
        checks.non_negative(table.where(amounts.argmin()), current=-noise)
    if floor is not None:
        table.remarks.append(f"Values up to {floor:g} of the largest are taken as empty buckets.")
    elif noise > 0:
        table.warn(
            f"{np.count_nonzero(amounts < 0)} slightly negative value(s), down to {-noise:g}, are taken as "
            "empty buckets. Small positive ones are kept as bunches; noise_floor=0.01 or so empties them."
        )
    return np.where(amounts > (floor or 0) * largest, amounts, 0)


def _of_each_bunch(table: FileTable, column: int, amounts: Real, bunches: Integers) -> Real:
    """A train's current may be given for each of its bunches, or for all."""
    label = table.labels[column]
    if "bunch" in label.lower() or re.match(r"[iq]_?b\b", label, re.IGNORECASE):
        return amounts
    if _OF_THE_TRAIN.search(label):
        return amounts / bunches
    table.warn(
        f'{table.title(column)} is taken as that of each bunch. To settle it, call it "bunch current" or '
        '"train current".'
    )
    return amounts


def _by_bucket(table: FileTable, placement: Placement, amounts: Real, size: int) -> Real:
    buckets, rows = placement.buckets, placement.rows
    _, earliest, group = np.unique(buckets, return_index=True, return_inverse=True)
    twins = rows[earliest][group]
    if (bad := np.flatnonzero(amounts[rows] != amounts[twins])).size:
        raise ValueError(f"{table.where(twins[bad[0]], rows[bad[0]])} fill one bucket differently. Keep one.")
    currents = np.zeros(size)
    currents[buckets] = amounts[rows]
    return currents
