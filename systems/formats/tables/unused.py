"""Warns of the columns and the words that a reader did not use, and records what it read.

All readers keep one rule: whatever is in a file and could change the answer is used, or named in a warning.
"""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..readings import Reading, record
from ..units import is_unit
from .columns import LABELLING, UNCERTAINTY, Columns, Role, Units, name_of, named
from .headers import unknown_words
from .table import FileTable

_REMARKS = re.compile(r"comment|remark|note|date|timestamp|unnamed 0")
_WEIGHTY = re.compile(
    r"count|\b(number|no|n) of|multipl|weight|length|scale|factor|beta|β|coupling|^q|spacing"
)
_NOTES_KEPT = 10  # Enough to tell one file from another.
_SWITCHES = {"yes", "no", "y", "n", "true", "false", "on", "off", "x"}


def warn_of_unused(
    table: FileTable, used: Mapping[int, Role], columns: Columns, units: Units, harmless: Collection[int] = ()
) -> None:
    """Note the role of each column that was `used`, and warn of what was not and could change the answer.

    That is any word above a used column that the reader has not understood, unless the user has given both
    `columns` and `units`. And it is any unused column, but for those in `harmless`, and for labels, remarks
    and uncertainties. If the user has chosen the `columns`, only those are warned of whose names suggest a
    factor on the others.
    """
    chosen = columns is not None
    for column, role in sorted(used.items()):
        table.uses.append(f"{table.title(column)}: {role.name}")
        is_settled = column in table.doubted or (chosen and units is not None)
        if not is_settled and (words := unknown_words(table, column, role.words)):
            table.warn(
                f"{table.title(column)} is read as the {role.name} as it stands, without regard to "
                f"{', '.join(map(repr, words[:10])):.200}. If that changes its meaning, convert the column; "
                "if not, rename it, or give both columns= and units=."
            )
    unused = [k for k, cells in enumerate(table.cells) if k not in used and any(cells)]
    doubtful = [k for k in unused if k not in harmless and _could_matter(table, k, chosen)]
    if others := [k for k in unused if k not in doubtful]:
        table.remarks.append(f"Not used: {', '.join(map(table.title, others[:20]))}.")
    if doubtful:
        listed, are = ", ".join(map(table.title, doubtful[:20])), "are" if len(doubtful) > 1 else "is"
        mend = "remove it" if chosen else "name the columns to read with columns="
        table.warn(f"{listed} {are} not used. If that is right, {mend}; if not, apply it to the table first.")


def record_tables(tables: Sequence[FileTable], content: str) -> None:
    """Record one `Reading` for the tables of a file. `content` says what they gave, in SI units."""
    uses = dict.fromkeys(use for table in tables for use in table.uses)
    remarks = dict.fromkeys(remark for table in tables for remark in table.remarks)
    notes = dict.fromkeys(note.strip("#!%/ \t")[:200] for table in tables for _, note in table.notes)
    remarks |= {f"The file says: {note}": None for note in [*filter(None, notes)][:_NOTES_KEPT]}
    record(Reading(tables[0].path, content, tuple(uses), tuple(remarks)))


def same_in_other_units(table: FileTable, column: int, role: Role) -> list[int]:
    """The columns named as `role` that are a multiple of `column`, as a distance is of a time."""
    found = []
    for other in set(named(table, role)) - {column}:
        try:
            ours, theirs = table.numbers(column, other)
        except ValueError:
            continue
        # Three digits, as short tables print them.
        if np.allclose(ours * abs(theirs).max(), theirs * abs(ours).max(), rtol=1e-2, atol=0):
            found.append(other)
    return found


def _could_matter(table: FileTable, column: int, chosen: bool) -> bool:
    name, cells = name_of(table, column), table.cells[column]
    if _REMARKS.search(name) or UNCERTAINTY.search(name):
        return False
    if column not in table.numeric_columns:
        words = set(filter(None, cells[:100]))
        return {word.lower() for word in words} <= _SWITCHES or (
            all(map(is_unit, words)) and (name.startswith("unit") or all(w[1:].isalpha() for w in words))
        )
    if chosen:
        return bool(_WEIGHTY.search(name))
    if LABELLING.fullmatch(name) and name not in ("", "num", "number"):
        return False
    counts_rows = cells[0] in ("0", "1") and list(cells) == [
        str(int(cells[0]) + k) for k in range(len(cells))
    ]
    return not (counts_rows and name in ("", "num", "number", "n", "i", "k"))
