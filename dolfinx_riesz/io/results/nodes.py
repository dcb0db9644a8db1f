"""Bring a mesh and values at its nodes to rank 0, in an order that no partition changes."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz.geometry.cells import cell_nodes, owned_cell_count
from dolfinx_riesz.io.domain import Domain

_NUDGE = 1e-5  # of the way to a cell's centre


class WholeMesh(NamedTuple):
    """A mesh in one process: points with three coordinates, and cells in VTK's node order."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: str


class MeshCounts(NamedTuple):
    """What the size of a result follows from."""

    nodes: int
    cells: int
    nodes_per_cell: int
    dimension: int  #: Of the mesh's own coordinates, which leave out those that are constant.
    ranks: int
    ghost_nodes: int  #: Summed over the ranks.
    ghost_cells: int


def mesh_counts(mesh: Mesh) -> MeshCounts:
    """Count the nodes and cells of all ranks. Collective."""
    nodes, cells = mesh.geometry.index_map(), mesh.topology.index_map(mesh.topology.dim)
    ghost_nodes, ghost_cells = total(mesh.comm, [nodes.num_ghosts, cells.num_ghosts]).tolist()
    return MeshCounts(
        nodes=nodes.size_global,
        cells=cells.size_global,
        nodes_per_cell=compat.coordinate_map(mesh).dim,
        dimension=mesh.geometry.dim,
        ranks=mesh.comm.size,
        ghost_nodes=ghost_nodes,
        ghost_cells=ghost_cells,
    )


def node_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """For each of the mesh's nodes on this rank its unknown in `V`, which has the mesh's degree."""
    dofs = np.empty(len(V.mesh.geometry.x), np.int32)
    dofs[compat.geometry_dofmap(V.mesh)] = V.dofmap.list
    return dofs


def node_points(mesh: Mesh) -> np.ndarray:
    """The coordinates of this rank's nodes, for a search that finds each one's own cell.

    Across a slit two nodes lie at one place, so such nodes are moved a little into a cell of
    theirs. Collective.
    """
    x, cells, comm = mesh.geometry.x.copy(), cell_nodes(mesh), mesh.comm
    numbers = np.asarray(mesh.geometry.input_global_indices)
    owned = np.concatenate(bulky(comm).allgather(x[: mesh.geometry.index_map().size_local]))
    places, counts = np.unique(owned, axis=0, return_counts=True)
    if np.all(counts == 1):
        return x
    doubled = set(map(tuple, places[counts > 1].tolist()))
    is_doubled = np.array([tuple(point) in doubled for point in x.tolist()], bool)
    centres = [
        (int(numbers[cells[cell, corner]]), *x[cells[cell]].mean(axis=0).tolist())
        for cell, corner in np.argwhere(is_doubled[cells])
    ]
    # Sorted, so that every rank and every partition chooses the same cell.
    chosen = {number: centre for number, *centre in sorted(chain(*comm.allgather(centres)))}
    for node in np.flatnonzero(is_doubled):
        x[node] += _NUDGE * (chosen[numbers[node]] - x[node])
    return x


class NodeOrder:
    """The nodes of a domain in the order of its file. Construction is collective.

    Attributes:
        whole_mesh: The mesh on rank 0. On other ranks it is empty.
    """

    def __init__(self, domain: Domain, V: fem.FunctionSpace) -> None:
        mesh = domain.mesh
        self._comm = mesh.comm
        owned = mesh.geometry.index_map().size_local
        numbers = np.asarray(mesh.geometry.input_global_indices)
        self._dofs = node_dofs(V)[:owned]
        self._order = np.argsort(self._gather(numbers[:owned]))

        x = self._gather(mesh.geometry.x[:owned, : len(domain.axes)])[self._order]
        points = np.tile(domain.offset, (len(x), 1))
        points[:, domain.axes] = x
        nodes = cell_nodes(mesh)
        cells = numbers[
            nodes[:, np.argsort(cell_perm_vtk(mesh.topology.cell_type, nodes.shape[1]))]
        ]
        original = np.asarray(mesh.topology.original_cell_index)[: owned_cell_count(mesh)]
        cells = self._gather(cells)[np.argsort(self._gather(original))]
        self.whole_mesh = WholeMesh(points, cells.astype(np.int64), mesh.topology.cell_name())

    def values(self, function: fem.Function) -> np.ndarray:
        """On rank 0 the Function's value at each point of `whole_mesh`. Collective."""
        return self._gather(function.x.array[self._dofs].real)[self._order]

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(bulky(self._comm).gather(rows) or [rows[:0]])
