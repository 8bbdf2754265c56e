"""The pages of a binary SDDS file."""

import math
import mmap
from collections.abc import Iterator

import numpy as np

from .....blocks.core.arrays import Array
from .structure import TYPES, Fields, Header, from_bytes

Values = tuple[list[Array], list[Array]]

_LONG_ROW_COUNT = -(2**31)  # The format's sign that the count follows in 64 bits.


class _Stream:
    """Binary values, one after another. Reading past the end raises EOFError."""

    def __init__(self, content: bytes | mmap.mmap, position: int, order: str) -> None:
        self.content, self.position, self.order = content, position, order

    def records(self, codes: list[str], count: int) -> list[Array]:
        """`count` records with one field for each type code, as an array for each field."""
        if not 0 <= count <= len(self.content) - self.position:
            raise EOFError
        if not all(codes):
            rows = [[self.value(code) for code in codes] for _ in range(count)]
            return [np.array([row[k] for row in rows], _native(code)) for k, code in enumerate(codes)]
        layout = np.dtype([("", self.order + code) for code in codes])
        table = np.frombuffer(self._take(count * layout.itemsize), layout)
        fields = [table[name] for name in layout.names or ()]
        return [
            np.char.decode(field, "latin-1") if code == "S1" else field.astype(code)
            for field, code in zip(fields, codes, strict=True)
        ]

    def value(self, code: str) -> float | int | str:
        """One value. A string, whose code is empty, follows its length."""
        if code in ("", "S1"):
            return from_bytes(self._take(1 if code else self.count()).decode("latin-1"))
        return np.frombuffer(self._take(int(code[1])), self.order + code)[0].item()

    def count(self, code: str = "i4") -> int:
        """One whole number."""
        return int(self.value(code))

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.content) - self.position:
            raise EOFError
        self.position += size
        return self.content[self.position - size : self.position]


def binary_pages(content: bytes | mmap.mmap, header: Header, path: str) -> Iterator[Values]:
    """Each page's varying parameters and its columns, in the header's order. `path` is for messages."""
    if any(entry["type"] == "longdouble" for entry in (*header.varying, *header.arrays, *header.columns)):
        raise ValueError(
            f"{path} holds longdouble values, whose bytes differ between computers. Write it as text, with "
            "sddsconvert -ascii."
        )
    big = b"!# big-endian" in content[: header.end] or header.data.get("endian") == "big"
    stream = _Stream(content, header.end, ">" if big else "<")
    codes = [TYPES[column["type"]] for column in header.columns]
    groups = [[code] for code in codes] if header.setting("column_major_order") or not codes else [codes]
    while stream.position < len(content):
        try:
            rows = stream.count()
            rows = stream.count("i8") if rows == _LONG_ROW_COUNT else rows
            parameters = [stream.records([TYPES[entry["type"]]], 1)[0] for entry in header.varying]
            for entry in header.arrays:
                _skip_array(stream, entry)
            columns = [column for group in groups for column in stream.records(group, rows)]
        except EOFError:
            raise ValueError(
                f"{path}: the binary data end early, so the file is cut short or was copied as text."
            ) from None
        yield parameters, columns


def _skip_array(stream: _Stream, definition: Fields) -> None:
    dimensions = definition.get("dimensions", "1")
    shape = [stream.count() for _ in range(int(dimensions) if dimensions.isdecimal() else 1)]
    if min(shape, default=0) < 0:
        raise EOFError
    stream.records([TYPES[definition["type"]]], math.prod(shape))


def _native(code: str) -> str:
    return "U" if code in ("", "S1") else code
