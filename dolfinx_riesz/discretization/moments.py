"""Raviart-Thomas, BDM and Nédélec spaces, whose unknowns are moments and not values at points."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.geometry.cells import is_affine, jacobians, owned_cell_count
from dolfinx_riesz.geometry.orientation import is_oriented

_FAMILIES = tuple(basix.ElementFamily[name] for name in ("RT", "BDM", "N1E", "N2E"))
_ROUNDOFF = 1e-13  # of the largest entry in a table of the reference cell


def has_moments(V: object) -> bool:
    """Whether V is a Raviart-Thomas, BDM or Nédélec space."""
    if not isinstance(V, fem.FunctionSpace):
        return False
    element = V.ufl_element()
    plain = not (element.is_mixed or element.is_quadrature or element.sub_elements)
    return plain and element.element_family in _FAMILIES


class MomentBasis:
    """Between vectors at points and the unknowns of such a space. Collective throughout.

    In a cell the basis is T φ, pushed forward by a Piola map. Here φ is the reference basis, and T
    turns its edges and faces to the directions on which neighbouring cells agree.

    Attributes:
        points: The reference points from whose values the moments are taken.
        cell_unknowns: The global numbers of each owned cell's unknowns.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V, self._element, mesh = V, V.ufl_element().basix_element, V.mesh
        self._fluxes = self._element.map_type == basix.MapType.contravariantPiola
        if self._fluxes and mesh.topology.dim < mesh.geometry.dim and not is_oriented(mesh):
            raise ValueError(
                "The cells of this surface do not all face the same way, so DOLFINx's fluxes have "
                "opposite signs on the two sides of some edges. Orient the mesh, or use a DG space."
            )
        self.points, cells = self._element.points, owned_cell_count(mesh)
        dofs = V.dofmap.list[:cells]
        self.cell_unknowns = V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        mesh.topology.create_entity_permutations()
        codes = mesh.topology.get_cell_permutation_info()[:cells]
        codes, self._kinds = np.unique(codes, return_inverse=True)
        size = self._element.dim
        self._T = np.tile(np.eye(size), (len(codes), 1, 1))
        for T, code in zip(self._T, codes, strict=True):
            self._element.T_apply(T.ravel(), size, int(code))

    def of_values(
        self, values: np.ndarray, points: np.ndarray, basis: np.ndarray | None = None
    ) -> np.ndarray:
        """From (owned cells, points, axes, columns) to (owned cells, unknowns, columns).

        The reference `points` are the element's own. Or else they are the nodes of polynomials
        that hold its functions, and `basis` has those at its own points.
        """
        mesh, size = self._V.mesh, self._element.dim
        cells = np.arange(len(values))
        rule = self._element.interpolation_matrix.reshape(size, mesh.topology.dim, -1)
        rule = _without_roundoff(rule if basis is None else rule @ basis)
        if is_affine(mesh):
            pull_backs = self._pull_back(cells, points[:1])[:, None]
        else:
            pull_backs = np.stack([self._pull_back(cells, point[None]) for point in points], 1)
        rule = rule.transpose(0, 2, 1).reshape(size, -1)
        result = rule @ (pull_backs @ values).reshape(len(cells), rule.shape[1], values.shape[3])
        return _without_roundoff(np.linalg.inv(self._T)).transpose(0, 2, 1)[self._kinds] @ result

    def evaluation(self, sites: Sites) -> SparseMap:
        """From the owned unknowns to each component at the sites in turn; 0 outside the mesh."""
        placement, size = sites.placed_in(self._V.mesh), self._element.dim
        cells, reference = placement.cells, np.ascontiguousarray(placement.reference)
        basis = np.zeros((0, size, reference.shape[1]))
        if len(cells):
            basis = _without_roundoff(self._element.tabulate(0, reference)[0])
        basis = self._T[self._kinds[cells]] @ basis
        weights = placement.bring(self._push_forward(cells, reference) @ basis.transpose(0, 2, 1))
        numbers = np.tile(placement.bring(self.cell_unknowns[cells]), (weights.shape[1], 1))
        weights = weights.transpose(1, 0, 2).reshape(-1, size)
        return SparseMap.of_rows(sites.comm, numbers, weights, owned_count(self._V))

    def _push_forward(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The Piola map at a reference point in each cell."""
        mesh, places = self._V.mesh, np.arange(len(cells))
        if is_affine(mesh):  # Once for each cell is enough.
            (cells, places), reference = np.unique(cells, return_inverse=True), reference[:1]
        J = jacobians(mesh, cells, reference)
        return (J / _determinants(J) if self._fluxes else _inverses(J).transpose(0, 2, 1))[places]

    def _pull_back(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Its inverse, at one reference point for all cells."""
        J = jacobians(self._V.mesh, cells, reference)
        return _determinants(J) * _inverses(J) if self._fluxes else J.transpose(0, 2, 1)


def _inverses(J: np.ndarray) -> np.ndarray:
    """On a surface, those within its tangent planes."""
    if J.shape[1] == J.shape[2]:
        return np.linalg.inv(J)
    return np.linalg.solve(J.transpose(0, 2, 1) @ J, J.transpose(0, 2, 1))


def _determinants(J: np.ndarray) -> np.ndarray:
    if J.shape[1] == J.shape[2]:
        return np.linalg.det(J)[:, None, None]
    return np.sqrt(np.linalg.det(J.transpose(0, 2, 1) @ J))[:, None, None]


def _without_roundoff(table: np.ndarray) -> np.ndarray:
    return np.where(np.abs(table) > _ROUNDOFF * np.abs(table).max(initial=0), table, 0)
