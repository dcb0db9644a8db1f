"""The output into a Raviart-Thomas, BDM or Nédélec space."""

import math
from functools import cached_property

import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz.discretization.evaluation import tabulate
from dolfinx_riesz.discretization.moments import MomentBasis, has_moments
from dolfinx_riesz.discretization.nodes import Nodes
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.spaces import require_whole_space
from dolfinx_riesz.discretization.sparse_map import SparseMap, averaged
from dolfinx_riesz.fields.output import Output


def output_into(V: fem.FunctionSpace, name: str = "W") -> Output:
    """An output for a space of either kind. Collective."""
    return MomentOutput(V, name) if has_moments(V) else Output(V, name)


class MomentOutput(Output):
    """Its values are those at the points of a DG space, which fix the Function in each cell.

    So variances, masses and observations need know nothing of moments. Collective throughout.
    """

    def __init__(self, V: fem.FunctionSpace, name: str = "W") -> None:
        require_whole_space(V, name)
        mesh, degree = V.mesh, V.ufl_element().embedded_superdegree
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=V.value_shape)
        self._pointwise = Output(fem.functionspace(mesh, element), name)
        self.space, self.sites = self._pointwise.space, self._pointwise.sites
        self.V, self.count = V, math.prod(V.value_shape)
        self._nodes, self._moments = Nodes(V), MomentBasis(V)
        self._at_sites = self._moments.evaluation(self.sites)

    @property
    def pointwise(self) -> Output:
        """The output into the DG space."""
        return self._pointwise

    @cached_property
    def to_unknowns(self) -> SparseMap:
        """The element's interpolation. Cells that share a moment each give their part of a mean."""
        moments, columns = self._moments, self.pointwise.cell_unknowns()
        points, size = compat.interpolation_points(self.space), columns.shape[1]
        units = np.eye(size).reshape(len(points), self.count, size)
        weights = moments.of_values(
            np.broadcast_to(units, (len(columns), *units.shape)),
            points,
            tabulate(self.space.ufl_element(), moments.points),
        )
        shape = self._nodes.owned, self.count * self.sites.count
        return averaged(self.sites.comm, weights, moments.cell_unknowns, columns, shape)

    def from_unknowns(self, sites: Sites) -> SparseMap:
        """By the element's own basis."""
        return self._at_sites if sites is self.sites else self._moments.evaluation(sites)

    def cell_unknowns(self) -> np.ndarray:
        """Those of `V`."""
        return self._moments.cell_unknowns

    def interpolated(self, weights: np.ndarray) -> np.ndarray:
        """The moments."""
        return self._moments.of_values(weights, self._moments.points)

    def owned(self, values: np.ndarray) -> np.ndarray:
        """The owned moments."""
        return self.to_unknowns.apply(values.reshape(-1, 1))[:, 0]

    def values_of(self, owned: np.ndarray) -> np.ndarray:
        """The values of the Function that has these moments."""
        values = self._at_sites.apply(np.array(owned.real, float)[:, None])
        return values.reshape(self.count, self.sites.count)

    def loads_of(self, owned: np.ndarray) -> np.ndarray:
        """The transpose of `owned`."""
        loads = self.to_unknowns.transpose(np.array(owned.real, float)[:, None])
        return loads.reshape(self.count, self.sites.count)

    def serving(self, out: fem.Function) -> Output:
        """As for a field in the DG space."""
        return self.pointwise.serving(out)

    def _fill(self, values: np.ndarray, array: np.ndarray) -> None:
        array[:] = self._nodes.with_ghosts(self.owned(values))
