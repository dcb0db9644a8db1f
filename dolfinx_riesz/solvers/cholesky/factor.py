"""The numerical factorisation A = G Gᵀ, from the leaves of the elimination tree up."""

import math

import numpy as np

from dolfinx_riesz._runtime.buffers import aligned, work_array
from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.simd import LANES, axpy, load_at, store, times, zeros
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.cholesky.fronts import Fronts, multiply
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
            row = strip + k * step
            for j in range(0, height + width, LANES):
                store(work, row + j, zeros())
            for at in range(pointers[u64(columns[p] + k)], pointers[u64(columns[p] + k + 1)]):
                work[u64(row + own_lines[u64(at)])] = entries[u64(at)]
            work[u64(row + height + k)] = 1

        # The children's rests are added in two turns: to the strip, and then to the new rest.
        for turn in range(2):
            for at in range(families[p], families[p + 1]):
                child = u64(children[u64(at)])
                first = starts[child] + columns[child + u64(1)] - columns[child]
                count = starts[child + u64(1)] - first
                for i in range(count):
                    line, source = lines[u64(first + i)], places[child, 0] + i * places[child, 1]
                    if (line >= width) != turn:
                        continue
                    row = rest + (line - width) * rest_step - width if turn else strip + line * step
                    for j in range(i, count):
                        work[u64(row + lines[u64(first + j)])] += work[u64(source + j)]
            if turn:
                break

            for k in range(width):
                row, group = strip + k * step, k & -4
                if k == group and k > 0:
                    above, shape = strip + k, (4, height + 4, k, 0)
                    multiply(
                        work, (row + k, step), (above, 1, step), (above, step), shape, -1.0, 1.0
                    )
                pivot = work[u64(row + k)]
                for i in range(group, k):
                    pivot -= work[u64(strip + i * step + k)] ** 2
                if not 0 < pivot < math.inf:
                    return False
                scale = 1 / math.sqrt(pivot)
                for j in range(group, height + k + 1, LANES):
                    value = load_at(work, row + j)
                    for i in range(group, k):
                        other = strip + i * step
                        value = axpy(-work[u64(other + k)], load_at(work, other + j), value)
                    store(work, row + j, times(scale, value))
            B, shape = strip + width, (below, below, width, 1)
            multiply(work, (rest, rest_step), (B, 1, step), (B, step), shape, -1.0, 0.0)

        for k in range(width):
            for j in range(k + 1):
                factor[u64(stored + j)] = work[u64(strip + k * step + height + j)]
            stored += k + 1
        for k in range(width):
            for i in range(below):
                factor[u64(stored + i * width + k)] = -work[u64(strip + k * step + width + i)]
        stored += below * width
    return True
