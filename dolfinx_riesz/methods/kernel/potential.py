"""The kernel r^(-α) with α = d/2 - H: its constant, its smooth versions, its singular integrals."""

import math
from functools import cache

import basix
import numpy as np

from dolfinx_riesz._runtime.jit import inline
from dolfinx_riesz._runtime.lanes import chunks

# Of the rule on the facet opposite a singular vertex, by the dimension of the simplex.
_FACET_DEGREE = {2: 19, 3: 8}


def riesz_constant(hurst: np.ndarray, d: int) -> np.ndarray:
    """c_s = Γ((d - s)/2) / (π^(d/2) 2^s Γ(s/2)) for s = H + d/2."""
    from scipy.special import gamma

    s = hurst + d / 2
    return gamma((d - s) / 2) / (np.pi ** (d / 2) * 2**s * gamma(s / 2))


@inline
def cap(ratio: float, alpha: float) -> float:
    """The parabola that continues r^(-α) below r = 1. Smoother caps bend more, and do worse."""
    return 1 + alpha / 2 * (1 - ratio * ratio)


@cache
def source_points(d: int) -> np.ndarray:
    """In barycentric coordinates, the d + 1 points of equal weight that integrate quadratics."""
    pull = 1 / math.sqrt(d + 2)
    return pull * np.eye(d + 1) + (1 - pull) / (d + 1)


def project_at_vertex(
    edges: np.ndarray, alpha: np.ndarray, vertex: int
) -> tuple[np.ndarray, np.ndarray]:
    """Split the kernel, centred at a vertex of a simplex, into a linear function and the rest.

    The kernel is a power, so its integrals along each ray from the vertex are known exactly.

    Args:
        edges: From the vertex to the other corners, in their order: (simplices, d, 3).
        alpha: The exponent for each simplex.
        vertex: The vertex's position among the corners.

    Returns:
        The L² projection on linear functions at the `source_points`, and the mean square of the
        rest over the simplex.
    """
    d = edges.shape[1]
    points, weights = _facet_rule(d)
    moments, mean_square = np.empty((len(edges), d + 1)), np.empty(len(edges))
    others = np.arange(d + 1) != vertex
    for rows in chunks(len(edges), 8192):
        a, rays = alpha[rows, None], points @ edges[rows]
        k = np.einsum("sqx,sqx->sq", rays, rays) ** (-a / 2)
        moments[rows, others] = d / (d + 1 - a) * (k @ (weights[:, None] * points))
        moments[rows, vertex] = (d / (d - a) - d / (d + 1 - a))[:, 0] * (k @ weights)
        mean_square[rows] = d / (d - 2 * a[:, 0]) * (k**2 @ weights)
    values = (d + 1) * moments @ np.linalg.inv(source_points(d))
    return values, np.maximum(mean_square - (values**2).mean(axis=1), 0)


@cache
def _facet_rule(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points on a facet of a d-simplex, and weights that sum to one."""
    if d == 1:
        return np.ones((1, 1)), np.ones(1)
    facet = basix.CellType.interval if d == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(facet, _FACET_DEGREE[d])
    return np.c_[1 - points.sum(axis=1), points], weights / weights.sum()
