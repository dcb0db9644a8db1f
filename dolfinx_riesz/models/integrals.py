"""A model's variogram and its first two integrals, to full relative precision at short lags."""

import math

import numpy as np
from scipy.special import erf, factorial

from dolfinx_riesz.models.mixtures import Mixture

# Below this lag over length the closed forms would cancel, and the series has converged.
_SERIES_BELOW, _ORDERS = 0.25, np.arange(1, 11)


def integrated_variogram(mixture: Mixture, unit: float, lags: np.ndarray) -> np.ndarray:
    """The rows γ, ∫γ and ∫∫γ from 0 to each of the positive `lags`, which count in `unit`."""
    used = mixture.weights > 0
    weights = mixture.weights[used]
    inverse_lengths = np.exp2(np.clip(math.log2(unit) - mixture.log_lengths[used], -400, 100))
    rows = np.empty((3, len(lags)))
    for column, lag in enumerate(lags):
        x = lag * inverse_lengths
        short = x < _SERIES_BELOW
        means = _by_series(x[short], weights[short]) + _closed(x[~short], weights[~short])
        rows[:, column] = (means + mixture.white * np.array([1, 1, 0.5])) * lag ** np.arange(3)
    return rows


def _closed(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sums of g = 1 - exp(-x²), of ∫g / x and of ∫∫g / x²."""
    g, mean = -np.expm1(-x * x), math.sqrt(math.pi) / 2 * erf(x) / x
    return (np.array([g, 1 - mean, 0.5 - mean + g / (2 * x * x)]) * weights).sum(axis=1)


def _by_series(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The same as `_closed`, from the Taylor series of g."""
    n, powers = _ORDERS, np.cumprod(np.broadcast_to(x * x, (len(_ORDERS), len(x))), axis=0)
    terms = (-1.0) ** (n + 1) / factorial(n) * (powers * weights).sum(axis=1)
    return np.array([terms, terms / (2 * n + 1), terms / ((2 * n + 1) * (2 * n + 2))]).sum(axis=1)
