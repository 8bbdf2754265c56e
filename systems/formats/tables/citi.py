"""Reads a CITIfile of a network analyser: a list of frequencies, and a block of pairs for each trace."""

import re

import numpy as np

from .sections import numbered_lines
from .table import FileTable, check_size

_FORMATS = {"RI": ("real", "imag"), "MAGANGLE": ("linear magnitude", "[deg]"), "DBANGLE": ("[dB]", "[deg]")}


def is_citi(text: str) -> bool:
    """Whether the text starts as a CITIfile does."""
    return bool(re.search(r"^\s*CITIFILE\b", text[:2000], re.MULTILINE))


def citi_table(text: str, path: str) -> FileTable:
    """The frequency in Hz and the two columns of each trace, in a file with one sweep."""
    labels, columns, axes, lines = ["frequency [Hz]"], [list[str]()], [], list[int]()
    block = ""
    for number, line in numbered_lines(text):
        word, *rest = line.upper().split()
        if word.endswith(("BEGIN", "END")):
            block = word if word.endswith("BEGIN") else ""
            columns += [[], []] if block == "BEGIN" else []
        elif word == "SEG" and len(rest) == 3 and rest[2].isdecimal():
            check_size(path, int(rest[2]), 0)
            ends = FileTable(path, ["start", "stop"], [rest[:1], rest[1:2]], [number], ".").numbers(0, 1)
            columns[0] += map(repr, np.linspace(ends[0][0], ends[1][0], int(rest[2])).tolist())
        elif word[0] in "#!" or word == "COMMENT":
            continue
        elif block == "BEGIN":
            for column, cell in zip(columns[-2:], line.partition(",")[::2], strict=True):
                column.append(cell.strip())
            lines += [number] * (len(columns) == 3)
        elif block:
            columns[0].append(line.strip())
        elif word == "VAR":
            axes += [name[:4] for name in rest[:1]]
        elif word == "DATA" and len(rest) == 2:
            labels += [f"{rest[0]} {part}" for part in _FORMATS.get(rest[1], ())]
    if axes != ["FREQ"] or not lines or len(labels) != len(columns) or len(set(map(len, columns))) != 1:
        raise ValueError(
            f"{path} is a CITIfile, but not one sweep over listed frequencies, with a pair of numbers for "
            "each in RI, MAGANGLE or DBANGLE. Save it as Touchstone."
        )
    return FileTable(path, labels, columns, lines, ".")
