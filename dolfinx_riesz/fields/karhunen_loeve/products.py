"""Products with a few long rows, such as modes, which memory's bandwidth limits.

BLAS takes a third longer for the first and twice as long for the second, as it follows too
few rows at once or copies them first.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.lanes import LANES, chunks, padded
from dolfinx_riesz._runtime.simd import axpy, load, prefetch, store

_TILE = 2048  # rows of a block


def add_combination(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """`out += weights @ rows`, for C-ordered arrays."""
    whole = len(rows) - len(rows) % 8
    for some in chunks(whole, 8):
        _add_eight_rows(weights[some], rows[some], out)
    if whole < len(rows):
        out += weights[whole:] @ rows[whole:]


def times_block(rows: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`rows @ block`, for C-ordered rows."""
    products = np.empty((len(rows), block.shape[1]))
    for columns in chunks(block.shape[1]):
        sums = np.zeros((len(rows) + 3, LANES))
        _add_products(rows, padded(block[:, columns]), sums)
        products[:, columns] = sums[: len(rows), : columns.stop - columns.start]
    return products


@kernel
def _add_eight_rows(w: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d, e, f, g, h = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
    for j in range(len(out)):
        first = a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]
        out[j] += first + e * rows[4, j] + f * rows[5, j] + g * rows[6, j] + h * rows[7, j]


@kernel
def _add_products(rows: np.ndarray, block: np.ndarray, sums: np.ndarray) -> None:
    """Four rows at a time, on tiles of the block that stay in cache. `sums` has spare rows."""
    last, length = len(rows) - 1, len(block)
    for top in range(0, length, _TILE):
        for k in range(0, len(rows), 4):
            p, q, r, s = u64(k), u64(min(k + 1, last)), u64(min(k + 2, last)), u64(min(k + 3, last))
            a, b, c, d = load(sums, k), load(sums, k + 1), load(sums, k + 2), load(sums, k + 3)
            for i in range(top, min(top + _TILE, length)):
                prefetch(rows, (k + 4 + (i & 3)) * length + i)
                y = load(block, i)
                a, b = axpy(rows[p, u64(i)], y, a), axpy(rows[q, u64(i)], y, b)
                c, d = axpy(rows[r, u64(i)], y, c), axpy(rows[s, u64(i)], y, d)
            store(sums, k, a)
            store(sums, k + 1, b)
            store(sums, k + 2, c)
            store(sums, k + 3, d)
