"""Find points in a partitioned mesh, with tolerances relative to the cell's size."""

from itertools import chain
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz.geometry.cells import (
    bounding_box,
    cell_boxes,
    cell_nodes,
    coordinate_element,
    is_affine,
)

# In cell diameters: how far outside a cell a point may lie and still belong to it.
_SLACK = 1e-7
# The same across a surface or curve, whose cells only approximate the shape that users mean.
_SLACK_OFF_MANIFOLD = 0.1
_NEWTON_STEPS = 12


class Location(NamedTuple):
    """The points that this rank holds. Each point of the mesh is held by exactly one rank."""

    rows: np.ndarray  #: Positions in the list of points.
    cells: np.ndarray  #: The owned cell of each.
    reference: np.ndarray  #: Coordinates of each in the reference cell.
    found: np.ndarray  #: For all points, whether any rank holds them.


def as_points(mesh: Mesh, points: Any, name: str = "points") -> np.ndarray:
    """Check points given by a user and return them with three columns. Collective."""
    gdim = mesh.geometry.dim
    with collective(mesh.comm):
        try:
            given = np.array(points, dtype=np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be an array of coordinates.") from None
        if given.ndim == 1:
            given = given.reshape((-1, 1) if gdim == 1 or given.size == 0 else (1, -1))
        if given.ndim != 2 or (len(given) and given.shape[1] not in (gdim, 3)):
            raise ValueError(
                f"{name} has shape {np.shape(points)}, but each point of this mesh has {gdim} "
                "coordinates. Give one row for each point."
            )
        if len(bad := np.flatnonzero(~np.isfinite(given).all(axis=1))):
            where = f" in {name_rows(bad)}" if len(given) > 1 else ""
            raise ValueError(f"{name} holds NaN or infinity{where}. Give finite coordinates.")
        x = np.zeros((len(given), 3))
        x[:, : given.shape[1]] = given
    require_same(mesh.comm, **{name: x})
    return x


def as_point(mesh: Mesh, point: Any, name: str = "point") -> np.ndarray:
    """Check one point given by a user and return it with shape (1, 3). Collective."""
    x = as_points(mesh, [point], name)
    if len(x) != 1:
        raise ValueError(f"{name} must be a single point.")
    return x


def name_rows(rows: np.ndarray) -> str:
    """Row numbers for a message, such as 'rows 3, 7'."""
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more}"


def format_point(mesh: Mesh, x: np.ndarray) -> str:
    """A point for a message."""
    shown = 3 if np.any(x[mesh.geometry.dim :]) else mesh.geometry.dim
    return f"({', '.join(f'{value:.10g}' for value in x[:shown])})"


def locate(mesh: Mesh, x: np.ndarray) -> Location:
    """Find the cell of each point of `x`, an (m, 3) array equal on all ranks. Collective."""
    comm = mesh.comm
    rows, cells, size = _candidates(mesh, x)
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells]]
    reference, gap = _nearest_reference_points(mesh, nodes, x[rows], size)
    slack = _SLACK if mesh.topology.dim == mesh.geometry.dim else _SLACK_OFF_MANIFOLD
    roundoff = _roundoff(x[rows], size)
    keep = gap <= slack * size + roundoff

    # Take the nearest cell. On a crack two are equally near, and their positions decide, so that
    # the choice does not depend on the partition.
    position = nodes.mean(axis=1) @ np.array([1, np.pi, np.e])
    for criterion in (np.where(gap <= roundoff, 0, gap), position, np.full(len(rows), comm.rank)):
        best = np.full(len(x), np.inf)
        np.minimum.at(best, rows[keep], criterion[keep])
        best = total(comm, best, MPI.MIN)
        keep &= criterion == best[rows]
    chosen = np.flatnonzero(keep)[np.unique(rows[keep], return_index=True)[1]]
    return Location(rows[chosen], cells[chosen], reference[chosen], np.isfinite(best))


def locate_inside(mesh: Mesh, x: np.ndarray, name: str = "points") -> Location:
    """Like `locate`, but raise ValueError on every rank if a point is outside the mesh."""
    location = locate(mesh, x)
    if len(outside := np.flatnonzero(~location.found)) == 0:
        return location
    lower, upper = bounding_box(mesh)
    first = format_point(mesh, x[outside[0]])
    which = f"{name} {first} lies"
    if len(x) > 1:
        which = f"{name} in {name_rows(outside)} (the first at {first}) lie"
    raise ValueError(
        f"{which} outside the mesh, which spans {format_point(mesh, lower)} to "
        f"{format_point(mesh, upper)}. Check the units, and that no point is in a hole."
    )


def pull_back_by_hint(mesh: Mesh, hints: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which `hints` lie in this rank's cells, those cells, and `x`'s reference points in them."""
    rows, cells, size = _candidates(mesh, hints)
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells]]
    gap = _nearest_reference_points(mesh, nodes, hints[rows], size)[1]
    inside = gap <= _roundoff(hints[rows], size)
    rows, cells, nodes, size = (a[inside] for a in (rows, cells, nodes, size))
    return rows, cells, _nearest_reference_points(mesh, nodes, x[rows], size)[0]


def _roundoff(x: np.ndarray, size: np.ndarray) -> np.ndarray:
    return _SLACK * size + 4 * np.spacing(np.abs(x).max(axis=1, initial=0))


def _candidates(mesh: Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell near it, with that cell's size."""
    from scipy.spatial import KDTree

    lower, upper = cell_boxes(mesh)
    size = np.linalg.norm(upper - lower, axis=1)
    centre, reach = (lower + upper) / 2, 0.75 * size  # with room for a curved cell's bulge
    near = np.flatnonzero(
        np.all(centre + reach[:, None] >= x.min(axis=0, initial=np.inf), axis=1)
        & np.all(centre - reach[:, None] <= x.max(axis=0, initial=-np.inf), axis=1)
    )
    hits = KDTree(x).query_ball_point(centre[near], reach[near]) if len(near) else []
    cells = np.repeat(near, [len(hit) for hit in hits])
    return np.fromiter(chain.from_iterable(hits), np.int64), cells, size[cells]


def _nearest_reference_points(
    mesh: Mesh, nodes: np.ndarray, x: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pull each point back into its cell by Gauss-Newton, and measure by how much it misses."""
    element, tdim = coordinate_element(mesh), mesh.topology.dim
    if len(x) == 0:
        return np.empty((0, tdim)), np.empty(0)
    target = (x - nodes[:, 0]) / size[:, None]
    nodes = (nodes - nodes[:, :1]) / size[:, None, None]
    corners = basix.geometry(element.cell_type)
    reference = np.tile(corners.mean(axis=0), (len(x), 1))
    for _ in range(1 if is_affine(mesh) else _NEWTON_STEPS):
        values = np.einsum("dpn,pnx->pdx", element.tabulate(1, reference)[..., 0], nodes)
        miss, tangents = target - values[:, 0], values[:, 1:]
        metric = tangents @ tangents.transpose(0, 2, 1) + 1e-18 * np.eye(tdim)
        metric *= 1 + 1e-15 * np.eye(tdim)  # A curved map can be singular outside its cell.
        step = np.linalg.solve(metric, tangents @ miss[..., None])[..., 0]
        reference = np.clip(reference + step, -0.5, 1.5)
    reference = np.clip(reference, 0, 1)
    if len(corners) == tdim + 1:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    image = np.einsum("pn,pnx->px", element.tabulate(0, reference)[0, :, :, 0], nodes)
    return reference, size * np.linalg.norm(target - image, axis=1)
