"""Intervals against a restricted likelihood that SciPy profiles, and how often they cover."""

from statistics import NormalDist

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, lagrange, square
from reference import log_density
from scipy.optimize import minimize_scalar
from surveys import fit, free_space, maximum, scatter, simulated

import dolfinx_riesz as dr
from dolfinx_riesz.inference import result as results
from dolfinx_riesz.models import Matern, Stable

X = scatter(70)
Y = 2 + X[:, 0] + simulated(free_space(X, 1.5, 0.3, 1, 0.3))
NAMES = "correlation_range", "sigma", "noise"


@pytest.fixture(scope="module")
def V():
    return lagrange(square(12))


def fall(level):
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


@pytest.mark.parametrize(("level", "replicates"), [(0.95, 1), (0.7, 2)])
def test_the_ends_lie_where_the_restricted_profile_has_fallen(V, level, replicates):
    x = X[: len(X) // replicates]
    y = 2 + simulated(free_space(x, 1.5, 0.4, 1, 0.3), count=(replicates,))
    B = np.tile(np.c_[np.ones(len(x)), x[:, 0]], (replicates, 1))

    def restricted(*parameters):
        K = np.kron(np.eye(replicates), free_space(x, 1.5, *parameters))
        return log_density(K, y.T.ravel(), indicators=B)

    best, top = maximum(restricted, (0.4, 1, 0.3))
    result = fit(dr.FreeSpaceField, V, x, y, model=Matern(1.5, None), trend=(1, lambda x: x[0]))
    for k, name in enumerate(NAMES):
        low, high = result.interval(name, level)
        assert 0 < low < best[k] < high < np.inf
        for end in (low, high):
            others = np.delete(best, k)
            value = maximum(lambda *p, k=k, end=end: restricted(*np.insert(p, k, end)), others)[1]
            assert top - value == pytest.approx(fall(level), abs=0.02), name


def test_an_end_that_the_data_leave_open(V):
    y = simulated(free_space(X, 0.5, 5, 1, 1e-3))
    result = fit(dr.FreeSpaceField, V, X, y, model=Matern(0.5, None))
    for name in NAMES[:2]:
        low, high = result.interval(name)
        assert 0 < low < np.inf == high
    assert result.interval("noise")[0] == 0 < result.interval("noise")[1] < 0.2
    smooth = fit(dr.FreeSpaceField, V, X, np.sin(5 * X[:, 0]) + 0.1 * Y, model=Stable, noise=0.1)
    assert 1 < smooth.interval("power")[0] < smooth.interval("power")[1] == 2


def test_a_law_on_the_mesh(V):
    """A floating constant makes the likelihood that of the contrasts already."""
    result = fit(dr.RieszField, V, X, Y, noise=0.3)

    def profile(hurst):
        with dr.RieszField(V, hurst) as field:

            def loss(u):  # A scale on the field is its inverse on the data.
                given = {"noise": 0.3 / np.exp(u), "missed_variance": True}
                return (len(X) - 1) * u - field.log_likelihood(X, Y / np.exp(u), **given)

            return -minimize_scalar(loss, bounds=(0, 5), options={"xatol": 0.01}).fun

    high = result.interval("hurst")[1]
    assert result.log_likelihood - profile(high) == pytest.approx(fall(0.95), abs=0.03)


def test_the_summary_of_a_dear_likelihood_has_a_parabola(V, monkeypatch):
    """With so many values the profile is nearly one."""
    monkeypatch.setattr(results, "PROFILE_LIMIT", 10)
    y = simulated(free_space(X, 1.5, 0.3, 1, 0.3), count=(60,))
    result = fit(dr.FreeSpaceField, V, X, y, model=Matern(1.5, None))
    assert "parabola" in str(result)
    rows = {line.split()[0]: line.split()[3::2] for line in str(result).splitlines()}
    for name in NAMES:
        error = result.standard_errors[name]
        assert [*map(float, rows[name])] == pytest.approx(result.interval(name), abs=0.3 * error)


@pytest.mark.parametrize("law", [{"walls": "open"}, {"walls": "reflecting"}])
def test_one_rank_alone_may_print_a_fit(V, law):
    result = fit(dr.MaternField, V, X, Y, nu=1.5, **law)
    text = COMM.bcast(repr(result) if COMM.rank == 0 else None)
    assert "95% interval" in text and repr(result) == text


def test_bad_input(V):
    result = fit(dr.MaternField, V, X, Y, nu=1.5, walls="open", anisotropy=True)
    for name, cause in ("nu", "was given"), ("diffusion", "not one number"), (3, "no parameter"):
        with pytest.raises(ValueError, match=f"{cause}.* correlation_range, sigma, noise"):
            result.interval(name)
    with pytest.raises(ValueError, match="level must be less than 1"):
        result.interval("sigma", 95)


def test_an_argument_that_has_changed_since_the_fit(V):
    D = fem.Function(V)
    D.x.array[:] = 1
    result = fit(dr.MaternField, V, X, Y, nu=1.5, correlation_range=0.3, diffusion=D, bcs=())
    D.x.array[:] = 9
    with pytest.raises(RuntimeError, match="has changed since the fit"):
        result.interval("sigma")


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.3, 0.7])
def test_coverage(V, length):
    """The limits are 2.7 standard errors of 400 surveys, or more, from 95%."""
    held = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        x, nu = rng.uniform(0, 1, (100, 2)), (0.5, 1.5)[seed % 2]
        y = simulated(free_space(x, nu, length, 1, 0.2), [seed, 1])
        result = fit(dr.FreeSpaceField, V, x, y, model=Matern(nu, None))
        ends = np.array([result.interval(name) for name in NAMES[:2]])
        held.append((ends[:, 0] < [length, 1]) & (ends[:, 1] > [length, 1]))
    assert np.all((np.mean(held, axis=0) > 0.91) & (np.mean(held, axis=0) < 0.98))
