"""The numerical factorisation A = G Gᵀ, and the diagonal of A's inverse from it."""

import math
from functools import cache
from typing import Any

import numpy as np

from dolfinx_riesz._jit import inline, kernel
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.methods.cholesky.pattern import Panels, Pattern, find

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


def inverse_diagonal(panels: Panels, factor: np.ndarray) -> np.ndarray:
    """The diagonal of the inverse, in elimination order. The factor is used up."""
    with _blas().limit(limits=1):
        return _invert_selected(panels, factor)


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
    columns, starts, rows, offsets, of_column = panels
    space = _workspace(panels)
    for p in range(len(starts) - 1):
        panel = _panel(panels, factor, p)
        width = panel.shape[1]
        if not _inverse_cholesky(panel[:width]):
            return False
        below = _product(panel[width:], panel[:width], space)
        for i in range(len(below)):
            for j in range(width):
                panel[width + i, j] = -below[i, j]

        # Subtract B Bᵀ from the later panels, one panel's worth of columns at a time.
        first = starts[p] + width
        while first < starts[p + 1]:
            last, q = _segment_end(panels, first, starts[p + 1]), of_column[rows[first]]
            tail = panel[first - starts[p] :]
            update, line = _product(tail, tail[: last - first], space), starts[q] - 1
            for i in range(len(tail)):
                line = find(rows, line + 1, starts[q + 1], rows[first + i])
                origin = (
                    offsets[q] + (line - starts[q]) * (columns[q + 1] - columns[q]) - columns[q]
                )
                for j in range(min(i + 1, last - first)):
                    factor[np.uint64(origin + rows[first + j])] -= update[i, j]
            first = last
    return True


@kernel
def _inverse_cholesky(a: np.ndarray) -> bool:
    """Replace the lower triangle of a positive definite matrix by the inverse of its factor."""
    for i in range(len(a)):
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                value -= a[i, k] * a[j, k]
            if j < i:
                a[i, j] = value * a[j, j]
            elif value > 0:
                a[i, i] = 1 / math.sqrt(value)
            else:
                return False
    for i in range(len(a)):
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value += a[i, k] * a[k, j]
            a[i, j] = -value * a[i, i]
    return True


@kernel
def _invert_selected(panels: Panels, factor: np.ndarray) -> np.ndarray:
    """Overwrite the factor with the entries of Z = A⁻¹ in its pattern (Takahashi's recurrence).

    With U = -B D⁻¹, a panel's part of Z is D⁻ᵀ D⁻¹ + Uᵀ Z_BB U on top of Z_BB U, and Z_BB lies
    within the later panels.
    """
    columns, starts, rows, offsets, of_column = panels
    diagonal = np.empty(len(of_column))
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
            diagonal[columns[p] + j] = panel[j, j]
    return diagonal
