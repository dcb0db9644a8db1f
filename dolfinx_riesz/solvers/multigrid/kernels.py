"""The local work on blocks. The matrix is L + σ M, with a shift σ for each column.

The shifts come as a tuple, whose length and precision are those of the arithmetic. L and M are
stored once, so no shift has a matrix of its own. Where all shifts are zero, the sums over a row
skip M's entries. The sweeps still read its diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel, read_only, u64
from dolfinx_riesz._runtime.lanes import prefetch_unaligned_row
from dolfinx_riesz._runtime.simd import (
    axpy,
    fma,
    load_like,
    minus,
    pack,
    plus,
    prefetch,
    reciprocal,
    splat,
    store,
)
from dolfinx_riesz.solvers.multigrid.rows import UNROLL, SparseRows

_AHEAD = 24  # rows
_NARROW = 4  # columns, up to which the processor prefetches a block's rows better unaided
# Numba would compile an inner function anew for each literal that it is called with.
_YES, _NO = np.True_, np.False_
_OWN, _DIVISOR = np.int64(0), np.int64(2)  # where each pair starts in a row of `Smoother.diagonal`


class Smoother(NamedTuple):
    """A grid's matrix, cut up for Gauss-Seidel sweeps."""

    lower: SparseRows
    upper: SparseRows  #: Without the ghosts' columns, which follow this rank's.
    foreign: SparseRows  #: Those columns, as rows.
    backwards: SparseRows  #: All entries, from the last row to the first.
    diagonal: np.ndarray  #: For each row: L and M, and the larger L and M that a sweep divides by.


@borrowing
def _entry(L: np.ndarray, M: np.ndarray, k: Any, s: Any, mass: bool) -> Any:
    return axpy(M[k], s, splat(L[k], s)) if mass else splat(L[k], s)


@borrowing
def _row_sum(rows: SparseRows, i: int, x: np.ndarray, s: Any, mass: bool) -> Any:
    """Row i of the matrix times x. Each branch passes a constant, so the loop holds no test."""
    return _unrolled_sum(rows, i, x, s, _YES) if mass else _unrolled_sum(rows, i, x, s, _NO)


@borrowing
def _unrolled_sum(rows: SparseRows, i: int, x: np.ndarray, s: Any, mass: bool) -> Any:
    """Two sums take the entries in turn, so that neither waits for its last addition."""
    pointers, columns, L, M = rows
    even = odd = splat(0, s)
    for first in range(u64(pointers[u64(i)]), u64(pointers[u64(i + 1)]), u64(UNROLL)):
        _prefetch_entries(rows, first, mass)
        for j in range(UNROLL):
            k = first + u64(j)
            even, odd = odd, fma(_entry(L, M, k, s, mass), load_like(x, columns[k], s), even)
    return plus(even, odd)


@borrowing
def _plain_sum(rows: SparseRows, first: Any, end: Any, x: np.ndarray, s: Any, mass: bool) -> Any:
    total = splat(0, s)
    _prefetch_entries(rows, first, mass)
    _prefetch_entries(rows, first + u64(8), mass)
    for k in range(first, end):
        total = fma(_entry(rows.L, rows.M, k, s, mass), load_like(x, rows.columns[k], s), total)
    return total


@borrowing
def _prefetch_entries(rows: SparseRows, k: Any, mass: bool) -> None:
    prefetch(rows.columns, k + u64(256))
    prefetch(rows.L, k + u64(256))
    if mass:
        prefetch(rows.M, k + u64(256))


@borrowing
def _prefetch_row(block: np.ndarray, row: int) -> None:
    """Start to load a row, which may lie outside the block."""
    prefetch(block, row * block.shape[1])
    if block.itemsize == 8:
        prefetch(block, row * block.shape[1] + 8)


@borrowing
def _prefetch_farthest(rows: SparseRows, i: int, x: np.ndarray, last: bool) -> None:
    """Start to load what a later row will be the first to need: its last column, or its first."""
    later = min(i + _AHEAD, len(rows.pointers) - 2)
    if rows.pointers[u64(later)] < rows.pointers[u64(later + 1)]:
        _prefetch_row(x, rows.columns[u64(rows.pointers[u64(later + last)] - last)])


@borrowing
def _shifted_diagonal(diagonal: np.ndarray, i: int, column: int, s: Any) -> Any:
    return axpy(diagonal[u64(i), column + 1], s, splat(diagonal[u64(i), column], s))


@borrowing
def _distribute(P: SparseRows, i: int, value: Any, out: np.ndarray) -> None:
    """Add `value` times row i of P to the rows of `out` that it names."""
    for k in range(u64(P.pointers[u64(i)]), u64(P.pointers[u64(i + 1)]), u64(UNROLL)):
        _prefetch_entries(P, k, _NO)
        for j in range(UNROLL):
            row, weight = P.columns[k + u64(j)], P.L[k + u64(j)]
            store(out, row, axpy(weight, value, load_like(out, row, value)))


@kernel
def product(rows: SparseRows, shifts: tuple, x: np.ndarray, out: np.ndarray) -> None:
    """`out = A x`. The rows need no padding."""
    s, mass = pack(shifts), max(shifts) > 0
    for i in range(len(x)):
        if len(shifts) > _NARROW:
            _prefetch_farthest(rows, i, x, _YES)
            _prefetch_row(out, i + _AHEAD)
        first, end = u64(rows.pointers[u64(i)]), u64(rows.pointers[u64(i + 1)])
        if mass:
            store(out, i, _plain_sum(rows, first, end, x, s, _YES))
        else:
            store(out, i, _plain_sum(rows, first, end, x, s, _NO))


@kernel
def correct_product(
    rows: SparseRows,
    border: np.ndarray,
    shifts: tuple,
    x: np.ndarray,
    ghosts: np.ndarray,
    out: np.ndarray,
) -> None:
    """In the `border` rows of `out`, put the ghosts' terms where the row's own value stood in."""
    s, mass = pack(shifts), max(shifts) > 0
    for row, i in enumerate(border):
        later = border[min(row + _AHEAD, len(border) - 1)]
        prefetch_unaligned_row(x, later)
        prefetch_unaligned_row(out, later)
        own, total = load_like(x, i, s), load_like(out, i, s)
        for k in range(u64(rows.pointers[row]), u64(rows.pointers[row + 1])):
            difference = minus(load_like(ghosts, rows.columns[k], s), own)
            total = fma(_entry(rows.L, rows.M, k, s, mass), difference, total)
        store(out, i, total)


@kernel
def sweep_down(
    lower: SparseRows, diagonal: np.ndarray, shifts: tuple, b: np.ndarray, x: np.ndarray
) -> None:
    """A forward sweep from zero, which needs only the lower triangle."""
    s, mass = pack(shifts), max(shifts) > 0
    zero = splat(0, s)
    for i in range(len(b)):
        if len(shifts) > _NARROW:
            _prefetch_row(b, i + _AHEAD)
            _prefetch_row(x, i + _AHEAD)
        rest = minus(load_like(b, i, s), _row_sum(lower, i, x, s, mass))
        store(x, i, fma(rest, reciprocal(_shifted_diagonal(diagonal, i, _DIVISOR, s)), zero))


@kernel
def restrict(
    upper: SparseRows,
    foreign: SparseRows,
    diagonal: np.ndarray,
    P: SparseRows,
    shifts: tuple,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out += Pᵀ r` for the residual r after `sweep_down`, which needs only the upper triangle.

    P has the ghosts' rows too. They take what this rank's x adds to other ranks' residuals, so
    that no message is needed on this grid.
    """
    s, mass, owned = pack(shifts), max(shifts) > 0, len(diagonal)
    zero = splat(0, s)
    for i in range(owned):
        if len(shifts) > _NARROW:
            _prefetch_farthest(upper, i, x, _YES)
        extra = minus(
            _shifted_diagonal(diagonal, i, _DIVISOR, s), _shifted_diagonal(diagonal, i, _OWN, s)
        )
        r = minus(fma(extra, load_like(x, i, s), zero), _row_sum(upper, i, x, s, mass))
        _distribute(P, i, r, out)
    for i in range(len(foreign.pointers) - 1):
        _prefetch_farthest(foreign, i, x, _YES)
        _prefetch_farthest(P, owned + i, out, _YES)
        _distribute(P, owned + i, minus(zero, _unrolled_sum(foreign, i, x, s, mass)), out)


@kernel
def sweep_up(
    backwards: SparseRows,
    diagonal: np.ndarray,
    shifts: tuple,
    b: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """A backward sweep on x. The result also goes to `out`, in that block's precision."""
    s, mass = pack(shifts), max(shifts) > 0
    for row in range(len(b)):
        i = len(b) - 1 - row
        if len(shifts) > _NARROW:
            _prefetch_farthest(backwards, row, x, _NO)
            _prefetch_row(b, i - _AHEAD)
            _prefetch_row(out, i - _AHEAD)
        prefetch(diagonal, 4 * (i - 2 * _AHEAD))
        rest = minus(load_like(b, i, s), _row_sum(backwards, row, x, s, mass))
        own = fma(rest, reciprocal(_shifted_diagonal(diagonal, i, _DIVISOR, s)), load_like(x, i, s))
        store(x, i, own)
        store(out, i, own)


@kernel
def interpolate(P: SparseRows, factors: tuple, x: np.ndarray, out: np.ndarray) -> None:
    """`out += factors * (P x)`."""
    f = pack(factors)
    for i in range(len(P.pointers) - 1):
        if len(factors) > _NARROW:
            _prefetch_row(out, i + _AHEAD)
        store(out, i, fma(f, _unrolled_sum(P, i, x, f, _NO), load_like(out, i, f)))


@kernel
def add_rows(zeros: tuple, x: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """`out[chosen] += x`, where a row may be chosen several times."""
    like = pack(zeros)
    for i, row in enumerate(chosen):
        _prefetch_row(out, chosen[min(i + _AHEAD, len(chosen) - 1)])
        store(out, row, plus(load_like(out, row, like), load_like(x, i, like)))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product of each pair of columns."""
    out = np.empty((1, a.shape[1]))
    _dots((0.0,) * a.shape[1], read_only(a), read_only(b), out)
    return out[0]


@kernel
def _dots(zeros: tuple, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    total = pack(zeros)
    for i in range(len(a)):
        total = fma(load_like(a, i, total), load_like(b, i, total), total)
    store(out, 0, total)


@kernel
def add_columns(factors: tuple, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """`out = factors * a + b`."""
    f = pack(factors)
    for i in range(len(a)):
        store(out, i, fma(f, load_like(a, i, f), load_like(b, i, f)))
