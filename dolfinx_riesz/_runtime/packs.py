"""SIMD arithmetic on rows of any width and precision, in which each lane has its own factor.

`lanes.py` is for rows of `LANES` doubles times one number. A *pack* takes its width and precision
from a tuple, so one kernel compiles for single and double precision, and for any width.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model


class _Pack(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Pack({dtype}, {width})")


def _vector(dtype: Any, width: int) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), width)


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector(kind.dtype, kind.width))


def _converted(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    return (builder.fpext if kind.element == ir.DoubleType() else builder.fptrunc)(value, kind)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, row, like = signature.args
    data = context.make_array(block)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, _vector(block.dtype, like.width).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], row, types.intp)])


@intrinsic
def pack(_: Any, numbers: Any) -> Any:
    """The pack of a tuple of floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = _vector(numbers.dtype, numbers.count)(ir.Undefined)
        for i, number in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            result = builder.insert_element(result, number, ir.IntType(32)(i))
        return result

    return _Pack(numbers.dtype, numbers.count)(numbers), emit


@intrinsic
def splat(_: Any, number: Any, like: Any) -> Any:
    """A number in every lane of a pack like `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, word = _vector(like.dtype, like.width), ir.IntType(32)
        value = context.cast(builder, arguments[0], number, like.dtype)
        first = builder.insert_element(kind(ir.Undefined), value, word(0))
        return builder.shuffle_vector(first, first, ir.VectorType(word, like.width)(None))

    return like(number, like), emit


@intrinsic
def read(_: Any, block: Any, row: Any, like: Any) -> Any:
    """`block[row]` in the precision of `like`, whose width the C-ordered block must have."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, stored = _address(context, builder, signature, arguments), block.dtype
        value = builder.load(address, align=4, typ=_vector(stored, like.width))
        return _converted(builder, value, _vector(like.dtype, like.width))

    return (like(block, row, like), emit) if block.layout == "C" else None


@intrinsic
def write(_: Any, block: Any, row: Any, value: Any) -> Any:
    """`block[row] = value`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _converted(builder, arguments[2], _vector(block.dtype, value.width))
        builder.store(stored, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(block, row, value), emit) if block.layout == "C" else None


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = _vector(a.dtype, a.width), f"llvm.fmuladd.v{a.width}f{a.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return a(a, a, a), emit


@intrinsic
def plus(_: Any, a: Any, b: Any) -> Any:
    """`a + b`."""
    return a(a, a), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def minus(_: Any, a: Any, b: Any) -> Any:
    """`a - b`."""
    return a(a, a), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@intrinsic
def inverse(_: Any, a: Any) -> Any:
    """`1 / a` where a is positive, and otherwise 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = _vector(a.dtype, a.width)
        positive = builder.fcmp_ordered(">", arguments[0], kind(None))
        return builder.select(
            positive, builder.fdiv(kind([1.0] * a.width), arguments[0]), kind(None)
        )

    return a(a), emit
