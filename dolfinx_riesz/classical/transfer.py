"""Put a sample on a grid into a Function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.classical.arguments import lengths, per_axis
from dolfinx_riesz.classical.sheets import sector_angle
from dolfinx_riesz.geometry.points import format_point

# In sides of the grid: how far outside it rounding may put a node.
_SLACK = 1e-9


@guarded
def to_function(
    V: fem.FunctionSpace | fem.Function,
    values: Any,
    *,
    extent: float | Sequence[float] | None = None,
    origin: float | Sequence[float] = 0.0,
    polar: bool = False,
) -> fem.Function:
    """Interpolate one sample on a regular grid to the nodes of a space, linearly along each axis.

    Nodes on grid points keep the exact law. Between them the sample is too smooth, so make the
    grid match the mesh, or several times finer.

    Collective; every rank passes the whole array and the same options.

    Args:
        V: A scalar Lagrange or DG space, or a Function of one to fill in place.
        values: An array with one axis for each coordinate of the mesh.
        extent: The sides of the grid, or its (radius, angle) if it is polar. The defaults are
            those of the samplers: 1 along each axis, or (1, π/2).
        origin: The position of the first grid point.
        polar: Whether the axes are r and θ, as from `polar_sheet`.

    Returns:
        The Function, with its ghosts up to date.
    """
    from scipy.ndimage import map_coordinates

    space = V.function_space if isinstance(V, fem.Function) else V
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace or a Function, not {type(V).__name__}.")
    mesh, dim = space.mesh, space.mesh.geometry.dim
    with collective(mesh.comm):
        _check_space(space)
        grid = _checked_grid(values, dim, polar)
        sides = lengths(((1, np.pi / 2) if polar else 1) if extent is None else extent, dim)
        corner = np.array([checks.real("origin", c) for c in per_axis("origin", origin, dim)])
    require_same(mesh.comm, values=grid, extent=sides, origin=corner, polar=polar)

    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    with collective(mesh.comm):
        rounding = 8 * np.spacing(np.abs(x).max(initial=0))
        t, inside = (_in_sector if polar else _in_box)(x[:, :dim] - corner, sides, rounding)
        index = np.clip(t, 0, 1) * (np.array(grid.shape) - 1)
        nodal = map_coordinates(grid, index.T, order=1, mode="nearest")
        if len(bad := np.flatnonzero(~inside | ~np.isfinite(nodal))):
            raise ValueError(
                f"The grid has no value at the node {format_point(mesh, x[bad[0]])}. Set extent "
                "and origin to those of the sample, and make it cover the mesh."
            )
    function = V if isinstance(V, fem.Function) else fem.Function(space, name="X")
    function.x.array[: len(nodal)] = nodal
    function.x.scatter_forward()
    return function


def _check_space(space: fem.FunctionSpace) -> None:
    element = space.ufl_element()
    if (
        element.is_mixed
        or element.reference_value_shape
        or len(space.component())
        or not space.element.interpolation_ident
    ):
        raise ValueError(
            "V must be a scalar Lagrange or DG space. Collapse a part of a larger one."
        )


def _checked_grid(values: Any, dim: int, polar: bool) -> np.ndarray:
    grid = as_array("values", values)
    if grid.dtype.kind not in "iuf":
        raise TypeError("values must be an array of real numbers.")
    if polar and dim != 2:
        raise ValueError(f"A polar grid needs a mesh with 2 coordinates, not {dim}.")
    if grid.ndim != dim or min(grid.shape) < 2:
        raise ValueError(
            f"values has shape {grid.shape}, but the mesh has {dim} coordinates. Pass one sample, "
            "with an axis of at least two points for each."
        )
    return grid.astype(float, copy=False)


def _in_box(x: np.ndarray, sides: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    t = x / sides
    return t, np.all(np.abs(t - 0.5) <= 0.5 + _SLACK + rounding / sides, axis=1)


def _in_sector(x: np.ndarray, sides: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    radius, angle = sides[0], sector_angle(sides[1])
    slack = _SLACK * radius + rounding
    r, theta = np.hypot(*x.T), np.arctan2(x[:, 1], x[:, 0])
    theta = np.where(r * theta < -slack, theta + 2 * np.pi, theta)
    inside = (r <= radius + slack) & (r * (theta - angle) <= slack)
    return np.column_stack([r / radius, theta / angle]), inside
