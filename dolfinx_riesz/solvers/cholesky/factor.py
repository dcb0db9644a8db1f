"""The numerical factorisation A = G Gᵀ, from the leaves of the elimination tree up."""

import math

import numpy as np

from dolfinx_riesz._runtime.buffers import aligned, work_array
from dolfinx_riesz._runtime.jit import borrowing, kernel, u64
from dolfinx_riesz._runtime.simd import LANES, axpy, load_at, opaque, store, times, zeros
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.cholesky.fronts import GROUP, NEXT, UPPER, WHOLE, Fronts, multiply
from dolfinx_riesz.solvers.cholesky.pattern import Pattern


def factorise(pattern: Pattern, fronts: Fronts, entries: np.ndarray) -> np.ndarray:
    """The factor of a matrix with the analysed pattern, given as `data[pattern.entries]`.

    A panel of G, with the triangle D on top of the rectangle B, is stored as D⁻¹ on top of -B.
    Solving then takes only multiplications and additions.
    """
    factor = work_array(pattern.fill)
    matrix = pattern.pointers, pattern.lines, entries
    layout = pattern.panels.columns, pattern.panels.starts, *fronts[:4]
    if not _eliminate(*matrix, *layout, aligned(fronts.size, np.float64), factor):
        raise ConvergenceError(
            "A shifted matrix is not positive definite in double precision. Look for nearly flat "
            "cells, or for a Robin coefficient so small that a Neumann condition is meant."
        )
    return factor


@kernel
def _eliminate(
    pointers: np.ndarray,
    own_lines: np.ndarray,
    entries: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    children: np.ndarray,
    families: np.ndarray,
    lines: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
) -> bool:
    """Fronts hold their upper triangle. Elimination turns a strip [A₁₁ A₁₂ I] into [Dᵀ Bᵀ D⁻¹]."""
    stored = 0
    for p in range(len(starts) - 1):
        width, height = columns[p + 1] - columns[p], starts[p + 1] - starts[p]
        rest, rest_step, step = places[p, 0], places[p, 1], places[p, 2]
        strip, below = -width & 7, height - width  # Bᵀ then starts on a cache line.
        for k in range(width):
            row, j, at = strip + k * step, 0, pointers[u64(columns[p] + k)]
            while j < height + width:
                store(work, row + j, zeros())
                j = opaque(j + LANES)
            while at < pointers[u64(columns[p] + k + 1)]:
                work[u64(row + own_lines[u64(at)])] = entries[u64(at)]
                at = opaque(at + 1)
            work[u64(row + height + k)] = 1

        # The children's rests are added in two turns: to the strip, and then to the new rest.
        for turn in range(2):
            for at in range(families[p], families[p + 1]):
                child = children[u64(at)]
                i, stop = starts[child] + columns[child + 1] - columns[child], starts[child + 1]
                source, child_step = places[child, 0] - i, places[child, 1]
                while i < stop and (turn or lines[u64(i)] < width):
                    line, j = lines[u64(i)], stop if turn and lines[u64(i)] < width else i
                    row = rest + (line - width) * rest_step - width if turn else strip + line * step
                    while j < stop:
                        work[u64(row + lines[u64(j)])] += work[u64(source + j)]
                        j = opaque(j + 1)
                    i, source = opaque(i + 1), source + child_step
            if not turn:
                if not _reduce_strip(work, strip, step, width, height):
                    return False
                B, shape = strip + width, (below, below, width, UPPER)
                multiply(work, (rest, rest_step), (B, NEXT, step), (B, step), shape, -1.0, 0.0)

        rectangle = stored + (width * (width + 1) >> 1)
        for k in range(width):
            row, j, i = strip + k * step, 0, 0
            while j <= k:
                factor[u64(stored + j)] = work[u64(row + height + j)]
                j = opaque(j + 1)
            while i < below:
                factor[u64(rectangle + i * width + k)] = -work[u64(row + width + i)]
                i = opaque(i + 1)
            stored += k + 1
        stored += below * width
    return True


@borrowing
def _reduce_strip(work: np.ndarray, strip: int, step: int, width: int, height: int) -> bool:
    """Eliminate down a strip, four rows at a time. False if a pivot is not positive."""
    for k in range(width):
        row, group = strip + k * step, k & -4
        if k == group and k > 0:
            above, shape = strip + k, (GROUP, height + 4, k, WHOLE)
            multiply(work, (row + k, step), (above, NEXT, step), (above, step), shape, -1.0, 1.0)
        j, scale = k, 0.0
        while j <= height + k:
            value, other = load_at(work, row + j), strip + group * step
            while other < row:
                value = axpy(-work[u64(other + k)], load_at(work, other + j), value)
                other = opaque(other + step)
            if j == k:
                store(work, row + j, value)
                if not 0 < work[u64(row + k)] < math.inf:
                    return False
                scale = 1 / math.sqrt(work[u64(row + k)])
            store(work, row + j, times(scale, value))
            j = opaque(j + LANES)
    return True
