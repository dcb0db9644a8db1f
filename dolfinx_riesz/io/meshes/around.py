"""Meshes that hold given points, for a law that takes no notice of its mesh's shape."""

import itertools
import math

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_riesz._runtime import checks, compat
from dolfinx_riesz._runtime.collective import bulky, collective
from dolfinx_riesz.geometry.cells import cell_nodes
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.meshes.partition import MeshArrays, partition

_DEFAULT_CELLS = 10_000  # enough for a picture
_MOST_CELLS = 20_000_000
_MARGIN = 0.05  # of the points' extent, on each side
_CELL_TYPES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


def box_around(comm: MPI.Comm, points: np.ndarray, cell_size: float | None) -> Domain:
    """A grid on a box a little larger than that of the points, which all ranks share. Collective.

    By default each axis has equally many cells, as a flat survey is usually of a layered medium.
    """
    dim = points.shape[1]
    with collective(comm):
        if dim not in _CELL_TYPES:
            raise ValueError(f"Points have one to three coordinates, and these have {dim}.")
        widths = np.ptp(points, axis=0)
        if not widths.any():
            raise ValueError("All points lie at one place. Give an outline or a mesh as well.")
        margins = _MARGIN * np.where(widths > 0, widths, widths.max())
        lower, upper = points.min(axis=0) - margins, points.max(axis=0) + margins
        counts = np.full(dim, round(_DEFAULT_CELLS ** (1 / dim)))
        if cell_size is not None:
            counts = np.ceil((upper - lower) / checks.real("cell_size", cell_size, above=0))
        if (cells := math.prod(counts.tolist())) > _MOST_CELLS:
            raise ValueError(
                f"A cell size of {cell_size:g} would put {cells:.1e} cells round the points, over "
                f"the limit of {_MOST_CELLS:,}. Check the unit."
            )
        arrays = _grid(lower, upper, counts.astype(int)) if comm.rank == 0 else None
    return partition(comm, arrays)


def with_cells_at(domain: Domain, points: np.ndarray, others: np.ndarray) -> Domain:
    """The mesh, and a small detached cell with a vertex at each of the points. Collective.

    The mesh's nodes stay nodes, so a field of free space has its full variance there. No new cell
    reaches another node, or one of the `others`. All ranks share both sets of points.
    """
    from scipy.spatial import KDTree

    mesh, gather = domain.mesh, bulky(domain.mesh.comm).gather
    numbers = np.asarray(mesh.geometry.input_global_indices)
    parts = gather((numbers, mesh.geometry.x[:, : mesh.geometry.dim], numbers[cell_nodes(mesh)]))
    cell_type, degree = mesh.topology.cell_name(), compat.coordinate_map(mesh).degree
    with collective(mesh.comm):
        arrays = None
        if parts:
            numbers, x, cells = map(np.concatenate, zip(*parts, strict=True))
            numbers, first = np.unique(numbers, return_index=True)
            x, cells = x[first], np.searchsorted(numbers, cells)
            points = np.unique(points, axis=0)
            gaps = KDTree(np.unique(np.r_[x, points, others], axis=0)).query(points, 2)[0][:, 1]
            typical = np.median(np.linalg.norm(x[cells[:, 1]] - x[cells[:, 0]], axis=1))
            sizes = np.minimum(gaps / 4, typical)
            shape = _reference_nodes(cell_type, degree, x.shape[1])
            nodes = (points[:, None] + sizes[:, None, None] * shape).reshape(-1, x.shape[1])
            added = len(x) + np.arange(len(nodes)).reshape(len(points), -1)
            arrays = MeshArrays(np.r_[x, nodes], np.r_[cells, added], cell_type, degree)
            arrays.axes, arrays.offset = domain.axes, domain.offset
            # No more cells meet at a facet than at a node.
            on_manifold = mesh.topology.dim < mesh.geometry.dim
            arrays.links = max(2, int(np.bincount(cells.ravel()).max())) if on_manifold else 2
    return partition(mesh.comm, arrays)


def _grid(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> MeshArrays:
    dim = len(counts)
    ticks = map(np.linspace, lower, upper, counts + 1)
    x = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    numbers = np.arange(x.size // dim).reshape(counts + 1)
    corners = [
        numbers[tuple(map(slice, offset[::-1], counts + offset[::-1]))].ravel()
        for offset in itertools.product((0, 1), repeat=dim)
    ]
    cells = np.stack(corners, axis=1)
    return MeshArrays(x.reshape(-1, dim), cells, _CELL_TYPES[dim], axes=tuple(range(dim)))


def _reference_nodes(cell_type: str, degree: int, gdim: int) -> np.ndarray:
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.equispaced
    )
    return np.pad(element.points, ((0, 0), (0, gdim - element.points.shape[1])))
