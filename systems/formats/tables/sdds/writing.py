"""Writes pages as the text or the bytes of an SDDS file."""

import re
import struct
from collections.abc import Sequence

import numpy as np

from .....blocks.core.arrays import Array
from .structure import TYPES, Page

_TYPES = {"f": "double", "i": "long", "u": "long", "b": "long", "U": "string"}
_NAME = re.compile(r"[A-Za-z.:][\w@:#+%\-.$&/\[\]]*", re.ASCII)
_LARGEST_LONG = 2**31 - 1  # SDDS1, which every version of elegant reads, has no longer integers.


def sdds_text(pages: Sequence[Page], description: str = "") -> str:
    """The text of an ASCII SDDS file, in which every number reads back exactly.

    Parameters
    ----------
    pages
        One or more, with the same names. Values are real numbers, integers or text. The units are those
        of the first page.
    description
        A line about the file.

    Returns
    -------
    str
        ASCII text, to be written with line feeds.

    Raises
    ------
    ValueError
        If the pages differ in their names, a name is not valid in SDDS, or columns differ in length.
    """
    lines = _header(pages, description, "ascii")[0]
    for number, page in enumerate(pages, 1):
        lines.append(f"! page number {number}")
        lines += [_texts(np.asarray(value))[0] for value in page.parameters.values()]
        columns = [np.asarray(column) for column in page.columns.values()]
        if columns:
            lines += [str(columns[0].size), *map(" ".join, zip(*map(_texts, columns), strict=True))]
    return "\n".join(lines) + "\n"


def sdds_bytes(pages: Sequence[Page], description: str = "") -> bytes:
    """As `sdds_text`, but binary, for long tables. The columns must hold numbers."""
    lines, types = _header(pages, description, "binary")
    if "string" in types["column"]:
        raise ValueError("sdds_bytes: columns of text are written by sdds_text alone. Use that.")
    parts = ["\n".join([lines[0], "!# little-endian", *lines[1:], ""]).encode()]
    for page in pages:
        columns = [
            np.asarray(v, "<" + TYPES[t]) for v, t in zip(page.columns.values(), types["column"], strict=True)
        ]
        parts.append(struct.pack("<i", columns[0].size if columns else 0))
        for value, kind in zip(page.parameters.values(), types["parameter"], strict=True):
            text = str(value).encode()
            parts.append(
                struct.pack("<i", len(text)) + text
                if kind == "string"
                else np.array(value, "<" + TYPES[kind]).tobytes()
            )
        parts.append(np.rec.fromarrays(columns).tobytes() if columns else b"")
    return b"".join(parts)


def _header(pages: Sequence[Page], description: str, mode: str) -> tuple[list[str], dict[str, list[str]]]:
    """The header's lines, and the type of each "parameter" and "column"."""
    parts = [{"parameter": page.parameters, "column": page.columns} for page in pages]
    if len({tuple(tuple(named) for named in part.values()) for part in parts}) != 1:
        raise ValueError("SDDS: give one page or more, all with the same names in the same order.")
    for number, page in enumerate(pages, 1):
        shapes = {np.shape(column) for column in page.columns.values()}
        if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
            raise ValueError(f"SDDS: the columns of page {number} must be flat, and of one length.")
    lines = ["SDDS1"] + ([f"&description text={_quoted(description)}, &end"] if description else [])
    types: dict[str, list[str]] = {kind: [] for kind in parts[0]}
    for kind, named in parts[0].items():
        for name in named:
            values = [np.asarray(part[kind][name]) for part in parts]
            types[kind].append(_type(kind, name, values))
            unit = f" units={_quoted(pages[0].units[name])}," if pages[0].units.get(name) else ""
            lines.append(f"&{kind} name={name},{unit} type={types[kind][-1]}, &end")
    return [*lines, f"&data mode={mode}, &end"], types


def _type(kind: str, name: str, values: list[Array]) -> str:
    types = {_TYPES.get(value.dtype.kind) for value in values}
    if types == {"long", "double"} or (
        types == {"long"} and any((abs(value.astype(float)) > _LARGEST_LONG).any() for value in values)
    ):
        types = {"double"}
    if not _NAME.fullmatch(name) or len(types) > 1 or None in types:
        raise ValueError(
            f"SDDS: the {kind} {name!r} needs a name that starts with a letter and has no spaces, and "
            "values that are all real numbers or all text."
        )
    return str(types.pop())


def _texts(values: Array) -> list[str]:
    flat = (values.astype(int) if values.dtype.kind == "b" else values).ravel().tolist()
    return list(map(_quoted if values.dtype.kind == "U" else repr, flat))


def _quoted(text: str) -> str:
    escaped = re.sub(r'([\\"!])', r"\\\1", text).encode()
    return '"' + "".join(chr(byte) if 32 <= byte < 127 else f"\\{byte:03o}" for byte in escaped) + '"'
