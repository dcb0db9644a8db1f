"""`log_likelihood` against dense eigendecompositions and the Bessel covariance."""

import numpy as np
import pytest
from helpers import coordinates, lagrange, square
from reference import Reference, evaluate, log_density, matern, on_boundary
from scipy.spatial.distance import cdist
from shapes import scattered, three_parts

import dolfinx_riesz as dr
from dolfinx_riesz.fields.observing import survey as survey_module

RNG = np.random.default_rng(5)
POINTS = RNG.uniform(0.02, 0.98, (60, 2))
PLANE = np.c_[np.ones(60), POINTS]


@pytest.fixture(scope="module")
def V():
    return lagrange(scattered(10))


def simulated(K):
    return np.linalg.cholesky(K) @ np.random.default_rng(1).standard_normal(len(K))


@pytest.mark.parametrize("method", [dr.CIM(), dr.CIM(solver="iterative"), dr.Spectral("all")])
@pytest.mark.parametrize("hurst", [0.2, 1.3])
def test_a_held_field_with_a_mean_and_a_trend(V, hurst, method):
    P, noise = evaluate(V, POINTS), np.linspace(0.01, 0.05, 60)
    K = 4 * P @ Reference(V, on_boundary).covariance(hurst) @ P.T + np.diag(noise**2)
    y, options = simulated(K), {"scale": 2, "bcs": [dr.Dirichlet()], "method": method}
    with dr.RieszField(V, hurst, mean=lambda x: x[0] ** 2, **options) as field:
        found = field.log_likelihood(POINTS, y + POINTS[:, 0] ** 2, noise=noise)
        assert (found, found.error) == (pytest.approx(log_density(K, y), abs=1e-3), 0)
        values, trend = y + POINTS[:, 0] ** 2 + 1e6, (1, lambda x: x[0], lambda x: x[1])
        found = field.log_likelihood(POINTS, values, noise=noise, trend=trend)
        assert found == pytest.approx(log_density(K, y, PLANE), abs=1e-3)


def test_a_neumann_field_gives_that_of_contrasts_in_each_part():
    V = lagrange(three_parts())
    x = 0.9 * POINTS[:21] + np.repeat([(0, 0), (1.05, 0), (5, 5)], 7, axis=0)
    P, indicators = evaluate(V, x), np.eye(3).repeat(7, axis=0)
    K = P @ Reference(V, constants=3).covariance(0.5) @ P.T + 0.01 * np.eye(21)
    y, field = simulated(K), dr.RieszField(V, 0.5)
    found = field.log_likelihood(x, y + indicators @ [5, -70, 1e4], noise=0.1)
    assert found == pytest.approx(log_density(K, y, indicators=indicators), abs=1e-3)
    found = field.log_likelihood(x, y, noise=0.1, trend=[1, lambda x: x[1]])
    assert found == pytest.approx(log_density(K, y, x[:, 1:], indicators), abs=1e-3)


def test_components_masks_and_the_chain_rule(V):
    P = evaluate(V, POINTS)
    K = P @ Reference(V, on_boundary).covariance(0.4) @ P.T + 0.01 * np.eye(60)
    y = simulated(K)
    pair = dr.RieszField(lagrange(V.mesh, 1, (2,)), 0.4, bcs=[dr.Dirichlet()])
    values = np.ma.masked_array(np.c_[y, y / 2])
    both = log_density(K, y) + log_density(K, y / 2)
    assert pair.log_likelihood(POINTS, values, noise=0.1) == pytest.approx(both, abs=1e-3)
    values[20:, 1] = np.ma.masked
    both = log_density(K, y) + log_density(K[:20, :20], y[:20] / 2)
    assert pair.log_likelihood(POINTS, values, noise=0.1) == pytest.approx(both, abs=1e-3)
    posterior = dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()]).condition(
        POINTS[:20], y[:20], noise=0.1
    )
    rest = log_density(K, y) - log_density(K[:20, :20], y[:20])
    assert posterior.log_likelihood(POINTS[20:], y[20:], noise=0.1) == pytest.approx(rest, abs=1e-3)


def test_open_walls_give_about_that_of_free_space():
    x = np.unique(np.round(POINTS * 12) / 12, axis=0)
    K = matern(cdist(x, x), 1.5, 0.7) + 0.01 * np.eye(len(x))
    y, field = simulated(K), dr.MaternField(lagrange(square(48)), 1.5, 0.7, walls="open")
    assert field.log_likelihood(x, y, noise=0.1) == pytest.approx(log_density(K, y), abs=0.3)


def test_an_estimate_is_seeded_and_reports_its_error(monkeypatch):
    V, x = lagrange(square(16)), RNG.uniform(0, 1, (700, 2))
    P = evaluate(V, x)
    K = P @ Reference(V, constants=1).covariance(0.3) @ P.T + 0.0025 * np.eye(700)
    y, field = simulated(K), dr.RieszField(V, 0.3, method=dr.CIM(1e-6))
    monkeypatch.setattr(survey_module, "LIKELIHOOD_LIMIT", 100)
    found = [field.log_likelihood(x, y, noise=0.05, seed=seed) for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]
    for value in found[1:]:
        assert abs(value - log_density(K, y, indicators=np.ones((700, 1)))) < 4.5 * value.error < 15


def test_data_without_a_density_are_refused(V):
    field, x = dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()]), coordinates(V)[:, :2]
    for points in (POINTS[[0, 1, 0]], [POINTS[0], POINTS[1], x[x[:, 0].argmin()]]):
        with pytest.raises(ValueError, match=r"no density.*noise > 0"):
            field.log_likelihood(points, [0.1, 0.2, 0.1])
