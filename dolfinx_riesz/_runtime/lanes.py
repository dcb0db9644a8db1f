"""Blocks of vectors: allocate, cut, gather and transpose them.

A *block* is a C-ordered float64 array with a row for each unknown and a column for each vector.
Sparse kernels work on blocks of exactly `LANES` columns, so that a matrix entry is read once for
`LANES` samples. The arithmetic on a block's rows is in `simd.py`.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_riesz._runtime.buffers import CACHE_LINE, work_array
from dolfinx_riesz._runtime.jit import borrowing, inline, kernel
from dolfinx_riesz._runtime.simd import LANES, load_like, pack, prefetch, store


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
        prefetch_unaligned_row(block, rows[min(i + 32, len(rows) - 1)])
        store(out, i, load_like(block, rows[i], like))


def block_of(rows: np.ndarray) -> np.ndarray:
    """The block whose columns are a few long rows."""
    block = work_array(*rows.shape[::-1])
    transpose_into(np.ascontiguousarray(rows), block)
    return block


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


@inline
def prefetch_row(block: np.ndarray, row: int) -> None:
    """Start to load `block[row]`."""
    for column in range(0, LANES, CACHE_LINE // 8):
        prefetch(block, row * LANES + column)


@borrowing
def prefetch_unaligned_row(block: np.ndarray, row: int) -> None:
    """Like `prefetch_row` for up to `LANES` columns that need not start on a cache line."""
    width = block.shape[1]
    for column in (0, width // 2, width - 1):
        prefetch(block, row * width + column)
