"""Blocks of vectors, and SIMD arithmetic on their rows.

A *block* is a C-ordered float64 array with a row for each unknown and a column for each vector.
Sparse kernels work on blocks of exactly `LANES` columns, one row to a few vector registers: a
matrix entry is then read once for `LANES` samples. LLVM cannot prove that two rows of one array are
disjoint, so it would not vectorise such loops unaided.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from dolfinx_riesz._runtime.buffers import CACHE_LINE, work_array
from dolfinx_riesz._runtime.jit import borrowing, inline, kernel
from dolfinx_riesz._runtime.packs import pack, read, write

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def empty_block(rows: int) -> np.ndarray:
    """An uninitialised block of `LANES` columns whose rows do not straddle cache lines."""
    return work_array(rows, LANES)


def padded(block: np.ndarray, width: int = LANES) -> np.ndarray:
    """`block`, of at most `width` columns, as a C-ordered block of exactly that many."""
    if block.shape[1] == width:
        return np.ascontiguousarray(block)
    full = work_array(len(block), width)
    full[:, block.shape[1] :] = 0
    full[:, : block.shape[1]] = block
    return full


def chunks(count: int, width: int = LANES) -> Iterator[slice]:
    """Cut `range(count)` into slices of at most `width`."""
    return (slice(first, min(first + width, count)) for first in range(0, count, width))


def take_rows(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`block[rows]`, several times faster for a full block."""
    if block.shape[1:] != (LANES,) or not block.flags.c_contiguous:
        return block[rows]
    out = empty_block(len(rows))
    take_rows_into(block, rows, out)
    return out


def take_rows_into(block: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to `block[rows]`, for C-ordered arrays of any one width and precision."""
    _take_rows((block.dtype.type(0),) * block.shape[1], block, rows, out)


@kernel
def _take_rows(zeros: tuple, block: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    like = pack(zeros)
    for i in range(len(rows)):
        prefetch_anywhere(block, rows[min(i + 32, len(rows) - 1)])
        write(out, i, read(block, rows[i], like))


@kernel
def transpose_into(block: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the transpose of a tall block, in tiles that stay in cache."""
    rows, columns = block.shape
    for first in range(0, rows, 128):
        tile = block[first : first + 128]
        for j in range(columns):
            target = out[j, first : first + 128]
            for i in range(len(tile)):
                target[i] = tile[i, j]


class _Row(types.Type):
    """The numba type of one row of a block, held in registers."""


_ROW = _Row("Row")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _is_block(kind: Any) -> bool:
    return kind.dtype == types.float64 and kind.ndim == 2 and kind.layout == "C"


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """`block[row]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return (_ROW(block, row), emit) if _is_block(block) else None


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    """`block[row] = value`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(block, row, _ROW), emit) if _is_block(block) else None


@intrinsic
def zeros(_: Any) -> Any:
    """A row of zeros."""
    return _ROW(), lambda *_: _VECTOR(None)


@intrinsic
def times(_: Any, a: Any, x: Any) -> Any:
    """`a * x` for a number `a`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_splat(builder, arguments[0]), arguments[1])

    return _ROW(types.float64, _ROW), emit


@intrinsic
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """`a * x + y` for a number `a`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(fma, [_splat(builder, arguments[0]), arguments[1], arguments[2]])

    return _ROW(types.float64, _ROW, _ROW), emit


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to load the cache line of `array.flat[position]`, which may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # read, to level 2, data
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@inline
def prefetch_row(block: np.ndarray, row: int) -> None:
    """Start to load `block[row]`."""
    for column in range(0, LANES, CACHE_LINE // 8):
        prefetch(block, row * LANES + column)


@borrowing
def prefetch_anywhere(block: np.ndarray, row: int) -> None:
    """Like `prefetch_row` for up to `LANES` columns that need not start on a cache line."""
    width = block.shape[1]
    for column in (0, width // 2, width - 1):
        prefetch(block, row * width + column)
