"""Meshes are cut into simplices soundly."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import lagrange, mesh_from
from shapes import box

from dolfinx_riesz._runtime import compat
from dolfinx_riesz.geometry.geodesics.simplices import measures
from dolfinx_riesz.methods.kernel.triangulation import Triangulation


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.serial
def test_simplices_fill_the_mesh_and_match_across_faces(cell, degree):
    whole = box(3, cell, MPI.COMM_SELF)
    d = whole.topology.dim
    x, cells = whole.geometry.x[:, :d], compat.geometry_dofmap(whole)
    # A rotation and new numbers upset the orders that a regular grid has by luck.
    rng = np.random.default_rng(degree)
    numbers, rotation = rng.permutation(len(x)), np.linalg.qr(rng.normal(size=(d, d)))[0]
    domain = mesh_from(x[numbers.argsort()] @ rotation, numbers[cells], cell)
    triangulation = Triangulation(lagrange(domain, degree))
    simplices = triangulation.mesh
    corners = triangulation.extent * simplices.x[simplices.cells]
    assert measures(corners).sum() == pytest.approx(1)
    surface = sum(
        measures(np.delete(corners, side, axis=1))[simplices.across[:, side] < 0].sum()
        for side in range(d + 1)
    )
    assert surface == pytest.approx(2 * d)
