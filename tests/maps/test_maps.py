"""Every map has the transpose that it claims, and its shortcuts agree with its definition."""

import numpy as np
import pytest
from helpers import COMM, lagrange, space_of, square

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.philox import consecutive_draws
from dolfinx_riesz.fields.field import sampler_of

POINTS, TIGHT = [(0.2, 0.3), (0.7, 0.6), (0.4, 0.9)], dr.CIM(1e-9)
FIELDS = {
    "pinned": lambda V: dr.RieszField(V, lambda x: 0.2 + x[0], origin=(0.3, 0.4), method=TIGHT),
    "held": lambda V: dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()], method=dr.Spectral(5)),
    "weighted": lambda V: dr.MaternField(V, 1, lambda x: 0.5 + x[0], sigma=3),
    "open": lambda V: dr.MaternField(V, 0.5, 1, walls="open"),
    "periodic": lambda V: dr.MaternField(V, 1, lambda x: 0.5 + x[1], bcs=[dr.Periodic((1, 0))]),
    "kernel": lambda V: dr.KernelField(V, 0.4, scale=2),
    "octaves": lambda V: dr.FreeSpaceField(V, dr.models.Matern(0.7, 1), sigma=lambda x: 1 + x[0]),
    "brownian": lambda V: dr.FreeSpaceField(
        space_of(V.mesh, "DG1"), dr.models.Brownian(0.8), origin=(1, 0)
    ),
    "cellwise": lambda V: dr.RieszField(V, 0.4).on(space_of(square(2), "DG0")).normalized(),
    "posterior": lambda V: dr.RieszField(V, 0.4).condition(POINTS, [1, 2, 3], noise=[0.1, 0, 1]),
    "sum": lambda V: dr.combine([FIELDS["posterior"](V), FIELDS["held"](V)], [(1, 2), (0, 3)]),
}


@pytest.mark.parametrize("name", FIELDS)
def test_transpose_and_shortcuts(name):
    with FIELDS[name](lagrange(square(3), 2)) as field:
        A, rng = sampler_of(field).view.map, np.random.default_rng(COMM.rank)
        xi, v = rng.standard_normal((A.columns, 3)), rng.standard_normal((A.rows, 3))
        left, right = COMM.allreduce(v.T @ A.apply(xi)), COMM.allreduce(A.transpose(v).T @ xi)
        np.testing.assert_allclose(left, right, rtol=1e-8)
        np.testing.assert_allclose(A.covariance(v), A.apply(A.transpose(v)), atol=1e-8)
        draws = consecutive_draws(4, 2, 5)
        np.testing.assert_allclose(A.draw(draws, 1), A.apply(A.normals(draws, 1)), atol=1e-10)
