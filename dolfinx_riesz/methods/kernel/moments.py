"""Stand in for many sources with d + 1 points, and carry noise up and down the tree.

The points share the sources' mass, mean and covariance, so they integrate quadratics alike. Each
gets the sources' noise tested against its linear Lagrange function.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.simd import axpy, load, store, times, zeros

# Directions that no regular mesh is aligned with.
_GENERIC = np.array([[0.83, -0.47, 0.19], [0.41, 0.79, -0.53], [0.29, 0.37, 0.89]])


def merged_moments(
    group: np.ndarray, mass: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass, mean and covariance of each group, from those of its members."""
    from scipy import sparse

    total = np.bincount(group, mass)
    average = sparse.csr_array((mass / total[group], (group, np.arange(len(group)))))
    centre = average @ mean
    offsets = mean - centre[group]
    squares = covariance + offsets[:, :, None] * offsets[:, None]
    return total, centre, (average @ squares.reshape(-1, 9)).reshape(-1, 3, 3)


def matching_points(
    mean: np.ndarray, covariance: np.ndarray, d: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster d + 1 points, and their Lagrange functions as factors of (1, y)."""
    variances, axes = np.linalg.eigh(covariance)
    deviations, axes = np.sqrt(variances[:, None, -d:]), axes[:, :, -d:]
    # The axes of a round cluster are arbitrary, so turn the points to a fixed direction.
    left, _, right = np.linalg.svd(_GENERIC[:d] @ axes)
    regular = _regular_simplex(d) @ (left @ right)
    regular[1::2] *= -1  # Third moments then cancel between neighbours.
    points = mean[:, None] + (regular * deviations) @ axes.transpose(0, 2, 1)
    slopes = (regular / deviations) @ axes.transpose(0, 2, 1) / (d + 1)
    return points, np.concatenate([1 / (d + 1) - slopes @ mean[..., None], slopes], axis=2)


def _regular_simplex(d: int) -> np.ndarray:
    """Its d + 1 vertices have mean zero and covariance one."""
    from scipy.linalg import helmert

    return np.sqrt(d + 1) * helmert(d + 1).T


@kernel
def sum_up(parent: np.ndarray, points: np.ndarray, basis: np.ndarray, block: np.ndarray) -> None:
    """Fill the clusters' rows of a block, which has a row for each point, from the sources'."""
    pieces, size = len(parent) - len(basis), points.shape[1]
    moments = np.zeros((4 * len(basis), LANES))
    for node in range(len(parent)):
        own, above = 4 * (node - pieces), 4 * (parent[node] - pieces)
        for j in range(size):
            if own >= 0:
                value = zeros()
                for k in range(4):
                    value = axpy(basis[node - pieces, j, k], load(moments, own + k), value)
                store(block, size * node + j, value)
            elif above >= 0:
                for k in range(4):
                    factor = points[node, j, k - 1] if k else 1.0
                    value = axpy(factor, load(block, size * node + j), load(moments, above + k))
                    store(moments, above + k, value)
        if own >= 0 and above >= 0:
            for k in range(4):
                value = axpy(1.0, load(moments, own + k), load(moments, above + k))
                store(moments, above + k, value)


@kernel
def pass_down(
    parent: np.ndarray, points: np.ndarray, basis: np.ndarray, mass: np.ndarray, block: np.ndarray
) -> None:
    """Apply the transpose of `sum_up`, and then the covariance of the sources' noise."""
    pieces, size = len(parent) - len(basis), points.shape[1]
    linear = np.empty((4 * len(basis), LANES))
    for node in range(len(parent) - 1, -1, -1):
        own, above = 4 * (node - pieces), 4 * (parent[node] - pieces)
        if own >= 0:
            for k in range(4):
                value = load(linear, above + k) if above >= 0 else zeros()
                for j in range(size):
                    value = axpy(basis[node - pieces, j, k], load(block, size * node + j), value)
                store(linear, own + k, value)
        else:
            for j in range(size):
                value = load(block, size * node + j)
                for k in range(4 if above >= 0 else 0):
                    value = axpy(
                        points[node, j, k - 1] if k else 1.0, load(linear, above + k), value
                    )
                store(block, size * node + j, times(mass[node] / size, value))
