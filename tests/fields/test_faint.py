"""A faint region is not a pinned one, and reported errors hold there."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from faint import Exact, graded_disc, kriged, lake_and_pond
from helpers import coordinates, gather, lagrange, mesh_from, node_at, space_of, square

import dolfinx_riesz as dr


def walls_of(V):
    marks = fem.Function(V)
    V.mesh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(V.mesh.topology)
    marks.x.array[fem.locate_dofs_topological(V, 1, facets)] = 1
    return gather(marks) > 0


def in_order_of(x, V):
    """For each node of V, the nearest of the points x."""
    return np.linalg.norm(coordinates(V)[:, None] - x, axis=2).argmin(axis=1)


def require_bound(variance, expected, rows=slice(None), most=0.01):
    errors = gather(variance.error)[rows]
    assert np.all(np.abs(gather(variance)[rows] - expected) <= errors)
    assert np.all(errors <= most * expected)


@pytest.mark.parametrize(("cells", "hurst"), [(6, 1.5), (20, 1.5), (6, 4)])
def test_a_pond_beside_a_large_mesh(cells, hurst):
    V, alone = lagrange(lake_and_pond(72, cells, 0.01)), lagrange(square(cells))
    x = coordinates(V)
    pond = np.flatnonzero(x[:, 0] < -1e-9)
    same = in_order_of(100 * x[pond] + [4, 0, 0], alone).argsort()
    expected = 0.01 ** (2 * hurst) * np.sum(Exact(alone).amplitudes(hurst) ** 2, axis=1)[same]
    field = dr.RieszField(V, hurst)
    variance = field.variance()
    missed = np.abs(gather(variance)[pond] - expected)
    assert np.all(missed <= 5 * gather(variance.error)[pond])  # Many nodes get an estimate.
    assert np.all(missed <= 0.01 * expected) and variance.relative_error < 0.01
    unit = field.normalized(pointwise=True)
    for node in pond[[0, len(pond) // 2]]:
        assert gather(unit.covariance(x[node]))[node] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("solver", ["batched", "iterative"])
@pytest.mark.parametrize("bcs", [[dr.Dirichlet()], []])
def test_an_observation_in_a_pond_counts(bcs, solver):
    V = lagrange(lake_and_pond(8, 8, 1e-4, unit=1e5))
    exact = Exact(V, fixed=walls_of(V) if bcs else None)
    rows = [node_at(V, (-35, 5)), node_at(V, (5e4, 5e4))]
    A = exact.amplitudes(2)
    values = np.linalg.norm(A[rows], axis=1) * [2, 1]
    mean, rest = kriged(A, rows, values, 0.05 * values)
    with (
        dr.RieszField(V, 2, bcs=bcs, method=dr.CIM(1e-6, solver=solver)) as field,
        field.condition(exact.x[rows], values, noise=0.05 * values, unknown_mean=False) as given,
    ):
        assert np.all(np.abs(gather(given.mean) - mean) <= 1e-5 * np.linalg.norm(A, axis=1))
        assert gather(given.mean)[rows[0]] == pytest.approx(values[0] / 1.01, rel=1e-5)
        require_bound(given.variance(), np.sum(rest**2, axis=1), most=1e-4)


def test_each_floating_part_gets_its_constant_however_faint():
    V = lagrange(lake_and_pond(4, 4, 1e-4))
    with dr.RieszField(V, 5).condition([(-3.5e-4, 5e-5), (0.5, 0.5)], [3, 7]) as given:
        expected = np.where(coordinates(V)[:, 0] < -1e-9, 3, 7)
        np.testing.assert_allclose(gather(given.mean), expected, rtol=1e-9)


def test_a_ponds_pinned_shore_refuses_a_value_that_is_small_only_beside_the_lake():
    field = dr.RieszField(lagrange(lake_and_pond(4, 4, 1e-4, unit=1e5)), 2, bcs=[dr.Dirichlet()])
    with pytest.raises(ValueError, match="row 0 conflict"):
        field.condition([(-40, 5)], [0.01])


def test_pinned_nodes_stay_pinned_far_from_the_origin():
    domain = square(6)
    domain.geometry.x[:, :2] += 4e6
    V, places = lagrange(domain), 4e6 + np.array([(1, 2), (4, 5)]) / 6 + 4e-10
    field = dr.RieszField(V, 0.5, origin=places[0]).condition(places[1:], [0.1])
    expected = 1.0 - np.isin(np.arange(49), [node_at(V, place) for place in places])
    np.testing.assert_allclose(gather(field.normalized(pointwise=True).variance()), expected)


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}])
def test_dense_exact_data_under_an_iterative_solver(options):
    V, kappa2 = lagrange(square(16)), 8 * 2.5 / 3**2

    def stiffness(u, v):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + kappa2 * ufl.inner(u, v)) * ufl.dx

    exact = Exact(V, stiffness, held=True)
    A = exact.amplitudes(2.5) * np.sqrt(4 * np.pi * 2.5 * kappa2**2.5)
    rows = np.argsort(np.sin(1e3 * exact.x @ [1, 0.37, 0]))[:80]
    expected = np.sum(kriged(A, rows, np.zeros(80))[1] ** 2, axis=1)
    expected[rows] = 0
    method = dr.CIM(solver="iterative", petsc_options=options)
    with (
        dr.MaternField(V, 2.5, 3, bcs=(), method=method) as field,
        field.condition(exact.x[rows], np.zeros(80)) as given,
    ):
        if options is None:  # A KSP would take minutes for each node's column.
            require_bound(given.variance(), expected, most=0.013)
        for node in np.argsort(expected)[[80, 180, -1]]:
            found = gather(given.covariance(exact.x[node]))[node]
            assert found == pytest.approx(expected[node], rel=2e-3)
        # The mean square of whitened samples has 8 times 209 degrees of freedom.
        free = expected > 0
        whitening = np.linalg.pinv(kriged(A, rows, np.zeros(80))[1][free])
        z = [whitening @ gather(X)[free] for X in given.samples(8, 1)]
        assert abs(np.sum(np.square(z)) / (8 * 209) - 1) < 4 * np.sqrt(2 / (8 * 209))


@pytest.mark.parametrize(("contrast", "robin"), [(1e6, 0.0), (1e-6, 0.0), (1, 1e16), (1e6, 1e16)])
def test_all_modes_of_a_graded_disc(contrast, robin):
    V = lagrange(mesh_from(*graded_disc(25, 12, 1e4)))
    D = fem.Function(space_of(V.mesh, "DG0"))
    D.interpolate(lambda x: np.where(np.hypot(x[0], x[1]) < 0.01, contrast, 1))
    c = fem.Constant(V.mesh, D.dtype.type(robin))

    def stiffness(u, v):
        return D * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + c * ufl.inner(u, v) * ufl.ds

    exact, bcs = Exact(V, stiffness, held=bool(robin)), [dr.Robin(robin)] * bool(robin)
    field = dr.RieszField(V, 0.25, bcs=bcs, diffusion=D, method=dr.Spectral("all"))
    np.testing.assert_allclose(field.eigenpairs()[0], exact.values, rtol=1e-6)
    require_bound(field.variance(), np.sum(exact.amplitudes(0.25) ** 2, axis=1), most=1e-5)


@pytest.mark.parametrize("method", [dr.CIM(), dr.Spectral(5), dr.Spectral("all")])
def test_a_nearly_singular_small_part_draws_the_warning(method):
    V = lagrange(lake_and_pond(10, 10, 1e-4))
    # The pond's constant is its lowest mode, with the eigenvalue 4c / width.
    with pytest.warns(UserWarning, match="nearly singular"):
        field = dr.RieszField(V, 0.5, bcs=[dr.Robin(3e-9)], method=method)
    variance, node = field.variance(), node_at(V, (-3.5e-4, 5e-5))
    expected = (4 * 3e-9 / 1e-4) ** -1.5 / 1e-8
    assert abs(gather(variance)[node] - expected) <= gather(variance.error)[node]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [dr.CIM(), dr.Spectral(5)])
def test_a_vast_robin_coefficient_is_not_nearly_singular(method):
    V = lagrange(square(10))
    bcs = dr.Robin(1e16), dr.Dirichlet()
    stiff, fixed = (gather(dr.RieszField(V, 1, bcs=bc, method=method).sample(1)) for bc in bcs)
    np.testing.assert_allclose(stiff, fixed, atol=1e-9)


def test_a_part_without_a_kept_mode_is_named_and_does_not_vary():
    V = lagrange(lake_and_pond(10, 4, 1e-2))
    with pytest.warns(UserWarning, match="No kept mode lives on 1 of the mesh's 2"):
        field = dr.RieszField(V, 0.5, method=dr.Spectral(5))
    X = gather(field.normalized(pointwise=True).sample(1))
    assert np.array_equal(X == 0, coordinates(V)[:, 0] < -1e-9)
