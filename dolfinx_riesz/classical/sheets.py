"""The fractional Brownian sheet: a fractional Brownian motion along each axis."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.classical.arguments import grid_shape, lengths, per_axis
from dolfinx_riesz.classical.motion import fbm_model
from dolfinx_riesz.classical.sampling import Model, Stream, require_room


def sheet(
    shape: Sequence[int],
    hurst: float | Sequence[float],
    *,
    seed: int,
    count: int | None = None,
    extent: float | Sequence[float] = 1.0,
) -> np.ndarray:
    """The fractional Brownian sheet on a box of any dimension.

    Its covariance is exactly the product of that of `fbm` along each axis, so it is zero wherever
    a coordinate is.

    Args:
        shape: The number of points along each axis, both ends included.
        hurst: The exponent of each axis, in (0, 1).
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        extent: The sides of the box.
    """
    return sheet_model(shape, hurst, extent).draw(seed, count)


def polar_sheet(
    shape: Sequence[int],
    hurst: float | Sequence[float],
    *,
    seed: int,
    count: int | None = None,
    radius: float = 1.0,
    angle: float = math.pi / 2,
) -> np.ndarray:
    """The fractional Brownian sheet in the coordinates (r, θ) of a sector.

    It is zero at the centre and along θ = 0. It is not periodic, so a whole disc has a seam there.

    Args:
        shape: The number of points along r and θ, both ends included.
        hurst: The exponents of r and θ, in (0, 1).
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        radius: The radius of the sector.
        angle: Its opening in radians, at most 2π.
    """
    extent = checks.real("radius", radius, above=0), sector_angle(angle)
    return sheet_model(grid_shape(shape, 2), hurst, extent).draw(seed, count)


def sector_angle(angle: float) -> float:
    """Check the opening of a sector."""
    angle = checks.real("angle", angle, above=0)
    if angle > 2 * math.pi * (1 + 1e-12):
        raise ValueError(f"The angle must be at most 2π, got {angle:g}. Give it in radians.")
    return angle


def sheet_model(
    shape: Sequence[int], hurst: float | Sequence[float], extent: float | Sequence[float]
) -> Model:
    """The map behind `sheet`: the Kronecker product of those behind `fbm`."""
    shape = grid_shape(shape)
    axes = zip(
        shape, per_axis("hurst", hurst, len(shape)), lengths(extent, len(shape)), strict=True
    )
    motions = [fbm_model(n - 1, exponent, side) for n, exponent, side in axes]
    sources = [motion.sources for motion in motions]
    require_room(math.prod(sources), "Use fewer points.")

    def apply(z: np.ndarray) -> np.ndarray:
        x = z.reshape(-1, *sources)
        for motion in motions:  # Each turn moves one axis to the end, so they finish in order.
            x = motion.apply(np.moveaxis(x, 1, -1))
        return x

    return Model(Stream.SHEET, math.prod(sources), shape, apply)
