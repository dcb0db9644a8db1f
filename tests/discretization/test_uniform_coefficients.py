"""An expression of Constants is evaluated in one cell, and any other in all."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

from dolfinx_riesz.discretization.coefficients import nodal_components
from dolfinx_riesz.discretization.sites import SpaceSites


@pytest.mark.parametrize("cells", [1, 5])  # With one, a third rank has no cell.
def test_constants_give_every_node_their_value_and_coordinates_do_not(cells):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    c, x = fem.Constant(V.mesh, default_scalar_type(3)), SpaceSites(V).x
    uniform = nodal_components(V, "mean", ufl.as_vector([c**2, 1 / c]), (2,))
    np.testing.assert_allclose(uniform, np.outer([9, 1 / 3], np.ones(len(x))), strict=True)
    varying = nodal_components(V, "mean", c * ufl.SpatialCoordinate(V.mesh), (2,))
    np.testing.assert_allclose(varying, 3 * x.T[:2], atol=1e-14)
    with pytest.raises(ValueError, match="mean at"):
        nodal_components(V, "mean", ufl.as_vector([c**2, 1 / c]), (2,), above=1)
