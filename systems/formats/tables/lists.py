"""Columns that a file gives as lists: JSON, or all the values of a column on one line."""

import json
import re
from typing import Any

from .sections import Line, is_comment, numbered_lines
from .table import FileTable, check_size, looks_numeric

_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[-\d\[{tf](?!\w*\]\s*\S))')
_NAME = re.compile(
    r"bucket|slot|time|bunch|curr|charge|inten|fill|pattern|beam|^[iqt]b?(\b|_)", re.IGNORECASE
)
_BUCKETS_OF_A_BEAM = re.compile(
    r"\W*(b|beam) ?\d[^,;\t]*(bucket|slot)[^,;\t]*([,;\t] *\d+){3}", re.IGNORECASE
)
_AROUND_JSON = re.compile(r"^[ \t]*(//|#|```).*", re.MULTILINE)  # Comments and fences, as people add them.
_FEWEST_IN_A_LIST = 3  # Two numbers on a line are a bucket and its current.


def is_json(text: str) -> bool:
    """Whether the text starts as a JSON object or list does."""
    return bool(_JSON_START.match(_AROUND_JSON.sub("", text[:10_000])))


def json_table(text: str, path: str) -> FileTable:
    """A list of numbers, of rows or of objects; or an object whose lists are the columns."""
    try:
        data = json.loads(_AROUND_JSON.sub("", text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} starts as JSON, but is not valid: {error}. Mend it.") from None
    others = {}
    if isinstance(data, dict):
        longest = max((len(value) for value in data.values() if isinstance(value, list)), default=0) or 1
        others = {key: v for key, v in data.items() if not (isinstance(v, list) and len(v) == longest)}
        data = {key: value for key, value in data.items() if key not in others}
        if len(data) == 1 and isinstance((rows := next(iter(data.values())))[0], dict):
            data = rows
    if short := [key for key, value in others.items() if isinstance(value, list) and _NAME.match(key)]:
        raise ValueError(f"{path}: {short[0]!r:.60} is shorter than another list. Give lists of one length.")
    labels, columns = _columns(data)
    if len({len(column) for column in columns}) != 1 or not columns[0]:
        raise ValueError(
            f"{path}: give a list of numbers, a list of like rows, or an object with lists of one length."
        )
    check_size(path, len(columns[0]), len(columns))
    cells = [[_cell(value) for value in column] for column in columns]
    notes = [(0, f"{key} = {value!s:.200}") for key, value in others.items()]
    table = FileTable(path, labels, cells, range(1, len(cells[0]) + 1), ".", place="entry", notes=notes)
    if weighty := [key for key, value in others.items() if not isinstance(value, str) or value[:1].isdigit()]:
        table.warn(f"the keys {', '.join(map(repr, weighty)):.200} are not used: they are no columns.")
    return table


def row_tables(text: str, path: str, decimal: str | None) -> list[FileTable]:
    """The tables of a file whose values run along its lines; none if they do not.

    Each line that lists the buckets of a beam, as in the LHC's filling schemes, is a table of its own.
    """
    lines = numbered_lines(text)
    beams = [_cells(line, decimal) for _, line in lines if _BUCKETS_OF_A_BEAM.match(line)]
    if not beams:
        return [table] if (table := _row_table(lines, path, decimal)) else []
    return [
        FileTable(path, row[:1], [row[1:]], range(1, len(row)), decimal, place="entry", page=page)
        for page, row in enumerate(beams, 1)
    ]


def _row_table(lines: list[Line], path: str, decimal: str | None) -> FileTable | None:
    """The table of a file with one line of values, or with two that each start with a name; else None."""
    content = [line for _, line in lines if not is_comment(line)]
    rows = [_cells(line, decimal) for line in content[-2:]]
    rows = [row for row in rows if sum(map(looks_numeric, row)) >= _FEWEST_IN_A_LIST]
    above = [line for _, line in lines if line not in content[len(content) - len(rows) :]][-40:]
    if not rows or len({len(row) for row in rows}) > 1:
        return None
    named = [bool(_NAME.search(row[0])) for row in rows]  # Other text in front is a damaged value.
    earlier = [_cells(line, decimal) for line in content[: -len(rows)]]
    if (len(rows) == 2 and not all(named)) or any(
        len(cells) >= len(rows[0]) or sum(map(looks_numeric, cells)) >= _FEWEST_IN_A_LIST for cells in earlier
    ):
        return None
    if any(len(re.findall(r"[^\s,;#!%]+", line)) >= len(rows[0]) < 8 for line in above):
        return None  # A short row below as many words is a row below its header.
    labels = [row[0] if has_name else "".join(above[-1:]) for row, has_name in zip(rows, named, strict=True)]
    cells = [row[has_name:] for row, has_name in zip(rows, named, strict=True)]
    return FileTable(path, labels, cells, range(1, len(cells[0]) + 1), decimal, place="entry")


def _cells(line: str, decimal: str | None) -> list[str]:
    spaced_decimals = decimal == "," or re.search(r"\d,\d+ +\d", line)
    delimiter = next((mark for mark in (";\t" if spaced_decimals else ";\t,") if mark in line), None)
    return [cell.strip(' "') for cell in line.strip().rstrip(",;").split(delimiter)]


def _columns(data: Any) -> tuple[list[str], list[list[Any]]]:
    if isinstance(data, dict):
        return list(data), list(data.values())
    if all(isinstance(row, dict) for row in data):
        keys = list(dict.fromkeys(key for row in data for key in row))
        return keys, [[row.get(key) for row in data] for key in keys]
    if all(isinstance(row, list) and len(row) == len(data[0]) for row in data):
        return [""] * len(data[0]), [list(column) for column in zip(*data, strict=True)]
    return [""], [data]


def _cell(value: Any) -> str:
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)
