"""Lay sparse rows out for the kernels.

A row of a finite element matrix is so short that the end of its loop is mispredicted most of the
time. Rows are therefore padded with zeros to a multiple of `RUN` entries, which go at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel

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
    limits = (np.full(height, x, np.int64) for x in (lowest, width if beyond is None else beyond))
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    pointers, places = _places(*pattern, next(limits), next(limits), backwards)

    def entries(data: np.ndarray) -> np.ndarray:
        result: np.ndarray = np.empty(len(places), dtype)
        _take(data, places, result)
        return result

    columns = pattern[1][np.where(places < 0, ~places, places)]
    return Rows(
        pointers, columns, entries(matrix.data), np.empty(0, dtype) if M is None else entries(M)
    )


@kernel
def _places(
    pointers: np.ndarray,
    columns: np.ndarray,
    lowest: np.ndarray,
    beyond: np.ndarray,
    backwards: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The new pointers, and where each entry comes from. Padding repeats a column, marked by ~."""
    height = len(lowest)
    starts, places = np.zeros(height + 1, np.int64), np.empty(len(columns) + RUN * height, np.int32)
    count = 0
    for row in range(height):
        i = height - 1 - row if backwards else row
        for k in range(pointers[i], pointers[i + 1]):
            if lowest[i] <= columns[k] < beyond[i]:
                places[count] = k
                count += 1
        mark = ~places[max(count - 1, 0)]
        while count % RUN:
            places[count] = mark
            count += 1
        starts[row + 1] = count
    return starts, places[:count]


@kernel
def _take(data: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(places)):
        out[k] = data[places[k]] if places[k] >= 0 else 0
