"""Fits against dense likelihoods that a general optimiser maximises."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import coordinates, gather, grid_triangles, lagrange, mesh_from, square
from reference import Reference, close, log_density, matern, on_boundary
from scipy.spatial.distance import cdist
from shapes import rectangle, three_parts
from surveys import fit, free_space, maximum, require_near, scatter, simulated

import dolfinx_riesz as dr
from dolfinx_riesz.inference.climbing import in_free_space, on_the_mesh

NAMES = "nu", "correlation_range", "sigma", "noise"


@pytest.fixture(scope="module")
def V():
    return lagrange(square(32))


@pytest.fixture(scope="module")
def survey():
    x = scatter(120)
    return x, 10 + 2 * x[:, 0] + simulated(free_space(x, 1.2, 0.4, 2, 0.3))


def test_open_walls_reach_the_dense_maximum(V, survey):
    (x, y), trend = survey, (1, ufl.SpatialCoordinate(V.mesh)[0])
    B = np.c_[np.ones(len(x)), x[:, 0]]
    best, value = maximum(lambda *p: log_density(free_space(x, *p), y, B), (1.2, 0.4, 2, 0.3))
    result = fit(dr.MaternField, V, x, y, walls="open", trend=trend)
    assert result.converged and result.log_likelihood == pytest.approx(value, abs=1e-3)
    require_near(result, dict(zip(NAMES, best, strict=True)), 0.02)

    K = free_space(x, *(p := np.array([result.parameters[name] for name in NAMES])))
    W = np.linalg.inv(K)
    close(result.trend, np.linalg.solve(B.T @ W @ B, B.T @ W @ y), 1e-6)
    slopes = [W @ (free_space(x, *(p + step)) - K) / 1e-6 for step in 1e-6 * np.eye(4)]
    information = np.einsum("aij,bji->ab", slopes, slopes) / 2
    errors = [result.standard_errors[name] for name in NAMES]
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.01)

    mean, std = result.leave_one_out()
    for i in (0, 57):
        rest = np.arange(len(x)) != i
        system = np.block([[K[rest][:, rest], B[rest]], [B[rest].T, np.zeros((2, 2))]])
        weights = np.linalg.solve(system, right := np.r_[K[i, rest], B[i]])
        expected = weights[:-2] @ y[rest], np.sqrt(K[i, i] - weights @ right)
        assert (mean[i], std[i]) == pytest.approx(expected, rel=1e-6)

    close(gather(result.prior.mean), result.trend @ [np.ones(33**2), coordinates(V)[:, 0]], 1e-12)
    assert result.prior.nu == result.parameters["nu"]
    found = result.posterior.predict(x)
    smoothed = y - p[3] ** 2 * W @ (y - B @ result.trend)
    assert np.sqrt(np.mean((found.mean - smoothed) ** 2)) < 0.5 * found.std.mean()


def test_given_parameters_stay(V, survey):
    x, y = survey
    options = {"walls": "open", "nu": 0.5, "sigma": 2, "mean": 11, "trend": (), "noise": 0.3}
    result = fit(dr.MaternField, V, x, y, **options)
    best, value = maximum(lambda r: log_density(free_space(x, 0.5, r, 2, 0.3), y - 11), [0.4])
    assert result.parameters == pytest.approx(
        {"nu": 0.5, "correlation_range": best[0], "sigma": 2, "noise": 0.3}, rel=2e-3
    )
    assert list(result.standard_errors) == ["correlation_range"] and len(result.trend) == 0
    assert result.log_likelihood == pytest.approx(value, abs=1e-3)
    fixed = fit(dr.MaternField, V, x, y, correlation_range=best[0], **options)
    assert fixed.log_likelihood == pytest.approx(value) and not fixed.standard_errors


def test_replicates_masks_and_repeated_points(V):
    x = scatter(40)[np.r_[:40, :5]]
    y = np.ma.masked_array(3 + simulated(free_space(x, 1, 0.5, 1, 0.2), count=(6,)))
    y[10:20, 2:4] = y[3, 5] = np.ma.masked

    def likelihood(length, sigma, noise, mean):
        K = free_space(x, 1, length, sigma, noise)
        return sum(log_density(K[~c.mask][:, ~c.mask], c.compressed() - mean) for c in y.T)

    best, value = maximum(likelihood, (0.5, 1, 0.2, 3))
    result = fit(dr.MaternField, V, x, y, nu=1, walls="open")
    assert result.log_likelihood == pytest.approx(value, abs=1e-3)
    require_near(result, dict(zip(NAMES[1:], best[:3], strict=True)), 0.02)
    assert np.array_equal(np.isnan(result.leave_one_out().mean), y.mask)
    with pytest.raises(ValueError, match="Each replicate"):
        _ = result.posterior


def test_anisotropy(V):
    x, D = scatter(150), np.array(dr.anisotropy((3, 1), angle=0.5))
    K = free_space(x @ np.linalg.cholesky(np.linalg.inv(D)), 1, 0.3, 1, 0.1)
    result = fit(dr.MaternField, V, x, simulated(K, count=(4,)), walls="open", anisotropy=True)
    assert np.all(
        np.abs(result.parameters["diffusion"] - D) < 4 * result.standard_errors["diffusion"]
    )
    assert np.all(result.standard_errors["diffusion"] < 0.25)
    assert np.linalg.det(result.parameters["diffusion"]) == pytest.approx(1)


@pytest.mark.parametrize("held", [False, True])
def test_a_riesz_law_on_the_mesh(held, monkeypatch):
    """Where the fit takes nothing to be missed, the law is that of the mesh alone."""
    monkeypatch.setattr(on_the_mesh, "CLEAR_GAIN", -np.inf)
    monkeypatch.setattr(on_the_mesh, "CLEAR_GAIN_EACH", -np.inf)
    V = lagrange(square(10))
    exact = Reference(V, on_boundary) if held else Reference(V, constants=1)
    order = np.lexsort(coordinates(V).round(9).T)
    rows = order[~on_boundary(coordinates(V)[order].T)]
    x, ones, bcs = coordinates(V)[rows], np.ones((len(rows), 1)), [dr.Dirichlet()] * held

    def K(hurst, scale):
        return scale**2 * exact.covariance(hurst)[np.ix_(rows, rows)]

    def likelihood(*parameters):
        return sum(
            log_density(C, c, indicators=None if held else ones)
            for C in [K(*parameters)]
            for c in y.T
        )

    y = simulated(K(0.3, 2), count=(8,))
    best, value = maximum(likelihood, (0.3, 2))
    result = fit(dr.RieszField, V, x, y, noise=0, bcs=bcs, trend=())
    assert result.log_likelihood == pytest.approx(value, abs=0.01)
    require_near(result, {"hurst": best[0], "scale": best[1]}, 0.05)


@pytest.mark.parametrize("walls", ["robin", "reflecting"])
def test_the_likelihood_is_that_of_the_fitted_field(walls):
    V, x = lagrange(square(16)), np.unique(np.round(16 * scatter(60)) / 16, axis=0)
    y = simulated(free_space(x, 3, 0.7, 1, 0.2))
    result = fit(dr.MaternField, V, x, y, nu=3, walls=walls)
    length, sigma, noise = (result.parameters[name] for name in NAMES[1:])

    def likelihood(length, sigma):
        with dr.MaternField(V, 3, length, sigma=sigma, walls=walls) as field:
            return field.log_likelihood(x, y, noise=noise, trend=[1], missed_variance=True)

    assert result.log_likelihood == pytest.approx(top := likelihood(length, sigma), abs=0.05)
    for step in (0.93, 1.07):
        assert max(likelihood(length * step, sigma), likelihood(length, sigma * step)) < top


def test_a_fit_keeps_the_dirichlet_wall_among_reflecting_ones():
    V, x = lagrange(square(12)), np.unique(np.round(12 * scatter(40)) / 12, axis=0)
    y = simulated(free_space(x, 3, 1.2, 1, 0.2) - matern(cdist(x, x * [-1, 1]), 3, 1.2))
    bcs = [dr.Dirichlet(mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 1e-9))]
    law = {"nu": 3, "bcs": bcs, "walls": "reflecting"}
    result = fit(dr.MaternField, V, x, y, noise=0.2, **law)
    with dr.MaternField(V, **law | {name: result.parameters[name] for name in NAMES[1:3]}) as field:
        expected = field.log_likelihood(x, y, noise=0.2, trend=[1], missed_variance=True)
    assert result.log_likelihood == pytest.approx(expected, abs=0.05)


def test_each_part_has_a_floating_constant_of_its_own():
    V = lagrange(three_parts())
    x = 0.9 * scatter(45) + np.repeat([(0, 0), (1.05, 0), (5, 5)], 15, axis=0)
    y = simulated(free_space(x, 1, 2, 1, 0.1))
    plain, shifted = (fit(dr.RieszField, V, x, y + np.repeat(c, 15)) for c in ([0] * 3, [9, -5, 0]))
    assert shifted.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    require_near(shifted, plain.parameters, 0.05)


@pytest.mark.parametrize("law", [dr.MaternField, dr.RieszField])
def test_units_offsets_and_ranks_change_nothing(law, survey):
    (x, y), (points, cells) = survey, grid_triangles(16)
    options = {"walls": "reflecting"} if law is dr.MaternField else {}
    plain = fit(law, lagrange(mesh_from(points, cells, comm=MPI.COMM_SELF)), x, y, **options)
    V = lagrange(mesh_from(1e3 * points + 5e6, cells))
    moved = fit(law, V, 1e3 * x + 5e6, 1e-6 * y + 1, **options)
    smoothness = next(iter(plain.parameters))
    require_near(moved, {smoothness: plain.parameters[smoothness]}, 0.02)
    require_near(moved, {"noise": 1e-6 * plain.parameters["noise"]}, 0.02)
    count = len(x) - (law is dr.RieszField)
    assert moved.log_likelihood == pytest.approx(
        plain.log_likelihood + count * np.log(1e6), abs=0.01
    )


@pytest.mark.parametrize("cells", [(2,), (2, 1, 1)])
def test_a_line_and_a_solid_with_ranks_that_have_no_cells(cells):
    from dolfinx.mesh import create_unit_interval

    d = len(cells)
    domain = create_unit_interval(MPI.COMM_WORLD, 2) if d == 1 else rectangle([1] * 3, cells)
    x = scatter(80, d)
    y = simulated(free_space(x, 0.5, 0.5, 1, 0.2), count=(3,))
    result = fit(dr.MaternField, lagrange(domain), x, y, nu=0.5, walls="open")
    require_near(result, {"correlation_range": 0.5, "sigma": 1, "noise": 0.2})
    assert np.isfinite(fit(dr.RieszField, lagrange(domain), x, y, hurst=0.5).log_likelihood)


def test_neighbours_stand_in_for_many_observations(V, monkeypatch):
    x = scatter(700)
    y = simulated(free_space(x, 0.5, 0.3, 1, 0.2))
    exact = fit(dr.MaternField, V, x, y, nu=0.5, walls="open")
    monkeypatch.setattr(in_free_space, "EXACT_LIMIT", 100)
    valued = fit(dr.MaternField, V, x, y, nu=0.5, walls="open", seed=3)
    K = free_space(x, *(valued.parameters[name] for name in NAMES))
    assert valued.log_likelihood == pytest.approx(log_density(K, y, np.ones((700, 1))), abs=1e-6)
    monkeypatch.setattr(in_free_space, "DENSE_LIMIT", 100)
    found = fit(dr.MaternField, V, x, y, nu=0.5, walls="open", seed=3)
    require_near(found, {name: exact.parameters[name] for name in NAMES[1:]}, 0.2)
    assert found.standard_errors == pytest.approx(exact.standard_errors, rel=0.1)
    error = found.log_likelihood.error
    assert abs(found.log_likelihood - exact.log_likelihood) < 3 * error + 0.05 and 0 < error < 1
    close(found.leave_one_out().mean, exact.leave_one_out().mean, 0.05)


def test_smooth_values_without_errors_that_roundoff_cannot_tell_apart(V):
    x = scatter(700)
    y = np.sin(3 * x[:, 0]) * x[:, 1]
    result = fit(dr.MaternField, V, x, y, nu=10, walls="open")
    assert result.parameters["noise"] < 1e-5
    close(result.leave_one_out().mean, y, 1e-4)


def test_probes_stand_in_for_many_observations_on_the_mesh(monkeypatch):
    V, x = lagrange(square(20)), scatter(400)
    y = simulated(free_space(x, 0.6, 5, 1, 0.1))
    exact = fit(dr.RieszField, V, x, y)
    monkeypatch.setattr(on_the_mesh, "MESH_LIMIT", 100)
    found = fit(dr.RieszField, V, x, y, seed=3)
    require_near(found, exact.parameters, 1)
    assert found.standard_errors == pytest.approx(exact.standard_errors, rel=0.5)
    assert abs(found.log_likelihood - exact.log_likelihood) < 4.5 * found.log_likelihood.error + 0.5
    assert "estimated" in str(found) and "±" in str(found)


def test_the_fields_keep_jumps_and_ignore_later_changes(V, survey):
    (x, y), targets, results = survey, [(0.505, 0.3), (0.515, 0.3)], []
    ramp, sigma = fem.Function(V), fem.Function(V)
    ramp.interpolate(lambda x: x[1])
    sigma.x.array[:] = 2
    y = y + 20 * (x[:, 0] > 0.51)
    for third, deviation in (lambda x: x[1], 2), (ramp, 2), (ramp, sigma):
        trend = [1, lambda x: 1.0 * (x[0] > 0.51), third]
        results.append(
            fit(dr.MaternField, V, x, y, nu=1, sigma=deviation, walls="open", trend=trend)
        )
    ramp.x.array[:], sigma.x.array[:] = 7, 9
    results[0].prior.destroy()
    first, *others = (np.array(result.posterior.predict(targets)) for result in results)
    assert first[0, 1] - first[0, 0] == pytest.approx(20, abs=2)
    close(others, np.array([first] * 2), 1e-6)


@pytest.mark.parametrize("walls", ["open", "robin"])
def test_repeats_average_away_their_errors_and_nothing_else(walls):
    V, x = lagrange(square(10)), scatter(30)
    y = simulated(free_space(x, 0.5, 0.5, 1, 0.01))
    given = {"nu": 0.5, "correlation_range": 0.5, "sigma": 1, "noise": 0.01, "walls": walls}
    once, often = (
        fit(dr.MaternField, V, x.repeat(n, axis=0), y.repeat(n), **given).posterior for n in (1, 10)
    )
    close(often.predict(x).std, once.predict(x).std / np.sqrt(10), 0.01)
    close(often.predict(0.98 * x).std, once.predict(0.98 * x).std, 0.01)
