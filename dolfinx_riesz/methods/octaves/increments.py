"""Exact variances of the field that the cascade draws, and of combinations of its values."""

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import borrowing, kernel
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.methods.octaves.depth import Depths
from dolfinx_riesz.methods.octaves.filters import Filters
from dolfinx_riesz.methods.octaves.points import Points
from dolfinx_riesz.methods.octaves.splines import SUPPORT, spline_weights

# In spacings. A shorter difference would cancel to roundoff, and is proportional to its length.
_SHORTEST = 2.0**-13
_PRECISION = 2e-7  # of the variance of a difference that is so short
_ROUNDOFF = 2e-15  # of the values' variances, in that of a longer difference
_ROWS = 50_000  # whose pairs are held at a time


def combination_variances(
    filters: Filters, points: Points, depths: Depths, R: sparse.csr_array, pinned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each row of R times the field at the points, and a bound on its error.

    With the variances v_i of the values and v_ij of their differences, a row a has the variance
    (Σ a_i)(Σ a_i v_i) - Σ_{i<j} a_i a_j v_ij. If `pinned`, the last point is not a column of R,
    and the field is measured from it.
    """
    correlations, count = _autocorrelations(filters), R.shape[1]

    def of_differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pairs = np.column_stack([a, b]).astype(np.int64)
        white = (depths.white[a] + depths.white[b]) * (points.keys[a] != points.keys[b])
        return _increment_variances(filters, correlations, points.y, depths, pairs) + white

    def over_pairs(
        rows: sparse.csr_array, a: np.ndarray, b: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        return ((rows @ sparse.csr_array((terms, (a, b)), (count, count))) * rows).sum(axis=1)

    if pinned:
        own = of_differences(np.arange(count), np.full(count, count))
    else:
        own = _point_variances(filters, correlations, points.y, depths) + depths.white
    values = R.sum(axis=1) * (R @ own)
    errors = (_PRECISION if pinned else 0.0) * np.abs(values)
    mixed = np.flatnonzero(np.diff(R.indptr) > 1)
    for c in chunks(len(mixed), _ROWS):
        rows = R[mixed[c]]
        a, b = sparse.triu(abs(rows).T @ abs(rows), 1).coords
        between = of_differences(a, b)
        values[mixed[c]] -= over_pairs(rows, a, b, between)
        # These errors do not cancel where the terms do, as in a second derivative.
        bounds = np.minimum(_PRECISION * between, _ROUNDOFF * (own[a] + own[b]))
        errors[mixed[c]] += over_pairs(abs(rows), a, b, bounds)
    return np.maximum(values, 0), errors


def _autocorrelations(filters: Filters) -> np.ndarray:
    """For each filter, the covariance of nodes that lie 0, 1, ... apart. The last is 0."""
    width = filters.taps.shape[1]
    return np.array([[*np.correlate(row, row, "full")[width - 1 :], 0] for row in filters.taps])


@kernel
def _point_variances(
    filters: Filters, correlations: np.ndarray, y: np.ndarray, depths: Depths
) -> np.ndarray:
    variances, weights = np.zeros(len(y)), np.empty((y.shape[1], SUPPORT))
    scales = 2.0**-filters.exponents
    for point in range(len(y)):
        for octave in range(depths.finest[point], len(scales)):
            for axis in range(y.shape[1]):
                spline_weights(y[point, axis] * scales[octave], weights, axis)
            for term in range(filters.starts[octave], filters.starts[octave + 1]):
                variance = filters.variances[term] * _gain(depths, point, octave) ** 2
                for axis in range(y.shape[1]):
                    variance *= _covariance(correlations, term, weights, axis, axis, 0)
                variances[point] += variance
    return variances


@kernel
def _increment_variances(
    filters: Filters, correlations: np.ndarray, y: np.ndarray, depths: Depths, pairs: np.ndarray
) -> np.ndarray:
    dimension, scales = y.shape[1], 2.0**-filters.exponents
    variances, weights = np.zeros(len(pairs)), np.empty((2 * dimension, SUPPORT))
    apart = np.empty(dimension, np.int64)
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        distance = 0.0
        for axis in range(dimension):
            distance = max(distance, abs(y[a, axis] - y[b, axis]))
        if distance == 0:
            continue
        for octave in range(min(depths.finest[a], depths.finest[b]), len(scales)):
            gain_a, gain_b = _gain(depths, a, octave), _gain(depths, b, octave)
            stretch = max(1, _SHORTEST / (distance * scales[octave])) if gain_a == gain_b else 1
            for axis in range(dimension):
                at_a, at_b = y[a, axis] * scales[octave], y[b, axis] * scales[octave]
                node, extra = np.floor(at_b), (stretch - 1) * (at_a - at_b) / 2
                apart[axis] = spline_weights(at_a - node + extra, weights, 2 * axis)
                apart[axis] -= spline_weights(at_b - node - extra, weights, 2 * axis + 1)
            for term in range(filters.starts[octave], filters.starts[octave + 1]):
                aa, bb, ab = gain_a**2, gain_b**2, gain_a * gain_b
                for axis in range(dimension):
                    i, j = 2 * axis, 2 * axis + 1
                    aa *= _covariance(correlations, term, weights, i, i, 0)
                    bb *= _covariance(correlations, term, weights, j, j, 0)
                    ab *= _covariance(correlations, term, weights, i, j, apart[axis])
                variances[pair] += filters.variances[term] * (aa + bb - 2 * ab) / stretch**2
    return variances


@borrowing
def _gain(depths: Depths, point: int, octave: int) -> float:
    if octave == depths.finest[point]:
        return depths.gain[point]
    return 1.0 if octave > depths.finest[point] else 0.0


@borrowing
def _covariance(
    correlations: np.ndarray, term: int, weights: np.ndarray, a: int, b: int, apart: int
) -> float:
    """Along one axis, of two rows of spline weights whose first nodes lie `apart`."""
    total, longest = 0.0, correlations.shape[1] - 1
    for i in range(SUPPORT):
        inner = 0.0
        for j in range(SUPPORT):
            inner += weights[b, j] * correlations[term, min(abs(apart + i - j), longest)]
        total += weights[a, i] * inner
    return total
