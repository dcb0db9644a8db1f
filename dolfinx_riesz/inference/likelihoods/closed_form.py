"""The covariance of a law's scales in free space. Nothing here communicates."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.matrices import compressed
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.laws.parameters import Scale, Shape
from dolfinx_riesz.models.families import Brownian
from dolfinx_riesz.models.tables import JITTER, fast_correlation

_PAIRS_AT_ONCE = 1 << 18


def variogram(scale: Scale, shape: Shape, r: np.ndarray) -> np.ndarray:
    """At the amplitude 1, for distances in the coordinates x F."""
    model, variance = scale.closed_form(shape)
    if isinstance(model, Brownian):
        return r ** (2 * model.hurst) / 2
    return variance * (1 - fast_correlation(model)(r))


def closed_forms(
    scales: Sequence[Scale], amplitudes: Sequence[np.ndarray], data: Data
) -> Callable[[int, Shape], Callable[[np.ndarray], np.ndarray]]:
    """The `UnitCovariance`. `amplitudes` has each scale's given one at the points, or ones."""
    return lambda k, shape: _Observed(scales[k], shape, amplitudes[k], data).among


class _Observed:
    """One scale, as the observations see it."""

    def __init__(self, scale: Scale, shape: Shape, amplitudes: np.ndarray, data: Data) -> None:
        model, self._variance = scale.closed_form(shape)
        self._data, self._amplitudes, self._frame = data, amplitudes, scale.frame(shape)
        self._hurst = model.hurst if isinstance(model, Brownian) else None
        self._origin = data.points[0] if self._hurst is None else scale.origin
        self._correlation = fast_correlation(model)

    def among(self, rows: np.ndarray) -> np.ndarray:
        if self._data.weights is None:
            return self._between(rows, rows)
        W, points = compressed(self._data.weights[rows])
        if len(points) ** 2 <= _PAIRS_AT_ONCE:
            return W @ (W @ self._between(points, points)).T
        images = np.empty((len(rows), len(points)))
        for c in chunks(len(points), 1 + _PAIRS_AT_ONCE // len(points)):
            images[:, c] = W @ self._between(points, points[c])
        K = W @ images.T
        return (K + K.T) / 2

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        a, b = (
            (self._data.points[points] - self._origin)[:, : len(self._frame)] @ self._frame
            for points in (first, second)
        )
        if self._hurst is not None:
            r = cdist(a, b)
            ends = [np.linalg.norm(y, axis=1) ** (2 * self._hurst) for y in (a, b)]
            K = (np.add.outer(*ends) - r ** (2 * self._hurst)) / 2
            K[r == 0] *= 1 + JITTER
        elif first is second:
            K = squareform(self._jittered(pdist(a)), checks=False)
            np.fill_diagonal(K, 1 + JITTER)
        else:
            K = self._jittered(cdist(a, b))
        left, right = self._amplitudes[first], self._amplitudes[second]
        if np.all(left == left[0]) and np.all(right == left[0]):
            K *= self._variance * left[0] ** 2
        else:
            K *= self._variance * np.outer(left, right)
        return K

    def _jittered(self, r: np.ndarray) -> np.ndarray:
        values = self._correlation(r)
        values[r == 0] += JITTER
        return values
