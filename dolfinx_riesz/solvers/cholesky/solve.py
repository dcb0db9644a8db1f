"""Triangular solves on a block of loads: `LANES` of them, or one.

Most panels of a finite element factor are a few columns wide, too small for BLAS. Vectorising
across the loads instead keeps the processor busy on all of them. Rows or columns are taken four at
a time, or two if the registers hold no more, so that their sums are in flight together and share
what they load. The factor may be stored in single precision. The arithmetic is always in double, so
a solve stays linear and symmetric.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.simd import (
    DOUBLES_FOR_SUMS,
    axpy,
    load_like,
    opaque,
    pack,
    prefetch,
    store,
    times,
)
from dolfinx_riesz.solvers.cholesky.pattern import Panels

# How far ahead to ask for entries of the factor and rows of the block. The processor's own
# prefetching leaves these loops waiting on memory for a third of their time.
_ENTRIES_AHEAD, _ROWS_AHEAD = 1024, 512
_LINE = 8  # doubles in a cache line


def solve_in_place(panels: Panels, factor: np.ndarray, x: np.ndarray) -> None:
    """Replace the block `x`, in elimination order, by A⁻¹ x."""
    forward(panels, factor, x, np.arange(len(panels.starts) - 1))
    _backward((0.0,) * x.shape[1], *panels[:4], factor, x)


def forward(panels: Panels, factor: np.ndarray, x: np.ndarray, visited: np.ndarray) -> None:
    """Replace `x` by G⁻¹ x, which is zero outside the ascending panels `visited`."""
    _forward((0.0,) * x.shape[1], *panels[:4], factor, x, visited)


@kernel
def _forward(
    zeros: tuple,
    columns: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    g: np.ndarray,
    x: np.ndarray,
    visited: np.ndarray,
) -> None:
    zero, lanes = pack(zeros), len(zeros)
    sums = 4 if 4 * lanes <= DOUBLES_FOR_SUMS else 2
    for number in range(len(visited)):
        p = u64(visited[number])
        first, width, top = columns[p], columns[p + u64(1)] - columns[p], offsets[p]
        line, stop = starts[p] + width, starts[p + u64(1)]
        if width == 1:  # as most panels are
            for k in range(0, lanes, _LINE):
                prefetch(x, (first + _ROWS_AHEAD) * lanes + k)
            prefetch(g, top + _ENTRIES_AHEAD)
            y, at = times(g[u64(top)], load_like(x, first, zero)), top + 1 - line
            store(x, first, y)
            while line < stop:
                r0 = rows[u64(line)]
                store(x, r0, axpy(g[u64(at + line)], y, load_like(x, r0, zero)))
                line = opaque(line + 1)
            continue

        at = top + (width * (width + 1) >> 1)
        i, row = first + width, at - first
        while i > first:  # the triangle
            row, i = row - (i - first), opaque(i - 1)
            for k in range(0, lanes, _LINE):
                prefetch(x, (i + _ROWS_AHEAD) * lanes + k)
            a, j = zero, first
            while j <= i:
                prefetch(g, row + j + _ENTRIES_AHEAD)
                a, j = axpy(g[u64(row + j)], load_like(x, j, zero), a), opaque(j + 1)
            store(x, i, a)
        while line + sums <= stop:
            r0, r1 = rows[u64(line)], rows[u64(line + 1)]
            a, b, j = load_like(x, r0, zero), load_like(x, r1, zero), 0
            if sums == 4:
                r2, r3 = rows[u64(line + 2)], rows[u64(line + 3)]
                c, d = load_like(x, r2, zero), load_like(x, r3, zero)
            while j < width:
                y = load_like(x, first + j, zero)
                prefetch(g, at + sums * j + _ENTRIES_AHEAD)
                a = axpy(g[u64(at + j)], y, a)
                b = axpy(g[u64(at + width + j)], y, b)
                if sums == 4:
                    c = axpy(g[u64(at + 2 * width + j)], y, c)
                    d = axpy(g[u64(at + 3 * width + j)], y, d)
                j = opaque(j + 1)
            store(x, r0, a)
            store(x, r1, b)
            if sums == 4:
                store(x, r2, c)
                store(x, r3, d)
            line, at = opaque(line + sums), opaque(at + sums * width)
        while line < stop:
            a, j = load_like(x, rows[u64(line)], zero), 0
            while j < width:
                a, j = axpy(g[u64(at + j)], load_like(x, first + j, zero), a), opaque(j + 1)
            store(x, rows[u64(line)], a)
            line, at = opaque(line + 1), opaque(at + width)


@kernel
def _backward(
    zeros: tuple,
    columns: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    g: np.ndarray,
    x: np.ndarray,
) -> None:
    zero, lanes = pack(zeros), len(zeros)
    sums = 4 if 4 * lanes <= DOUBLES_FOR_SUMS else 2
    for p in range(len(starts) - 2, -1, -1):
        first, width, top = columns[u64(p)], columns[u64(p + 1)] - columns[u64(p)], offsets[u64(p)]
        low, high, ahead = starts[u64(p)] + width, starts[u64(p + 1)], top - _ENTRIES_AHEAD
        if width == 1:
            for k in range(0, lanes, _LINE):
                prefetch(x, (first - _ROWS_AHEAD) * lanes + k)
            prefetch(g, ahead)
            a, at = load_like(x, first, zero), top + 1 - low
            while high > low:  # The nearest row was solved last, so it is needed last.
                high = opaque(high - 1)
                a = axpy(g[u64(at + high)], load_like(x, rows[u64(high)], zero), a)
            store(x, first, times(g[u64(top)], a))
            continue

        j, rectangle = 0, top + (width * (width + 1) >> 1)
        while j < width:
            k, at, line = first + j, rectangle + j, low
            a = load_like(x, k, zero)
            if j + sums <= width:
                b = load_like(x, k + 1, zero)
                if sums == 4:
                    c, d = load_like(x, k + 2, zero), load_like(x, k + 3, zero)
                while line < high:
                    y, ahead = load_like(x, rows[u64(line)], zero), ahead - sums
                    prefetch(g, ahead)
                    a, b = axpy(g[u64(at)], y, a), axpy(g[u64(at + 1)], y, b)
                    if sums == 4:
                        c, d = axpy(g[u64(at + 2)], y, c), axpy(g[u64(at + 3)], y, d)
                    line, at = opaque(line + 1), at + width
                store(x, k + 1, b)
                if sums == 4:
                    store(x, k + 2, c)
                    store(x, k + 3, d)
                j = opaque(j + sums)
            else:
                while line < high:
                    y, ahead = load_like(x, rows[u64(line)], zero), ahead - 1
                    prefetch(g, ahead)
                    a, line, at = axpy(g[u64(at)], y, a), opaque(line + 1), at + width
                j = opaque(j + 1)
            store(x, k, a)
        j = 0
        while j < width:  # the triangle
            for k in range(0, lanes, _LINE):
                prefetch(x, (first + j - _ROWS_AHEAD) * lanes + k)
            a, at, i = zero, top + (j * (j + 3) >> 1), j
            while i < width:
                ahead -= 1
                prefetch(g, ahead)
                a, i = axpy(g[u64(at)], load_like(x, first + i, zero), a), opaque(i + 1)
                at += i
            store(x, first + j, a)
            j = opaque(j + 1)
