"""The .pot file of ABCI: sections of two columns, each below a title, a date line and the columns' names."""

import re
from dataclasses import replace

from .table import FileTable, looks_numeric

_TITLE = re.compile(r"^[ \t]*TITLE:(.*)", re.MULTILINE | re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"(.*?\))\s*(.*\))\s*")
_WANTED = {
    "LONGITUDINAL WAKE POTENTIAL": ("s", "wake", "m", "V/pC"),
    "REAL PART OF LONGITUDINAL IMPEDANCE": ("f", "Re Z", "GHz", "kOhm"),
    "IMAGINARY PART OF LONGITUDINAL IMPEDANCE": ("f", "Im Z", "GHz", "kOhm"),
}
"""For each title: the names that the readers know its columns by, and ABCI's usual units."""


def is_abci(text: str) -> bool:
    """Whether the text starts as an ABCI .pot file does."""
    start = text[:2000].upper()
    return bool(_TITLE.search(start)) and "MROT" in start


def abci_tables(text: str, path: str) -> list[FileTable]:
    """A table for each longitudinal section of azimuthal order 0. The others' titles are in its remarks."""
    lines = list(enumerate(text.split("\n"), 1))
    starts = [k for k, (_, line) in enumerate(lines) if _TITLE.match(line)]
    tables, others = [], []
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        section = [(k, line) for k, line in lines[start:end] if line.strip()]
        title = " ".join(section[0][1].partition(":")[2].upper().split())
        legend = next((k for k, (_, line) in enumerate(section) if "MROT" in line.upper()), len(section))
        values = section[legend + 1][1].split() if legend + 2 < len(section) else []
        if len(values) < 2 or not all(value.isdecimal() for value in values[-2:]):
            raise ValueError(
                f"{path}, line {start + 1}: this section of an ABCI file lacks its line with MROT and the "
                "number of points. Give the file as ABCI wrote it."
            )
        order, points = map(int, values[-2:])
        if title in _WANTED and order == 0:
            table = _table(section[legend + 2 :], _WANTED[title], points, path)
            tables.append(replace(table, page=len(tables) + 1))
        else:
            others.append(f"{title.lower()} (MROT = {order})")
    if not tables:
        raise ValueError(
            f"{path} holds no longitudinal wake or impedance with MROT = 0, but: {', '.join(others)}. "
            "Give the file of a run with MROT = 0."
        )
    for table in tables if others else ():
        table.remarks.append(f"Sections that were not used: {', '.join(others)}.")
    return tables


def _table(lines: list[tuple[int, str]], wanted: tuple[str, ...], points: int, path: str) -> FileTable:
    (number, header), rows = lines[0], [line.split() for _, line in lines[1:]]
    whole = [len(row) == 2 and all(map(looks_numeric, row)) for row in rows]
    if not all(whole):
        raise ValueError(f"{path}, line {lines[1 + whole.index(False)][0]} is no pair of numbers. Mend it.")
    if len(rows) < max(points, 1):
        raise ValueError(f"{path}, line {number}: {len(rows)} of {points} points follow, so it is cut short.")
    stated = _BEFORE_UNIT.fullmatch(header)
    units = [part.rpartition("(")[2][:-1] for part in stated.groups()] if stated else wanted[2:]
    labels = [f"{name} [{unit}]" for name, unit in zip(wanted[:2], units, strict=True)]
    return FileTable(path, labels, list(zip(*rows, strict=True)), [k for k, _ in lines[1:]], ".", code="ABCI")
