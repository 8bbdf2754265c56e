"""numba compilation, with a disk cache that cannot be left in a harmful state.

An entry is one file, named by a hash of all that the machine code depends on. It is written atomically
and carries a checksum. One that cannot be read is compiled again; one that cannot be written is skipped.
numba's own cache would not do: it needs a source file, misses changes in other files, and loads a damaged
entry.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime.nrt import rtsys

from .names import Compiled, Context, Signature

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
"""Of fast math only fused multiply-adds are allowed: the rest would drop the checks for NaN."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """RINGLOOP_CACHE if that is set, else the user's cache folder."""
    return Path(os.environ.get("RINGLOOP_CACHE") or platformdirs.user_cache_dir("ringloop")).expanduser()


def jit(function: Callable[..., object], **options: bool) -> Compiled:
    """Compile a function that only compiled code calls."""
    settings: dict[str, Any] = _OPTIONS | options
    return numba.njit(**settings)(function)


def cached_jit(function: Callable[..., object], key: str, allocates: bool = True) -> Compiled:
    """Compile a function, and keep it on disk for as long as `key` stays the same."""
    dispatcher = jit(function, _nrt=allocates, no_cfunc_wrapper=True)
    # With NUMBA_DISABLE_JIT it is the plain function.
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _DiskCache(f"{function.__qualname__} {key}")
    return dispatcher


@cache
def fingerprint(*files: str | Path) -> str:
    """A hash of source files, and of this one."""
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in (__file__, *files))).hexdigest()


class _DiskCache(NullCache):
    def __init__(self, key: str) -> None:
        self.key = key

    def load_overload(self, sig: Signature, target_context: Context) -> CompileResult | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        # Machine code needs only numba's runtime. Refreshing the context would load the whole compiler first.
        rtsys.initialize(target_context)
        try:
            path = self._path(sig, target_context.codegen())
            stored = path.read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        except Exception:  # Whatever is wrong with the entry, compiling mends it.
            return None
        return None

    def save_overload(self, sig: Signature, cres: Compiled) -> None:
        if cres.library.has_dynamic_globals:
            return
        payload = serialize.dumps(cres._reduce())
        with contextlib.suppress(OSError, RuntimeError):
            path = self._path(sig, cres.codegen)
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.write_bytes(_checksum(path, payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, signature: Signature, codegen: Context) -> Path:
        tools = (sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple())
        settings = sorted(
            item for item in os.environ.items() if item[0] in ("NUMBA_BOUNDSCHECK", "NUMBA_OPT")
        )
        name = hashlib.sha256(repr((self.key, str(signature), tools, settings)).encode()).hexdigest()
        return cache_folder() / f"{name[:40]}.bin"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()
