"""Fits of the models of free space, alone and nested."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import lagrange, square
from reference import close, log_density, matern
from scipy.spatial.distance import cdist
from surveys import fit, free_space, maximum, require_near, scatter, simulated

import dolfinx_riesz as dr
from dolfinx_riesz.models import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable

X = scatter(90)
R, ONES = cdist(X, X), np.ones((len(X), 1))
FROM_ORIGIN = np.linalg.norm(X, axis=1)


def brownian(hurst):
    return (np.add.outer(*[FROM_ORIGIN ** (2 * hurst)] * 2) - R ** (2 * hurst)) / 2


def power_law(hurst, longest, shortest):
    edges = np.geomspace(shortest, longest, 101)
    lengths = np.sqrt(edges[1:] * edges[:-1])
    weights = lengths ** (2 * hurst)
    return np.exp(-((R[..., None] / lengths) ** 2)) @ weights / weights.sum()


# The model to fit, the true values of what it leaves open, and the correlation for such values.
CASES = {
    "Matern": (Matern(0.5, None), {"correlation_range": 0.3}, lambda r: np.exp(-2 * R / r)),
    "Stable": (Stable(None, None), {"power": 1.3, "length": 0.2}, lambda p, s: np.exp(-((R / s) ** p))),
    "Gaussian": (Gaussian, {"length": 0.2}, lambda s: np.exp(-((R / s) ** 2))),
    "Cauchy": (Cauchy, {"power": 1, "length": 0.1}, lambda p, s: (1 + (R / s) ** 2) ** (-p / 2)),
    "PowerLaw": (
        PowerLaw(0.2, None, None),
        {"longest": 0.4, "shortest": 0.05},
        lambda *lengths: power_law(0.2, *lengths),
    ),
    "Brownian": (Brownian(None), {"hurst": 0.4}, brownian),
}


@pytest.fixture(scope="module")
def V():
    return lagrange(square(12))


@pytest.mark.parametrize("name", CASES)
def test_each_model_reaches_the_dense_maximum(V, name):
    model, truth, correlation = CASES[name]
    errors = 0.1**2 * np.eye(len(X))
    y = simulated(4 * correlation(*truth.values()) + errors)

    def likelihood(sigma, *shape):
        return log_density(sigma**2 * correlation(*shape) + errors, y, ONES)

    best, value = maximum(likelihood, [2, *truth.values()])
    result = fit(dr.FreeSpaceField, V, X, y, model=model, noise=0.1)
    assert result.converged and result.log_likelihood == pytest.approx(value, abs=5e-3)
    require_near(result, dict(zip(["sigma", *truth], best, strict=True)), 0.05)
    assert result.standard_errors.keys() == {"sigma", *truth}
    fitted = result.parameters["model"]
    assert type(fitted).__name__ == name and result.prior.model == fitted
    assert all(result.parameters[key] == x for key, x in vars(fitted).items())
    stated = result.prior.log_likelihood(X, y, noise=0.1, trend=[1], missed_variance=True)
    assert result.log_likelihood == pytest.approx(stated, abs=1e-6)


def test_a_model_with_none_is_only_for_a_fit(V):
    model = Matern(nu=0.5, correlation_range=None)
    with pytest.raises(ValueError, match="no value for correlation_range"):
        model(0.1)
    with pytest.raises(ValueError, match="no value for correlation_range"):
        dr.FreeSpaceField(V, model)
    with pytest.raises(ValueError, match="nu must be greater"):
        Matern(-1, None)


def test_the_space_does_not_enter_the_estimates(V):
    y, W = simulated(free_space(X, 1, 0.4, 1, 0.2)), fem.functionspace(V.mesh, ("DG", 0))
    first, second = (fit(dr.FreeSpaceField, U, X, y, model=Matern(1, None)) for U in (V, W))
    assert first.parameters == second.parameters and second.prior.function_space is W
    close(second.posterior.predict(X[:5] / 2), np.array(first.posterior.predict(X[:5] / 2)), 1e-8)


def two_scales(x, short, first, long, second, noise):
    return free_space(x, 1.5, short, first, noise) + second**2 * matern(cdist(x, x), 1.5, long)


@pytest.fixture(scope="module")
def nested_survey():
    x = scatter(25).repeat(6, axis=0) * 0.9 + 0.05 * scatter(150)
    return x, simulated(two_scales(x, 0.04, 1, 0.8, 2.5, 0.1), count=(3,))


def test_nested_scales_are_fitted_jointly(V, nested_survey):
    x, y = nested_survey

    def likelihood(*parameters):
        K = two_scales(x, *parameters, 0.1)
        return sum(log_density(K, column) for column in y.T)

    best, value = maximum(likelihood, (0.04, 1, 0.8, 2.5))
    given = {"model": [Matern(1.5, None)] * 2, "noise": 0.1, "trend": ()}
    result = fit(dr.FreeSpaceField, V, x, y, **given)
    names = "correlation_range[0]", "sigma[0]", "correlation_range[1]", "sigma[1]"
    assert result.log_likelihood == pytest.approx(value, abs=1e-3) and not result.notes
    require_near(result, dict(zip(names, best, strict=True)), 0.02)
    assert [part.model for part in result.prior.fields] == result.parameters["model"]

    held = fit(dr.FreeSpaceField, V, x, y, sigma=[best[3], None], **given)
    assert held.log_likelihood == pytest.approx(value, abs=1e-3)
    assert held.parameters["correlation_range[0]"] == pytest.approx(best[2], rel=0.01)
    assert "sigma[0]" not in held.standard_errors


def test_each_scale_has_its_own_grain(V, nested_survey):
    x, grains = nested_survey[0], [dr.anisotropy((3, 1), angle=angle) for angle in (0.3, 1.8)]
    fine, broad = (x @ np.linalg.cholesky(np.linalg.inv(D)) for D in grains)
    K = free_space(fine, 0.5, 0.05, 1, 0.1) + 9 * np.exp(-((cdist(broad, broad) / 0.4) ** 2))
    y, given = simulated(K, count=(8,)), {"model": [Matern(0.5, None), Gaussian], "noise": 0.1}
    result = fit(dr.FreeSpaceField, V, x, y, anisotropy=True, trend=(), **given)
    for k, D in enumerate(grains):
        errors = result.standard_errors[f"diffusion[{k}]"]
        assert np.all(np.abs(result.parameters[f"diffusion[{k}]"] - D) < 4 * errors)
        assert errors.max() < 0.5
    found = [result.parameters[f"diffusion[{k}]"] for k in (0, 1)]
    again = fit(dr.FreeSpaceField, V, x, y, diffusion=found, trend=(), **given)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-3)


def wants_a_second_scale(V, x, y, **law):
    return any("second scale" in note for note in fit(V=V, points=x, values=y, **law).notes)


def test_a_second_scale_is_asked_for_only_where_there_is_one(V, nested_survey):
    x, y = nested_survey
    law = {"law": dr.FreeSpaceField, "model": Matern(1.5, None)}
    assert wants_a_second_scale(V, x, y, **law)
    assert wants_a_second_scale(V, x, y, law=dr.MaternField, nu=1.5, walls="open")
    for seed, length in enumerate((0.05, 0.2, 0.8)):
        y = simulated(free_space(x, 1.5, length, 1, 0.1), seed, (3,))
        assert not wants_a_second_scale(V, x, y, **law)


@pytest.mark.slow
def test_one_scale_draws_a_false_warning_less_than_once_in_a_hundred(V):
    """At that rate, more than 6 of 200 has the probability 0.004."""
    count = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x, nu = rng.uniform(0, 1, (rng.choice([80, 200, 600]), 2)), rng.choice([0.5, 1.5])
        y = simulated(free_space(x, nu, rng.uniform(0.05, 1), 1, rng.uniform(0.05, 0.5)), seed)
        count += wants_a_second_scale(V, x, y, law=dr.FreeSpaceField, model=Matern(nu, None))
    assert count <= 6
