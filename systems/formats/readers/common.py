"""Checks that several readers share, chiefly that a table is longitudinal and not transverse."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ..tables.columns import Role, name_of, named, stated_unit
from ..tables.table import FileTable

TRANSVERSE = (
    r"dip|quad|transv|\btrans\b|perp|horiz|vertical|kick\b|\b[xy]\b.*\b(re|im|real|imag\w*)\b"
    r"|\b(re|im|real|imag\w*|wake|impedance)\b.*\b[xy]\b|^(re|im|real|imag)? ?[wzr] ?([xy]|[thv]( |$))"
)
"""In the name of a column."""
DERIVED = r"/ ?n\b|\bover n\b|\bdb|\blog|\bln\b|normali[sz]"
"""In the name of a column that holds something other than the impedance or the wake itself."""

FREQUENCY = Role(
    "frequency",
    r"^(f|fr|f r|f0|fres|f res|nu|omega)$|freq",
    ("Hz",),
    r"shift|spread|width|cut",
    r"f|freq|frequency|nu|r|0|res|resonant|resonance|mode|hom|eigen",
)
LONGITUDINAL = r"l|z|long|longitudinal|\|\||∥|par|total|tot"
"""Words in the label of an impedance or a wake."""
MAGNITUDE_WORDS = r"abs|absolute|mag|magn|magnitude|mg|mod|modulus|amp|ampl|amplitude|\|"
PHASE_WORDS = r"phase|pha|phs|ph|phi|arg|argument|ang|angle|theta|φ|θ|∠|shift|lead|wrapped|unwrapped"

_TRANSVERSE_TITLE = re.compile(
    r"(transverse|dipolar|quadrupolar|horizontal|vertical)[\s_-]+(\w+\s+)?(wake|imped)"
    r"|\b[zw]_?[xy]_?(dip|quad)|(plane|direction|component)\s*[:=]\s*([xy]\b|transv|horiz|vert)",
    re.IGNORECASE,
)
_PLANES = {"x", "y", "transverse", "horizontal", "vertical", "dipolar", "xdip", "ydip"}
_NOT_AS_IT_STANDS = re.compile(
    r"per (unit length|met(er|re))|(ohms?|Ω|/[pn]?C) ?/ ?m\b|\bZ ?/ ?n\b"
    r"|normali[sz]ed|multipl(y|ied) (\w+ )?by",
    re.IGNORECASE,
)


def check_options(path: object, sign: int | None, scale: float, average_repeats: bool) -> None:
    """Check the options that the readers of curves share."""
    checks.real(str(path), sign=1 if sign is None else sign)
    if sign not in (None, 1, -1):
        raise ValueError(f"{path}: sign is {sign!r}; give 1 or -1.")
    checks.positive(str(path), scale=scale)
    checks.flag(str(path), average_repeats=average_repeats)


def transverse_columns(table: FileTable) -> list[int]:
    """The columns whose names say that they are transverse. CST names them by their axis alone."""
    pattern = TRANSVERSE + (r"|^[xy]\b" if table.code == "CST" else "")
    return [k for k in table.numeric_columns if re.search(pattern, name_of(table, k, ["Ohm", "V/C"]))]


def transverse_title(table: FileTable) -> str | None:
    """The title or comment which says that the table is transverse, unless one says longitudinal."""
    if any("longitud" in text.lower() for text in (*table.labels, *(note for _, note in table.notes))):
        return None
    return next((note.strip() for _, note in table.notes if _TRANSVERSE_TITLE.search(note)), None)


def warn_of_remarks(table: FileTable) -> None:
    """Warn of a title or comment which says that the numbers are not to be taken as they stand."""
    if note := next((note.strip() for _, note in table.notes if _NOT_AS_IT_STANDS.search(note)), None):
        table.warn(f"the remark {note!r:.100} is not applied. If the values need a factor, give scale=.")


def longitudinal_columns(table: FileTable, find: Callable[[FileTable], list[int]], chosen: bool) -> list[int]:
    """What `find` finds, unless it is transverse. If the user has `chosen` the columns, that only warns."""
    transverse, title = transverse_columns(table), transverse_title(table)
    try:
        found = find(table)
    except ValueError as error:
        if not transverse or chosen:
            raise
        raise ValueError(
            f"{error} A transverse column, as {table.title(transverse[0])} is, is not read."
        ) from None
    planes = [
        k
        for k, cells in enumerate(table.cells)
        if k not in table.numeric_columns and _PLANES & {c.lower() for c in cells}
    ]
    if against := next(
        (table.title(k) for k in (*(k for k in found if k in transverse), *planes)),
        title and repr(title[:100]),
    ):
        if not chosen:
            raise ValueError(
                f"{table.path}: {against} says that the data are transverse, and only longitudinal ones are "
                "read. Give the longitudinal file, or columns= if this is it."
            )
        table.warn(f"the data are read as longitudinal, although {against} says that they are transverse.")
    return found


def fitting_tables(
    tables: Sequence[FileTable], find: Callable[[FileTable], list[int]], axis: Role, unit: str
) -> list[tuple[FileTable, list[int]]]:
    """The tables in which `find` finds its columns, with those. A warning names the others.

    Those must plainly hold other than values in `unit` along `axis`, or the error of `find` is raised.
    """
    found, failures = [], []
    for table in tables:
        try:
            found.append((table, find(table)))
        except ValueError as error:
            if not _holds_other_data(table, axis, unit):
                raise
            failures.append((table, error))
    if not found:
        raise max(failures, key=lambda failure: len(failure[0].lines))[1]
    for table, _ in failures:
        if table.code != "ABCI":  # Its wake and its impedance say the same.
            found[0][0].warn(
                f"the table from line {table.lines[0]} ({', '.join(table.labels):.80}) is not used."
            )
    return found


def per_metre(table: FileTable) -> bool:
    """Whether a column is in Ohm/m or V/C/m, as transverse data are."""
    return any(stated_unit(table, k, ["Ohm/m", "V/C/m"]) for k in table.numeric_columns)


def _holds_other_data(table: FileTable, axis: Role, unit: str) -> bool:
    if table.code == "ABCI" or transverse_title(table):
        return True
    numeric, transverse = table.numeric_columns, transverse_columns(table)
    if any(stated_unit(table, k, [unit]) for k in numeric if k not in transverse):
        return False
    describes_cavity = table.page == 1 and len(table.lines) == 1
    other_axis = not named(table, axis) and bool(stated_unit(table, numeric[0], ["s", "m", "Hz"]))
    other_axis = other_axis and not stated_unit(table, numeric[0], axis.units)
    return bool(transverse or per_metre(table) or other_axis or (describes_cavity and not named(table, axis)))


def side_by_side(tables: Sequence[FileTable]) -> list[FileTable]:
    """Tables of two columns that share the first and name the second differently, joined into one."""
    joined: list[FileTable] = []
    for table in tables:
        last = joined[-1] if joined else None
        if (
            last
            and len(table.labels) == 2
            and (table.labels[0], table.cells[0]) == (last.labels[0], last.cells[0])
            and table.labels[1] not in last.labels
        ):
            labels, cells = [*last.labels, table.labels[1]], [*last.cells, table.cells[1]]
            joined[-1] = replace(last, labels=labels, cells=cells, notes=[*last.notes, *table.notes])
        else:
            joined.append(table)
    return joined


@contextmanager
def blamed_on(table: FileTable) -> Iterator[None]:
    """Start the errors of a model's own checks with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from None


def first_significant(values: Real, share: float) -> float:
    """The first value that reaches `share` of the largest, so that noise ahead of it does not count."""
    return float(values[np.argmax(abs(values) >= share * abs(values).max())])
