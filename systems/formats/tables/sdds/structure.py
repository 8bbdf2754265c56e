"""The parts of an SDDS file: its pages, and a header of namelists such as `&column name=f, &end`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from .....blocks.core.arrays import Array
from ..table import check_size

Fields = dict[str, str]

TYPES = {
    "double": "f8",
    "float": "f4",
    "longdouble": "f8",
    "long64": "i8",
    "ulong64": "u8",
    "long": "i4",
    "ulong": "u4",
    "short": "i2",
    "ushort": "u2",
    "character": "S1",
    "string": "",
}
"""numpy's code for each type. A string has none, since its length varies."""

QUOTED = r'"(?:[^"\\]|\\.)*+"'
LONGEST_HEADER = 1_000_000  # In characters: a thousand columns with long descriptions fit several times.

# The official library quotes a value only if it holds a space or a comma, so "&" may stand in a bare one.
_FIELD = re.compile(rf"(\w++)\s*+=[ \t]*+({QUOTED}|(?:(?!&end\s)[^,\s])*+|&end(?=,))", re.DOTALL)
_COMMAND = re.compile(r"^[ \t]*&(\w+)|(?<=&end)[ \t]*&(\w+)", re.MULTILINE)
_BETWEEN_FIELDS = re.compile(r"(?:[\s,]++|![^\n]*+)*+")
_ESCAPE = re.compile(r"\\(37777777[0-7]{3}|[0-7]{3}|[\\\"!'])")


@dataclass(frozen=True, eq=False)
class Page:
    """One page of an SDDS file. Its arrays are passed over, since no table of ours is stored as one.

    Parameters
    ----------
    columns
        The table by column name: arrays of numbers or of text, each of shape (rows,).
    parameters
        The page's single values, by name.
    units
        The unit of each column or parameter that states one, as the file spells it.
    """

    columns: Mapping[str, Array]
    parameters: Mapping[str, float | int | str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)


class Header(NamedTuple):
    """The fields of each definition and of `&data`, the description's text, and where the data start."""

    columns: list[Fields]
    parameters: list[Fields]
    arrays: list[Fields]
    data: Fields
    description: str
    end: int

    @property
    def is_binary(self) -> bool:
        """Whether the data are binary, which they are unless the file says otherwise."""
        return self.data.get("mode", "binary").lower() != "ascii"

    @property
    def varying(self) -> list[Fields]:
        """The parameters that each page gives anew."""
        return [parameter for parameter in self.parameters if "fixed_value" not in parameter]

    def setting(self, name: str) -> int:
        """A whole-number field of `&data`, which is 0 by default."""
        value = self.data.get(name, "0")
        return int(value) if value.isdecimal() else 0


def parse_header(text: str, path: str) -> Header:
    """The header at the start of `text`. `path` is for messages."""
    text = text[:LONGEST_HEADER] + "\n"
    found: dict[str, list[Fields]] = {"column": [], "parameter": [], "array": []}
    position, description = 0, ""
    while command := _COMMAND.search(text, position):
        kind = (command[1] or command[2]).lower()
        fields, position = _fields(text, command.end())
        if problem := _problem(kind, fields, position, found):
            line = text.count("\n", 0, command.start()) + 1
            raise ValueError(f"{path}, line {line}: {problem}")
        if kind in found:
            found[kind].append(fields | {"type": fields["type"].lower()})
            check_size(path, 0, len(found["column"]))
        elif kind == "description":
            description = " ".join(fields.values())
        elif kind == "data":
            end = text.index("\n", position) + 1
            return Header(found["column"], found["parameter"], found["array"], fields, description, end)
    raise ValueError(f"{path} starts as SDDS, but its header lacks the closing &data ... &end.")


def unquote(token: str) -> str:
    """A value without its quotes and escapes. Bytes beyond ASCII are escaped in octal, sign bits and all."""
    if len(token) > 1 and token[0] == token[-1] == '"':
        token = token[1:-1]
    if "\\" not in token:
        return token
    return from_bytes(_ESCAPE.sub(lambda m: chr(int(m[1], 8) % 256) if m[1].isdigit() else m[1], token))


def from_bytes(text: str) -> str:
    """Text that was decoded byte by byte, as UTF-8 if it is that."""
    try:
        return text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return text


def _fields(text: str, position: int) -> tuple[Fields, int]:
    """The fields from `position` on, and the position after `&end`, which is -1 if there is none."""
    fields = {}
    while True:
        gap = _BETWEEN_FIELDS.match(text, position)
        position = gap.end() if gap else position
        if text[position : position + 4].lower() == "&end":
            return fields, position + 4
        if not (pair := _FIELD.match(text, position)):
            return fields, -1
        fields[pair[1].lower()], position = from_bytes(unquote(pair[2])).strip(" "), pair.end()


def _problem(kind: str, fields: Fields, end: int, found: dict[str, list[Fields]]) -> str | None:
    if end < 0:
        return (
            f"&{kind} must hold name=value pairs and close with &end. Put quotes around values with spaces."
        )
    if kind == "include":
        return "&include is not read. Write the file out whole, with sddsconvert."
    if kind in found and (not fields.get("name") or fields.get("type", "").lower() not in TYPES):
        return f"a {kind} needs a name, and a type among {', '.join(TYPES)}."
    if any(other["name"] == fields["name"] for other in found.get(kind, ())):
        return f"the {kind} {fields['name']!r:.60} is defined twice. Rename one."
    return None
