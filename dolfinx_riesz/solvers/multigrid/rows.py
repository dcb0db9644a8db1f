"""Lay sparse rows out for the kernels.

A row of a finite element matrix is so short that the end of its loop is mispredicted most of the
time. Rows are therefore padded with zeros to a multiple of `UNROLL` entries, which go at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel, u64

UNROLL = 4


class SparseRows(NamedTuple):
    """Entries of L and M in one compressed pattern. An interpolation uses L alone."""

    pointers: np.ndarray
    columns: np.ndarray
    L: np.ndarray
    M: np.ndarray


def lay_out(
    matrix: sparse.csr_array,
    M: np.ndarray | None,
    dtype: type,
    first_column: np.ndarray | int = 0,
    end_column: np.ndarray | int | None = None,
    backwards: bool = False,
) -> SparseRows:
    """In each row, the entries whose columns are at least `first_column` and below `end_column`.

    With `backwards` the last row comes first, so that a backward sweep reads memory forwards.
    """
    height, width = matrix.shape
    limits = [
        np.full(height, x, np.int64)
        for x in (first_column, width if end_column is None else end_column)
    ]
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    pointers = np.zeros(height + 1, np.int64)
    _find_starts(*pattern, *limits, backwards, pointers)
    columns, L = np.empty(pointers[-1], np.int32), np.empty(pointers[-1], dtype)
    rows = SparseRows(pointers, columns, L, np.empty(0 if M is None else len(L), dtype))
    _fill(
        SparseRows(*pattern, matrix.data, np.empty(0) if M is None else M), *limits, backwards, rows
    )
    return rows


@kernel
def _find_starts(
    pointers: np.ndarray,
    columns: np.ndarray,
    first_column: np.ndarray,
    end_column: np.ndarray,
    backwards: bool,
    starts: np.ndarray,
) -> None:
    height = len(first_column)
    for row in range(height):
        i, count = height - 1 - row if backwards else row, UNROLL - 1
        for column in columns[pointers[i] : pointers[i + 1]]:
            count += (first_column[i] <= column) & (column < end_column[i])
        starts[row + 1] = starts[row] + count - count % UNROLL


@kernel
def _fill(
    source: SparseRows,
    first_column: np.ndarray,
    end_column: np.ndarray,
    backwards: bool,
    out: SparseRows,
) -> None:
    """The padding repeats a row's last column."""
    (pointers, columns, L, M), height = source, len(first_column)
    for row in range(height):
        i, place = height - 1 - row if backwards else row, u64(out.pointers[row])
        for k in range(u64(pointers[i]), u64(pointers[i + 1])):
            if first_column[i] <= columns[k] < end_column[i]:
                out.columns[place], out.L[place] = columns[k], L[k]
                if len(M):
                    out.M[place] = M[k]
                place += u64(1)
        for k in range(place, u64(out.pointers[row + 1])):
            out.columns[k], out.L[k] = out.columns[k - u64(1)], 0
            if len(M):
                out.M[k] = 0
