"""What a uniform grid makes of the Matérn field of free space. Here κ = 1."""

import math

import numpy as np

from dolfinx_riesz.models.correlations import matern_correlation

_ANGLES = np.polynomial.legendre.leggauss(96)
_FARTHEST = 48  # cells apart, up to which those angles integrate a covariance


def variance_constant(nu: float, d: int) -> float:
    """The τ² that gives unit variance."""
    return (4 * math.pi) ** (d / 2) * math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu))


def grid_covariances(nu: float, h: np.ndarray) -> np.ndarray:
    """The covariance of multilinear elements on an endless grid, 0 to 3 cells along each axis."""
    terms, factors = _separated(nu, h, 4)
    for along in factors:
        terms = np.einsum("t...,tk->t...k", terms, along)
    return terms.sum(axis=0)


def interpolated_covariances(
    nu: float, h: np.ndarray, cells: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """The covariance of each two of some points on an endless grid, or NaN if they are far apart.

    Args:
        nu: The smoothness.
        h: The cell size along each axis.
        cells: The cell of each point: (groups, points, axes).
        fractions: Where in that cell it lies.

    Returns:
        A matrix for each group.
    """
    first, second = np.triu_indices(cells.shape[1])
    apart = cells[:, first] - cells[:, second]
    near = np.abs(apart).max(axis=2) < _FARTHEST
    apart, a, b = apart[near], fractions[:, first][near], fractions[:, second][near]
    terms, factors = _separated(nu, h, np.abs(apart).max(initial=0) + 2)
    for along, lag, s, t in zip(factors, apart.T, a.T, b.T, strict=True):
        weights = np.zeros((len(lag), along.shape[1]))
        for step, weight in ((-1, (1 - s) * t), (0, (1 - s) * (1 - t) + s * t), (1, s * (1 - t))):
            weights[np.arange(len(lag)), np.abs(lag + step)] += weight
        terms = terms * (weights @ along.T)
    values, matrices = np.full(near.shape, np.nan), np.empty((*cells.shape[:2], cells.shape[1]))
    values[near] = terms.sum(axis=1)
    matrices[:, first, second] = matrices[:, second, first] = values
    return matrices


def _separated(nu: float, h: np.ndarray, lags: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The covariance on an endless grid as Σ_t terms[t] Π_axis factors[axis][t, cells apart].

    The power (1 + λ)^(-α) is an integral of exp(-tλ) over t, and that is a product over the axes.
    """
    d = len(h)
    alpha = nu + d / 2
    step = min(0.25, 0.5 / math.sqrt(alpha))
    log_t = np.arange(
        2 * math.log(min(h.min(), 1)) - 40 / alpha - 5, math.log(2 * alpha + 50), step
    )
    t = np.exp(log_t)[:, None]
    terms = step * (4 * math.pi) ** (d / 2) * np.exp(alpha * log_t - t[:, 0] - math.lgamma(nu))
    factors = []
    for size in h:
        highest = np.minimum(math.pi, 7 * size / np.sqrt(t))  # beyond which exp(-tλ) is nothing
        angles = highest * (_ANGLES[0] + 1) / 2
        mass = size * (2 + np.cos(angles)) / 3
        decay = np.exp(-t * 4 * np.sin(angles / 2) ** 2 / size / mass) / mass
        weights = decay * highest * _ANGLES[1] / (2 * math.pi)
        waves = np.cos(angles[..., None] * np.arange(lags))
        factors.append(np.einsum("ta,tak->tk", weights, waves))
    return terms, factors


def subgrid(
    nu: float, h: np.ndarray, fractions: np.ndarray, with_nugget: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A gain on interpolated values, and the deviation of a nugget, that give variance 1.

    A grid misses the finest scales, and interpolation loses more. The gain mends the covariance
    two cells away, and the nugget, an independent term at each point, supplies the variance that is
    still missing. For a smooth field that is next to nothing.

    Args:
        nu: The smoothness.
        h: The cell size along each axis.
        fractions: Where in its cell each point lies: (points, axes).
        with_nugget: Whether to add a nugget. If not, the gain alone restores the variance.
    """
    table = grid_covariances(nu, h)
    variance = _interpolated(table, fractions)
    squares = 1 / variance
    if with_nugget:
        axes = np.flatnonzero(h > 0.5 * h.max()).tolist()
        wanted = matern_correlation(nu, 2 * h[axes]).mean()
        found = np.mean([_interpolated(table, fractions, axis) for axis in axes], axis=0)
        faint = max(0.0, 0.1 - wanted)  # A covariance near 0 says nothing about the gain.
        squares = np.minimum(squares, (wanted + faint) / (found + faint))
    return np.sqrt(squares), np.sqrt(np.maximum(1 - squares * variance, 0))


def _interpolated(table: np.ndarray, fractions: np.ndarray, apart: int | None = None) -> np.ndarray:
    """The variance of interpolated values, or their covariance two cells along an axis."""
    mixing = 2 * fractions * (1 - fractions)
    for axis in range(table.ndim):  # Two values take the same corner, or opposite ones.
        weights = np.array([[0, 0, 2, 0], [0, 1, 0, 1]]) / 2 if axis == apart else np.eye(2, 4)
        table = np.moveaxis(np.tensordot(weights, table, (1, axis)), 0, axis)
    terms = (
        table[corner] * np.where(corner, mixing, 1 - mixing).prod(axis=1)
        for corner in np.ndindex(table.shape)
    )
    return sum(terms, np.zeros(len(fractions)))
