"""The numerical factorisation A = G Gᵀ, and entries of A's inverse from it."""

import math
from functools import cache
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.jit import inline, kernel, u64
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.cholesky.pattern import Panels, Pattern, find

# Below this many multiplications a call to BLAS costs more than a plain loop.
_SMALL_PRODUCT = 400


def factorise(pattern: Pattern, entries: np.ndarray) -> np.ndarray:
    """The factor of a matrix with the analysed pattern, given as `data[pattern.entries]`.

    A panel of G, with the triangle D on top of the rectangle B, is stored as D⁻¹ on top of -B.
    Solving then takes only multiplications and additions.
    """
    factor = np.zeros(pattern.panels.offsets[-1])
    factor[pattern.slots] = entries
    with _blas().limit(limits=1):
        positive = _eliminate(pattern.panels, factor)
    if not positive:
        raise ConvergenceError(
            "A shifted matrix is not positive definite in double precision. Look for nearly flat "
            "cells, or for a Robin coefficient so small that a Neumann condition is meant."
        )
    return factor


def selected_inverse(panels: Panels, factor: np.ndarray) -> np.ndarray:
    """Overwrite the factor with the inverse's entries in the same places, and return it."""
    with _blas().limit(limits=1):
        _invert_selected(panels, factor)
    return factor


@cache
def _blas() -> Any:
    """Threads only slow these small products down, and badly so when all cores run ranks."""
    import scipy.linalg  # noqa: F401 (numba calls SciPy's BLAS, which must be loaded to be seen)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@inline
def _panel(panels: Panels, factor: np.ndarray, p: int) -> np.ndarray:
    shape = panels.starts[p + 1] - panels.starts[p], panels.columns[p + 1] - panels.columns[p]
    return factor[panels.offsets[p] : panels.offsets[p + 1]].reshape(shape)


@kernel
def _product(a: np.ndarray, b: np.ndarray, space: np.ndarray) -> np.ndarray:
    """The product a bᵀ, stored in `space`."""
    out = space[: len(a) * len(b)].reshape(len(a), len(b))
    if a.size * len(b) > _SMALL_PRODUCT:
        return np.dot(a, b.T, out)
    for i in range(len(a)):
        for j in range(len(b)):
            value = 0.0
            for k in range(a.shape[1]):
                value += a[i, k] * b[j, k]
            out[i, j] = value
    return out


@inline
def _segment_end(panels: Panels, first: int, stop: int) -> int:
    """The end of the run of `rows[first:stop]` that are columns of one panel."""
    limit = panels.columns[panels.of_column[panels.rows[first]] + 1]
    while first < stop and panels.rows[first] < limit:
        first += 1
    return first


@inline
def _workspace(panels: Panels) -> np.ndarray:
    height = width = 0
    for p in range(len(panels.starts) - 1):
        height = max(height, panels.starts[p + 1] - panels.starts[p])
        width = max(width, panels.columns[p + 1] - panels.columns[p])
    return np.empty(height * width)


@kernel
def _eliminate(panels: Panels, factor: np.ndarray) -> bool:
    """Right-looking elimination. It indexes `factor` flatly: views cost more than small panels."""
    columns, starts, rows, offsets, of_column = panels
    space = _workspace(panels)
    for p in range(len(starts) - 1):
        width, top, first = columns[p + 1] - columns[p], offsets[p], starts[p]
        if not _inverse_cholesky(factor, top, width):
            return False
        at, first = top + width * width, first + width
        _multiply_rows(factor, at, starts[p + 1] - first, top, width, width, space)
        for k in range(offsets[p + 1] - at):
            factor[u64(at + k)] = -space[k]

        # Subtract B Bᵀ from the later panels, one panel's worth of columns at a time.
        while first < starts[p + 1]:
            q, height, count = of_column[rows[first]], starts[p + 1] - first, 1
            while count < height and rows[first + count] < columns[q + 1]:
                count += 1
            _multiply_rows(factor, at, height, at, count, width, space)
            stride = columns[q + 1] - columns[q]
            line = starts[q]
            for i in range(height):
                if i < count:  # A panel's first rows are its own columns.
                    line = starts[q] + rows[first + i] - columns[q]
                else:
                    low = max(line + 1, starts[q] + stride)
                    line = find(rows, low, starts[q + 1], rows[first + i])
                origin = offsets[q] + (line - starts[q]) * stride - columns[q]
                for j in range(min(i + 1, count)):
                    factor[u64(origin + rows[u64(first + j)])] -= space[u64(i * count + j)]
            at, first = at + count * width, first + count
    return True


@inline
def _multiply_rows(
    g: np.ndarray, a: int, a_rows: int, b: int, b_rows: int, width: int, out: np.ndarray
) -> None:
    """Store in `out` the inner products of the rows that start at `g[a]` with those at `g[b]`."""
    if a_rows * b_rows * width > _SMALL_PRODUCT:
        _multiply_by_blas(g, a, a_rows, b, b_rows, width, out)
    else:
        for i in range(a_rows):
            for j in range(b_rows):
                value = 0.0
                for k in range(width):
                    value += g[u64(a + i * width + k)] * g[u64(b + j * width + k)]
                out[u64(i * b_rows + j)] = value


@kernel
def _multiply_by_blas(
    g: np.ndarray, a: int, a_rows: int, b: int, b_rows: int, width: int, out: np.ndarray
) -> None:
    left = g[a : a + a_rows * width].reshape(a_rows, width)
    _product(left, g[b : b + b_rows * width].reshape(b_rows, width), out)


@inline
def _inverse_cholesky(g: np.ndarray, top: int, size: int) -> bool:
    """Replace the lower triangle of a positive definite matrix by the inverse of its factor."""
    for i in range(size):
        row = top + i * size
        for j in range(i + 1):
            other, value = top + j * size, g[u64(row + j)]
            for k in range(j):
                value -= g[u64(row + k)] * g[u64(other + k)]
            g[u64(row + j)] = value * g[u64(other + j)] if j < i else 1 / math.sqrt(value)
        if not g[row + i] < math.inf:
            return False
    for i in range(size):
        row = top + i * size
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value += g[u64(row + k)] * g[u64(top + k * size + j)]
            g[u64(row + j)] = -value * g[u64(row + i)]
    return True


@kernel
def _invert_selected(panels: Panels, factor: np.ndarray) -> None:
    """Overwrite the factor with the entries of Z = A⁻¹ in its pattern (Takahashi's recurrence).

    With U = -B D⁻¹, a panel's part of Z is D⁻ᵀ D⁻¹ + Uᵀ Z_BB U on top of Z_BB U, and Z_BB lies
    within the later panels.
    """
    columns, starts, rows, offsets, of_column = panels
    for p in range(len(starts) - 2, -1, -1):
        panel = _panel(panels, factor, p)
        width = panel.shape[1]
        top, height = starts[p] + width, len(panel) - width
        known = np.empty((height, height))
        first = top
        while first < starts[p + 1]:
            last, q = _segment_end(panels, first, starts[p + 1]), of_column[rows[first]]
            line = starts[q] - 1
            for i in range(first, starts[p + 1]):
                line = find(rows, line + 1, starts[q + 1], rows[i])
                origin = (
                    offsets[q] + (line - starts[q]) * (columns[q + 1] - columns[q]) - columns[q]
                )
                for j in range(first, min(i + 1, last)):
                    known[i - top, j - top] = known[j - top, i - top] = factor[origin + rows[j]]
            first = last
        d_t = panel[:width].T.copy()
        u_t = _product(d_t, panel[width:], np.empty(width * height))
        z_t = _product(u_t, known, np.empty(width * height))
        _product(d_t, d_t, factor[offsets[p] :])
        rest = _product(u_t, z_t, d_t.reshape(width * width))
        for j in range(width):
            for i in range(width):
                panel[i, j] += rest[i, j]
            for i in range(height):
                panel[width + i, j] = z_t[j, i]
