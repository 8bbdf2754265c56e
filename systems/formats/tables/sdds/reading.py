"""SDDS files as pages of numbers, or as the tables that the readers take."""

import mmap
import re
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .....blocks.core.arrays import Array
from ...text import FilePath, decode, file_path, read_unpacked
from ..table import FileTable, check_size
from .ascii import TextPage, ascii_pages
from .binary import Values, binary_pages
from .structure import LONGEST_HEADER, TYPES, Fields, Header, Page, parse_header

# elegant's plotting codes: $g and $r switch to Greek and back, $a and $n to a superscript and back.
_UNIT_CODES = {r"\$gW(\$r)?": "Ohm", r"\$gm\$r": "u", r"\$a(-?\d)\$n": r"^\1"}


def is_sdds(content: str | bytes) -> bool:
    """Whether the start of a file's text or bytes is that of SDDS."""
    start = content[:100]
    return bool(re.match(r"\s*SDDS\d", start if isinstance(start, str) else start.decode("latin-1"), re.I))


def sdds_pages(path: FilePath) -> Iterator[Page]:
    """The pages of an SDDS file of any size, one at a time. A plain binary file is never held whole.

    The file is ASCII or binary, and may be compressed with gzip or xz. Numbers have its own types and units.
    A damaged page raises ValueError only when it is reached, so the pages before it can be kept.
    """
    name = str(path)
    with file_path(path).open("rb") as stream:
        start = stream.read(LONGEST_HEADER).decode("latin-1")
        if is_sdds(start) and (header := parse_header(start, name)).is_binary:
            with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
                yield from (_page(header, values, name) for values in binary_pages(content, header, name))
            return
    content, header = _opened(read_unpacked(path, sys.maxsize), name, None)
    if isinstance(content, bytes):
        yield from (_page(header, values, name) for values in binary_pages(content, header, name))
    else:
        yield from (_typed_page(header, page, name) for page in ascii_pages(content, header, name))


def sdds_tables(content: str | bytes, path: str, encoding: str | None = None) -> list[FileTable]:
    """A table for each page of a file's bytes or text. The description and the parameters are its notes."""
    content, header = _opened(content, path, encoding)
    if not header.columns:
        raise ValueError(f"{path} is SDDS, but its header has no &column. Give a file with a table.")
    labels = [c["name"] + (f" [{_unit(c['units'])}]" if c.get("units") else "") for c in header.columns]
    if isinstance(content, str):
        place = "line"
        check_size(path, content.count("\n"), 0)
        pages = list(ascii_pages(content, header, path))
    else:
        place = "row"
        pages = [
            (
                [str(value.item()) for value in values],
                [_texts(column, path) for column in columns],
                range(1, len(columns[0]) + 1),
            )
            for values, columns in binary_pages(content, header, path)
        ]
    tables = []
    for values, cells, lines in pages:
        varying = iter(values)
        notes = [header.description] if header.description else []
        for entry in header.parameters:
            value = entry["fixed_value"] if "fixed_value" in entry else next(varying)
            notes.append(f"{entry['name']} = {value} {_unit(entry.get('units', ''))}".strip())
        table = FileTable(path, labels, cells, lines, ".", place=place, notes=[(0, note) for note in notes])
        tables.append(replace(table, page=len(tables) + 1))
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
    values = [_typed([text], key, path) for text, key in zip(page.parameters, header.varying, strict=True)]
    columns = [_typed(texts, entry, path) for texts, entry in zip(page.cells, header.columns, strict=True)]
    return _page(header, (values, columns), path)


def _page(header: Header, content: Values, path: str) -> Page:
    values = iter(content[0])
    parameters = {
        entry["name"]: _typed([entry["fixed_value"]], entry, path) if "fixed_value" in entry else next(values)
        for entry in header.parameters
    }
    return Page(
        {entry["name"]: column for entry, column in zip(header.columns, content[1], strict=True)},
        {name: value.item() for name, value in parameters.items()},
        {e["name"]: e["units"] for e in (*header.parameters, *header.columns) if e.get("units")},
    )
