"""A number type for kernels that holds WIDTH float64 values, and compiles to the processor's vector instructions.

The compiler vectorises a loop over lanes by itself, but then keeps running sums in memory. As values of this
type they stay in registers. They take + - * / with each other and with floats.
"""

import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from demassim.core.arrays import FloatArray

WIDTH = 16
_CACHE_LINE = 8  # float64 values
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

Lanes = Any
Quad = Any  # the same with four values, for a row of a cubic stencil


def tables(*heights: int) -> tuple[FloatArray, ...]:
    """Tables of zeros, side by side. They start on a cache line, since a load across two takes twice as long."""
    room = np.zeros(sum(heights) * WIDTH + _CACHE_LINE)
    start = -room.ctypes.data // room.itemsize % _CACHE_LINE
    rows = room[start : start - _CACHE_LINE].reshape(-1, WIDTH)
    return tuple(rows[end - height : end] for height, end in zip(heights, accumulate(heights), strict=True))


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width


_LANES, _QUAD = _LanesType(WIDTH), _LanesType(4)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _is_array(kind: Any, dtype: Any, dimensions: int) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (dtype, dimensions, "C")


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]], inbounds=True)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, width: int = WIDTH) -> Any:
    if isinstance(kind, _LanesType):
        return value
    empty, number = ir.VectorType(ir.DoubleType(), width)(None), context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


@intrinsic
def _load(_: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=8)

    return (_LANES(table, types.intp), generate) if _is_array(table, types.float64, 2) else None


@intrinsic
def _store(_: Any, table: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_vector(context, builder, arguments[2], value)
        builder.store(vector, _row_pointer(context, builder, signature, arguments), align=8)

    return (types.void(table, types.intp, value), generate) if _is_array(table, types.float64, 2) else None


@intrinsic
def _gather(_: Any, values: Any, places: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, table = (context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1))
        own = builder.gep(table, [builder.mul(arguments[2], arguments[2].type(WIDTH))], inbounds=True)
        vector = _VECTOR(None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            place = builder.zext(builder.load(builder.gep(own, [lane], inbounds=True)), ir.IntType(64))
            vector = builder.insert_element(vector, builder.load(builder.gep(source, [place], inbounds=True)), lane)
        return vector

    fits = _is_array(values, types.float64, 1) and _is_array(places, types.uint32, 2)
    return (_LANES(values, places, types.intp), generate) if fits else None


@intrinsic
def _quad(_: Any, table: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        place = builder.add(builder.mul(arguments[1], builder.extract_value(array.shape, 1)), arguments[2])
        pointer = builder.gep(array.data, [place], inbounds=True)
        return builder.load(builder.bitcast(pointer, context.get_value_type(_QUAD).as_pointer()), align=8)

    return (_QUAD(table, types.intp, types.intp), generate) if _is_array(table, types.float64, 2) else None


@intrinsic
def _parts(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        each = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(_QUAD.width)]
        return context.make_tuple(builder, signature.return_type, each)

    return types.UniTuple(types.float64, _QUAD.width)(_QUAD), generate


@intrinsic
def _broadcast(_: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, _, arguments: _as_vector(context, builder, arguments[0], value)


@intrinsic
def _sqrt(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name, kind = f"llvm.sqrt.v{WIDTH}f64", ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)

    return _LANES(_LANES), generate


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = zip(arguments, signature.args, strict=True)
    return [_as_vector(context, builder, value, kind, signature.return_type.width) for value, kind in pairs]


@intrinsic
def _maximum(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = _as_vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(">", *pair), *pair)

    return _LANES(left, right), generate


def _common_type(left: Any, right: Any) -> Any:
    kinds = {kind for kind in (left, right) if isinstance(kind, _LanesType)}
    return kinds.pop() if len(kinds) == 1 else None


def _define(instruction: str, *symbols: Any) -> None:
    """The instruction is emitted in place. An overload would be a function to compile for each pair of types."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, arguments), flags=["contract"])

    for symbol in symbols:
        type_callable(symbol)(lambda _: _common_type)
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(symbol, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)

# An intrinsic's first argument is numba's own, so these are the signatures that kernels see.
load = cast(Callable[[Any, int], Lanes], _load)
"""One row of a C-ordered table that is WIDTH wide. Nothing checks the width or the row."""
store = cast(Callable[[Any, int, Lanes], None], _store)
gather = cast(Callable[[Any, Any, int], Lanes], _gather)
"""The values of a contiguous array at the places in one row of a uint32 table. Nothing checks the places."""
quad = cast(Callable[[Any, int, int], Quad], _quad)
"""Four values in a row of a C-ordered table, from a column on. Nothing checks the row or the column."""
parts = cast(Callable[[Quad], tuple[float, float, float, float]], _parts)
broadcast = cast(Callable[[float], Lanes], _broadcast)
sqrt = cast(Callable[[Lanes], Lanes], _sqrt)
maximum = cast(Callable[[Lanes, Lanes], Lanes], _maximum)
