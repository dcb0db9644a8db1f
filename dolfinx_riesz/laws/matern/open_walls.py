"""A Matérn field without walls: solved on a padded box, and read at the user's nodes."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_riesz.discretization.boundary import resolve, with_robin
from dolfinx_riesz.discretization.box import Box, box_space
from dolfinx_riesz.discretization.cell_keys import node_keys
from dolfinx_riesz.discretization.coefficients import as_expression
from dolfinx_riesz.discretization.pencil import Pencil, Screening
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.discretization.sparse_map import SparseMap, side_by_side
from dolfinx_riesz.kriging.iterative import inverse_covariance
from dolfinx_riesz.laws.matern.bessel import interpolated_covariances, subgrid, variance_constant
from dolfinx_riesz.laws.matern.padding import lay_out
from dolfinx_riesz.maps.base import Operator, RandomMap
from dolfinx_riesz.maps.composed import Independent, Normals, Product
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.spectral import Spectral
from dolfinx_riesz.solvers.options import Options

# Multigrid takes more steps on the box than on a mesh, so a factor pays off up to a larger size.
_DIRECT_UNKNOWNS = 70_000


class OpenMap(Product):
    """The stationary field of unit variance at a space's owned nodes. Construction is collective.

    Its restriction to a plane or a line is a Matérn field with the same ν and range, so the box
    has only as many axes as the mesh spans.

    Attributes:
        grid: The box's lines.
        shortfall: Why the box is not as fine as the mesh needs, if it is not.
        window: From the box's nodes to the space's.
    """

    highest_derivative = 1  # The box's field has kinks between its cells.

    def __init__(
        self,
        space: fem.FunctionSpace,
        nu: float,
        correlation_range: float,
        D: np.ndarray,
        method: Method,
    ) -> None:
        comm, kappa = space.mesh.comm, math.sqrt(8 * nu) / correlation_range
        grid, self.shortfall = lay_out(space, nu, correlation_range, D)
        self.grid, self._nu, self._h = grid, nu, kappa * grid.h
        padded, y, d = box_space(comm, grid), SpaceSites(space).x @ grid.frame, len(grid.lines)
        box = Box(padded, grid)
        self.window = box.interpolation(y)
        # A field made of modes must depend on nothing but their coefficients.
        with_nugget = not isinstance(method, Spectral)
        gain, nugget_std = subgrid(nu, self._h, grid.locate(y)[1], with_nugget)
        reading = self.window.scaled(gain * math.sqrt(variance_constant(nu, d) / kappa**d))

        # This coefficient reflects least at the padding's depth.
        wall = as_expression(padded, "beta", kappa * (0.7 + 0.3 * min(1, 0.75 / nu)))
        boundary = with_robin(resolve([], padded, padded), padded, wall)
        pencil = Pencil(padded, boundary, None, Screening(kappa**2, 1, None), box)
        source: RandomMap = _operator(pencil, nu / 2 + d / 4, method)
        if with_nugget:
            source = Independent([source, Normals(comm, node_keys(space))])
            reading = side_by_side([reading, SparseMap.identity(comm, len(y)).scaled(nugget_std)])
        super().__init__(reading, source)
        self._points = y if with_nugget else None

    def variances_of_sums(
        self, nodes: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The variance of some weighted sums of nearby nodes, without a solve. Collective.

        Modes give it exactly. Otherwise the box counts as endless, and a sum of nodes that lie
        dozens of its cells apart gets NaN. The arguments and the result are equal on all ranks.

        Args:
            nodes: Global numbers, distinct in each sum: (sums, terms).
            y: Their coordinates in the box: (sums, terms, axes).
            weights: (sums, terms).
        """
        if self.coefficients:
            mine = slice(None if self.comm.rank == 0 else 0)
            sums = SparseMap.of_rows(self.comm, nodes[mine], weights[mine], self.rows)
            found = self.inner.variance(sums.after(self.outer))
            assert found is not None
            return self.comm.bcast(found.values)
        cells, fractions = self.grid.locate(y.reshape(nodes.size, -1))
        gain, nugget_std = subgrid(self._nu, self._h, fractions, with_nugget=True)
        C = interpolated_covariances(
            self._nu, self._h, cells.reshape(y.shape), fractions.reshape(y.shape)
        )
        smooth, rough = (weights * x.reshape(nodes.shape) for x in (gain, nugget_std))
        return np.einsum("sa,sab,sb->s", smooth, C, smooth) + np.sum(rough**2, axis=1)

    def precision(self) -> Operator | None:
        """A window on a field has no sparse precision, so its covariance is inverted."""
        return None if self._points is None else inverse_covariance(self, self._points)


def _operator(pencil: Pencil, s: float, method: Method) -> OperatorMap:
    # Only where neither the settings nor PETSc's options have a say in the solver.
    small = pencil.size <= _DIRECT_UNKNOWNS and not Options({}).given
    if small and isinstance(method, CIM) and method == CIM(method.tol, nodes=method.nodes):
        with suppress(MemoryError):
            return OperatorMap(pencil, s, replace(method, solver="batched"))
    return OperatorMap(pencil, s, method)
