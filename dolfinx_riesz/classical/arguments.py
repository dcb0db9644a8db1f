"""Checks of the arguments that the classical models share."""

from typing import Any

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array


def brownian_hurst(hurst: Any) -> float:
    """A Hurst exponent in (0, 1)."""
    return checks.real("hurst", hurst, above=0, below=1)


def per_axis(name: str, value: Any, dim: int) -> list[Any]:
    """One entry for each axis, from as many or from one that serves all."""
    if (shape := as_array(name, value).shape) == ():
        return [value] * dim
    if shape != (dim,):
        raise ValueError(f"{name} must be one number or {dim}, one for each axis, got {value!r}.")
    return list(value)


def lengths(extent: Any, dim: int) -> np.ndarray:
    """The sides of a box."""
    return np.array([checks.real("extent", e, above=0) for e in per_axis("extent", extent, dim)])


def grid_shape(shape: Any, dim: int | None = None) -> tuple[int, ...]:
    """The number of points along each axis, both ends included."""
    if as_array("shape", shape).ndim != 1 or len(shape) == 0 or dim not in (None, len(shape)):
        raise ValueError(
            f"shape must give the number of points along each{f' of {dim}' if dim else ''} "
            f"{'axes' if dim else 'axis'}, such as (129, 65), got {shape!r}."
        )
    return tuple(checks.integer("Each entry of shape", n, at_least=2) for n in shape)
