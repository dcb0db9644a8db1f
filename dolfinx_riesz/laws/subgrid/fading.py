"""How what a mesh misses fades towards the places where the field is pinned."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.facets import exterior_facets, nodes_on
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.geometry.cells import coordinate_element

_ON_IT = 1e-7  # cells from a pinned place


class Fading:
    """The missed part has a range of about a cell, so it falls to 0 over the last cell.

    Its variance there has the factor 1 - (1 - t)⁴, at t cells from a Dirichlet condition or the
    origin. That is about what its mirror image leaves of a field with ν = 1/2 and that range.

    Args:
        space: The scalar space.
        fixed: For each owned node, whether a Dirichlet condition holds it.
        origin: The owned basis functions' values at the point where the field is 0, if any.
    """

    def __init__(
        self, space: fem.FunctionSpace, fixed: np.ndarray, origin: np.ndarray | None = None
    ) -> None:
        self._space, self._fixed, self._origin = space, fixed, origin

    def __call__(self, sites: Sites) -> np.ndarray:
        """The factor on the deviation at each site. Collective."""
        t = np.ones(sites.count)
        if total(sites.comm, self._fixed.sum()):
            free = sites.interpolation(self._space).apply(1.0 * ~self._fixed[:, None])[:, 0]
            t = np.maximum(free, self._in_corners(sites)).clip(0, 1)
        if self._origin is not None:
            rows, origin = sites.interpolation(self._space), self._origin
            squares = rows.matrix.power(2).sum(axis=1) + total(sites.comm, origin @ origin)
            overlap = 2 * rows.apply(origin[:, None])[:, 0] / squares
            t = np.minimum(t, np.sqrt(np.maximum(1 - overlap, 0)))
        return np.where(t > _ON_IT, np.sqrt(1 - (1 - t) ** 4), 0)

    def _in_corners(self, sites: Sites) -> np.ndarray:
        """The t in a cell whose nodes all lie on Dirichlet walls, and elsewhere 0.

        The mesh's field vanishes in such a cell, but the law does so only on its walls.
        """
        space, topology = self._space, self._space.mesh.topology
        d, placement = topology.dim, sites.placed_in(space.mesh)
        topology.create_connectivity(d, d - 1)
        walls = exterior_facets(space.mesh)
        halo = Halo(sites.comm, owned_count(space), space.dofmap.index_map.ghosts)
        on_walls = halo.extended(1.0 * (self._fixed & nodes_on(space, d - 1, walls))) > 0
        in_corner = on_walls[space.dofmap.list[placement.cells]].all(axis=1)

        cell = coordinate_element(space.mesh).cell_type
        corners, facets = basix.geometry(cell), basix.topology(cell)[d - 1]
        normals = basix.cell.facet_outward_normals(cell)
        heights = np.sum(corners[[facet[0] for facet in facets]] * normals, axis=1)
        depths = (heights - placement.reference @ normals.T) / (heights - corners @ normals.T).max(
            0
        )
        of_cells = topology.connectivity(d, d - 1).array.reshape(-1, len(facets))[placement.cells]
        t = np.where(np.isin(of_cells, walls), depths, 1).min(axis=1)
        return placement.bring(np.where(in_corner, t, 0))
