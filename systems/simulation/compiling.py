"""The decorators of the tracking kernels, which allocate nothing and release the interpreter's lock."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .internals.cache import cached_jit, fingerprint, jit

Function = TypeVar("Function", bound=Callable[..., object])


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
