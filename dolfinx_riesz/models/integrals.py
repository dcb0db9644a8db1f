"""A model's variogram and its first two integrals, to full relative precision at short lags."""

import math

import numpy as np
from scipy.special import erf, factorial

from dolfinx_riesz.models.mixtures import Mixture

# With x for a lag over a length: below the first the closed forms would cancel, and ten terms of
# the series suffice. Above the second exp(-x²) is 0, and erf(x) is 1.
_SMALL, _LARGE = 0.25, 6.5
_ORDERS = np.arange(1, 11)
# The Taylor coefficients of g = 1 - exp(-x²), of ∫g / x and of ∫∫g / x², for the powers of x².
_SERIES = (-1.0) ** (_ORDERS + 1) / factorial(_ORDERS)
_SERIES = _SERIES / np.cumprod([_ORDERS**0, 2 * _ORDERS + 1, 2 * _ORDERS + 2], axis=0)


def integrated_variogram(mixture: Mixture, unit: float, lags: np.ndarray) -> np.ndarray:
    """The rows γ, ∫γ and ∫∫γ from 0 to each of the positive `lags`, which count in `unit`."""
    w, x = mixture.weights, np.exp2(np.clip(math.log2(unit) - mixture.log_lengths, -400, 400))
    long, short = x * lags.max() < _SMALL, x * lags.min() > _LARGE
    between = ~long & ~short & (w > 0)
    sums = (
        _of_long_lengths(w[long], x[long], lags)
        + (_of_one_length(lags[:, None] * x[between]) * w[between]).sum(axis=-1)
        + _of_short_lengths(w[short], x[short], lags, mixture.white)
    )
    return sums * lags ** np.arange(3)[:, None]


def _of_one_length(x: np.ndarray) -> np.ndarray:
    """The three of g = 1 - exp(-x²), ∫g / x and ∫∫g / x²."""
    g, mean = -np.expm1(-x * x), math.sqrt(math.pi) / 2 * erf(x) / x
    closed = np.array([g, 1 - mean, 0.5 - mean + g / (2 * x * x)])
    series = x * x * np.polynomial.polynomial.polyval(x * x, _SERIES.T)
    return np.where(x < _SMALL, series, closed)


def _of_long_lengths(weights: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The weighted sums of those three at x · lags, from the series."""
    powers = np.cumprod(np.broadcast_to(x * x, (len(_ORDERS), len(x))), axis=0)
    return _SERIES * (powers * weights).sum(axis=1) @ lags ** (2 * _ORDERS[:, None])


def _of_short_lengths(
    weights: np.ndarray, x: np.ndarray, lags: np.ndarray, white: float
) -> np.ndarray:
    """The weighted sums of those three at x · lags, where the Gaussians have died away."""
    g = np.full(len(lags), weights.sum() + white)
    mean = math.sqrt(math.pi) / 2 * (weights / x).sum() / lags
    return np.array([g, g - mean, g / 2 - mean + (weights / x**2).sum() / (2 * lags**2)])
