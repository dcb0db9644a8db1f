"""Selected inversion: the entries of Z = A⁻¹ in the factor's pattern, from the root down.

By Takahashi's recurrence, a panel with X = D⁻¹ on top of N = -B has the strip
Xᵀ [(I + Y N) X, Y] in Z, where Y = Nᵀ Z_BB. The rest Z_BB lies within the parent's front.
"""

import numpy as np

from dolfinx_riesz._runtime.buffers import aligned
from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.simd import LANES, opaque
from dolfinx_riesz.solvers.cholesky.fronts import NEXT, WHOLE, Fronts, multiply
from dolfinx_riesz.solvers.cholesky.pattern import Panels


def selected_inverse(panels: Panels, fronts: Fronts, factor: np.ndarray) -> np.ndarray:
    """Overwrite the factor with the inverse's entries in the same places, and return it."""
    layout = panels.columns, panels.starts, panels.offsets, *fronts[:5]
    _invert(*layout, aligned(fronts.size, np.float64), factor)
    return factor


@kernel
def _invert(
    columns: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    children: np.ndarray,
    families: np.ndarray,
    lines: np.ndarray,
    places: np.ndarray,
    strip_size: int,
    work: np.ndarray,
    factor: np.ndarray,
) -> None:
    for p in range(len(starts) - 2, -1, -1):
        width, height = columns[p + 1] - columns[p], starts[p + 1] - starts[p]
        rest, rest_step, step = places[p, 0], places[p, 1], places[p, 2]
        below, rectangle = height - width, offsets[p] + width * (width + 1) // 2
        # N takes one strip, Q = I + Y N and X share the next, and R = Q X and Y share a third.
        strip, Q, R, N = 0 * strip_size, strip_size, 2 * strip_size, 3 * strip_size
        X, Y = Q + ((width + LANES - 1) & -LANES), R + ((width + LANES - 1) & -LANES)
        for k in range(below * width):
            work[u64(N + k)] = factor[u64(rectangle + k)]
        for k in range(width):
            for j in range(width):
                entry = factor[u64(offsets[p] + k * (k + 1) // 2 + min(j, k))]
                work[u64(X + k * step + j)] = entry if j <= k else 0.0
        square, wide = (width, width, width, WHOLE), (width, below, width, WHOLE)
        shape = width, below, below, WHOLE
        multiply(work, (Y, step), (N, NEXT, width), (rest, rest_step), shape, 1.0, 0.0)
        shape = width, width, below, WHOLE
        multiply(work, (Q, step), (Y, step, NEXT), (N, width), shape, 1.0, 0.0)
        for k in range(width):
            work[u64(Q + k * step + k)] += 1
        multiply(work, (R, step), (Q, step, NEXT), (X, step), square, 1.0, 0.0)
        multiply(work, (strip, step), (X, NEXT, step), (R, step), square, 1.0, 0.0)
        multiply(work, (strip + width, step), (X, NEXT, step), (Y, step), wide, 1.0, 0.0)

        for k in range(width):
            for j in range(k + 1):
                value = work[u64(strip + k * step + j)]
                factor[u64(offsets[p] + k * (k + 1) // 2 + j)] = value
                work[u64(strip + j * step + k)] = value
            for i in range(below):
                factor[u64(rectangle + i * width + k)] = work[u64(strip + k * step + width + i)]

        for at in range(families[p], families[p + 1]):
            child = u64(children[u64(at)])
            first = starts[child] + columns[child + u64(1)] - columns[child]
            count, in_strip = starts[child + u64(1)] - first, 0
            for i in range(count):
                line, target = lines[u64(first + i)], places[child, 0] + i * places[child, 1]
                if line < width:
                    row, done, in_strip = strip + line * step, 0, i + 1
                else:
                    row, done = rest + (line - width) * rest_step - width, in_strip
                j = 0
                while j < done:
                    work[u64(target + j)] = work[u64(strip + lines[u64(first + j)] * step + line)]
                    j = opaque(j + 1)
                while j < count:
                    work[u64(target + j)] = work[u64(row + lines[u64(first + j)])]
                    j = opaque(j + 1)
