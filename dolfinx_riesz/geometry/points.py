"""Find points in a partitioned mesh, with tolerances relative to the cell's size."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.lanes import chunks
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
_CHUNK = 1 << 15  # points; keeps temporaries at tens of megabytes
# How far a point is moved towards its hint, to learn which side of a facet it means.
_NUDGE = 1e-3
#: No regular mesh has two cells equally far in this direction, so it breaks ties on any partition.
GENERIC_DIRECTION = np.array([1, np.pi, np.e])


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
        given = np.atleast_1d(as_floats(name, points, "an array of coordinates"))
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
    with collective(mesh.comm):
        given = as_floats(name, point, "an array of coordinates")
        if given.ndim > 2 or (given.ndim == 2 and len(given) != 1) or given.size == 0:
            raise ValueError(
                f"{name} has shape {given.shape}, but must be a single point. For several points, "
                "make one call for each."
            )
        if given.size not in (mesh.geometry.dim, 3):
            raise ValueError(
                f"{name} must be a single point of {mesh.geometry.dim} coordinates, got "
                f"{given.size}."
            )
    return as_points(mesh, given.reshape(1, -1), name)


def name_rows(rows: np.ndarray) -> str:
    """Row numbers for a message, such as 'rows 3, 7'."""
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more}"


def format_point(mesh: Mesh, x: np.ndarray) -> str:
    """A point for a message."""
    x = np.where(np.abs(x) < 1e-14 * np.abs(mesh.geometry.x).max(initial=0), 0, x)  # roundoff
    shown = 3 if np.any(x[mesh.geometry.dim :]) else mesh.geometry.dim
    return f"({', '.join(f'{value:.10g}' for value in x[:shown])})"


class Nearby(NamedTuple):
    """Pairs of a point and an owned cell that holds it or comes close."""

    rows: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    scores: np.ndarray  #: The gap to the point, that to its side of a facet, the cell's position.


def nearby_cells(
    mesh: Mesh, x: np.ndarray, hints: np.ndarray | None = None, slack: float = 0.0
) -> Nearby:
    """The best owned cell for each point, up to `slack` cell diameters away. Not collective."""
    on_manifold = mesh.topology.dim < mesh.geometry.dim
    slack = max(slack, _SLACK_OFF_MANIFOLD if on_manifold else _SLACK)
    none = np.empty(0, int)
    found = [Nearby(none, none, np.empty((0, mesh.topology.dim)), np.empty((0, 3)))]
    for rows, cells, size in _candidates(mesh, x, slack):
        nodes, points = mesh.geometry.x[cell_nodes(mesh)[cells]], x[rows]
        reference, gap = _nearest_reference_points(mesh, nodes, points, size)
        roundoff = _roundoff(points, size)
        near = np.flatnonzero(gap <= slack * size + roundoff)
        scores = np.c_[gap[near], np.zeros(len(near)), nodes[near].mean(axis=1) @ GENERIC_DIRECTION]
        if hints is not None:
            nudged = points[near] + _NUDGE * (hints[rows[near]] - points[near])
            scores[:, 1] = _nearest_reference_points(mesh, nodes[near], nudged, size[near])[1]
        scores[:, :2] *= scores[:, :2] > roundoff[near, None]
        best = best_of_each(rows[near], scores)
        found.append(
            Nearby(rows[near][best], cells[near][best], reference[near][best], scores[best])
        )
    pairs = Nearby(*map(np.concatenate, zip(*found, strict=True)))
    best = best_of_each(pairs.rows, pairs.scores)
    return Nearby(*(part[best] for part in pairs))


def best_of_each(groups: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """For each group in ascending order, its row of lowest scores, compared column by column."""
    order = np.lexsort((*scores.T[::-1], groups))
    return order[np.diff(groups[order], prepend=-1) > 0]


def locate(mesh: Mesh, x: np.ndarray) -> Location:
    """Find the cell of each point of `x`, an (m, 3) array equal on all ranks. Collective."""
    comm, (rows, cells, reference, scores) = mesh.comm, nearby_cells(mesh, x)
    keep = np.ones(len(rows), bool)
    # Take the nearest cell. On a crack two are equally near, and their positions decide, so that
    # the choice does not depend on the partition.
    for criterion in (scores[:, 0], scores[:, 2], np.full(len(rows), comm.rank)):
        best = np.full(len(x), np.inf)
        best[rows[keep]] = criterion[keep]
        best = total(comm, best, MPI.MIN)
        keep &= criterion == best[rows]
    return Location(rows[keep], cells[keep], reference[keep], np.isfinite(best))


def locate_inside(mesh: Mesh, x: np.ndarray, name: str = "points") -> Location:
    """Like `locate`, but raise ValueError on every rank if a point is outside the mesh."""
    location = locate(mesh, x)
    require_found(mesh, x, location.found, name)
    return location


def require_found(mesh: Mesh, x: np.ndarray, found: np.ndarray, name: str, where: str = "") -> None:
    """Raise ValueError unless all points, which are equal on all ranks, were found. Collective."""
    if len(outside := np.flatnonzero(~found)):
        first = format_point(mesh, x[outside[0]])
        which = f"{name} {first} lies"
        if len(x) > 1:
            which = f"{name} in {name_rows(outside)} (the first at {first}) lie"
        where = where or outside_message(mesh)
        raise ValueError(f"{which} {where}. Check the units, and that no point is in a hole.")


def outside_message(mesh: Mesh, name: str = "the mesh") -> str:
    """Part of a message about a point that was not found. Collective."""
    lower, upper = bounding_box(mesh)
    return f"outside {name}, which spans {format_point(mesh, lower)} to {format_point(mesh, upper)}"


def _roundoff(x: np.ndarray, size: np.ndarray) -> np.ndarray:
    return _SLACK * size + 4 * np.spacing(np.abs(x).max(axis=1, initial=0))


def _candidates(mesh: Mesh, x: np.ndarray, slack: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of pairs of a point and an owned cell whose box is near it, with that cell's size."""
    lower, upper = cell_boxes(mesh)
    size = np.linalg.norm(upper - lower, axis=1)
    bulge = 0.25 * (compat.coordinate_map(mesh).degree > 1)
    padding = (slack + bulge) * size + _roundoff(upper, size)
    near = np.all(upper + padding[:, None] >= x.min(axis=0, initial=np.inf), axis=1) & np.all(
        lower - padding[:, None] <= x.max(axis=0, initial=-np.inf), axis=1
    )
    # A tree pads all its boxes alike, so cells of very different sizes get different trees.
    classes = np.floor(np.log2(np.maximum(padding, 1e-3 * np.median(np.r_[size, 0]) or 1e-300)) / 2)
    for value in np.unique(classes[near]):
        cells = np.flatnonzero(near & (classes == value)).astype(np.int32)
        # DOLFINx reads out of bounds when a point misses a tree that has only one box.
        cells = np.repeat(cells, 2) if len(cells) == 1 else cells
        tree = geometry.bb_tree(
            mesh, mesh.topology.dim, entities=cells, padding=padding[cells].max()
        )
        for chunk in chunks(len(x), _CHUNK):
            hits = geometry.compute_collisions_points(tree, np.ascontiguousarray(x[chunk]))
            rows = np.repeat(np.arange(chunk.start, chunk.stop), np.diff(hits.offsets))
            yield rows, hits.array, size[hits.array]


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
        reference, before = np.clip(reference + step, -0.5, 1.5), reference
        if np.abs(reference - before).max() < 1e-14:
            break
    reference = np.clip(reference, 0, 1)
    if len(corners) == tdim + 1:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    image = np.einsum("pn,pnx->px", element.tabulate(0, reference)[0, :, :, 0], nodes)
    return reference, size * np.linalg.norm(target - image, axis=1)
