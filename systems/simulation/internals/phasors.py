"""Complex numbers side by side in a SIMD vector, one for each of a few stations or diagrams: its lanes.

The number of lanes is part of the type, and comes from the length of a tuple. Each lane goes through the same
operations whatever their number, so its result does not depend on its neighbours, to the last bit. The
compiler maps the vectors to whatever the processor has. Arrays must be contiguous, and no index is checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .lanes import add_product, pick
from .names import INDEX, Builder, Context, Intrinsic, NumbaType, Signature, Value, intrinsic

Phasors: TypeAlias = Any
"""Complex lanes in compiled code, for which Python has no type. They have the operators +, - and *."""


class _Phasors(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Phasors({count})")


def _vector(lanes: int) -> ir.VectorType:
    """Re and Im of the first lane, then those of the second, and so on."""
    return ir.VectorType(ir.DoubleType(), 2 * lanes)


@register_model(_Phasors)
class _PhasorsModel(models.PrimitiveModel):
    def __init__(self, manager: Context, kind: _Phasors) -> None:
        super().__init__(manager, kind, _vector(kind.count))


def _address(context: Context, builder: Builder, kind: NumbaType, at: Sequence[Value], lanes: int) -> Value:
    """A pointer to so many lanes `at` (array, row, column). An array of one axis counts as one column."""
    array = context.make_array(kind)(context, builder, at[0])
    columns = builder.extract_value(array.shape, 1) if kind.ndim > 1 else at[1].type(1)
    first = builder.add(builder.mul(at[1], columns), at[2])
    number = builder.gep(array.data, [builder.mul(first, first.type(lanes))])
    return builder.bitcast(number, _vector(lanes).as_pointer())


def _join(builder: Builder, pairs: Sequence[Value]) -> Value:
    parts = [*pairs, *[pairs[-1]] * ((1 << (len(pairs) - 1).bit_length()) - len(pairs))]
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [pick(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return pick(builder, parts[0], parts[0], range(2 * len(pairs)))


def _rows(lanes: NumbaType) -> NumbaType:
    return types.UniTuple(types.intp, len(lanes))


@intrinsic
def joined(typing: Context, numbers: NumbaType) -> Intrinsic:
    """A tuple of complex numbers as lanes."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        pairs = []
        for number in cgutils.unpack_tuple(builder, arguments[0]):
            pairs.append(_vector(1)(None))
            for k in range(2):
                pairs[-1] = builder.insert_element(pairs[-1], builder.extract_value(number, k), INDEX(k))
        return _join(builder, pairs)

    return _Phasors(len(numbers))(types.UniTuple(types.complex128, len(numbers))), generate


@intrinsic
def zeros(typing: Context, lanes: NumbaType) -> Intrinsic:
    """0 in as many lanes as the tuple `lanes` is long."""
    return _Phasors(len(lanes))(lanes), lambda *_: _vector(len(lanes))(None)


@intrinsic
def lane(typing: Context, value: NumbaType, index: NumbaType) -> Intrinsic:
    """The complex number in one lane."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        number, first = (
            context.make_complex(builder, types.complex128),
            builder.add(arguments[1], arguments[1]),
        )
        number.real = builder.extract_element(arguments[0], first)
        number.imag = builder.extract_element(arguments[0], builder.add(first, first.type(1)))
        return number._getvalue()

    return types.complex128(value, types.intp), generate


@intrinsic
def shifted(typing: Context, rows: NumbaType, by: NumbaType) -> Intrinsic:
    """A tuple of `rows`, with `by` added to each."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        sums = [builder.add(row, arguments[1]) for row in cgutils.unpack_tuple(builder, arguments[0])]
        return context.make_tuple(builder, _rows(rows), sums)

    return _rows(rows)(_rows(rows), types.intp), generate


@intrinsic
def gather(typing: Context, array: NumbaType, rows: NumbaType, column: NumbaType) -> Intrinsic:
    """array[rows, column], for a tuple of `rows`."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        places = [(arguments[0], row, arguments[2]) for row in cgutils.unpack_tuple(builder, arguments[1])]
        return _join(
            builder, [builder.load(_address(context, builder, array, at, 1), align=8) for at in places]
        )

    return _Phasors(len(rows))(array, _rows(rows), types.intp), generate


@intrinsic
def scatter(
    typing: Context, array: NumbaType, rows: NumbaType, column: NumbaType, value: NumbaType
) -> Intrinsic:
    """array[rows, column] = value, for a tuple of `rows`. A tuple of values fills that many columns."""
    several = isinstance(value, types.UniTuple)

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> None:
        columns = cgutils.unpack_tuple(builder, arguments[3]) if several else [arguments[3]]
        for k, row in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            numbers = _join(builder, [pick(builder, lanes, lanes, (2 * k, 2 * k + 1)) for lanes in columns])
            first = _address(context, builder, array, (arguments[0], row, arguments[2]), 1)
            builder.store(numbers, builder.bitcast(first, numbers.type.as_pointer()), align=8)

    return types.none(array, _rows(rows), types.intp, value), generate


@intrinsic
def read(typing: Context, array: NumbaType, row: NumbaType, column: NumbaType, lanes: NumbaType) -> Intrinsic:
    """array[row, column, :], where the last axis is as long as the tuple `lanes`."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        return builder.load(_address(context, builder, array, arguments, len(lanes)), align=8)

    return _Phasors(len(lanes))(array, types.intp, types.intp, lanes), generate


@intrinsic
def write(
    typing: Context, array: NumbaType, row: NumbaType, column: NumbaType, value: NumbaType
) -> Intrinsic:
    """array[row, column, :] = value."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> None:
        builder.store(arguments[3], _address(context, builder, array, arguments, value.count), align=8)

    return types.none(array, types.intp, types.intp, value), generate


def _in_both_parts(builder: Builder, value: Value, part: int) -> Value:
    return pick(builder, value, value, [k // 2 * 2 + part for k in range(value.type.count)])


def _multiply_add(builder: Builder, total: Value, gain: Value, signal: Value) -> Value:
    """total + Re g (Re x, Im x) + Im g (-Im x, Re x), in half the instructions of numba's own product."""
    count, (real, imaginary) = total.type.count, (_in_both_parts(builder, gain, part) for part in (0, 1))
    signed = pick(builder, builder.fneg(imaginary), imaginary, [k + k % 2 * count for k in range(count)])
    swapped = pick(builder, signal, signal, [k ^ 1 for k in range(count)])
    return add_product(builder, add_product(builder, total, real, signal), signed, swapped)


@intrinsic
def multiply_add(typing: Context, total: NumbaType, gain: NumbaType, signal: NumbaType) -> Intrinsic:
    """total + gain * signal."""
    return total(total, total, total), lambda _, builder, __, given: _multiply_add(builder, *given)


@intrinsic
def real_multiply_add(typing: Context, total: NumbaType, gain: NumbaType, signal: NumbaType) -> Intrinsic:
    """total + Re gain * signal: `multiply_add` for real gains, with the same result in half the time."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        return add_product(builder, arguments[0], _in_both_parts(builder, arguments[1], 0), arguments[2])

    return total(total, total, total), generate


@intrinsic
def scaled_add(typing: Context, total: NumbaType, gain: NumbaType, signal: NumbaType) -> Intrinsic:
    """total + gain * signal, for one real gain in all lanes."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        first = builder.insert_element(arguments[0], arguments[1], INDEX(0))
        return add_product(
            builder, arguments[0], pick(builder, first, first, [0] * first.type.count), arguments[2]
        )

    return total(total, types.float64, total), generate


@intrinsic
def squares_add(typing: Context, total: NumbaType, signal: NumbaType) -> Intrinsic:
    """total + (Re signal)² + i (Im signal)²."""
    return total(total, total), lambda _, builder, __, given: add_product(
        builder, given[0], given[1], given[1]
    )


@intrinsic
def conjugate(typing: Context, value: NumbaType) -> Intrinsic:
    """The complex conjugate of each lane."""
    signs = _vector(value.count)([1.0, -1.0] * value.count)
    return value(value), lambda _, builder, __, given: builder.fmul(given[0], signs)


def _times(builder: Builder, gain: Value, signal: Value) -> Value:
    return _multiply_add(builder, gain.type([-0.0] * gain.type.count), gain, signal)


def _define(symbol: Callable[..., object], operation: Callable[[Builder, Value, Value], Value]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, _Phasors) and a == b else None)
    lower_builtin(symbol, _Phasors, _Phasors)(lambda _, builder, __, given: operation(builder, *given))


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, _times)
