"""The fractional Brownian surface, by the exact embedding of Stein (2002)."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.classical.arguments import brownian_hurst, grid_shape, lengths
from dolfinx_riesz.classical.circulant import Circulant
from dolfinx_riesz.classical.sampling import Model, Stream, fft_length, require_room


def fbs(
    shape: Sequence[int],
    hurst: float,
    *,
    seed: int,
    count: int | None = None,
    extent: float | Sequence[float] = (1.0, 1.0),
) -> np.ndarray:
    """The fractional Brownian surface on a rectangle.

    Its covariance is exactly `(|x|^2H + |y|^2H - |x - y|^2H) / 2`.

    Args:
        shape: The number of points along x and y, both ends included.
        hurst: H, in (0, 1).
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        extent: The sides of the rectangle.

    Returns:
        An array whose entry [i, j] is the value at (x_i, y_j). Entry [0, 0] is zero.
    """
    return rectangle_model(shape, hurst, extent).draw(seed, count)


def fbs_disc(
    n: int, hurst: float, *, seed: int, count: int | None = None, radius: float = 1.0
) -> np.ndarray:
    """The fractional Brownian surface on a disc, zero at its centre.

    Args:
        n: The number of points on a diameter: odd, so that the centre is one of them.
        hurst: H, in (0, 1).
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        radius: The radius of the disc.

    Returns:
        An n by n array over `linspace(-radius, radius, n)` in x and y. The corners of every grid
        cell that meets the disc have the exact law, and all other entries are NaN.
    """
    return disc_model(n, hurst, radius).draw(seed, count)


def rectangle_model(shape: Sequence[int], hurst: float, extent: float | Sequence[float]) -> Model:
    """The map behind `fbs`."""
    shape, sides = grid_shape(shape, 2), lengths(extent, 2)
    return _stein(shape, sides, math.hypot(*sides), brownian_hurst(hurst), (0, 0))


def disc_model(n: int, hurst: float, radius: float) -> Model:
    """The map behind `fbs_disc`."""
    n, radius = checks.integer("n", n, at_least=3), checks.real("radius", radius, above=0)
    if n % 2 == 0:
        raise ValueError(f"n must be odd, so that the centre is a grid point. Use {n + 1}.")
    half = n // 2
    diameter = 2 * radius * (1 + math.sqrt(2) / half)  # with the cells that the rim crosses
    square = _stein((n, n), np.full(2, 2 * radius), diameter, brownian_hurst(hurst), (half, half))
    inner = np.maximum(np.abs(np.arange(n) - half) - 1, 0)
    kept = np.add.outer(inner**2, inner**2) <= half**2
    return square._replace(apply=lambda z: np.where(kept, square.apply(z), np.nan))


def _stein(
    shape: tuple[int, ...],
    sides: np.ndarray,
    diameter: float,
    hurst: float,
    origin: tuple[int, int],
) -> Model:
    """A surface that is exact on any set of grid points no wider than `diameter`.

    In units of the diameter, a stationary field has the variogram `r^2H - c2 r²` up to r = 1.
    A random plane then restores the missing `c2 r²`.
    """
    kernel = _Kernel(2 * hurst)
    steps = (sides / diameter / (np.array(shape) - 1)).tolist()
    # With this period, no periodic image of the kernel reaches a lag within the grid. The margin
    # keeps rounding, and so the units, from changing the period.
    periods = [
        fft_length(n - 1 + math.ceil(kernel.radius / h * (1 - 1e-12)))
        for n, h in zip(shape, steps, strict=True)
    ]
    require_room(
        math.prod(periods),
        "The embedding spans the domain's diameter along both axes. Use a wider spacing.",
    )
    lags = [
        (h * np.arange(m), h * np.arange(m, 0, -1)) for m, h in zip(periods, steps, strict=True)
    ]
    row = np.zeros(periods)
    for dx in lags[0]:
        for dy in lags[1]:
            i, j = np.ix_(dx < kernel.radius, dy < kernel.radius)
            row[i, j] += kernel(np.hypot(dx[i], dy[j]))
    root = Circulant(row)
    x, y = np.ix_(*[h * np.arange(n) for n, h in zip(shape, steps, strict=True)])

    def apply(z: np.ndarray) -> np.ndarray:
        stationary = root(z[:, 2:].reshape(-1, *periods))[:, : shape[0], : shape[1]]
        plane = z[:, 0, None, None] * x + z[:, 1, None, None] * y
        surface = stationary / math.sqrt(2) + math.sqrt(kernel.c2) * plane
        return diameter**hurst * (surface - surface[:, *origin, None, None])

    return Model(Stream.SURFACE, root.size + 2, shape, apply)


class _Kernel:
    """Stein's covariance, which is zero beyond `radius` and positive definite in 2D."""

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self.radius = R = 1 if alpha <= 1.5 else 2
        self.beta = 0 if R == 1 else alpha * (2 - alpha) / (3 * R * (R**2 - 1))
        self.c2 = (alpha - self.beta * (R - 1) ** 2 * (R + 2)) / 2
        self.c0 = self.beta * (R - 1) ** 3 + 1 - self.c2

    def __call__(self, r: np.ndarray) -> np.ndarray:
        tail = self.beta * np.maximum(self.radius - r, 0) ** 3 / np.maximum(r, 1)
        return np.where(r < 1, self.c0 - r**self.alpha + self.c2 * r**2, tail)
