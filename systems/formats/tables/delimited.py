"""CSV and plain-text tables as people save them: finding the delimiter, the header and the rows."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from operator import and_
from typing import NamedTuple

from ..units import UnitError, is_unit, label_unit, plain, unit_factor
from .sections import (
    COMMENT,
    NO_ERROR_CELL,
    Line,
    is_comment,
    looks_like_header,
    numbered_lines,
    split_sections,
)
from .table import MAX_COLUMNS, FileTable, check_size, looks_numeric

_SAMPLE = 300  # Lines that settle the layout: more than any title has, and quick to split five ways.
_LONGEST_LINE = 40 * MAX_COLUMNS  # A double takes 25 characters at most.
_LONGEST_HEADER = 40  # The names stand within this many lines above the rows.
_MOST_SECTIONS = 1000  # Each takes milliseconds to lay out.
_USUAL_UNITS = ("Hz", "Ohm", "s", "m", "V/C", "A", "C")
_REMARK_COLUMNS = ("comment", "remark", "note", "name", "mode", "type", "label")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_SPACES = " "
_REMARK = re.compile(rf"(?<=[\s,;\d])(?<!/0){NO_ERROR_CELL}(#|!|//|(?<=\s)%\s*\w).*")
_REMARK_MARK = re.compile("[#!%/]")
_FROM_CST = re.compile(r'\W*parameters\s*=\s*\{|#\s*"[^"]* / ', re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_BRACKETED = r"\[[^\]]{0,40}+\]|\([^)]{0,40}+\)"
_LABEL = re.compile(rf'"[^"]*"|(?:{_BRACKETED}|\S)+(?:\s+(?:{_BRACKETED}|(?:/|in)\s+\S+))*', re.IGNORECASE)
_TWO_LABELS = re.compile(r"\S(\s\s+|\t)[^\s\[(/]")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]+)(?:[eE]([-+]?\d{1,3}))?(?: |(?=\D\D|[°%]))([^\d\s.,;+-][^\s,;]*)")
_LONGEST_QUANTITY = 50  # Characters.
_JOINED = {",": re.compile(r"\d[;|\t]\s*[+-]?\d|^[+-]?\d+ +[+-]?\d+$"), _SPACES: re.compile(r"\d[;|][+-]?\d")}


class _Layout(NamedTuple):
    """A delimiter, and which cells of the commonest kind of row are numbers, and how many cells it has."""

    score: float
    delimiter: str
    numeric: tuple[bool, ...]
    cells: int = 0


def delimited_tables(text: str, path: str, decimal: str | None) -> list[FileTable]:
    """A table for each header in `text`. `path` is for messages, and `decimal` is the mark if it is known."""
    check_size(path, text.count("\n"), 0)
    lines = numbered_lines(text)
    if long := next((k for k, line in lines if len(line) > _LONGEST_LINE), None):
        raise ValueError(f"{path}, line {long} is over {_LONGEST_LINE} characters long. Give one row a line.")
    if len(sections := split_sections(lines)) > _MOST_SECTIONS:
        raise ValueError(f"{path} has over {_MOST_SECTIONS} different headers. Give a file with one table.")
    tables: list[FileTable] = []
    for index, section in enumerate(sections):
        table = _table(section, path, decimal)
        if tables and not any(table.labels):  # A remark that mentions a unit, and no header after all.
            sections[index] = sections[index - 1] + section
            tables.pop()
            table = _table(sections[index], path, decimal)
        tables.append(table)
    for table in tables:
        doubtful = (
            k
            for k, note in table.notes
            if (k > table.lines[0] or not any(table.labels)) and looks_like_header(note)
        )
        if (line := next((k for k in doubtful if k <= table.lines[-1]), None)) is not None:
            table.warn(
                f"line {line} seems to name columns or units, but is not read as a header. If it is "
                "one, give each column a name and a unit there."
            )
    if decimal is None and len(tables) > 1:
        decimal = next(filter(None, (table.evident_mark() for table in tables)), None)
    code = tables[0].code
    return [
        replace(table, decimal=decimal or table.decimal, code=code, page=k)
        for k, table in enumerate(tables, 1)
    ]


def _table(lines: list[Line], path: str, decimal: str | None) -> FileTable:
    content = [(k, _without_remark(line)) for k, line in lines if not is_comment(line)]
    layout = _layout([line for _, line in content[:_SAMPLE]], decimal)
    if not layout.score:
        raise ValueError(f"{path} has no rows of numbers. Give a table with one row a line.")
    first = _first_row(content, layout)
    layout = layout._replace(cells=len(_split(content[first][1], layout.delimiter)))
    above = [line for _, line in takewhile(lambda numbered: numbered[0] < content[first][0], lines)]
    if decimal is None and _may_be_one_column(layout, content[first : first + _SAMPLE], above):
        if above and label_unit(above[-1], _USUAL_UNITS):
            return _table(lines, path, ",")
        raise ValueError(
            f"{path}, line {content[first][0]}: the comma may part two columns or be a decimal mark. "
            'Name the decimal mark with decimal="." or decimal=",".'
        )
    check_size(path, 0, len(layout.numeric))
    labels = _header(above[-_LONGEST_HEADER:], layout)
    numbered = list(_rows(content[first:], layout, len(labels), set(above), path))
    rows, heading = {k for k, _ in numbered}, set(above)
    notes = [
        (k, line) for k, line in lines[: len(above)] if not any(labels) or _labels(line, layout) != labels
    ]
    for k, line in lines[len(above) :]:
        if note := line[len(_without_remark(line)) :] if k in rows else line * (line not in heading):
            notes.append((k, note))
    columns = list(zip(*(cells for _, cells in numbered), strict=True))
    labels, columns = zip(*map(_unit_into_label, labels, columns), strict=True)
    return FileTable(
        path,
        labels,
        columns,
        [k for k, _ in numbered],
        decimal,
        point_is_usual=layout.delimiter != ";",
        code="CST" if any(map(_FROM_CST.match, above)) else None,
        notes=notes,
    )


def _with_unit(cell: str) -> re.Match[str] | None:
    """The number, its exponent and its unit, of a cell such as "1.5 kHz"."""
    found = _WITH_UNIT.fullmatch(plain(cell)) if len(cell) < _LONGEST_QUANTITY else None
    return found if found and (is_unit(found[3]) or found[3].lower().startswith("db")) else None


def _unit_into_label(label: str, cells: Sequence[str]) -> tuple[str, Sequence[str]]:
    """A column whose cells all have a unit, as one with the first cell's unit in its label."""
    if not (first := _with_unit(cells[0])):
        return label, cells
    numbers, unit = [], first[3]
    for cell in cells:
        exponent = None
        if found := _with_unit(cell):
            with suppress(UnitError):
                exponent = 0 if found[3] == unit else math.log10(unit_factor(found[3], unit))
        if found and exponent is not None and math.isclose(exponent, round(exponent), abs_tol=1e-9):
            exponent = round(exponent) + int(found[2] or 0)
            numbers.append(f"{found[1]}e{exponent}" if exponent else found[1])
        elif looks_numeric(cell):  # A bare number among them has no unit that is known.
            return label, cells
        else:
            numbers.append(cell)
    stated = label_unit(label, [unit]) if is_unit(unit) else None
    name = stated[0] if stated and "]" not in label.rstrip("] ") else label.replace(f"[{unit}]", "")
    return f"{name} [{unit}]".strip(), numbers


def _without_remark(line: str) -> str:
    return _REMARK.sub("", line) if _REMARK_MARK.search(line) and '"' not in line else line


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes, padding, and empty cells at its end."""
    if delimiter == _SPACES and line.isascii() and '"' not in line and "'" not in line:
        return line.split()
    if delimiter == _SPACES:
        cells = _WORD.findall(line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip('"') for cell in cells]
    cells = [(cell.strip("'") if cell[:1] == "'" else cell).strip() for cell in cells]  # Z' keeps its prime.
    if delimiter == _SPACES:
        return [cell for cell in cells if cell]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric(cells: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers, up to the last that is."""
    flags = [looks_numeric(cell) or bool(_with_unit(cell)) for cell in cells]
    while flags and not flags[-1]:
        flags.pop()
    return tuple(flags)


def _layout(sample: list[str], decimal: str | None) -> _Layout:
    """The delimiter that finds the most numbers in rows of one kind."""
    layouts = [_Layout(0, _SPACES, ())]
    for delimiter in (";", "\t", "|", _SPACES, ","):
        if delimiter != _SPACES and not any(delimiter in line for line in sample):
            continue
        parted = [line for line in sample if delimiter in line or delimiter in (_SPACES, ",")]
        if delimiter == "," and decimal == ",":
            parted = [line for line in parted if '"' in line]
        rows, joined = [_split(line, delimiter) for line in parted], _JOINED.get(delimiter)
        kinds = Counter(_numeric(row) for row in rows if not (joined and any(map(joined.search, row))))
        # Spaces find as many numbers in "10 Hz, -80" as the comma does, but they part one from its unit.
        with_units = any(_with_unit(cell) for row in rows for cell in row)
        layouts += [
            _Layout((count + with_units / 2) * sum(kind), delimiter, kind)
            for kind, count in reversed(kinds.items())
        ]
    return max(layouts, key=lambda layout: layout.score)


def _may_be_one_column(layout: _Layout, rows: list[Line], above: list[str]) -> bool:
    return (
        layout.delimiter in (",", _SPACES)
        and not any("," in line for line in above[-2:])
        and all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line.strip()) for _, line in rows)
        and any("," in line for _, line in rows)
    )


def _first_row(content: list[Line], layout: _Layout) -> int:
    """The first row of the usual kind, or a damaged row just above it, which must not pass for a title."""
    rows = [_split(line, layout.delimiter) for _, line in content[:_SAMPLE]]
    first = next(k for k, row in enumerate(rows) if _numeric(row) == layout.numeric)
    while first:
        cells = rows[first - 1]
        found = sum(map(and_, _numeric(cells), layout.numeric))
        if not found or 2 * found < min(len(cells), sum(layout.numeric)):
            break
        first -= 1
    return first


def _rows(
    content: list[Line], layout: _Layout, width: int, above: set[str], path: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows, each `width` cells wide, without a repeated header or a footer."""
    end, needed = len(content), len(layout.numeric)
    while end > 1 and _is_footer(_split(content[end - 1][1], layout.delimiter)):
        end -= 1
    for number, line in content[:end]:
        if line in above:
            continue
        cells = _split(line, layout.delimiter)
        if (len(cells) < needed and layout.delimiter == _SPACES) or any(map(looks_numeric, cells[width:])):
            raise ValueError(
                f"{path}, line {number} has {len(cells)} values where other rows have {needed}. Mend it, or "
                "start it with # if it is no row of the table."
            )
        yield number, cells[:width] + [""] * (width - len(cells))


def _is_footer(cells: list[str]) -> bool:
    return not any(_numeric(cells)) or cells[0].lower().rstrip(":") in _SUMMARIES


def _header(above: list[str], layout: _Layout) -> list[str]:
    """The labels: from the line above the rows that names the most units, with a row of units joined on."""
    width = len(layout.numeric)
    found = [(labels, is_comment(line)) for line in above if (labels := _labels(line, layout))]
    candidates = []
    for k, (labels, commented) in enumerate(found):
        units = [label.strip("[]()") for label in labels]
        if k and all(unit in ("", "-", "1") or is_unit(unit) for unit in units):
            names = found[k - 1][0]
            units = [unit if is_unit(unit) and unit != "1" else "" for unit in units] + [""] * len(names)
            labels = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=False)]
        named_units = sum(label_unit(label, _USUAL_UNITS) is not None for label in labels)
        candidates.append((named_units, not commented, k, labels))
    labels = max(candidates)[-1] if candidates else []
    return labels + [""] * (width - len(labels))


def _labels(line: str, layout: _Layout) -> list[str]:
    """A line as one label for each column, or nothing if it cannot be parted so."""
    width, delimiter = len(layout.numeric), layout.delimiter
    if is_comment(line):
        line = COMMENT.sub("", line, count=1).lstrip(" ")
    ways: list[Callable[[], list[str]]] = [
        lambda: [line.strip(' \t";,')] if width == 1 else [],
        lambda: _split(line.strip(), "\t"),
        lambda: _split(line, ";"),
        lambda: _split(line, ","),
        lambda: re.split(r"\s{2,}", line.strip()),
        lambda: _LABEL.findall(line),
        lambda: re.split(r"(?<=\])\s+", line.strip()),
        lambda: re.split(r"(?<=\))\s+(?![(\[])", line.strip()),
    ]
    if delimiter != _SPACES and len(own := _split(line, delimiter)) >= max(width, 2):
        return own
    for way in ways:
        labels = [label.strip('"') for label in way()]
        ends_in_remarks = len(labels) == width + 1 and labels[-1].lower().startswith(_REMARK_COLUMNS)
        # A wide space within a label shows that it is two, so that the count is right only by chance.
        joined = width > 1 and any(map(_TWO_LABELS.search, labels))
        if (len(labels) in (width, max(width, layout.cells)) or ends_in_remarks) and not joined:
            return labels
    return []
