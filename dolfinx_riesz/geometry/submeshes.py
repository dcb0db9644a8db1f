"""How the cells of a submesh lie in those of its parent."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element
from dolfinx_riesz.geometry.placement import place


class Embedding:
    """Matches corners, as DOLFINx keeps no link between the two meshes. Construction is collective.

    Of two cells that share a facet, their positions choose one.

    Attributes:
        placement: For each cell of the submesh, a cell of the parent, whose owner holds it.
        corners: On all ranks, a row for each way in which cells lie in their parents: which corners
            of the parent they have.
        ways: For each cell that this rank holds, its row of `corners`.
        matched: Whether every corner is one of the parent's. Otherwise there are no ways.
    """

    def __init__(self, mesh: Mesh, parent: Mesh) -> None:
        self._cell, self._parent = coordinate_element(mesh).cell_type, parent
        self._parent_cell = coordinate_element(parent).cell_type
        own = _corners(mesh)
        self.placement = placement = place(parent, own.mean(axis=1))
        held, theirs = placement.send(own), _corners(parent)[placement.cells]
        gaps = np.abs(held[:, :, None] - theirs[:, None]).max(axis=3)
        apart = gaps.min(axis=2).max(axis=1) > 1e-6 * np.ptp(held, axis=1).max(axis=1)
        self.matched = not total(mesh.comm, np.sum(~placement.found) + np.sum(apart))
        if not self.matched:
            return
        mine, ways = np.unique(gaps.argmin(axis=2), axis=0, return_inverse=True)
        self.corners = np.unique(np.vstack(mesh.comm.allgather(mine)), axis=0)
        self.ways = (mine[:, None] == self.corners).all(axis=2).argmax(axis=1)[ways.ravel()]

    def reference_points(self, points: np.ndarray) -> np.ndarray:
        """The submesh's reference points in the parent's reference cell: (ways, points, axes)."""
        linear = basix.create_element(basix.ElementFamily.P, self._cell, 1)
        weights = linear.tabulate(0, points)[0, :, :, 0]
        return weights @ basix.geometry(self._parent_cell)[self.corners]

    def facet(self, way: int) -> int | None:
        """Which facet of their parent the cells are that lie in one way, if any."""
        facets, corners = basix.topology(self._parent_cell)[-2], set(self.corners[way])
        return next((k for k, facet in enumerate(facets) if set(facet) == corners), None)

    def on_boundary(self) -> bool:
        """Whether all cells are facets on the parent's boundary. Collective."""
        facets = [self.facet(way) for way in range(len(self.corners))]
        if None in facets:
            return False
        topology, dim = self._parent.topology, self._parent.topology.dim
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim - 1, dim)
        count = len(basix.topology(self._parent_cell)[-2])
        of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, count)
        held = of_cells[self.placement.cells, np.array(facets)[self.ways]]
        inner = ~np.isin(held, exterior_facet_indices(topology))
        return not total(self._parent.comm, inner.sum())


def _corners(mesh: Mesh) -> np.ndarray:
    count = len(basix.geometry(coordinate_element(mesh).cell_type))
    return mesh.geometry.x[cell_nodes(mesh)[:, :count]]
