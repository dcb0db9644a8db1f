"""Quintic B-splines on a lattice of unit spacing.

Cubic ones would let the variance of a gradient vary with its place in the lattice.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing

#: A point in the cell [k, k + 1) reads so many nodes along an axis, from k - BEHIND on.
SUPPORT, BEHIND = 6, 2
#: A spline is the sum of seven splines of half its width, with these weights.
REFINEMENT = np.array([1, 6, 15, 20, 15, 6, 1]) / 32
#: The integral of the product of two splines that lie -5 to 5 nodes apart: Eulerian numbers.
OVERLAPS = np.pad([1, 2036, 152637, 2203488, 9738114, 15724248], (0, 5), "reflect") / 39916800
#: Likewise for their slopes, which are differences of quartic splines.
SLOPE_OVERLAPS = np.convolve(
    np.pad([1, 502, 14608, 88234, 156190], (0, 4), "reflect") / 362880, [-1, 2, -1]
)


@borrowing
def spline_weights(position: float, weights: np.ndarray, row: int) -> int:
    """Fill `weights[row]` with the splines' values at a position, and give the first one's node."""
    cell = np.floor(position)
    t = position - cell
    s = 1 - t
    weights[row, 0] = _fifth(s) / 120
    weights[row, 1] = (_fifth(1 + s) - 6 * _fifth(s)) / 120
    weights[row, 2] = (_fifth(2 + s) - 6 * _fifth(1 + s) + 15 * _fifth(s)) / 120
    weights[row, 3] = (_fifth(2 + t) - 6 * _fifth(1 + t) + 15 * _fifth(t)) / 120
    weights[row, 4] = (_fifth(1 + t) - 6 * _fifth(t)) / 120
    weights[row, 5] = _fifth(t) / 120
    return int(cell) - BEHIND


@borrowing
def _fifth(x: float) -> float:
    return (x * x) * (x * x) * x
