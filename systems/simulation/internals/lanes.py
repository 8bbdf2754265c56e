"""SIMD vectors for compiled code: each has eight numbers, its lanes, which are worked on at once.

A bunch's grid has a few dozen nodes, too few for the compiler to vectorise a loop over them. These
functions give it vectors outright; it maps them to whatever the processor has. A scalar in an operation
with lanes takes their type. Nothing here checks an index.

`multiply_add`, `scaled_add` and `plus` do complex arithmetic on pairs in vector registers, where numba's own
takes twice the instructions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import complex128, float64, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .names import INDEX, Builder, Context, Generate, Intrinsic, NumbaType, Signature, Value, intrinsic

WIDTH = 8
"""Eight singles fill the vector registers of AVX2, which nearly all processors now have."""

Vector: TypeAlias = Any
"""Lanes in compiled code, for which Python has no type."""
Operation: TypeAlias = Callable[[Builder, Value, Value], Value]
_PAIR = ir.VectorType(ir.DoubleType(), 2)


class Lanes(types.Type):
    """numba's type for `WIDTH` numbers of one `dtype`."""

    def __init__(self, dtype: NumbaType) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Context, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def _pick(builder: Builder, first: Value, second: Value, indices: Sequence[int]) -> Value:
    mask = ir.Constant(ir.VectorType(INDEX, len(indices)), list(indices))
    return builder.shuffle_vector(first, second, mask)


def _spread(context: Context, builder: Builder, value: Value, kind: NumbaType, wanted: Lanes) -> Value:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, wanted.dtype), INDEX(0))
    return _pick(builder, first, empty, [0] * WIDTH)


def _address(context: Context, builder: Builder, kind: NumbaType, at: Sequence[Value], count: int) -> Value:
    """A pointer to `count` numbers `at` (array, flat index)."""
    element = builder.gep(context.make_array(kind)(context, builder, at[0]).data, [at[1]])
    return builder.bitcast(element, ir.VectorType(context.get_value_type(kind.dtype), count).as_pointer())


@intrinsic
def load(typing: Context, array: NumbaType, index: NumbaType) -> Intrinsic:
    """The lanes at a flat index of a contiguous array."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        return builder.load(_address(context, builder, array, arguments, WIDTH), align=4)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Context, array: NumbaType, index: NumbaType, value: NumbaType) -> Intrinsic:
    """Write the lanes at a flat index of a contiguous array."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments, WIDTH), align=4)

    return types.none(array, types.intp, Lanes(array.dtype)), generate


@intrinsic
def prefetch(typing: Context, array: NumbaType, index: NumbaType) -> Intrinsic:
    """Start to bring a flat index into the cache. One beyond the array does no harm."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> None:
        byte = builder.bitcast(_address(context, builder, array, arguments, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [byte.type, INDEX, INDEX, INDEX])
        reading, nearest_cache, data = INDEX(0), INDEX(3), INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [byte, reading, nearest_cache, data])

    return types.none(array, types.intp), generate


@intrinsic
def spread(typing: Context, value: NumbaType, like: NumbaType) -> Intrinsic:
    """`value` in every lane, with the number type of the array or lanes `like`."""
    wanted = Lanes(like.dtype)
    return wanted(value, like), lambda context, builder, _, given: _spread(
        context, builder, given[0], value, wanted
    )


@intrinsic
def lane_numbers(typing: Context) -> Intrinsic:
    """0, 1, ... 7."""
    return Lanes(types.int32)(), lambda *_: ir.Constant(ir.VectorType(INDEX, WIDTH), list(range(WIDTH)))


@intrinsic
def convert(typing: Context, value: NumbaType, like: NumbaType) -> Intrinsic:
    """The lanes with the number type of `like`. A fraction is cut towards zero, and must fit."""
    wanted = Lanes(like.dtype)

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        if isinstance(value.dtype, types.Float):
            change = builder.fptosi
        else:
            change = builder.sitofp if isinstance(like.dtype, types.Float) else builder.sext
        return change(arguments[0], context.get_value_type(wanted))

    return wanted(value, like), generate


@intrinsic
def floor(typing: Context, value: NumbaType) -> Intrinsic:
    """Each lane rounded down."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        kind, name = arguments[0].type, f"llvm.floor.v{WIDTH}f{value.dtype.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), arguments
        )

    return value(value), generate


@intrinsic
def neighbours(typing: Context, table: NumbaType, indices: NumbaType, first: NumbaType) -> Intrinsic:
    """table[j] and table[j + 1] as two lanes, for the indices j from indices[first].

    It loads eight pairs, which is faster than two gather instructions. The order of the loads is the one that
    the shuffles within each half of a register then undo.
    """
    result = types.UniTuple(Lanes(table.dtype), 2)

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        data = context.make_array(indices)(context, builder, arguments[1]).data
        parts = []
        for lane in (0, 1, 4, 5, 2, 3, 6, 7):
            index = builder.load(builder.gep(data, [builder.add(arguments[2], arguments[2].type(lane))]))
            parts.append(builder.load(_address(context, builder, table, (arguments[0], index), 2), align=4))
        while len(parts) > 2:
            joined = range(2 * parts[0].type.count)
            parts = [_pick(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        order = (0, 2, 8, 10, 4, 6, 12, 14)
        halves = [_pick(builder, parts[0], parts[1], [k + shift for k in order]) for shift in (0, 1)]
        return context.make_tuple(builder, result, halves)

    return result(table, indices, types.intp), generate


def _elementwise(on_floats: Operation | None, on_integers: Operation | None) -> Generate:
    """The code of an operation on two lanes, either of which may be a scalar."""

    def generate(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        wanted, given = signature.return_type, zip(arguments, signature.args, strict=True)
        operation = on_floats if isinstance(wanted.dtype, types.Float) else on_integers
        if operation is None:
            raise TypeError(f"This operation is not defined on {wanted}.")
        return operation(builder, *(_spread(context, builder, value, kind, wanted) for value, kind in given))

    return generate


def _lanes_among(first: NumbaType, second: NumbaType) -> NumbaType:
    return next((kind for kind in (first, second) if isinstance(kind, Lanes)), None)


def _binary(on_floats: Operation) -> Callable[..., Vector]:
    @intrinsic
    def apply(typing: Context, first: NumbaType, second: NumbaType) -> Intrinsic:
        return _lanes_among(first, second)(first, second), _elementwise(on_floats, None)

    return apply


def _reduction(operation: Operation) -> Callable[..., Vector]:
    """An intrinsic that combines all lanes, by halves."""

    @intrinsic
    def apply(typing: Context, value: NumbaType) -> Intrinsic:
        def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
            (lanes,) = arguments
            while (half := lanes.type.count // 2) > 0:
                lower, upper = (_pick(builder, lanes, lanes, range(k, k + half)) for k in (0, half))
                lanes = operation(builder, lower, upper)
            return builder.extract_element(lanes, INDEX(0))

        return value.dtype(value), generate

    return apply


def _fused(name: str) -> Operation:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _first_if(comparison: str) -> Operation:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _define(
    symbol: Callable[..., object], on_floats: Operation | None, on_integers: Operation | None
) -> None:
    """Give lanes an operator. numba's `overload` would compile a function for each pair of types."""
    type_callable(symbol)(lambda _: _lanes_among)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(symbol, *kinds)(_elementwise(on_floats, on_integers))


minimum, maximum = _binary(_first_if("<")), _binary(_first_if(">"))
"""Each gives its second argument where the first is NaN."""
total, least, greatest = _reduction(_fused("fadd")), _reduction(_first_if("<")), _reduction(_first_if(">"))

for _symbol, _on_floats, _on_integers in (
    (operator.add, _fused("fadd"), ir.IRBuilder.add),
    (operator.sub, _fused("fsub"), ir.IRBuilder.sub),
    (operator.mul, _fused("fmul"), ir.IRBuilder.mul),
    (operator.truediv, ir.IRBuilder.fdiv, None),
    (operator.xor, None, ir.IRBuilder.xor),
    (operator.and_, None, ir.IRBuilder.and_),
    (operator.rshift, None, ir.IRBuilder.lshr),
):
    _define(_symbol, _on_floats, _on_integers)


def _pair(builder: Builder, first: Value, second: Value) -> Value:
    half = builder.insert_element(ir.Constant(_PAIR, None), first, INDEX(0))
    return builder.insert_element(half, second, INDEX(1))


def _parts(builder: Builder, number: Value) -> tuple[Value, Value]:
    return builder.extract_value(number, 0), builder.extract_value(number, 1)


def _add_product(builder: Builder, total: Value, first: Value, second: Value) -> Value:
    return builder.fadd(total, builder.fmul(first, second, flags=("contract",)), flags=("contract",))


def _number(context: Context, builder: Builder, pair: Value) -> Value:
    packed = context.make_complex(builder, complex128)
    packed.real, packed.imag = (builder.extract_element(pair, INDEX(k)) for k in range(2))
    return packed._getvalue()


@intrinsic
def multiply_add(typing: Context, total: NumbaType, gain: NumbaType, signal: NumbaType) -> Intrinsic:
    """total + gain * signal, as total + Re g (Re x, Im x) + Im g (-Im x, Re x)."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        start, (a, b), (x, y) = (_parts(builder, number) for number in arguments)
        result = _add_product(builder, _pair(builder, *start), _pair(builder, a, a), _pair(builder, x, y))
        result = _add_product(builder, result, _pair(builder, builder.fneg(b), b), _pair(builder, y, x))
        return _number(context, builder, result)

    return complex128(complex128, complex128, complex128), generate


@intrinsic
def scaled_add(typing: Context, total: NumbaType, gain: NumbaType, signal: NumbaType) -> Intrinsic:
    """total + gain * signal, for a real gain."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        start, signal = (_pair(builder, *_parts(builder, arguments[k])) for k in (0, 2))
        gains = _pair(builder, arguments[1], arguments[1])
        return _number(context, builder, _add_product(builder, start, gains, signal))

    return complex128(complex128, float64, complex128), generate


@intrinsic
def plus(typing: Context, first: NumbaType, second: NumbaType) -> Intrinsic:
    """The sum. numba's would take the pairs apart."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        pairs = (_pair(builder, *_parts(builder, number)) for number in arguments)
        return _number(context, builder, builder.fadd(*pairs))

    return complex128(complex128, complex128), generate
