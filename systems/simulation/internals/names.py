"""Type annotations for the objects of numba and llvmlite that our compiler extensions handle."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending

intrinsic: Callable[..., Any] = extending.intrinsic
"""numba hides an intrinsic's first argument from its callers, which a type checker cannot know."""

# numba and llvmlite make most attributes of these at run time, so a type checker could only get them wrong.
NumbaType: TypeAlias = Any
"""A numba.types.Type: what an intrinsic gets for each of its arguments."""
Context: TypeAlias = Any
"""numba's typing context, or its target context."""
Signature: TypeAlias = Any
Builder: TypeAlias = Any
"""An llvmlite.ir.IRBuilder."""
Value: TypeAlias = Any
"""An llvmlite.ir.Value."""
Compiled: TypeAlias = Any
"""A numba dispatcher: it is called as the function that it was made from."""

Generate: TypeAlias = Callable[[Context, Builder, Signature, Sequence[Value]], Value]
Intrinsic: TypeAlias = tuple[Signature, Generate]
"""What an intrinsic returns: its signature, and the function that writes its code."""

INDEX = ir.IntType(32)
"""The type of a position within a vector."""
