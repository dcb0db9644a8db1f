"""Whether the cells of a surface or a curve all face the same way."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz.geometry.cells import cell_nodes

# The sides of a cell, as they follow each other around it.
_SIDES = {"triangle": [(0, 1), (1, 2), (2, 0)], "quadrilateral": [(0, 1), (1, 3), (3, 2), (2, 0)]}


def is_oriented(mesh: Mesh) -> bool:
    """Whether neighbours pass along their shared side in opposite directions. Collective."""
    comm, index_map = mesh.comm, mesh.geometry.index_map()
    nodes = cell_nodes(mesh)
    numbers = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    if mesh.topology.dim == 1:  # Each vertex begins at most one cell, and ends at most one.
        sides = np.c_[numbers[:, :2].ravel(), np.tile([0, 1], len(numbers))]
    else:
        sides = numbers[:, _SIDES[mesh.topology.cell_name()]].reshape(-1, 2)
    ranks = sides[:, 0] % comm.size
    sides = np.vstack(bulky(comm).alltoall([sides[ranks == rank] for rank in range(comm.size)]))
    return not total(comm, len(sides) - len(np.unique(sides, axis=0)))
