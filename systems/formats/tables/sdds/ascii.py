"""The pages of an ASCII SDDS file, as text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from .structure import QUOTED, Header, unquote

_TOKEN = re.compile(rf"{QUOTED}|!.*|(?:\\.|[^\s!])+")
_PLAIN_LINE = re.compile(r'[^"!\\]*')
_BEFORE_COMMENT = re.compile(rf"(?:{QUOTED}|\\.|[^!])*+")
_LONGEST_COUNT = 11  # Digits. More is no count of rows in a file that may be read.

Lines = Iterator[tuple[int, str]]


class TextPage(NamedTuple):
    """The varying parameters, `cells[column][row]`, and each row's line."""

    parameters: list[str]
    cells: list[list[str]]
    lines: list[int]


def ascii_pages(text: str, header: Header, path: str) -> Iterator[TextPage]:
    """Each page of the file whose whole text is `text`. `path` is for messages."""
    numbered = list(enumerate(text[header.end :].split("\n"), text.count("\n", 0, header.end) + 1))
    skipped = numbered[header.setting("additional_header_lines") :]
    body = [(k, line) for k, line in skipped if not line.lstrip().startswith("!")]
    last = max((k for k, line in body if line.strip()), default=0)
    lines, reached = iter(body), 0

    def filled() -> tuple[int, str]:
        nonlocal reached
        for reached, line in lines:
            if line.strip():
                return reached, line
        raise ValueError(f"{path} ends within a page, so the file is cut short.")

    if not (header.varying or header.arrays or header.columns):
        yield TextPage([], [], [])
        return
    while reached < last:
        parameters = [_parameter(filled()[1]) for _ in header.varying]
        for array in header.arrays:
            shape, values = _counts(filled(), f"the size of the array {array['name']!r:.60}", path), []
            while len(values) < math.prod(shape):
                values += _tokens(filled()[1])
            if len(values) > math.prod(shape):
                raise ValueError(f"{path}, line {reached}: an array has more values than its size. Mend it.")
        cells, places = [], []
        if header.columns:
            cells, places, reached = _rows(filled(), lines, header, path)
        yield TextPage(parameters, cells, places)


def _rows(
    start: tuple[int, str], lines: Lines, header: Header, path: str
) -> tuple[list[list[str]], list[int], int]:
    """A page's cells, the line of each row, and the last line that was read."""
    width, reached, wanted = len(header.columns), start[0], None
    tokens: list[str] = []
    if header.setting("no_row_counts"):
        tokens = _tokens(start[1])
    else:
        wanted = width * _counts(start, "the page's row count", path, most=1)[0]
    places = [reached] * len(tokens)
    for reached, line in lines if wanted != 0 else ():
        if not line.strip():
            if wanted is None:
                break
            continue
        cells = _tokens(line)
        if len(cells) != width and header.data.get("lines_per_row", "1") == "1":
            raise ValueError(f"{path}, line {reached} has {len(cells)} values for {width} columns. Mend it.")
        tokens += cells
        places += [reached] * len(cells)
        if wanted is not None and len(tokens) >= wanted:
            break
    if len(tokens) % width or wanted not in (None, len(tokens)):
        raise ValueError(
            f"{path}, line {start[0]}: the page ends after {len(tokens) // width} whole rows, which is "
            "too early. The file is cut short, or its row count is wrong."
        )
    return [tokens[k::width] for k in range(width)], places[::width], reached


def _counts(line: tuple[int, str], what: str, path: str, most: float = math.inf) -> list[int]:
    words = _tokens(line[1])
    if len(words) > most or not all(word.isdecimal() and len(word) <= _LONGEST_COUNT for word in words):
        raise ValueError(f"{path}, line {line[0]}: {what} is expected, not {line[1]!r:.40}.")
    return list(map(int, words))


def _parameter(line: str) -> str:
    """A parameter has its line to itself, so its text needs no quotes."""
    value = _BEFORE_COMMENT.match(line)
    return unquote((value[0] if value else line).strip())


def _tokens(line: str) -> list[str]:
    if _PLAIN_LINE.fullmatch(line):
        return line.split()
    return [unquote(token) for token in _TOKEN.findall(line) if not token.startswith("!")]
