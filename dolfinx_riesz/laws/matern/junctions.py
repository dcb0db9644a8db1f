"""Say when lines or sheets branch, since Whittle's equation loses variance where they do."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.facets import cells_at_facets, nodes_on


def lowered_at_junctions(space: fem.FunctionSpace, fixed: np.ndarray) -> str | None:
    """A warning if three cells or more share a facet, unless its nodes are `fixed`. Collective.

    Seen from a junction of k branches, the field is the mean of k independent ones that reflect
    there. Each has twice the variance, so their mean has 2 / k of it. No condition at the junction
    mends that for every ν and network, as a Robin condition does at a wall.
    """
    mesh = space.mesh
    comm, dim = mesh.comm, mesh.topology.dim
    if dim == mesh.geometry.dim > 1:
        return None
    branches = cells_at_facets(mesh)
    most = int(total(comm, branches.max(initial=0), MPI.MAX))
    for k in range(most, 2, -1):
        on_junctions = nodes_on(space, dim - 1, np.flatnonzero(branches == k).astype(np.int32))
        if total(comm, np.sum(on_junctions & ~fixed)):
            return (
                f"This Matérn field misses its stated variance where the mesh branches: a junction "
                f"of {k} {'lines' if dim == 1 else 'sheets'} has about {2 / k:.2f} of it, or less "
                'among other junctions. walls="reflecting" restores sigma at every node, and '
                "FreeSpaceField gives the whole stated law in the straight distance."
            )
    return None
