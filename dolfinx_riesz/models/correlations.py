"""The correlations that need more than one line, in dimensionless distances."""

import math

import numpy as np
from scipy.special import kve

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
# exp(-(r/l)²) is below 1e-18 for log(l/r) under the first, and 1 - (r/l)² to 1e-16 over the second.
_NEGLIGIBLE, _QUADRATIC = -1.9, 9.0


def matern_correlation(nu: float, r: np.ndarray | float) -> np.ndarray:
    """2^(1-ν) / Γ(ν) r^ν K_ν(r)."""
    with np.errstate(all="ignore"):
        logarithm = np.log(2 * kve(nu, r)) - r + nu * np.log(np.divide(r, 2)) - math.lgamma(nu)
    # K_ν overflows only where r is so small that the leading term will do.
    leading = -np.square(r) / (4 * max(nu - 1, 1))
    return np.exp(np.where(np.isfinite(logarithm), np.minimum(logarithm, 0), leading))


def power_law_correlation(hurst: float, low: float, high: float, r: np.ndarray) -> np.ndarray:
    """The mean of exp(-(r/l)²) with the weight l^(2H), over log l from `low` to `high`.

    That is a difference of incomplete gamma functions of the order -H, which SciPy lacks.
    """
    log_r = np.log(np.clip(r, 1e-150, 1e150))
    start, stop = (np.clip(log_r + end, low, high) for end in (_NEGLIGIBLE, _QUADRATIC))
    middle = np.zeros(r.shape)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        log_l = start + (stop - start) * (node + 1) / 2
        gaussian = -np.exp(np.minimum(2 * (log_r - log_l), 700))
        middle += weight * (stop - start) / 2 * np.exp(2 * hurst * log_l + gaussian)
    tail = exponential_integral(2 * hurst, stop, high)
    tail -= np.exp(2 * log_r) * exponential_integral(2 * hurst - 2, stop, high)
    return np.where(r > 0, (middle + tail) / exponential_integral(2 * hurst, low, high), 1.0)


def exponential_integral(
    rate: float, start: np.ndarray | float, stop: np.ndarray | float
) -> np.ndarray:
    """∫ exp(rate · v) dv from `start` to `stop`, with no cancellation at a small rate."""
    span = np.subtract(stop, start)
    if rate == 0:
        return span
    peak = np.exp(rate * np.asarray(stop if rate > 0 else start))
    return peak * -np.expm1(-abs(rate) * span) / abs(rate)
