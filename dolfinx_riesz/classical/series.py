"""The Riesz field on an interval or a box, from the Laplacian's closed-form eigenpairs."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz.classical.arguments import lengths, per_axis
from dolfinx_riesz.classical.sampling import Model, Stream, require_room
from dolfinx_riesz.classical.waves import Waves, sum_waves
from dolfinx_riesz.geometry.points import name_rows

# In sides of the box: how far outside it rounding may put a point.
_SLACK = 1e-9


def riesz_series(
    points: Any,
    hurst: float,
    *,
    modes: int | Sequence[int],
    seed: int,
    count: int | None = None,
    extent: float | Sequence[float] = 1.0,
    dirichlet: Any = False,
    scale: float = 1.0,
) -> np.ndarray:
    """The series `scale Σ_k λ_k^(-d/4 - H/2) ψ_k(x) Z_k` on the box from the origin to `extent`.

    This is the law of `RieszField` with no mesh. Without a Dirichlet side the constant mode is
    left out, so the spatial mean is zero. The cost is O(m log m + n) for m modes and n points.

    Args:
        points: Coordinates in the box, (n, d) with d up to 3. On an interval (n,) serves too.
        hurst: H, greater than -d/2.
        modes: How many modes to take along each axis. Raising a single number adds detail to the
            same sample.
        seed: Chooses the ensemble: 0 to 2**64 - 1.
        count: The number of samples, which adds a first axis. Sample i does not depend on it.
        extent: The sides of the box.
        dirichlet: Where the field is zero; the other sides are Neumann. One bool, or for each axis
            a bool or a pair (lower side, upper side).
        scale: A factor on the field.

    Returns:
        The value at each point. It does not depend on the other points.
    """
    return series_model(points, hurst, modes, extent, dirichlet, scale).draw(seed, count)


def series_model(
    points: Any, hurst: float, modes: Any, extent: Any, dirichlet: Any, scale: float
) -> Model:
    """The map behind `riesz_series`."""
    t, sides = _unit_points(points, extent)
    dim = len(sides)
    s = dim / 4 + checks.real("hurst", hurst, above=-dim / 2) / 2
    counts = [checks.integer("modes", m, at_least=1) for m in per_axis("modes", modes, dim)]
    require_room(4 * 2**dim * math.prod(counts), "Use fewer modes.")
    axes = [
        Waves(m, (lower + upper) / 2, sine=lower)
        for m, (lower, upper) in zip(counts, _pinned_sides(dirichlet, dim), strict=True)
    ]
    wavenumbers = [waves.wavenumbers / side for waves, side in zip(axes, sides, strict=True)]
    eigenvalues = reduce(np.add.outer, [k**2 for k in wavenumbers])
    eigenvalues[eigenvalues == 0] = np.inf
    norms = reduce(np.multiply.outer, [np.where(k > 0, 2, 1) for k in wavenumbers]) / sides.prod()
    amplitudes = checks.real("scale", scale, above=0) * eigenvalues**-s * np.sqrt(norms)
    # Sources go to the modes shell by shell, so that further modes leave the earlier ones alone.
    shell = reduce(np.maximum.outer, [np.arange(m) for m in counts])
    source = np.argsort(np.argsort(shell, axis=None, kind="stable")).reshape(counts)

    def apply(z: np.ndarray) -> np.ndarray:
        return sum_waves(axes, amplitudes * z[:, source], t)

    return Model(Stream.SERIES, source.size, (len(t),), apply)


def _unit_points(points: Any, extent: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points in units of the box's sides, and those sides."""
    x = np.atleast_1d(as_floats("points", points, "an array of coordinates"))
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not 1 <= x.shape[1] <= 3:
        raise ValueError(
            f"points has shape {x.shape}. Give one row of 1, 2 or 3 coordinates for each point."
        )
    if x.shape[1] > 1 and len(x) > 1 and checks.is_number(extent) and not x[:, -1].any():
        # DOLFINx pads coordinates to three columns, and the dimension changes the law.
        raise ValueError(
            "The last column of points is all zero. Drop it if it is padding, or give all "
            f"{x.shape[1]} sides in extent if the box does have that dimension."
        )
    sides = lengths(extent, x.shape[1])
    t = x / sides
    if len(bad := np.flatnonzero(~np.all(np.abs(t - 0.5) <= 0.5 + _SLACK, axis=1))):
        raise ValueError(
            f"points in {name_rows(bad)} are not in the box from the origin to {sides.tolist()}. "
            "Shift them, or set extent."
        )
    return np.clip(t, 0, 1), sides


def _pinned_sides(dirichlet: Any, dim: int) -> list[list[bool]]:
    axes = list(dirichlet) if np.iterable(dirichlet) else [dirichlet] * dim
    if dim == 1 and len(axes) == 2:
        axes = [axes]
    pairs = [list(axis) if np.iterable(axis) else [axis] * 2 for axis in axes]
    if len(pairs) != dim or not all(
        len(pair) == 2 and all(isinstance(side, bool | np.bool_) for side in pair) for pair in pairs
    ):
        raise ValueError(
            f"dirichlet must be a bool, or {dim} of them or of pairs (lower side, upper side), "
            f"one for each axis, got {dirichlet!r}."
        )
    return [[bool(side) for side in pair] for pair in pairs]
