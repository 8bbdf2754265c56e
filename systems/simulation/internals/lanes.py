"""SIMD vectors for compiled code: each has eight numbers, its lanes, which are worked on at once.

A bunch's grid has a few dozen nodes, too few for the compiler to vectorise a loop over them. These
functions give it vectors outright; it maps them to whatever the processor has. A scalar in an operation
with lanes takes their type. Nothing here checks an index.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .names import INDEX, Builder, Context, Generate, Intrinsic, NumbaType, Signature, Value, intrinsic

WIDTH = 8
"""Eight singles fill the vector registers of AVX2, which nearly all processors now have."""

Vector: TypeAlias = Any
"""Lanes in compiled code, for which Python has no type."""
Operation: TypeAlias = Callable[[Builder, Value, Value], Value]
_PARTS = ir.VectorType(ir.DoubleType(), 2 * WIDTH)


class Lanes(types.Type):
    """numba's type for `WIDTH` numbers of one `dtype`."""

    def __init__(self, dtype: NumbaType) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Context, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def pick(builder: Builder, first: Value, second: Value, indices: Sequence[int]) -> Value:
    """The code for a vector of the elements at `indices`, which count through `first` and then `second`."""
    mask = ir.Constant(ir.VectorType(INDEX, len(indices)), list(indices))
    return builder.shuffle_vector(first, second, mask)


def _spread(context: Context, builder: Builder, value: Value, kind: NumbaType, wanted: Lanes) -> Value:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, wanted.dtype), INDEX(0))
    return pick(builder, first, empty, [0] * WIDTH)


def _element(context: Context, builder: Builder, kind: NumbaType, at: Sequence[Value]) -> Value:
    """A pointer to the number `at` (array, flat index)."""
    return builder.gep(context.make_array(kind)(context, builder, at[0]).data, [at[1]])


def _address(context: Context, builder: Builder, kind: NumbaType, at: Sequence[Value], count: int) -> Value:
    """A pointer to `count` numbers `at` (array, flat index)."""
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(_element(context, builder, kind, at), vector.as_pointer())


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


def _copy_numbers(builder: Builder, target: Value, source: Value, count: Value) -> None:
    """The first `count`, fewer than `WIDTH`. A call to memcpy would cost the loop around it its registers."""
    pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
    for k in range(WIDTH - 1):
        with builder.if_then(builder.icmp_signed(">", count, count.type(k))):
            to, of = (builder.gep(builder.bitcast(end, pair), [INDEX(k)]) for end in (target, source))
            builder.store(builder.load(of, align=8), to, align=8)


@intrinsic
def load_complex(typing: Context, array: NumbaType, index: NumbaType, count: NumbaType) -> Intrinsic:
    """Re and Im of the complex numbers at a flat index. Only the first `count` are read; the rest are 0."""
    result = types.UniTuple(Lanes(types.float64), 2)

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> Value:
        numbers = builder.bitcast(_element(context, builder, array, arguments), _PARTS.as_pointer())
        count = arguments[2]
        spare, source = cgutils.alloca_once(builder, _PARTS), cgutils.alloca_once_value(builder, numbers)
        with cgutils.if_unlikely(builder, builder.icmp_signed("<", count, count.type(WIDTH))):
            builder.store(_PARTS(None), spare)
            _copy_numbers(builder, spare, numbers, count)
            builder.store(spare, source)
        parts = builder.load(builder.load(source), align=8)
        halves = [pick(builder, parts, parts, range(k, 2 * WIDTH, 2)) for k in (0, 1)]
        return context.make_tuple(builder, result, halves)

    return result(array, types.intp, types.intp), generate


@intrinsic
def store_complex(
    typing: Context, array: NumbaType, index: NumbaType, count: NumbaType, parts: NumbaType
) -> Intrinsic:
    """Write complex numbers at a flat index, from their `parts` (Re, Im), but only the first `count`."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> None:
        numbers = builder.bitcast(_element(context, builder, array, arguments), _PARTS.as_pointer())
        count = arguments[2]
        real, imaginary = cgutils.unpack_tuple(builder, arguments[3])
        paired = pick(builder, real, imaginary, [k // 2 + k % 2 * WIDTH for k in range(2 * WIDTH)])
        spare = cgutils.alloca_once(builder, _PARTS)
        with builder.if_else(builder.icmp_signed("<", count, count.type(WIDTH)), likely=False) as (few, full):
            with few:
                builder.store(paired, spare)
                _copy_numbers(builder, numbers, spare, count)
            with full:
                builder.store(paired, numbers, align=8)

    return types.none(array, types.intp, types.intp, parts), generate


@intrinsic
def prefetch(typing: Context, array: NumbaType, index: NumbaType) -> Intrinsic:
    """Start to bring a flat index into the cache. One beyond the array does no harm."""

    def generate(context: Context, builder: Builder, _: Signature, arguments: Sequence[Value]) -> None:
        byte = builder.bitcast(_element(context, builder, array, arguments), cgutils.voidptr_t)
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
            parts = [pick(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        order = (0, 2, 8, 10, 4, 6, 12, 14)
        halves = [pick(builder, parts[0], parts[1], [k + shift for k in order]) for shift in (0, 1)]
        return context.make_tuple(builder, result, halves)

    return result(table, indices, types.intp), generate


def add_product(builder: Builder, total: Value, first: Value, second: Value) -> Value:
    """The code for total + first * second in vectors of doubles, fused wherever the processor can."""
    kind = ir.FunctionType(total.type, [total.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{total.type.count}f64")
    return builder.call(function, [first, second, total])


@intrinsic
def product_added(typing: Context, total: NumbaType, first: NumbaType, second: NumbaType) -> Intrinsic:
    """total + first * second. With the operators, the compiler would choose whether to round the product."""
    kind = Lanes(types.float64)
    return kind(kind, kind, kind), lambda _, builder, __, given: add_product(builder, *given)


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
                lower, upper = (pick(builder, lanes, lanes, range(k, k + half)) for k in (0, half))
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
