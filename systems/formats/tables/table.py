"""Labelled columns of text from a file, and the numbers in them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from operator import index
from typing import Self, SupportsIndex

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Real
from ..units import plain

# Far beyond any real table; they bound the time and memory that a wrong file can take.
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1000

_GROUPS = "[ '’_]"
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{_GROUPS}|[{other}])\d{{3}})+)(?:[{mark}]\d*(?<!,))?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_SWAP = str.maketrans(",.", ".,")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?:([+-]?{_DECIMAL}) *(?=[+-]))?((?:\+ *-|[+-])? *{_DECIMAL}) ?[ij]\)?", re.I)
_CELLS_TRIED = 20  # A column of numbers shows itself within its first few cells, even if some are damaged.


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark; NaN and complex numbers count."""
    text = plain(cell)
    return any(pattern.fullmatch(text) for pattern in (*_NUMBER.values(), _NOT_FINITE, _COMPLEX))


@dataclass(frozen=True)
class FileTable:
    """Columns of text below their labels, and what a reader has made of them so far.

    Parameters
    ----------
    path
        The file, for messages.
    labels
        One for each column, with its unit; it may be empty.
    cells
        `cells[column][row]`.
    lines
        Where each row is in the file.
    decimal
        The decimal mark, if it is known.
    point_is_usual
        Whether "1.234" is taken as it stands when no other cell settles the mark.
    code
        "CST" or "ABCI" for a file of that program, whose conventions then hold.
    place
        What `lines` count.
    notes
        The titles and comments, each with its line, or with 0 if it is about the whole table.
    page
        Which table of the file this is, from 1.
    uses, remarks
        For the `Reading`: what the columns were used as, and what was assumed or left out.
    unread
        For each column, what a reader has not yet understood of its label; see headers.py.
    doubted
        The columns of which a warning has said that they are read against their label, or without it.
    """

    path: str
    labels: Sequence[str]
    cells: Sequence[Sequence[str]]
    lines: Sequence[int]
    decimal: str | None = None
    point_is_usual: bool = True
    code: str | None = None
    place: str = "line"
    notes: Sequence[tuple[int, str]] = ()
    page: int = 1
    uses: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    unread: dict[int, str] = field(default_factory=dict)
    doubted: set[int] = field(default_factory=set)

    def warn(self, text: str) -> None:
        """Give a warning about the file, and keep it among the remarks."""
        self.remarks.append(text[0].upper() + text[1:])
        checks.warn(f"{self.path}: {text}")

    def select(self, rows: Sequence[int]) -> Self:
        """The table of some rows. It shares its remarks with this one."""
        cells = [[column[row] for row in rows] for column in self.cells]
        lines = [self.lines[row] for row in rows]
        return replace(self, cells=cells, lines=lines, decimal=self.decimal or self.evident_mark())

    def where(self, *rows: SupportsIndex) -> str:
        """The file and the lines of `rows`, to start a message with."""
        listed = " and ".join(str(self.lines[index(row)]) for row in rows)
        return f"{self.path}, {self.place}{'s' if len(rows) > 1 else ''} {listed}"

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return f"column {column + 1}" + (f" ({self.labels[column]!r:.60})" if self.labels[column] else "")

    @cached_property
    def numeric_columns(self) -> list[int]:
        """The columns that hold numbers rather than names or remarks."""
        return [k for k in range(len(self.cells)) if any(map(looks_numeric, self._first_cells(k)))]

    def is_complex(self, column: int) -> bool:
        """Whether a column is written as complex numbers, such as 5+50j."""
        return any(_COMPLEX.fullmatch(plain(cell)) for cell in self._first_cells(column))

    def complex_numbers(self, column: int) -> Complex:
        """The finite values of a column that may be complex, of shape (rows,)."""
        values = np.array([_complex_value(cell) for cell in self.cells[column]])
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise ValueError(
                f"{self.where(bad[0])}: {self.title(column)} holds {self.cells[column][bad[0]]!r:.40}, which "
                "is no finite number such as 5+50j. Mend or remove the row."
            )
        return values

    def evident_mark(self, *columns: int) -> str | None:
        """The mark of the first number that reads only one way, looking in `columns` first."""
        for column in (*columns, *(k for k in self.numeric_columns if k not in columns)):
            for cell in self.cells[column]:
                if ("." in cell or "," in cell) and len(fitting := _fitting_marks(cell)) == 1:
                    return fitting[0]
        return None

    def numbers(self, *columns: int) -> list[Real]:
        """The finite, real values of some columns, each of shape (rows,)."""
        mark = self.decimal or self.evident_mark(*columns) or self._assumed_mark(columns)
        return [self._converted(column, mark) for column in columns]

    def _first_cells(self, column: int) -> list[str]:
        return list(islice(filter(None, self.cells[column]), _CELLS_TRIED))

    def _converted(self, column: int, mark: str) -> Real:
        cells = self.cells[column]
        try:
            values = np.array(cells if mark == "." else [cell.translate(_SWAP) for cell in cells], float)
        except ValueError:
            values = np.array([_value(cell, mark) for cell in cells])
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            cell = cells[int(bad[0])]
            cause = f"holds {cell!r:.40}, which is not a finite number" if cell else "is empty"
            cause = (
                f"holds {cell!r:.40}, where a real number is needed" if _COMPLEX.fullmatch(cell) else cause
            )
            mend = "Mend or remove the row."
            if _fitting_marks(cell) and mark not in _fitting_marks(cell):
                mend = (
                    f"The decimal mark is {mark!r} here. Use one mark throughout, or name it with decimal=."
                )
            raise ValueError(f"{self.where(bad[0])}: {self.title(column)} {cause}. {mend}")
        return values

    def _assumed_mark(self, columns: Sequence[int]) -> str:
        """The point, unless a cell such as "1,234" reads both ways."""
        for column in columns:
            for row, cell in enumerate(self.cells[column]):
                if ("," in cell or ("." in cell and not self.point_is_usual)) and _fitting_marks(cell):
                    raise ValueError(
                        f"{self.where(row)}: in {cell!r} the mark may part decimals or thousands. "
                        'Name the decimal mark with decimal="." or decimal=",".'
                    )
        return "."


def _fitting_marks(cell: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(plain(cell))]


def _complex_value(cell: str) -> complex:
    if parts := _COMPLEX.fullmatch(plain(cell)):
        return complex(float(parts[1] or 0), float(parts[2].replace(" ", "").replace("+-", "-")))
    return np.nan if "," in cell else _value(cell, ".")


def _value(cell: str, mark: str) -> float:
    text = plain(cell)
    if _COMPLEX.fullmatch(text):  # numpy saves a real axis beside complex values in this form.
        number = _complex_value(text)
        return np.nan if number.imag else number.real
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    digits = re.sub(f"{_GROUPS}|[{'.,'.replace(mark, '')}]", "", text)
    return float(digits.replace(mark, ".").lower().replace("d", "e"))


def check_size(path: object, rows: int, columns: int) -> None:
    """Refuse a table that is far beyond any real one."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise ValueError(f"{path} has {count} {what}, and the limit is {limit}. Give a smaller table.")
