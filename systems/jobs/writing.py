"""The one safe writer, which never leaves a file half written, and the lists of ringloop's own files.

A report or a plot must go when its run is replaced, but a user's own file of the same name must stay. So
each result has a hidden list of the files made from it, with their SHA-256: only a file that is listed and
unchanged is ours to remove. The list is JSON, `{"version": 1, "files": {name: digest}}`.
"""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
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


def write_file(path: FilePath, content: bytes, overwrite: bool, known: Collection[bytes] = ()) -> Path:
    """Write a file that the user has named, and return its path. It never holds half of `content`.

    If the file was read earlier, `known` holds what it may contain. Anything else in it is someone's edit,
    so the file stays, `content` is written beside it, and FileExistsError names both.
    """
    file = require_free(path, overwrite)
    if file.exists() and not file.is_file():  # A pipe or a device, which cannot be replaced.
        with _naming(file):
            file.write_bytes(content)
        return file
    if known and file.exists() and file.read_bytes() not in known:
        beside = next(name for name in names_like(file, "-new") if not os.path.lexists(name))
        raise FileExistsError(
            f"{path} has changed since it was read, so it is kept. What would have replaced it is in "
            f"{write_file(beside, content, overwrite=False)}; merge the two."
        )
    with replacing(file.resolve(), uuid.uuid4().hex) as partial:
        partial.write_bytes(content)
    return file


@contextlib.contextmanager
def replacing(path: Path, mark: str = "ringloop") -> Iterator[Path]:
    """Yield a file to write, which takes the place and the mode of `path` once it is whole and on the disk.

    Its hidden name holds `mark`. With the default, the next job reuses what a killed one left behind. A
    writer that holds no lock gives a mark of its own. A file that is read-only is refused.
    """
    partial = path.with_name(f".{path.name:.50}.{mark}.partial")
    with _naming(path):
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.touch()
            if path.exists():  # Before anything is written, since the file may be private.
                shutil.copymode(path, partial)
            yield partial
            _to_disk(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A full disk gives an error with no path, or with that of the hidden file. This gives it `path`."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.strerror).startswith("Cannot write"):
            raise
        kept = " The earlier file is kept." * path.is_file()
        raise OSError(error.errno, f"Cannot write {path}: {str(error.strerror).rstrip('.')}.{kept}") from None


def _to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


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
            self._write(listed | {path.name: digest})
        return path

    def replace_all(self, contents: Mapping[str, bytes], stale: Iterable[Path]) -> None:
        """Write files under exactly these names, and remove the `stale` ones. A failed write changes none."""
        listed = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
        with contextlib.ExitStack() as renames:  # They take their places in reverse order.
            for name, content in reversed([(self._list.name, _list_bytes(listed)), *contents.items()]):
                (partial := renames.enter_context(replacing(self.folder / name))).write_bytes(content)
                _to_disk(partial)
            for path in stale:
                path.unlink()

    def unchanged(self) -> set[str]:
        """The names of the files that are still as we wrote them."""
        listed = self._read()
        present = self.folder.iterdir() if listed else ()
        return {path.name for path in present if path.name in listed and _digest(path) == listed[path.name]}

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
        if self._read():
            for name in self.unchanged():
                (self.folder / name).unlink()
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
            partial.write_bytes(_list_bytes(listed))


def _list_bytes(listed: dict[str, str]) -> bytes:
    return json.dumps({"version": _LIST_VERSION, "files": listed}).encode()


def _digest(path: Path) -> str | None:
    """None for a link, a folder or a file that cannot be read, which are never ours."""
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None
