"""Covariates, bounds and functionals; and one model behind a fit, its prior and its posterior."""

import numpy as np
import pytest
import ufl
from helpers import COMM, lagrange, square
from reference import close, log_density
from scipy import sparse
from scipy.stats import norm
from surveys import fit, free_space, maximum, require_near, scatter, simulated

import dolfinx_riesz as dr
from dolfinx_riesz.inference.result import missed_share, residuals_at
from dolfinx_riesz.models import Brownian, Gaussian, Matern

NAMES = "correlation_range", "sigma", "noise"
X = scatter(60)
Z = np.random.default_rng(5).standard_normal((len(X), 2))
Y = 4 + Z @ [1, -2] + simulated(free_space(X, 0.5, 0.5, 1, 0.2))
MODEL = Matern(1, None)


@pytest.fixture(scope="module")
def V():
    return lagrange(square(10))


def test_covariates(V):
    B = np.c_[np.ones(len(X)), Z]
    best, value = maximum(lambda *p: log_density(free_space(X, 1, *p), Y, B), (0.5, 1, 0.2))
    result = fit(dr.FreeSpaceField, V, X, Y, model=MODEL, covariates=Z)
    assert result.log_likelihood == pytest.approx(value, abs=1e-3)
    require_near(result, dict(zip(NAMES, best, strict=True)), 0.02)
    K = free_space(X, 1, *(result.parameters[name] for name in NAMES))
    W = np.linalg.inv(K)
    close(result.trend, np.linalg.solve(B.T @ W @ B, B.T @ W @ Y), 1e-6)
    assert result.prior.predict(X[:1]).mean == pytest.approx(result.trend[0])
    smoothed = Y - result.parameters["noise"] ** 2 * W @ (Y - B @ result.trend)
    close(result.posterior.predict(X, covariates=Z).mean, smoothed, 1e-6)

    residuals, covariance = residuals_at(result, np.arange(len(X)))
    projector = np.eye(len(X)) - B @ np.linalg.pinv(B)
    close(residuals[:, 0], projector @ Y, 1e-10)
    close(COMM.bcast(covariance), projector @ K @ projector, 1e-8)


def averages_and_a_gradient(count):
    x = (0.9 * scatter(count)[:, None] + 0.1 * scatter(4)).reshape(-1, 2)
    weights = np.kron(np.eye(count), np.full(4, 0.25))
    weights[0, :4] = 10, -10, 0, 0
    return x, weights


@pytest.mark.parametrize("count", [50, 270])
def test_functionals(V, count):
    x, W = averages_and_a_gradient(count)
    sigma, B = 1 + x[:, 0], W @ np.c_[np.ones(len(x)), x[:, 1]]

    def K(length):
        C = sigma[:, None] * free_space(x, 1, length, 1, 0) * sigma
        return W @ C @ W.T + 0.1**2 * np.eye(count)

    y, law = B @ [3, 1] + simulated(K(0.4)), {"model": MODEL, "sigma": lambda x: 1 + x[0]}
    points = dr.Functionals.from_points(x, sparse.csr_array(W))
    result = fit(dr.FreeSpaceField, V, points, y, noise=0.1, trend=(1, lambda x: x[1]), **law)
    length = result.parameters["correlation_range"]
    below, top, above = (log_density(K(length * step), y, B) for step in (0.99, 1, 1.01))
    assert result.log_likelihood == pytest.approx(top, abs=1e-6) and top > max(below, above)


def test_forms_are_refused(V):
    forms = dr.Functionals.from_forms([ufl.conj(ufl.TestFunction(V)) * ufl.dx])
    with pytest.raises(TypeError, match="from_points"):
        fit(dr.MaternField, V, forms, [1.0])


def test_one_bound_has_an_exact_likelihood(V):
    """It is that of the values, times the probability of the bound given them."""
    y, upper = Y - Z @ [1, -2], np.full(len(X), np.inf)
    upper[0] = y[0] - 1

    def likelihood(length, sigma, noise, mean):
        K = free_space(X, 1, length, sigma, noise)
        weights = np.linalg.solve(K[1:, 1:], K[1:, 0])
        centre, std = mean + weights @ (y[1:] - mean), np.sqrt(K[0, 0] - weights @ K[1:, 0])
        return log_density(K[1:, 1:], y[1:] - mean) + norm.logcdf(upper[0], centre, std)

    best, value = maximum(likelihood, (0.5, 1, 0.2, 4))
    result = fit(dr.FreeSpaceField, V, X, np.r_[np.nan, y[1:]], model=MODEL, upper=upper)
    assert result.log_likelihood == pytest.approx(value, abs=1e-3)
    require_near(result, dict(zip(NAMES, best[:3], strict=True)), 0.02)
    assert result.trend[0] == pytest.approx(best[3], abs=0.01)


def test_independent_values_between_bounds_give_a_tobit_fit(V):
    y = 1 + 2 * np.random.default_rng(0).standard_normal(len(X))
    lower = np.where(y > 3, 3, np.where((y > 1) & (y < 2), 1, -np.inf))
    upper = np.where(y < 0, 0, np.where((y > 1) & (y < 2), 2, np.inf))
    exact = np.isinf(lower) & np.isinf(upper)

    def likelihood(mean, std):
        masses = norm.cdf(upper, mean, std) - norm.cdf(lower, mean, std)
        return norm.logpdf(y[exact], mean, std).sum() + np.log(masses).sum()

    best, value = maximum(likelihood, (1, 2))
    given = {"model": Gaussian(1e-6), "noise": 0, "lower": lower, "upper": upper}
    result = fit(dr.FreeSpaceField, V, X, np.where(exact, y, 0), **given)
    assert result.log_likelihood == pytest.approx(value, abs=1e-3)
    assert (result.trend[0], result.parameters["sigma"]) == pytest.approx(best, rel=0.01)


def test_detection_limits_leave_the_law_unbiased(V):
    """Half of the values are below the limit. Dropping those would raise the mean by 0.8."""
    x = scatter(200)
    y = simulated(free_space(x, 1, 0.15, 1, 0.2))
    whole, upper = fit(dr.FreeSpaceField, V, x, y, model=MODEL), np.where(y < 0, 0, np.inf)
    result = fit(dr.FreeSpaceField, V, x, y.clip(0), model=MODEL, upper=upper)
    require_near(result, {name: whole.parameters[name] for name in NAMES}, 3)
    assert result.converged and result.trend[0] == pytest.approx(whole.trend[0], abs=0.2)
    low, high = result.interval("sigma")
    assert low < 1 < high and high - low > np.ptp(whole.interval("sigma"))
    # What stands for the bounds in a variogram varies like the values behind them.
    drawn, K = residuals_at(result, np.arange(len(x)))
    assert np.ptp((drawn[:, 0] - y)[y > 0]) < 1e-8 and drawn.std() == pytest.approx(
        y.std(), rel=0.2
    )
    squares = drawn[:, 0] @ np.linalg.pinv(COMM.bcast(K), 1e-10) @ drawn[:, 0]
    assert squares == pytest.approx(len(x), abs=4 * np.sqrt(2 * len(x)))


def test_bounds_that_contradict_a_value(V):
    upper = np.r_[np.full(len(X), np.inf), Y[0] - 1]
    with pytest.raises(ValueError, match="row 60 contradict"):
        fit(dr.FreeSpaceField, V, np.r_[X, X[:1]], np.r_[Y, 0], model=MODEL, noise=0, upper=upper)


LAWS = {
    "open": {"law": dr.MaternField, "nu": 0.5, "walls": "open"},
    "robin": {"law": dr.MaternField, "nu": 0.5},
    "reflecting": {"law": dr.MaternField, "walls": "reflecting", "sigma": lambda x: 1 + x[0] / 4},
    "grain": {"law": dr.MaternField, "nu": 0.5, "bcs": (), "noise": 0.2, "anisotropy": True},
    "riesz": {"law": dr.RieszField},
    "held": {"law": dr.RieszField, "hurst": 0.4, "bcs": [dr.Dirichlet()]},
    "nested": {"law": dr.FreeSpaceField, "model": [Matern(0.5, None), Brownian(0.8)]},
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "points") for name in LAWS), ("riesz", "functionals"), ("riesz", "bounds")],
)
def test_the_fit_and_its_fields_share_one_model(V, name, kind):
    points, one, more = X, X[7:8], {"covariates": Z}
    if kind == "functionals":
        x, W = averages_and_a_gradient(len(X))
        points, one = (dr.Functionals.from_points(x, weights) for weights in (W, W[7:8]))
    if kind == "bounds":
        more["upper"] = np.where(Y < 2, 2, np.inf)
    result = fit(V=V, points=points, values=Y, **more, **LAWS[name])
    noise, missed = result.parameters["noise"], bool(missed_share(result))
    given = {"noise": noise, "trend": [1], "missed_variance": missed} | more
    stated = result.prior.log_likelihood(points, Y, **given)
    assert missed and result.log_likelihood == pytest.approx(stated, abs=0.01)

    rest = np.ma.masked_array(Y, np.arange(len(Y)) == 7)
    mean, std = result.prior.condition(points, rest, **given).predict(one, covariates=Z[7:8])
    left_out = [column[7] for column in result.leave_one_out()]
    limit = (0.05 if kind == "bounds" else 0.02) * left_out[1]
    assert left_out == pytest.approx([mean[0], np.hypot(std[0], noise)], abs=limit)
    whole = result.prior.condition(points, Y, **given)
    close(result.posterior.predict(one), np.array(whole.predict(one)), 1e-8)

    # The covariance that the command draws is that behind the values' predictions.
    K = COMM.bcast(residuals_at(result, np.arange(len(Y)))[1])
    if kind != "bounds":
        assert np.linalg.pinv(K, 1e-10)[7, 7] ** -0.5 == pytest.approx(left_out[1], abs=limit)
