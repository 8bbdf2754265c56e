"""Writes files so that they are never left half written, and lists those that were made from a result.

A report or a plot must go when its run is replaced, but a user's own file of the same name must stay. So
each result has a hidden list of the files made from it, with their SHA-256: only a file that is listed and
unchanged is ours to remove. The list is JSON, `{"version": 1, "files": {name: digest}}`.
"""

import contextlib
import hashlib
import itertools
import json
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...blocks.core import checks

FilePath = str | os.PathLike[str]

_LIST_VERSION = 1


def file_path(path: FilePath) -> Path:
    """A user's path, with ~ expanded. Anything else raises TypeError."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Give the path of a file, not {path!r:.80}.")
    return Path(path).expanduser()


def require_free(path: FilePath, overwrite: bool) -> Path:
    """The `file_path`, unless it is a folder, or a file that may not be overwritten."""
    file = file_path(path)
    checks.flag(str(path), overwrite=overwrite)
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file's name.")
    if file.exists() and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or give overwrite=True.")
    return file


def write_file(path: FilePath, content: bytes, overwrite: bool) -> Path:
    """Write a file that the user has named, and return its path. It never holds half of `content`."""
    file = require_free(path, overwrite)
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.exists() and not file.is_file():  # A pipe or a device, which cannot be replaced.
        file.write_bytes(content)
    else:
        with replacing(file.resolve(), uuid.uuid4().hex) as partial:
            partial.write_bytes(content)
    return file


@contextlib.contextmanager
def replacing(path: Path, mark: str = "ringloop") -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` once it is whole and on the disk.

    Its hidden name holds `mark`. With the default, the next job reuses what a killed one left behind. A
    writer that holds no lock gives a mark of its own.
    """
    partial = path.with_name(f".{path.name:.50}.{mark}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def names_like(path: Path, ending: str = "") -> Iterator[Path]:
    """For "a.txt" and the `ending` "-old": a-old.txt, a-old-2.txt, a-old-3.txt, and so on without end."""
    for number in itertools.count(1):
        yield path.with_stem(f"{path.stem}{ending}" + (f"-{number}" if number > 1 else ""))


class DerivedFiles:
    """The files that were made from one result, and lie beside it.

    Parameters
    ----------
    source : Path
        The result, such as a run's run.nc. It need not exist.
    """

    def __init__(self, source: Path) -> None:
        self.folder, self._list = source.parent, source.with_name(f".{source.name}.derived")

    def write(self, name: str, content: bytes) -> Path:
        """Write a file, and return its path. If a user's file has the name, this one gets a number."""
        listed, digest = self._read(), hashlib.sha256(content).hexdigest()
        path = next(
            path
            for path in names_like(self.folder / name)
            if not os.path.lexists(path) or _digest(path) in (digest, listed.get(path.name, digest))
        )
        with replacing(path) as partial:
            partial.write_bytes(content)
            # Listed before it has its name, so that a kill leaves no file of ours that is not known as such.
            path.unlink(missing_ok=True)
            self._write(listed | {path.name: digest})
        return path

    def adopt(self, paths: Iterable[Path]) -> None:
        """Take files in the folder as ours, as they are now."""
        if found := {path.name: digest for path in paths if (digest := _digest(path))}:
            self._write(self._read() | found)

    def disown(self, path: Path) -> None:
        """Leave a file to the user from now on, if it is one of ours."""
        listed = self._read()
        if path.name in listed and path.resolve() == (self.folder / path.name).resolve():
            self._write({name: digest for name, digest in listed.items() if name != path.name})

    def discard(self) -> None:
        """Remove all that are still as we wrote them. Call it before the result changes."""
        if listed := self._read():
            for path in self.folder.iterdir():
                if path.name in listed and _digest(path) == listed[path.name]:
                    path.unlink()
            self._list.unlink()

    def has_list(self) -> bool:
        """Whether any file is listed. Folders that version 0.1 wrote have no list."""
        return self._list.exists()

    def _read(self) -> dict[str, str]:
        """A list that cannot be read names nothing, so that nothing is removed on its word."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._list.read_bytes())
            if stored["version"] == _LIST_VERSION:
                return dict(stored["files"])
        return {}

    def _write(self, listed: dict[str, str]) -> None:
        with replacing(self._list) as partial:
            partial.write_text(json.dumps({"version": _LIST_VERSION, "files": listed}), encoding="ascii")


def _digest(path: Path) -> str | None:
    """None for a link, a folder or a file that cannot be read, which are never ours."""
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None
