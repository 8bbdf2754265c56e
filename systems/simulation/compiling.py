"""The decorators of the tracking kernels, which allocate nothing and release the interpreter's lock; and
their arrays."""

import inspect
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...blocks.core.arrays import Array
from .internals.cache import cached_jit, fingerprint, jit

Function = TypeVar("Function", bound=Callable[..., object])
_CACHE_LINE = 64
"""In bytes. A vector that lies across two lines takes twice as long to load or store."""


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk."""
    # A change must recompile it: in the parts that it inlines, and in the named tuples that it takes.
    sources = {Path(inspect.getfile(function)), *Path(__file__).parent.glob("internals/*.py")}
    for value in function.__globals__.values():
        if hasattr(value, "py_func") or (isinstance(value, type) and hasattr(value, "_fields")):
            sources.add(Path(inspect.getfile(getattr(value, "py_func", value))))
    return cached_jit(function, fingerprint(*sorted(sources)), allocates=False)


def part(function: Function) -> Function:
    """Compile a function that allocates nothing, to be inlined into the kernels that call it."""
    return jit(function, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def aligned(shape: Sequence[int], dtype: type = complex) -> Array:
    """Zeros that begin at a cache line."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)
