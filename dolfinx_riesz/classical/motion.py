"""Fractional Brownian motion and its increments, by circulant embedding."""

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.classical.arguments import brownian_hurst
from dolfinx_riesz.classical.circulant import Circulant
from dolfinx_riesz.classical.sampling import Model, Stream, fft_length, require_room


def fbm(
    n: int, hurst: float, *, seed: int, count: int | None = None, length: float = 1.0
) -> np.ndarray:
    """Fractional Brownian motion, with the exact covariance `(s^2H + t^2H - |t - s|^2H) / 2`.

    Args:
        n: The number of steps.
        hurst: H, in (0, 1).
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        length: The last time.

    Returns:
        The n + 1 values at `linspace(0, length, n + 1)`. The first is zero.
    """
    return fbm_model(n, hurst, length).draw(seed, count)


def fgn(
    n: int, hurst: float, *, seed: int, count: int | None = None, length: float = 1.0
) -> np.ndarray:
    """Fractional Gaussian noise: the n increments of `fbm` with the same arguments.

    Each has the variance `(length / n)^2H`, so `length=n` gives unit variance.
    """
    return fgn_model(n, hurst, length).draw(seed, count)


def fgn_model(n: int, hurst: float, length: float) -> Model:
    """The map behind `fgn`. It acts on the last axis of any array."""
    n, hurst = checks.integer("n", n, at_least=1), brownian_hurst(hurst)
    step = checks.real("length", length, above=0) / n
    half = fft_length(n)
    require_room(2 * half, "Use fewer steps.")
    covariance = _autocovariance(half, hurst)
    root = Circulant(np.r_[covariance, covariance[-2:0:-1]])
    return Model(Stream.MOTION, root.size, (n,), lambda z: step**hurst * root(z)[..., :n])


def fbm_model(n: int, hurst: float, length: float) -> Model:
    """The map behind `fbm`. It acts on the last axis of any array."""
    increments = fgn_model(n, hurst, length)

    def apply(z: np.ndarray) -> np.ndarray:
        return np.insert(np.cumsum(increments.apply(z), axis=-1), 0, 0.0, axis=-1)

    return increments._replace(shape=(increments.shape[0] + 1,), apply=apply)


def _autocovariance(last: int, hurst: float) -> np.ndarray:
    """`((k + 1)^2H - 2 k^2H + |k - 1|^2H) / 2` for k = 0 to `last`, without its cancellation."""
    k = np.arange(2.0, last + 1)
    mean, spread = hurst * np.log1p(-1 / k**2), 2 * hurst * np.arctanh(1 / k)
    far = k ** (2 * hurst) * (np.expm1(mean) * np.cosh(spread) + 2 * np.sinh(spread / 2) ** 2)
    return np.r_[1, 2 ** (2 * hurst - 1) - 1, far]
