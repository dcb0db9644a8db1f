"""Hosking's 1/f^α noise: white noise, summed to a fractional order."""

import math

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.classical.sampling import Model, Stream, fft_length, require_room

# Sums of higher order span more digits than a float has, even on a short record.
_STEEPEST = 20


def hosking(
    n: int, alpha: float, *, seed: int, count: int | None = None, two_sided: bool = False
) -> np.ndarray:
    """Noise `X_k = Σ_j h_(k-j) Z_j` from a filter with the power gain `|2 sin(πf)|^-α`.

    There is one standard normal source `Z_j` at each of the n times, and none outside the record.
    One-sided, h is the series of `(1 - z)^(-α/2)`: α = 0 is white noise and α = 2 a random walk.
    Two-sided, h is the symmetric filter with the same gain, so later sources count too.

    Args:
        n: The number of values.
        alpha: The spectral exponent α, between -20 and 20. Two-sided it must be less than 2.
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        two_sided: Whether sources on both sides of a time contribute.
    """
    return hosking_model(n, alpha, two_sided).draw(seed, count)


def hosking_model(n: int, alpha: float, two_sided: bool) -> Model:
    """The map behind `hosking`."""
    n = checks.integer("n", n, at_least=1)
    beta = checks.real("alpha", alpha, above=-_STEEPEST, below=_STEEPEST) / 2
    if two_sided and beta >= 1:
        raise ValueError(
            f"A two-sided filter needs alpha < 2, got {alpha:g}: its weights would be infinite. "
            "Use two_sided=False."
        )
    size = fft_length(2 * n)
    require_room(size, "Use fewer values.")
    # Whole orders are running sums. In an FFT their growing weights would swamp the first values.
    sums = max(math.floor(beta), 0)
    weights = np.zeros(size)
    weights[:n] = _symmetric_response(n, beta) if two_sided else _response(n, beta - sums)
    if two_sided:
        weights[:-n:-1] = weights[1:n]
    gain = np.fft.rfft(weights)

    def apply(z: np.ndarray) -> np.ndarray:
        x = np.fft.irfft(gain * np.fft.rfft(z, size), size)[:, :n]
        for _ in range(sums):
            x = np.cumsum(x, axis=1)
        return x

    return Model(Stream.HOSKING, n, (n,), apply)


def _response(n: int, beta: float) -> np.ndarray:
    """The series of `(1 - z)^-β`."""
    k = np.arange(1, n)
    return np.cumprod(np.r_[1, (k - 1 + beta) / k])


def _symmetric_response(n: int, beta: float) -> np.ndarray:
    """The Fourier coefficients of `|1 - z|^-β` on the unit circle."""
    k = np.arange(1, n)
    centre = math.gamma(1 - beta) / math.gamma(1 - beta / 2) ** 2
    return np.cumprod(np.r_[centre, (k - 1 + beta / 2) / (k - beta / 2)])
