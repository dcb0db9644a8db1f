from mpi4py import MPI

import numpy as np
import pytest
from helpers import COMM, by_position, gather, grid_triangles, lagrange, mesh_from, sphere, square
from reference import Reference, close, on_boundary

import dolfinx_riesz as dr


@pytest.mark.parametrize("dirichlet", [False, True])
def test_modes_and_truncated_samples(dirichlet):
    V = lagrange(square(14))
    reference = Reference(V, on_boundary) if dirichlet else Reference(V, constants=1)
    field = dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()] * dirichlet, method=dr.Spectral(20))
    values, functions = field.eigenpairs()
    np.testing.assert_allclose(values, reference.values[:20], rtol=1e-11)
    vectors = np.array([gather(function) for function in functions]).T
    close(np.abs(vectors.T @ reference.M @ reference.vectors[:, :20]), np.eye(20), 1e-7)
    close(gather(field.sample(3)), reference.sample(0.4, 3, modes=20), 1e-8)

    z = np.random.default_rng(1).standard_normal(20)
    close(gather(field.from_coefficients(z)), vectors @ (values**-0.7 * z), 1e-12)
    shares = reference.values**-1.4
    # The estimate of the rest is a mean of 32 sums of weighted squares of normals.
    deviation = np.sqrt(2 * np.sum(shares[20:] ** 2) / 32) / shares.sum()
    expected = shares[:20].sum() / shares.sum()
    assert field.retained_variance() == pytest.approx(expected, abs=4 * deviation + 1e-3)


@pytest.mark.parametrize(("modes", "kept"), [(1, 3), (3, 3), (4, 8), (10, 11)])
def test_clusters_stay_whole_and_have_one_basis_on_any_ranks(modes, kept):
    fields = [
        dr.RieszField(lagrange(sphere(2, comm)), 0.5, method=dr.Spectral(modes))
        for comm in (COMM, MPI.COMM_SELF)
    ]
    values = Reference(fields[0].function_space, constants=1).values
    ends = np.flatnonzero(np.diff(values) > 1e-8) + 1
    count = len(fields[0].eigenpairs()[0])
    assert count == ends[ends >= modes][0] >= kept
    close(*(by_position(field.sample(1)) for field in fields), 1e-8)
    close(
        *(by_position(field.from_coefficients(np.cos(np.arange(count)))) for field in fields), 1e-7
    )


def test_no_copy_of_a_much_repeated_eigenvalue_is_missed():
    points, cells = grid_triangles(4)
    copies = range(14)
    domain = mesh_from(
        np.vstack([points + 2 * k for k in copies]), np.vstack([cells + 25 * k for k in copies])
    )
    V = lagrange(domain)
    field = dr.RieszField(V, 0.5, method=dr.Spectral(2))
    assert len(field.eigenpairs()[0]) == 14
    close(gather(field.sample(1)), Reference(V, constants=14).sample(0.5, 1, modes=14), 1e-8)


@pytest.mark.parametrize("bcs", [(), [dr.Dirichlet()]])
def test_forty_conformal_nodes_match_all_modes_on_the_529_node_square(bcs):
    V = lagrange(square(22))
    methods = dr.CIM(quadrature="conformal", nodes=40), dr.Spectral("all")
    fields = [dr.RieszField(V, 0.25, bcs=bcs, method=method) for method in methods]
    assert len(fields[0].info()["shifts"]) == 40 and fields[1].retained_variance() == 1
    close(*(gather(field.sample(1)) for field in fields), 1e-10)
    fields[0].destroy()


def test_refusals():
    with pytest.raises(ValueError, match="limited to 10,000 unknowns"):
        dr.RieszField(lagrange(square(101)), 0.5, method=dr.Spectral("all"))
    V = lagrange(square(12))
    with pytest.raises(ValueError, match="more than the 168"):
        dr.RieszField(V, 0.5, method=dr.Spectral(169))
    with pytest.raises(ValueError, match="method=Spectral"):
        dr.RieszField(V, 0.5).eigenpairs()
    with pytest.raises(ValueError, match=r"needs \(5,\)"):
        dr.RieszField(V, 0.5, method=dr.Spectral(5)).from_coefficients(np.ones(4))
    options = {"eps_max_it": 1, "eps_ncv": 35}
    with pytest.raises(dr.ConvergenceError, match="SLEPc converged"):
        dr.RieszField(V, 0.5, method=dr.Spectral(30, petsc_options=options))
