"""SIMD primitives for numba kernels, which work on whole rows of a C-ordered array.

A *pack* is one such row in vector registers, with a *lane* for each column. Its width and precision
are part of its type, so one kernel compiles for each that it is called with. `load` and `zeros`
give the usual pack, of `LANES` doubles, and `pack` gives any other.

LLVM cannot prove that two rows of one array are disjoint, so it would not vectorise the loops of a
sparse kernel unaided.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

#: The columns of a full block: how many samples are computed at once.
LANES = 16
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_HAS_AVX512 = "+avx512f" in _FEATURES or config.CPU_NAME == "x86-64-v4"
#: How many running sums a loop can keep in the vector registers, beside what it loads. More would
#: spill to memory. Numba stores a kernel for each kind of processor, so kernels may depend on this.
DOUBLES_FOR_SUMS = 4 * LANES if _HAS_AVX512 else 2 * LANES
_INT32 = ir.IntType(32)


class _Pack(types.Type):
    """The numba type of a pack."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Pack({dtype}, {width})")


def _llvm_type(dtype: Any, width: int) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), width)


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _llvm_type(kind.dtype, kind.width))


_FULL_ROW = _Pack(types.float64, LANES)


@intrinsic
def pack(_: Any, numbers: Any) -> Any:
    """The pack of a tuple of floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = _llvm_type(numbers.dtype, numbers.count)(ir.Undefined)
        for lane, number in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            result = builder.insert_element(result, number, _INT32(lane))
        return result

    return _Pack(numbers.dtype, numbers.count)(numbers), emit


@intrinsic
def zeros(_: Any) -> Any:
    """A pack of `LANES` zeros in double precision."""
    return _FULL_ROW(), lambda *_: _llvm_type(types.float64, LANES)(None)


@intrinsic
def splat(_: Any, number: Any, like: Any) -> Any:
    """`number` in every lane of a pack with the width and precision of `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _emit_splat(builder, arguments[0], like)

    return like(like.dtype, like), emit


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """`block[row]`, for a block of `LANES` columns in double precision."""
    is_block = block.dtype == types.float64 and block.ndim == 2 and block.layout == "C"
    return (_FULL_ROW(block, row), _emit_load) if is_block else None


@intrinsic
def load_like(_: Any, block: Any, row: Any, like: Any) -> Any:
    """`block[row]` in the precision of the pack `like`, whose width the block must have."""
    return (like(block, row, like), _emit_load) if block.layout == "C" else None


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    """`block[row] = value` in the block's precision. The block must have the pack's width.

    In a vector, the pack goes to the entries from `row` on.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _emit_cast(builder, arguments[2], _llvm_type(block.dtype, value.width))
        address = _emit_address(context, builder, signature, arguments, value.width)
        builder.store(stored, address, align=block.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return (types.none(block, row, value), emit) if block.layout == "C" else None


@intrinsic
def load_at(_: Any, vector: Any, position: Any) -> Any:
    """`vector[position:position + LANES]`, for a vector of doubles."""
    return (_FULL_ROW(vector, position), _emit_load) if vector.ndim == 1 else None


@intrinsic
def plus(_: Any, x: Any, y: Any) -> Any:
    """`x + y`."""
    return x(x, x), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def minus(_: Any, x: Any, y: Any) -> Any:
    """`x - y`."""
    return x(x, x), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@intrinsic
def times(_: Any, a: Any, x: Any) -> Any:
    """`a * x` for a number `a`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_emit_splat(builder, arguments[0], x), arguments[1])

    return x(x.dtype, x), emit


@intrinsic
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """`a * x + y` for a number `a`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _emit_fma(builder, [_emit_splat(builder, arguments[0], x), *arguments[1:]], x)

    return x(x.dtype, x, x), emit


@intrinsic
def fma(_: Any, a: Any, x: Any, y: Any) -> Any:
    """`a * x + y` for a pack `a`, which gives each lane its own factor."""
    return x(x, x, x), lambda context, builder, signature, packs: _emit_fma(builder, packs, x)


@intrinsic
def reciprocal(_: Any, x: Any) -> Any:
    """`1 / x` where x is positive, and otherwise 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _llvm_type(x.dtype, x.width)
        positive = builder.fcmp_ordered(">", arguments[0], vector(None))
        quotient = builder.fdiv(vector([1.0] * x.width), arguments[0])
        return builder.select(positive, quotient, vector(None))

    return x(x), emit


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to load the cache line of `array.flat[position]`, which may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, into L2, data
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def opaque(_: Any, counter: Any) -> Any:
    """The same integer, in a way that LLVM cannot see through. It costs no instruction.

    LLVM then cannot count a loop's turns, and so neither unrolls it nor sets up a pointer for each
    array. In a loop of a few turns those preparations take longer than the work.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", arguments, False)

    return types.intp(types.intp), emit


def _emit_address(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """The address of `block[row]`, in a call that starts with those two. It may be a vector."""
    block, row = signature.args[:2]
    data = context.make_array(block)(context, builder, arguments[0]).data
    pointer = _llvm_type(block.dtype, width).as_pointer()
    index = [context.cast(builder, arguments[1], row, types.intp)]
    if block.ndim == 1:
        return builder.bitcast(builder.gep(data, index), pointer)
    return builder.gep(builder.bitcast(data, pointer), index)


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    stored, result = signature.args[0].dtype, signature.return_type
    address = _emit_address(context, builder, signature, arguments, result.width)
    value = builder.load(address, align=stored.bitwidth // 8, typ=_llvm_type(stored, result.width))
    return _emit_cast(builder, value, _llvm_type(result.dtype, result.width))


def _emit_cast(builder: Any, value: Any, vector: Any) -> Any:
    if value.type == vector:
        return value
    if vector.element == ir.DoubleType():
        return builder.fpext(value, vector)
    return builder.fptrunc(value, vector)


def _emit_splat(builder: Any, number: Any, like: _Pack) -> Any:
    empty = _llvm_type(like.dtype, like.width)(ir.Undefined)
    first = builder.insert_element(empty, number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, like.width)(None))


def _emit_fma(builder: Any, packs: Any, like: _Pack) -> Any:
    vector = _llvm_type(like.dtype, like.width)
    name = f"llvm.fmuladd.v{like.width}f{like.dtype.bitwidth}"
    kind = ir.FunctionType(vector, [vector] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), packs)
