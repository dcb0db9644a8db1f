"""Triangular solves on a block of `LANES` loads.

Most panels of a finite element factor are a few columns wide, too small for BLAS. Vectorising
across the loads instead keeps the processor busy on all of them. Rows or columns are taken four at
a time so that four sums are in flight and share what they load.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.lanes import prefetch_row
from dolfinx_riesz._runtime.simd import axpy, load, prefetch, store, zeros
from dolfinx_riesz.solvers.cholesky.pattern import Panels

# How far ahead to ask for entries of the factor and rows of the block. The processor's own
# prefetching leaves these loops waiting on memory for a third of their time.
_ENTRIES_AHEAD, _ROWS_AHEAD = 1024, 512
_LINE = 8  # numbers in a cache line


def solve_in_place(panels: Panels, factor: np.ndarray, x: np.ndarray) -> None:
    """Replace the block `x`, in elimination order, by A⁻¹ x."""
    forward(panels, factor, x, np.arange(len(panels.starts) - 1))
    _backward(panels, factor, x)


@kernel
def forward(panels: Panels, g: np.ndarray, x: np.ndarray, visited: np.ndarray) -> None:
    """Replace `x` by G⁻¹ x, which is zero outside the ascending panels `visited`."""
    columns, starts, rows, offsets, _ = panels
    for p in visited:
        first, width, top = columns[p], columns[p + 1] - columns[p], offsets[p]
        for i in range(width - 1, -1, -1):
            prefetch_row(x, first + i + _ROWS_AHEAD)
            for k in range(0, width, _LINE):
                prefetch(g, top + i * width + k + _ENTRIES_AHEAD)
            a = zeros()
            for j in range(i + 1):
                a = axpy(g[u64(top + i * width + j)], load(x, first + j), a)
            store(x, first + i, a)
        line, at = starts[p] + width, top + width * width
        while line + 4 <= starts[p + 1]:
            r0, r1 = rows[u64(line)], rows[u64(line + 1)]
            r2, r3 = rows[u64(line + 2)], rows[u64(line + 3)]
            a, b, c, d = load(x, r0), load(x, r1), load(x, r2), load(x, r3)
            for j in range(width):
                y = load(x, first + j)
                prefetch(g, at + 4 * j + _ENTRIES_AHEAD)
                a = axpy(g[u64(at + j)], y, a)
                b = axpy(g[u64(at + width + j)], y, b)
                c = axpy(g[u64(at + 2 * width + j)], y, c)
                d = axpy(g[u64(at + 3 * width + j)], y, d)
            store(x, r0, a)
            store(x, r1, b)
            store(x, r2, c)
            store(x, r3, d)
            line, at = line + 4, at + 4 * width
        while line < starts[p + 1]:
            a = load(x, rows[u64(line)])
            for j in range(width):
                a = axpy(g[u64(at + j)], load(x, first + j), a)
            store(x, rows[u64(line)], a)
            line, at = line + 1, at + width


@kernel
def _backward(panels: Panels, g: np.ndarray, x: np.ndarray) -> None:
    columns, starts, rows, offsets, _ = panels
    for p in range(len(starts) - 2, -1, -1):
        first, width, top = columns[p], columns[p + 1] - columns[p], offsets[p]
        below = range(starts[p] + width, starts[p + 1])
        j, ahead = 0, top - _ENTRIES_AHEAD
        while j + 4 <= width:
            k, at = first + j, top + width * width + j
            a, b, c, d = load(x, k), load(x, k + 1), load(x, k + 2), load(x, k + 3)
            for line in below:
                y = load(x, rows[u64(line)])
                ahead -= 4
                prefetch(g, ahead)
                a = axpy(g[u64(at)], y, a)
                b = axpy(g[u64(at + 1)], y, b)
                c = axpy(g[u64(at + 2)], y, c)
                d = axpy(g[u64(at + 3)], y, d)
                at += width
            store(x, k, a)
            store(x, k + 1, b)
            store(x, k + 2, c)
            store(x, k + 3, d)
            j += 4
        while j < width:
            a, at = load(x, first + j), top + width * width + j
            prefetch(g, ahead)
            ahead -= len(below)
            for line in below:
                a = axpy(g[u64(at)], load(x, rows[u64(line)]), a)
                at += width
            store(x, first + j, a)
            j += 1
        for j in range(width):
            prefetch_row(x, first + j - _ROWS_AHEAD)
            for k in range(0, width, _LINE):
                prefetch(g, ahead - j * width - k)
            a = zeros()
            for i in range(j, width):
                a = axpy(g[u64(top + i * width + j)], load(x, first + i), a)
            store(x, first + j, a)
