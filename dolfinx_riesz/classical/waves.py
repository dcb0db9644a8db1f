"""Sum sines and cosines at arbitrary points by a non-uniform FFT.

The sum is formed on a regular grid and interpolated with a Kaiser-Bessel window, whose smoothing
is divided out beforehand.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_riesz.classical.sampling import fft_length

# With two grid points to a mode, a window of this width errs by about 1e-11 of an amplitude.
_WIDTH = 12
_SHAPE = 0.75 * np.pi * _WIDTH
_NUMBERS_AT_ONCE = 2**20


class Waves:
    """The functions `sin(π (m + first) t)`, or the cosines, on [0, 1], for m below `count`."""

    def __init__(self, count: int, first: float, sine: bool) -> None:
        self.wavenumbers = np.pi * (np.arange(count) + first)
        self.steps = fft_length(2 * count)
        self._first, self._sine = first, sine

    def on_grid(self, amplitudes: np.ndarray) -> np.ndarray:
        """Turn the last axis from amplitudes into the grid values that `window` interpolates."""
        s = np.sqrt(_SHAPE**2 - (_WIDTH / 2 * self.wavenumbers / self.steps) ** 2)
        smoothing = _WIDTH * np.sinh(s) / s
        j = np.arange(self.steps + _WIDTH) - (_WIDTH // 2 - 1)
        sums = np.fft.ifft(amplitudes / smoothing, 2 * self.steps, norm="forward")
        sums = sums.take(j, axis=-1, mode="wrap") * np.exp(
            1j * np.pi * self._first * j / self.steps
        )
        return sums.imag if self._sine else sums.real

    def window(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the first grid value that it reads and the weights from there on."""
        from scipy.special import i0

        start, rest = np.divmod(t * self.steps, 1)
        offsets = (rest[:, None] + _WIDTH // 2 - 1 - np.arange(_WIDTH)) / (_WIDTH / 2)
        return start.astype(int), i0(_SHAPE * np.sqrt(np.maximum(1 - offsets**2, 0)))


def sum_waves(axes: Sequence[Waves], amplitudes: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Sums of products of waves: from (samples, *modes) and (points, axes) to (samples, points)."""
    grid, dim = amplitudes, len(axes)
    for waves in axes:  # Each turn moves one axis to the end, so they finish in order.
        grid = waves.on_grid(np.moveaxis(grid, 1, -1))
    patches = sliding_window_view(grid, (_WIDTH,) * dim, tuple(range(1, dim + 1)))  # type: ignore[call-overload]
    out = np.empty((len(grid), len(t)))
    step = max(_NUMBERS_AT_ONCE // (len(grid) * _WIDTH**dim), 1)
    for first in range(0, len(t), step):
        rows = slice(first, first + step)
        starts, weights = zip(*map(Waves.window, axes, t[rows].T), strict=True)
        values = patches[:, *starts]
        for weight in reversed(weights):
            values = np.einsum("sp...w,pw->sp...", values, weight)
        out[:, rows] = values
    return out
