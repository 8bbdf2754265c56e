"""The file of a scan: a line of JSON that says what is scanned, then a line for each point as it ends.

The first line includes hashes of the user's own code, so that a scan does not resume after that has changed.
A point's line is its CRC-32 in hexadecimal, a space, and JSON. Lines are only ever added, so a crash can tear
the last one at most, and a line that fails its check is passed over.
"""

import hashlib
import inspect
import json
import numbers
import os
import re
import shutil
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....blocks.core import checks
from ....blocks.core.arrays import Array
from ...diagram.diagram import Diagram
from ...jobs.status import Fault
from ...jobs.workers import Outcome
from ...jobs.writing import DerivedFiles, names_like, replacing
from ...machine.description import describe, first_difference
from ...tracking.options import MAY_CHANGE, Run
from .measures import Variable

FORMAT = "ringloop scan"
VERSION = 1
MODELS_KEY, MODELS = "ringloop beam models", "3"
"""An entry of the header's `code`. Raise it when equilibria, modes or tracking change their answers.

Files of version 0.1 have none. That version compares `code` too, so it refuses to add to a newer file.
"""

Header = dict[str, Any]
"""The first line: `format`, `version`, `what`, `options`, `code`, `grid` and `machine`."""

_DIFFERENCES = {
    "machine": "another machine",
    "grid": "another grid",
    "what": "another quantity",
    "options": "other options",
    "code": "other code in a function or a block",
}
_MEND = "Give another file, or overwrite=True to replace it."


def to_json(values: ArrayLike) -> Any:
    """An array as JSON's lists, with the two parts of a complex one apart."""
    array: Any = np.asarray(values)
    if np.iscomplexobj(array):
        return {"real": np.real(array).tolist(), "imag": np.imag(array).tolist()}
    return array.tolist()


def from_json(values: Any) -> Array:
    """The array that `to_json` was given."""
    if not isinstance(values, dict):
        return np.array(values)
    array: Array = np.array(values["real"], complex)
    array.imag = values["imag"]
    return array


def read(path: Path) -> tuple[Header, dict[int, Outcome]]:
    """The header, and the last outcome of each point, by its place in the flattened grid."""
    with path.open("rb") as lines:
        try:
            header = json.loads(lines.readline())
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{path} is not the file of a scan.")
        if header.get("version") != VERSION:
            raise ValueError(
                f"{path} has the format version {header.get('version')!r}, and this ringloop reads version "
                f"{VERSION}. Upgrade ringloop to read it."
            )
        if missing := _DIFFERENCES.keys() - header.keys():
            raise ValueError(f"{path} is damaged: its first line has no {min(missing)!r}.")
        points = {}
        for line in lines:
            check, _, text = line.rstrip().partition(b" ")
            if text and check == _check(text):
                point = json.loads(text)
                fields = {
                    name: Variable(from_json(values), units, tuple(dims))
                    for name, (values, units, dims) in point["fields"].items()
                }
                error = (Fault if point.get("unforeseen") else str)(point["error"])
                points[point["index"]] = Outcome(fields, error, tuple(point["warnings"]))
    return header, points


def has_earlier_models(header: Header) -> bool:
    """Whether the scan may hold results that this version would not give.

    Margins have changed only for stations that have a tuner, several rates, or a diagram of their own.
    """
    machine = header["machine"]
    rates = set(re.findall(r'"sample_time":([^,}]+)', machine))
    has_changed = header["what"] != "margins" or len(rates) > 1 or re.search('"(tuner|custom)":', machine)
    return bool(has_changed) and header["code"].get(MODELS_KEY) != MODELS


class PointLog:
    """The file of a scan that is under way. Its owner holds the lock.

    A file that is to be replaced stays as it is until a new point has succeeded, so that a mistake which
    fails every point costs nothing.

    Parameters
    ----------
    path : Path
        The file, in a folder that exists.
    header : dict
        What is scanned.
    overwrite : bool
        Replace whatever the file holds.

    Attributes
    ----------
    stored : dict of int to Outcome
        The points of this scan that the file held, by their place in the flattened grid.
    is_earlier : bool
        Whether the file is still the one that is to be replaced.

    Raises
    ------
    FileExistsError
        If the file holds anything but this scan.
    """

    def __init__(self, path: Path, header: Header, overwrite: bool) -> None:
        self.path, self.stored, self.is_earlier = path, dict[int, Outcome](), False
        self._first_line, self._waiting = json.dumps(header).encode() + b"\n", b""
        self._keep_copy, self._derived = False, DerivedFiles(path)
        size = path.stat().st_size if path.exists() else 0
        if not size or (size < len(self._first_line) and self._first_line.startswith(path.read_bytes())):
            self._derived.discard()
            _write(path, "wb", self._first_line)
        elif overwrite:
            self.is_earlier = True
        else:
            self._resume(header)

    def add(self, index: int, outcome: Outcome) -> None:
        """Add a point, and see it onto the disk."""
        if not self.is_earlier:
            self._derived.discard()
            append(self.path, index, outcome)
            return
        self._waiting += _line(index, outcome)
        if not outcome.error:
            self._replace()

    def _resume(self, header: Header) -> None:
        try:
            stored, points = read(self.path)
        except ValueError as error:
            raise FileExistsError(f"scan: {error} {_MEND}") from None
        for key, difference in _DIFFERENCES.items():
            if where := first_difference(_comparable(stored, key), _comparable(header, key)):
                raise FileExistsError(
                    f"scan: {self.path} holds a scan with {difference}: {where.strip()}. {_MEND}"
                )
        if has_earlier_models(stored):
            self.is_earlier = self._keep_copy = True
            checks.warn(
                f"scan: {self.path} was made with other beam models than this version's, so every point is "
                f"done again. The earlier points are kept in {self._copy()}, which load_scan reads."
            )
            return
        self.stored = points
        with self.path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            is_torn = file.read() != b"\n"
        if is_torn:
            _write(self.path, "ab", b"\n")

    def _copy(self) -> Path:
        return next(name for name in names_like(self.path, "-earlier") if not os.path.lexists(name))

    def _replace(self) -> None:
        if self._keep_copy:
            with replacing(self._copy()) as partial:
                shutil.copyfile(self.path, partial)
        with replacing(self.path.resolve()) as partial:
            partial.write_bytes(self._first_line + self._waiting)
            self._derived.discard()
        self.is_earlier = False


def append(path: Path, index: int, outcome: Outcome) -> None:
    """Add the point with the place `index` in the flattened grid to the end of a file."""
    _write(path, "ab", _line(index, outcome))


def _comparable(header: Header, key: str) -> str:
    """A part of the header as JSON, without what makes no difference to which scan it is."""
    part = header[key]
    if key == "machine":
        return part
    if key == "code":
        part = {name: digest for name, digest in part.items() if name != MODELS_KEY}
    elif key == "options" and header["what"] == "tracking":
        part = json.loads(describe(Run().arguments())) | part
        part = {name: value for name, value in part.items() if name == "turns" or name not in MAY_CHANGE}
    return json.dumps(part)


def _line(index: int, outcome: Outcome) -> bytes:
    fields = {name: (to_json(values), *labels) for name, (values, *labels) in (outcome.value or {}).items()}
    point = {"index": index, "error": outcome.error, "warnings": outcome.warnings, "fields": fields}
    if isinstance(outcome.error, Fault):
        point["unforeseen"] = True
    text = json.dumps(point, separators=(",", ":")).encode()
    return _check(text) + b" " + text + b"\n"


def _check(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


def _write(path: Path, mode: str, data: bytes) -> None:
    with path.open(mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def code_digests(value: object) -> dict[str, str]:
    """For each function, and each method of a class, in `value` that is not ringloop's own.

    A digest covers the function's text and the numbers that it reads from outside, not what it calls.
    """
    texts: dict[str, set[str]] = {}
    for function in _functions(value):
        texts.setdefault(function.__qualname__, set()).add(_text(function))
    # 64 bits of the hash are enough to tell one edit from another, and keep a message short.
    return {
        name: hashlib.sha256(repr(sorted(texts[name])).encode()).hexdigest()[:16] for name in sorted(texts)
    }


def _functions(value: object) -> Iterator[FunctionType]:
    """The user's functions in `value`, through containers, diagrams, dataclasses and their methods."""
    if isinstance(value, FunctionType):
        if _is_users(value) and (value.__name__ == "__call__" or not value.__name__.startswith("__")):
            yield value
    elif isinstance(value, MethodType):
        yield from _functions(value.__func__)
    elif isinstance(value, partial):
        yield from _functions((value.func, value.args, value.keywords))
    elif isinstance(value, Diagram):
        yield from _functions(value.blocks)
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _functions(part)
    elif (is_dataclass(value) or callable(value)) and not isinstance(value, type):
        if is_dataclass(value):
            yield from _functions([getattr(value, field.name) for field in fields(value)])
        for kind in filter(_is_users, inspect.getmro(type(value))):
            methods = (getattr(member, "__func__", member) for member in vars(kind).values())
            yield from _functions([method for method in methods if isinstance(method, FunctionType)])


def _is_users(value: Any) -> bool:
    return (value.__module__ or "").partition(".")[0] not in ("ringloop", "builtins", "dataclasses")


def _text(function: FunctionType) -> str:
    try:
        source = inspect.getsource(function)
    except OSError:
        source = _bytecode(function.__code__)
    outer = inspect.getclosurevars(function)
    read = {**outer.globals, **outer.nonlocals}
    return repr(
        (source, [(name, read[name]) for name in sorted(read) if isinstance(read[name], numbers.Number)])
    )


def _bytecode(code: CodeType) -> str:
    """For a function whose source is in no file, as at the interactive prompt."""
    constants = [_bytecode(item) if isinstance(item, CodeType) else item for item in code.co_consts]
    return repr((code.co_code, code.co_names, constants))
