"""The boundary's facets, and the nodes that lie on given facets or cells."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.spaces import owned_count


def exterior_facets(mesh: Mesh) -> np.ndarray:
    """The owned facets on the boundary. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = exterior_facet_indices(topology)
    if topology.dim > 1:
        return facets
    # Where a curve has no ghost cells, DOLFINx takes the vertices between ranks for its ends.
    return facets[cells_at_facets(mesh)[facets] == 1]


def cells_at_facets(mesh: Mesh) -> np.ndarray:
    """For each facet, owned or not, how many cells of any rank have it. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    facets, of_cells = topology.index_map(dim - 1), topology.connectivity(dim, dim - 1)
    halo = Halo(mesh.comm, facets.size_local, facets.ghosts)
    listed = of_cells.array[: of_cells.offsets[topology.index_map(dim).size_local]]
    counts = np.bincount(listed, minlength=halo.size)
    halo.accumulate(counts)
    halo.fill(counts)
    return counts


def nodes_on(space: fem.FunctionSpace, dim: int, entities: np.ndarray) -> np.ndarray:
    """For each owned node, whether it lies on one of any rank's `entities`. Collective."""
    return owned_marks(space, fem.locate_dofs_topological(space, dim, entities, remote=False))


def owned_marks(space: fem.FunctionSpace, local_nodes: np.ndarray) -> np.ndarray:
    """For each owned node, whether any rank lists it. Collective."""
    halo = _halo(space)
    marks = np.zeros(halo.size, np.int32)
    marks[local_nodes] = 1
    halo.accumulate(marks)
    return marks[: owned_count(space)] > 0


def wholly_marked(space: fem.FunctionSpace, facets: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """For some exterior facets, whether all their nodes are marked by their owners. Collective."""
    topology, dim = space.mesh.topology, space.mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    up, down = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
    layout, count = space.dofmap.dof_layout, len(basix.topology(space.mesh.basix_cell())[dim - 1])
    closures = np.array([layout.entity_closure_dofs(dim - 1, side) for side in range(count)])
    cells = up.array[up.offsets[facets]]
    sides = (down.array.reshape(-1, count)[cells] == facets[:, None]).argmax(axis=1)
    nodes = space.dofmap.list[cells[:, None], closures[sides]]
    return _halo(space).extended(marks.astype(np.int32))[nodes].all(axis=1)


def _halo(space: fem.FunctionSpace) -> Halo:
    return Halo(space.mesh.comm, owned_count(space), space.dofmap.index_map.ghosts)
