"""Which rows of a table of higher-order modes are longitudinal."""

import re
from collections import defaultdict

from ..tables.columns import Role, name_of, named
from ..tables.table import FileTable

_ORDER = Role("azimuthal order", r"^(m|mrot|azimuth\w*( (order|index|number|m|mode))*|order m)$")
_KIND = Role("kind", "", words=".+")  # Its cells say what it means, and each is understood or warned of.
_KIND_COLUMN = re.compile(r"type|kind|plane|polari|family|class|symmetry|direction|order|multipol")
_NAME_COLUMN = re.compile(r"(mode|hom)? ?(name|label|id)?")
# In TMmnp and TEmnp, m is the azimuthal order, and only m = 0 acts on a beam on the axis.
_WORDS = (
    r"dipol\w*|quadrupol\w*|sextupol\w*|transv\w*|horiz\w*|vertical|(?:t[me]|hem)[ _-]?[1-9]\d\d?|m ?= ?[1-9]"
)
_TRANSVERSE = re.compile(rf"\b(?:{_WORDS})(?!\d)", re.IGNORECASE)
_ONLY_TRANSVERSE = re.compile(rf"\W*(?:{_WORDS})(?:[\W_]*(?:modes?|like|{_WORDS}|[hvxyab]|\d+))*\W*", re.I)
_SHORT_TRANSVERSE = re.compile(r"[dqthvxy]\d*|dip|quad|trans|[1-9]", re.IGNORECASE)
_LONGITUDINAL = re.compile(r"monopol|longit|\bt[me][ _-]?0|m ?= ?0", re.IGNORECASE)
_SHORT_LONGITUDINAL = re.compile(r"[lmzs]\d*|mono|long|0|hom|fundamental|", re.IGNORECASE)
_HEADING = re.compile(rf"\b(?:{_WORDS})\W+(?:\w+\W+){{0,2}}(?:modes|homs?|resonances)\b", re.IGNORECASE)


def longitudinal_rows(table: FileTable) -> tuple[list[int], dict[int, Role]]:
    """The rows to keep, and the columns that settled it. A warning names the rows that are left out.

    A row is transverse if a column of kinds, its name, a remark or a heading above it says so and nothing
    more. One that only mentions such a word, as "dipole chamber" does, is kept, with a warning: a mode too
    few could make an unstable beam look stable.
    """
    orders = named(table, _ORDER)[:1]
    names = {k: name_of(table, k) for k in range(len(table.cells)) if k not in table.numeric_columns}
    kinds = [k for k, name in names.items() if _KIND_COLUMN.search(name)]
    # "Q1" is a quadrupole mode only among other such letters. Among words, it may be a magnet's name.
    lettered = [
        k
        for k in kinds
        if all(_SHORT_TRANSVERSE.fullmatch(c) or _SHORT_LONGITUDINAL.fullmatch(c) for c in table.cells[k])
    ]
    deciding = [k for k, name in names.items() if k in kinds or _NAME_COLUMN.fullmatch(name)]
    dropped = {row for k in orders for row, order in enumerate(table.numbers(k)[0]) if order}
    notes = defaultdict[int, str](str, table.notes)
    rows = set(table.lines)
    headings = sorted((note for note in table.notes if note[0] not in rows), reverse=True)
    doubtful, below_heading = [], False
    for row, line in enumerate(table.lines):
        while headings and headings[-1][0] < line:
            below_heading = _heads_transverse(headings.pop()[1], below_heading)
        texts = [notes[line], *(table.cells[k][row] for k in names)]
        if (
            any(
                _ONLY_TRANSVERSE.fullmatch(text[:80])
                for text in (texts[0], *(table.cells[k][row] for k in deciding))
            )
            or any(_SHORT_TRANSVERSE.fullmatch(table.cells[k][row]) for k in lettered)
            or (below_heading and not any(map(_LONGITUDINAL.search, texts)))
        ):
            dropped.add(row)
        elif row not in dropped and not any(map(_LONGITUDINAL.search, texts)):
            unknown = any(not _SHORT_LONGITUDINAL.fullmatch(table.cells[k][row]) for k in kinds)
            doubtful += [row] * (unknown or any(map(_TRANSVERSE.search, texts)))
    if dropped:
        table.warn(f"the modes of {_lines(table, sorted(dropped))} are transverse, and are left out.")
    if doubtful:
        table.warn(
            f"the modes of {_lines(table, doubtful)} are read as longitudinal, but the words beside them "
            'leave that in doubt. Remove those that are not, or add a column "type": monopole or dipole.'
        )
    return [row for row in range(len(table.lines)) if row not in dropped], dict.fromkeys(
        orders + kinds, _KIND
    )


def _heads_transverse(note: str, before: bool) -> bool:
    if _LONGITUDINAL.search(note):
        return False
    negated = re.search(r"\b(no|not|without|except|excl\w*|omit\w*|removed)\b", note, re.IGNORECASE)
    return before or (not negated and bool(_HEADING.search(note) or _ONLY_TRANSVERSE.fullmatch(note[:80])))


def _lines(table: FileTable, rows: list[int]) -> str:
    listed = ", ".join(str(table.lines[row]) for row in rows[:12]) + (", ..." if len(rows) > 12 else "")
    return f"{table.place}{'s' * (len(rows) > 1)} {listed}"
