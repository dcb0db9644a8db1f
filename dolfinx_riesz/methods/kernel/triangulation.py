"""Give every rank the whole mesh, as straight simplices between the nodes of a space.

Numbers and coordinates come out equal to the last bit on any number of ranks, so that every choice
made from them is equal too.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.cell_keys import cell_keys, keys_from_cells
from dolfinx_riesz.geometry.cells import bounding_box, cell_nodes, coordinate_element
from dolfinx_riesz.geometry.geodesics.simplices import clamp, connect, measures
from dolfinx_riesz.geometry.geodesics.subdivision import subdivide
from dolfinx_riesz.geometry.points import as_point, format_point, locate_inside

# In a mesh of extent one, coordinates are multiples of this: roundoff then rarely changes a bit.
_STEP = 2.0**-40
# Rounding changes at this fraction of a step, where no regular grid puts a node.
_THRESHOLD = 0.3183098861837907


class Triangulation:
    """The nodes of a scalar space and the simplices between them. Construction is collective.

    Attributes:
        mesh: The simplices, moved by `-origin` and shrunk by `extent`.
        vertex: The vertex of each node, by its global number.
        owned: The vertices of this rank's nodes.
        vertex_keys: A name for each vertex that no partition changes.
        cell: The cell of each simplex. Cells are numbered rank by rank.
        cell_keys: A name for each cell that no partition changes.
        owned_cells: This rank's cells.
    """

    def __init__(self, space: fem.FunctionSpace, *, straight: bool = False) -> None:
        self._domain = domain = space.mesh
        comm, index_map = domain.comm, space.dofmap.index_map
        self.origin, upper = bounding_box(domain)
        self.extent = float((upper - self.origin).max())

        keys, order = cell_keys(space)
        dofs = space.dofmap.list[: len(keys)]
        nodes = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        local = np.empty((index_map.size_local + index_map.num_ghosts, 3))
        for cells in chunks(len(dofs), 4096):
            local[dofs[cells]] = self._positions(space, cells)
        used = np.unique(dofs)
        x = np.empty((index_map.size_global, 3))
        x[gather(comm, index_map.local_to_global(used))] = gather(comm, local[used])
        first = comm.exscan(len(keys)) or 0
        self.owned_cells = slice(first, first + len(keys))
        self.cell_keys, nodes, order = (gather(comm, array) for array in (keys, nodes, order))

        # Nodes on the two sides of a crack share a position, but not their cells.
        names = keys_from_cells(len(x), nodes, self.cell_keys, order)
        ranking = np.lexsort([names, _z_order(x)])
        self.vertex = np.argsort(ranking).astype(np.int32)
        self.owned = self.vertex[slice(*index_map.local_range)]
        self.vertex_keys, x = names[ranking], x[ranking]

        cell_type = coordinate_element(domain).cell_type
        cut = subdivide(cell_type, space.ufl_element().degree, self.vertex[nodes])
        simplices = np.sort(cut.reshape(-1, cut.shape[2]), axis=1)
        cell = np.repeat(np.arange(len(cut), dtype=np.int32), cut.shape[1])
        ranking = np.lexsort([self.cell_keys[cell], *simplices.T[::-1]])
        simplices, self.cell = simplices[ranking], cell[ranking]
        if len(flat := np.flatnonzero(~(measures(x[simplices]) > 0))):
            place = format_point(domain, self.origin + self.extent * x[simplices[flat[0], 0]])
            raise ValueError(f"A cell at {place} has no volume. Remove it or remesh.")
        self.mesh = connect(x, simplices, straight=straight)

    def locate(self, point: object, name: str) -> tuple[int, np.ndarray]:
        """The simplex that holds a user's point, and the point in this frame. Collective."""
        domain = self._domain
        x = as_point(domain, point, name)
        cell = gather(domain.comm, locate_inside(domain, x, name).cells + self.owned_cells.start)
        x = (x - self.origin) / self.extent
        hosts = np.flatnonzero(self.cell == cell[0])
        inside = clamp(self.mesh.x[self.mesh.cells[hosts]], x)
        best = np.linalg.norm(inside - x, axis=1).round(10).argmin()
        # A curved cell bulges beyond its simplices, and a point there should stay where it is.
        filled = domain.topology.dim == domain.geometry.dim
        return int(hosts[best]), x[0] if filled else inside[best]

    def _positions(self, space: fem.FunctionSpace, cells: slice) -> np.ndarray:
        """Where the nodes of some cells are. Each sum is sorted, so that all cells agree on it."""
        domain = space.mesh
        basis = coordinate_element(domain).tabulate(0, compat.interpolation_points(space))[0]
        x = (domain.geometry.x[cell_nodes(domain)[cells]] - self.origin) / self.extent
        terms = np.sort(snap(basis, 2.0**-44) * x[:, None], axis=2)
        return snap(np.cumsum(terms, axis=2)[:, :, -1], _STEP)


def gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, one rank after another. Collective."""
    return np.concatenate(bulky(comm).allgather(rows)) if comm.size > 1 else rows


def snap(x: np.ndarray, step: float) -> np.ndarray:
    """Round to a multiple of `step`, so that numbers which differ by roundoff become equal."""
    return np.floor(x / step + _THRESHOLD) * step


def _z_order(x: np.ndarray) -> np.ndarray:
    """Each point's place on a space-filling curve."""
    axes = np.flatnonzero(np.ptp(x, axis=0))
    bits = min(60 // max(len(axes), 1), 30)
    digits = (np.clip(x[:, axes], 0, 1) * (2**bits - 1) + _THRESHOLD).astype(np.int64)
    code = np.zeros(len(x), np.int64)
    for bit in reversed(range(bits)):
        for column in digits.T:
            code = code << 1 | column >> bit & 1
    return code
