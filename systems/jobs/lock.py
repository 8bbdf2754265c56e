"""Lets only one job write to a place at a time. The lock is released when its process ends, even if killed.

The lock is flock(2). Linux passes it on to an NFS server, so it holds between nodes unless the mount has
`nolock` or `local_lock`. A file system that refuses locks, such as Lustre mounted without `flock`, gets a
warning.
"""

import contextlib
import os
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import portalocker

from ...blocks.core import checks

_REMOVABLE_WHILE_OPEN = os.name == "posix"
_held: dict[tuple[Path, int], BinaryIO] = {}
"""The open lock files of this process, by their path and the thread that holds them."""


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Be the only one to write a folder or a file. The thread that holds the lock may take it again.

    Parameters
    ----------
    path : Path
        A folder that exists, or a file in one. The lock is a hidden file in that folder, for as long as it
        is held. One that a kill leaves behind locks nothing.

    Raises
    ------
    FileExistsError
        At once, if another process or thread is writing there.
    """
    place = path.resolve()
    lock = place / ".ringloop.lock" if place.is_dir() else place.with_name(f".{place.name}.lock")
    key = lock, threading.get_ident()
    if key in _held:
        yield
        return
    _held[key] = file = _acquire(lock, path)
    try:
        yield
    finally:
        if _held.pop(key, None):
            # Removed while it is still locked, so that whoever locks this file next sees that it is gone.
            # Windows removes only a file that nobody has open, which serves the same end.
            if not _REMOVABLE_WHILE_OPEN:
                file.close()
            with contextlib.suppress(OSError):
                lock.unlink()
            file.close()


def _acquire(lock: Path, path: Path) -> BinaryIO:
    while True:
        try:
            file = lock.open("a+b", buffering=0)
        except OSError as error:
            raise OSError(error.errno, f"Cannot write to {path}: {error.strerror}.") from None
        try:
            portalocker.lock(file, portalocker.LOCK_EX | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            with file:
                raise FileExistsError(
                    f"{path} is in use: another job{_holder(file)} is writing to it. Wait for that job to "
                    "end, stop it, or write somewhere else."
                ) from None
        except portalocker.LockException as error:
            checks.warn(f"{path} cannot be locked ({error}). See to it that no second job writes there.")
            return file
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                break
        file.close()
    with contextlib.suppress(OSError):  # The note is a courtesy, and a full disk is reported elsewhere.
        file.truncate(0)
        file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
    return file


def _holder(file: BinaryIO) -> str:
    with contextlib.suppress(OSError, ValueError):
        file.seek(0)
        if (note := file.read().decode()) and note.isprintable():
            return f" ({note})"
    return ""


def _forget_locks() -> None:
    """A forked worker shares its parent's locks, and would keep them if it outlived a killed parent."""
    while _held:
        _held.popitem()[1].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_locks)
