"""SDDS files as pages of arrays, or as the tables that the readers take."""

import mmap
import re
import sys
from collections.abc import Iterator

import numpy as np

from .....blocks.core.arrays import Array
from ...text import MAX_BYTES, FilePath, decode, file_path, read_unpacked
from ..table import Table, check_size
from .ascii import TextPage, ascii_pages
from .binary import Values, binary_pages
from .header import LONGEST_HEADER, TYPES, Fields, Header, parse_header
from .page import Page

# elegant's plotting codes: $g and $r switch to Greek and back, $a and $n to a superscript and back.
_UNIT_CODES = {r"\$gW(\$r)?": "Ohm", r"\$gm\$r": "u", r"\$a(-?\d)\$n": r"^\1"}


def is_sdds(content: str | bytes) -> bool:
    """Whether the start of a file's text or bytes is that of SDDS."""
    start = content[:100]
    return bool(re.match(r"\s*SDDS\d", start if isinstance(start, str) else start.decode("latin-1"), re.I))


def read_sdds(path: FilePath, max_bytes: int = MAX_BYTES) -> list[Page]:
    """The pages of an SDDS file: ASCII or binary, plain or compressed with gzip or xz.

    Parameters
    ----------
    path
        The file.
    max_bytes
        The most that it may hold, once unpacked.

    Returns
    -------
    list of Page
        Numbers have the file's own types and units, and may be NaN.

    Raises
    ------
    ValueError
        If the file is no SDDS, is damaged or is too large.
    """
    return list(_pages(read_unpacked(path, max_bytes), str(path)))


def sdds_pages(path: FilePath) -> Iterator[Page]:
    """The pages of an SDDS file of any size, one at a time. A plain binary file is never held whole.

    A damaged page raises ValueError only when it is reached, so the pages before it can be kept.
    """
    name = str(path)
    with file_path(path).open("rb") as stream:
        start = stream.read(LONGEST_HEADER).decode("latin-1")
        if is_sdds(start) and (header := parse_header(start, name)).is_binary:
            with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
                yield from (_page(header, values, name) for values in binary_pages(content, header, name))
            return
    yield from _pages(read_unpacked(path, sys.maxsize), name)


def _pages(raw: bytes, path: str) -> Iterator[Page]:
    content, header = _opened(raw, path, None)
    if isinstance(content, bytes):
        return (_page(header, values, path) for values in binary_pages(content, header, path))
    return (_typed_page(header, page, path) for page in ascii_pages(content, header, path))


def sdds_tables(content: str | bytes, path: str, encoding: str | None = None) -> list[Table]:
    """A table for each page of a file's bytes or text. The description and the parameters are its notes."""
    content, header = _opened(content, path, encoding)
    if not header.columns:
        raise ValueError(f"{path} is SDDS, but its header has no &column. Give a file with a table.")
    labels = [c["name"] + (f" [{_unit(c['units'])}]" if c.get("units") else "") for c in header.columns]
    if isinstance(content, str):
        place = "line"
        check_size(path, content.count("\n"), 0)
        pages = [(page.parameters, page.cells, page.lines) for page in ascii_pages(content, header, path)]
    else:
        place = "row"
        pages = [
            (
                [str(value.item()) for value in values],
                [_texts(column, path) for column in columns],
                range(1, len(columns[0]) + 1),
            )
            for values, _, columns in binary_pages(content, header, path)
        ]
    tables = []
    for values, cells, lines in pages:
        varying = iter(values)
        notes = [header.description] if header.description else []
        for entry in header.parameters:
            value = entry["fixed_value"] if "fixed_value" in entry else next(varying)
            notes.append(f"{entry['name']} = {value} {_unit(entry.get('units', ''))}".strip())
        tables.append(
            Table(
                path,
                labels,
                cells,
                lines,
                ".",
                place=place,
                page=len(tables) + 1,
                notes=[(0, note) for note in notes],
            )
        )
    return tables


def _opened(content: str | bytes, path: str, encoding: str | None) -> tuple[str | bytes, Header]:
    """The text of an ASCII file or the bytes of a binary one, and its header."""
    if isinstance(content, bytes):
        start = content[:LONGEST_HEADER].decode("latin-1")
        if is_sdds(start) and "\n" in start and (header := parse_header(start, path)).is_binary:
            return content, header
        content = decode(content, path, encoding)
    if not is_sdds(content):
        raise ValueError(f"{path} does not start with SDDS and a version, so it is no SDDS file.")
    return content, parse_header(content, path)


def _unit(written: str) -> str:
    for code, meaning in _UNIT_CODES.items():
        written = re.sub(code, meaning, written)
    return written


def _texts(column: Array, path: str) -> list[str]:
    check_size(path, column.size, 0)
    return list(map(str, column.tolist()))


def _typed(texts: list[str], definition: Fields, path: str) -> Array:
    code = TYPES[definition["type"]]
    try:
        return np.array(texts, str if code in ("", "S1") else code)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"{path}: {definition['name']!r:.60} holds what is no {definition['type']} ({error}). Mend it."
        ) from None


def _typed_page(header: Header, page: TextPage, path: str) -> Page:
    varying = [entry for entry in header.parameters if "fixed_value" not in entry]
    parameters = [_typed([text], entry, path) for text, entry in zip(page.parameters, varying, strict=True)]
    arrays = [
        _typed(texts, entry, path).reshape(shape)
        for (shape, texts), entry in zip(page.arrays, header.arrays, strict=True)
    ]
    columns = [_typed(texts, entry, path) for texts, entry in zip(page.cells, header.columns, strict=True)]
    return _page(header, (parameters, arrays, columns), path)


def _page(header: Header, content: Values, path: str) -> Page:
    varying, arrays, columns = content
    values = iter(varying)
    parameters = {
        entry["name"]: _typed([entry["fixed_value"]], entry, path) if "fixed_value" in entry else next(values)
        for entry in header.parameters
    }
    return Page(
        {entry["name"]: column for entry, column in zip(header.columns, columns, strict=True)},
        {name: value.item() for name, value in parameters.items()},
        {entry["name"]: array for entry, array in zip(header.arrays, arrays, strict=True)},
        {
            e["name"]: e["units"]
            for e in (*header.parameters, *header.arrays, *header.columns)
            if e.get("units")
        },
    )
