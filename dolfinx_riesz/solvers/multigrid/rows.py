"""Lay sparse rows out for the kernels.

A row of a finite element matrix is so short that the end of its loop is mispredicted most of the
time. Rows are therefore padded with zeros to a multiple of `RUN` entries, which go at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel, u64

RUN = 4


class Rows(NamedTuple):
    """Entries of L and M in one compressed pattern. A transfer has no M."""

    pointers: np.ndarray
    columns: np.ndarray
    L: np.ndarray
    M: np.ndarray


def lay_out(
    matrix: sparse.csr_array,
    M: np.ndarray | None,
    dtype: type,
    lowest: np.ndarray | int = 0,
    beyond: np.ndarray | int | None = None,
    backwards: bool = False,
) -> Rows:
    """In each row, the entries with columns from `lowest` and below `beyond`.

    With `backwards` the last row comes first, so that a backward sweep reads memory forwards.
    """
    height, width = matrix.shape
    limits = [np.full(height, x, np.int64) for x in (lowest, width if beyond is None else beyond)]
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    pointers = _pointers(*pattern, *limits, backwards)
    columns, L = np.empty(pointers[-1], np.int32), np.empty(pointers[-1], dtype)
    rows = Rows(pointers, columns, L, np.empty(0 if M is None else len(L), dtype))
    _fill(Rows(*pattern, matrix.data, np.empty(0) if M is None else M), *limits, backwards, rows)
    return rows


@kernel
def _pointers(
    pointers: np.ndarray,
    columns: np.ndarray,
    lowest: np.ndarray,
    beyond: np.ndarray,
    backwards: bool,
) -> np.ndarray:
    height = len(lowest)
    starts = np.zeros(height + 1, np.int64)
    for row in range(height):
        i, count = height - 1 - row if backwards else row, RUN - 1
        for column in columns[pointers[i] : pointers[i + 1]]:
            count += (lowest[i] <= column) & (column < beyond[i])
        starts[row + 1] = starts[row] + count - count % RUN
    return starts


@kernel
def _fill(source: Rows, lowest: np.ndarray, beyond: np.ndarray, backwards: bool, out: Rows) -> None:
    """The padding repeats a row's last column."""
    (pointers, columns, L, M), height = source, len(lowest)
    for row in range(height):
        i, place = height - 1 - row if backwards else row, u64(out.pointers[row])
        for k in range(u64(pointers[i]), u64(pointers[i + 1])):
            if lowest[i] <= columns[k] < beyond[i]:
                out.columns[place], out.L[place] = columns[k], L[k]
                if len(M):
                    out.M[place] = M[k]
                place += u64(1)
        for k in range(place, u64(out.pointers[row + 1])):
            out.columns[k], out.L[k] = out.columns[k - u64(1)], 0
            if len(M):
                out.M[k] = 0
