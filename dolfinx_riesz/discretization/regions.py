"""The regions into which cell tags divide a mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.geometry.cells import cell_centres, owned_cell_count
from dolfinx_riesz.geometry.points import format_point


class Regions:
    """Checks that every cell has one of `tags`, and that each is used. Collective throughout.

    Attributes:
        tags: The tags, ascending.
    """

    def __init__(self, mesh: Mesh, cell_tags: Any, tags: list[Any]) -> None:
        comm, self._mesh, cells = mesh.comm, mesh, owned_cell_count(mesh)
        with collective(comm):
            self.tags = sorted(checks.integer("Each tag", tag, at_least=-(2**63)) for tag in tags)
            if not isinstance(cell_tags, MeshTags):
                raise TypeError(f"cell_tags must be MeshTags, not {type(cell_tags).__name__}.")
            topology = getattr(cell_tags.topology, "_cpp_object", cell_tags.topology)
            if cell_tags.dim != mesh.topology.dim or topology is not mesh.topology._cpp_object:
                raise ValueError("cell_tags must tag the cells, not the facets, of W's own mesh.")
            owned = cell_tags.indices < cells
            indices, values = cell_tags.indices[owned], cell_tags.values[owned]
            for x in np.delete(cell_centres(mesh), indices, axis=0)[:1]:
                raise ValueError(f"The cell at {format_point(mesh, x)} has no tag. Tag every cell.")
        require_same(comm, tags=self.tags)
        present = np.unique(np.concatenate(comm.allgather(np.unique(values)))).tolist()
        if missing := [tag for tag in present if tag not in self.tags]:
            raise ValueError(f"The cell tags {missing} have no entry. Give each a field or number.")
        if unknown := [tag for tag in self.tags if tag not in present]:
            raise ValueError(f"No cell has the tags {unknown}. The mesh has {present}.")
        self._numbers = np.zeros(cells, int)  # from 1, as 0 stands for outside the mesh
        self._numbers[indices] = 1 + np.searchsorted(self.tags, values)

    def indicator(self, tag: int) -> Callable[[Sites], np.ndarray]:
        """A function that gives 1 at the sites in a region, and 0 at the others."""

        def at(sites: Sites) -> np.ndarray:
            placement = sites.placed_in(self._mesh)
            return 1.0 * (
                placement.bring(self._numbers[placement.cells]) == 1 + self.tags.index(tag)
            )

        return at
