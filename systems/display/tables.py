"""Small tables of results, as text for a terminal and as HTML for a notebook."""

import cmath
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .text import one_line

_PREFIXES = dict(zip(range(-15, 13, 3), ["f", "p", "n", "µ", "m", "", "k", "M", "G", "T"], strict=True))


def quantity(value: float, unit: str, digits: int = 4) -> str:
    """A number with an SI prefix.

    Parameters
    ----------
    value : float
        The number, in `unit`.
    unit : str
        The unit's symbol, with no prefix.
    digits : int
        The most significant digits to show.

    Examples
    --------
    >>> quantity(-130_120.0, "Hz")
    '-130.1 kHz'
    """
    rounded = float(f"{value:.{digits}g}")
    factor, prefix = prefix_for(rounded)
    return f"{rounded / factor:.{digits}g} {prefix}{unit}"


def prefix_for(value: float) -> tuple[float, str]:
    """The SI prefix that suits a number, as its factor and its letter."""
    power = 3 * math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    return (10.0**power, _PREFIXES[power]) if power in _PREFIXES else (1.0, "")


def phasor(value: complex, unit: str) -> str:
    """A complex number as its size with an SI prefix, and its angle in degrees."""
    return quantity(abs(value), unit) + f" at {math.degrees(cmath.phase(value)):.2f}°" * bool(value)


@dataclass(frozen=True)
class Table:
    """A small table of results. All of it is shown as plain text, never as markup.

    Parameters
    ----------
    title : str
        The line above it.
    header : sequence of str
        The heading of each column, or empty.
    rows : sequence of sequence
        The cells. A float or a complex number is shown with four digits.
    note : str
        A line below it.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def cells(self) -> list[list[str]]:
        """The rows, with each cell as the text that is shown."""
        return [[_cell(value) for value in row] for row in self.rows]

    def text(self) -> str:
        """The table in aligned columns, for a terminal."""
        lines = [[_cell(value) for value in row] for row in [self.header, *self.rows] if len(row)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(part for part in [_cell(self.title), *body, _cell(self.note)] if part)

    def html(self) -> str:
        """The table as a piece of HTML, for a notebook."""

        def line(tag: str, row: Sequence[object]) -> str:
            cells = (f'<{tag} style="text-align:left">{html.escape(_cell(value))}</{tag}>' for value in row)
            return f"<tr>{''.join(cells)}</tr>" if len(row) else ""

        body = "".join(line("td", row) for row in self.rows)
        note = f"<p>{html.escape(self.note)}</p>" if self.note else ""
        return (
            # The classes keep a notebook from reading a name with $ in it as a formula.
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(self.title)}</strong></p>'
            f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>{note}</div>"
        )


def side_by_side(title: str, tables: Mapping[str, Table], note: str = "") -> Table:
    """Tables whose rows are (label, value) as one, with a column for each under its name."""
    columns = [{row[0]: row[1] for row in table.rows} for table in tables.values()]
    labels = dict.fromkeys(label for column in sorted(columns, key=len, reverse=True) for label in column)
    rows = [(label, *(column.get(label, "") for column in columns)) for label in labels]
    return Table(title, ("", *tables), rows, note)


class Tabulated:
    """A result that shows itself as its `table()`. Declare a dataclass of this kind with `repr=False`."""

    def table(self) -> Table:
        """The result in brief, for people to read."""
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        return [self.table()]

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def _cell(value: object) -> str:
    return one_line(f"{value:.4g}" if isinstance(value, float | complex) else value)
