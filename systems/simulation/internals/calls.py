"""Calls into compiled code that go past numba's dispatcher.

A kernel calls a diagram by its address: with a numba function, it would compile again for every topology.
"""

from collections.abc import Callable, Sequence

from numba import typeof, types
from numba.core import cgutils
from numba.core.errors import NumbaError

from .names import Builder, Compiled, Context, Intrinsic, NumbaType, Signature, Value, intrinsic

_SIGNALS, _NUMBERS = types.complex128[:, :, ::1], types.complex128[:, ::1]
_COUNTS, _REALS = types.uint64[:, ::1], types.float64[:, ::1]
_SAMPLE = types.intp
_DIAGRAM_ARGUMENTS = (_SAMPLE, _SAMPLE, _SIGNALS, _SIGNALS, _NUMBERS, _COUNTS, _NUMBERS, _COUNTS, _REALS)
"""start, stop, inputs, outputs, state, clock, gains, sizes and parameters."""


class Direct:
    """Calls a kernel without numba's look at the arguments' types, which takes 12 µs for a few named tuples.

    The types are those of the first call, and later calls must keep to them: nothing checks that. With
    `strided`, each array among the arguments may be laid out in any way, and differently in each call.
    """

    def __init__(self, kernel: Compiled, strided: bool = False) -> None:
        self._kernel, self._strided, self._entry = kernel, strided, None

    def __call__(self, *arguments: object) -> Value:
        if self._entry is None:
            kinds: list[NumbaType] = [typeof(argument) for argument in arguments]
            if self._strided:
                kinds = [kind.copy(layout="A") if isinstance(kind, types.Array) else kind for kind in kinds]
            self._entry = self._kernel.compile(tuple(kinds))
        return self._entry(*arguments)


def address_of(diagram: Compiled) -> int:
    """Compile a diagram's function, or load it. The address holds for as long as `diagram` lives."""
    if _DIAGRAM_ARGUMENTS not in diagram.overloads:
        diagram.compile(_DIAGRAM_ARGUMENTS)
    compiled = diagram.overloads[_DIAGRAM_ARGUMENTS]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_diagram(typing: Context, address: NumbaType, arguments: NumbaType) -> Intrinsic:
    """Call the diagram at `address_of` with the tuple of its `arguments`. Its exceptions are passed on."""

    def generate(context: Context, builder: Builder, _: Signature, given: Sequence[Value]) -> Value:
        convention, returned = context.call_conv, types.complex128
        pointer = convention.get_function_type(returned, _DIAGRAM_ARGUMENTS).as_pointer()
        function, values = builder.inttoptr(given[0], pointer), cgutils.unpack_tuple(builder, given[1])
        status, result = convention.call_function(builder, function, returned, _DIAGRAM_ARGUMENTS, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.complex128(types.intp, types.Tuple(_DIAGRAM_ARGUMENTS)), generate


def check_step(compile_step: Callable[[], Compiled], inputs: int, label: str) -> None:
    """Raise TypeError unless a user's step function compiles with so many `inputs`, and returns a number."""
    signature = (types.complex128[::1], types.float64[::1], *[types.complex128] * inputs)
    try:
        step = compile_step()
        step.compile(signature)
    except (NumbaError, TypeError) as error:
        raise TypeError(
            f"numba cannot compile {label}.step. It must be a static method step(state, p, u) with one "
            f"argument for each port, and use only numbers, math, cmath and numpy. numba says:\n{error}"
        ) from None
    if not isinstance(step.overloads[signature].signature.return_type, types.Number):
        raise TypeError(f"{label}.step must return a number in every branch.")
