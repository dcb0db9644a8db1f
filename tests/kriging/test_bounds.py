"""Detection limits, against closed forms and a Gibbs sampler."""

import mpmath
import numpy as np
import pytest
from helpers import lagrange, square
from reference import close, matern
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from scipy.stats import multivariate_normal, norm, truncnorm

import dolfinx_riesz as dr
from dolfinx_riesz.kriging import strategy
from dolfinx_riesz.kriging.propagation import truncated_normal

INF = np.inf


@pytest.fixture(scope="module")
def field():
    return dr.FreeSpaceField(lagrange(square(16)), dr.models.Matern(1, 0.5))


def covariance(x, y):
    return matern(cdist(x, y), 1, 0.5)


def gibbs(W, y, lower, upper, chains=400, sweeps=400):
    """Draws of the measurements, whose log-density is -yᵀ W y / 2. A column for each."""
    rng, rows = np.random.default_rng(0), np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    z, kept = np.tile(np.clip(y, lower, upper)[:, None], chains), []
    for sweep in range(sweeps):
        for i in rows:
            mean, std = z[i] - W[i] @ z / W[i, i], W[i, i] ** -0.5
            sign = -1 if np.isinf(upper[i]) else 1  # The lower tail has the digits.
            a, b = np.sort([sign * (lower[i] - mean) / std, sign * (upper[i] - mean) / std], axis=0)
            z[i] = mean + sign * std * ndtri(rng.uniform(ndtr(a), ndtr(b)))
        kept += [z.copy()] * (sweep > sweeps / 2 and sweep % 6 == 0)
    return np.hstack(kept)


@pytest.mark.parametrize(("share", "noise"), [(0.4, 0.1), (0.7, 0.2), (0.4, 0)])
@pytest.mark.parametrize("unknown_mean", [False, True])
def test_the_posterior_is_that_of_a_gibbs_sampler(field, share, noise, unknown_mean):
    rng = np.random.default_rng(3)
    x, t = rng.uniform(0, 1, (80, 2)), rng.uniform(0, 1, (50, 2))
    if not noise:  # Close pairs would keep the chains from mixing.
        x = (np.indices((10, 8)).reshape(2, -1).T + x / 2) / (10, 8)
    t = np.vstack([t, x[:20] * 0.99])
    K = covariance(x, x) + noise**2 * np.eye(80)
    y = np.linalg.cholesky(K) @ rng.standard_normal(80)
    low, high = np.quantile(y, [share, 0.95])
    lower, upper = np.where(y > high, high, -INF), np.where(y < low, low, INF)
    lower[0], upper[0] = y[0] - 0.3, y[0] + 0.4
    vague = 1e4 * unknown_mean
    W, cross = np.linalg.inv(K + vague), covariance(t, x) + vague
    means = cross @ W @ gibbs(W, y, lower, upper)
    std = np.sqrt(1 + vague - np.sum(cross @ W * cross, axis=1) + means.var(axis=1))
    hidden = np.where(np.isfinite(lower) | np.isfinite(upper), np.nan, y)
    found = field.condition(
        x,
        hidden,
        noise=noise,
        lower=lower,
        upper=upper,
        unknown_mean=unknown_mean,
        missed_variance=True,
    ).predict(t)
    assert np.all(np.abs(found.mean - means.mean(axis=1)) < 0.06 * std)
    np.testing.assert_allclose(found.std, std, rtol=0.06)


@pytest.mark.parametrize("limit", [5_000, 0])
def test_one_bound_is_exact(field, limit, monkeypatch):
    monkeypatch.setattr(strategy, "DENSE_LIMIT", limit)
    x, sigma = [(0.5, 0.5)], field.predict([(0.5, 0.5)]).std[0]
    law = truncnorm(-INF, -1 / sigma, scale=sigma)
    close(np.ravel(field.condition(x, [7], upper=[-1]).predict(x)), [law.mean(), law.std()], 1e-4)
    found = field.log_likelihood(x, np.ma.masked_all(1), noise=0.5, lower=[1], upper=[2])
    assert found == pytest.approx(np.log(np.diff(norm.cdf([1, 2], scale=np.hypot(sigma, 0.5)))[0]))


def test_the_likelihood_is_a_density_times_a_probability(field):
    from scipy.optimize import minimize_scalar

    x, y = np.random.default_rng(1).uniform(0, 1, (12, 2)), np.linspace(0.2, 1.5, 12)
    K, upper = covariance(x, x) + 0.09 * np.eye(12), np.where(np.arange(12) < 3, 0.1, INF)
    weights = np.linalg.solve(K[3:, 3:], K[3:, :3])

    def exact(mean):
        rest = multivariate_normal(
            weights.T @ (y[3:] - mean), K[:3, :3] - K[:3, 3:] @ weights, seed=0
        )
        return multivariate_normal(cov=K[3:, 3:]).logpdf(y[3:] - mean) + rest.logcdf(
            upper[:3] - mean
        )

    options = {"noise": 0.3, "upper": upper, "missed_variance": True}
    assert field.log_likelihood(x, y, **options) == pytest.approx(exact(0), abs=0.01)
    best = -minimize_scalar(lambda mean: -exact(mean), bounds=(-2, 2), options={"xatol": 0.01}).fun
    assert field.log_likelihood(x, y, trend=[1], **options) == pytest.approx(best, abs=0.01)


def test_idle_bounds_equal_bounds_and_components():
    field = dr.MaternField(lagrange(square(8), 1, (2,)), 1, 1)
    x, y = np.array([(0.2, 0.2), (0.8, 0.3), (0.5, 0.9)]), np.array([(1, 0.5), (0, -1), (0.3, 0.2)])
    lower, upper = np.full((2, 3, 2), [[[-INF]], [[INF]]])
    lower[0, 0] = upper[0, 0] = 1
    upper[1, 1] = 50
    bounded = field.condition(x, y - np.eye(3, 2), lower=lower, upper=upper)
    masked = field.condition(x, np.ma.masked_array(y, upper == 50))
    close(np.array(bounded.predict(x)), np.array(masked.predict(x)), 1e-4)


@pytest.mark.parametrize(
    ("a", "b"), [(-INF, 0.3), (-INF, -40), (1e3, INF), (2, 2 + 1e-9), (-30, INF), (-1, 50)]
)
def test_truncated_moments_keep_their_digits(a, b):
    with mpmath.workdps(80):
        low, high = (mpmath.mpf(float(np.clip(end, -1e4, 1e4))) for end in (a, b))
        mass = (
            mpmath.ncdf(-low) - mpmath.ncdf(-high)
            if a > 0
            else mpmath.ncdf(high) - mpmath.ncdf(low)
        )
        mean = (mpmath.npdf(low) - mpmath.npdf(high)) / mass
        variance = 1 + (low * mpmath.npdf(low) - high * mpmath.npdf(high)) / mass - mean**2
        expected = [float(x) for x in (mpmath.log(mass), mean, variance)]
    found = np.ravel(truncated_normal(np.array([a], float), np.array([b], float))[:3])
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-9, atol=1e-12)
    assert found[2] == pytest.approx(expected[2], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": 0.5}, "each of 3 points"),
        ({"lower": [0, 2, 0], "upper": [1, 1, 1]}, "no room in row 1"),
        ({"upper": [np.nan, 1, 1]}, "row 0, or hold NaN"),
        ({"upper": [1, 1, 2], "trend": [1]}, "one side alone"),
    ],
)
def test_bad_bounds(field, options, message):
    with pytest.raises(ValueError, match=message):
        field.condition([(0.2, 0.2), (0.8, 0.3), (0.5, 0.9)], [0, 0, 0], **options)


@pytest.mark.parametrize("lower", [1, -INF])
def test_bounds_that_contradict_a_bound_or_a_value(field, lower):
    x, given = [(0.3, 0.3)] * 2, {"lower": [lower, -INF], "upper": [INF, 0]}
    with pytest.raises(ValueError, match="conflict"):
        field.condition(x, [1, 0], **given)
    assert 0 < field.condition(x, [1, 0], noise=0.2, **given).predict(x).mean[0] < 1
