"""The ways of conditioning that do not store C Pᵀ, against the bordered system."""

from unittest.mock import Mock

import numpy as np
import pytest
from helpers import coordinates, gather, lagrange, square
from reference import Reference, close, evaluate, kriged, on_boundary
from scipy import sparse

import dolfinx_riesz as dr
from dolfinx_riesz.fields import variance
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.kriging import covariance as covariance_module
from dolfinx_riesz.kriging import strategy
from dolfinx_riesz.kriging.conditioned import Conditioned
from dolfinx_riesz.kriging.dense import DenseSolver

TIGHT = dr.CIM(1e-8)


@pytest.fixture(scope="module")
def V():
    return lagrange(square(20))


@pytest.fixture(scope="module")
def C(V):
    return Reference(V, constants=1).covariance(0.4)


@pytest.fixture(params=["unstored", "iterative"])
def way(request, monkeypatch):
    monkeypatch.setattr(covariance_module, "_STORED", 0)
    monkeypatch.setattr(strategy, "DENSE_LIMIT", 5000 * (request.param == "unstored"))


def survey(V, C, count):
    rng = np.random.default_rng(count)
    x = rng.uniform(0, 1, (count, 2))
    P, (values, axes) = evaluate(V, x), np.linalg.eigh(C)
    truth = axes @ (np.sqrt(values.clip(0)) * rng.standard_normal(len(C)))
    return x, P, 5 + x[:, 0] + P @ truth + 0.05 * rng.standard_normal(count)


def test_the_posterior_is_the_same(V, C, way):
    (x, P, y), nodes = survey(V, C, 400), coordinates(V)
    basis = [np.c_[np.ones(len(p)), p[:, 0]] for p in (x, nodes)]
    mean, covariance = kriged(C, P, y, 0.05, basis)
    field = dr.RieszField(V, 0.4, method=TIGHT)
    posterior = field.condition(x, y, noise=0.05, trend=[lambda x: x[0]])
    close(gather(posterior.mean), mean, 1e-7)
    close(gather(posterior.covariance(nodes[7])), covariance[7], 1e-6)
    close(posterior.predict(nodes[:5]).std ** 2, covariance.diagonal()[:5], 1e-6)
    A, xi = posterior.noise_map(), posterior.noise(2)
    X, back = A.createVecLeft(), A.createVecRight()
    A.mult(xi, X)
    A.multTranspose(X, back)
    assert back.dot(xi) == pytest.approx(X.dot(X), rel=1e-6)
    samples = np.array([gather(X) for X in posterior.samples(16, 1)])
    z = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    assert abs(np.mean(z**2) - 1) < 4.5 * np.sqrt(2 / z.size)


def test_exact_data_are_met_or_named(V, way):
    nodes, field = coordinates(V), dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()])
    rows = np.flatnonzero(~on_boundary(nodes.T))[:300]
    x, y = nodes[rows], gather(field.sample(1))[rows]
    posterior = field.condition([*x, x[4], (0, 0.5, 0)], [*y, y[4], 0])
    close(gather(posterior.sample(2))[rows], y, 1e-6)
    with pytest.raises((ValueError, dr.ConvergenceError), match=r"conflict|contradict"):
        field.condition([*x, x[4]], [*y, y[4] + 0.1])


def test_more_observations_than_a_dense_matrix_takes(V, C):
    """With more data than nodes, the posterior has a small precision matrix."""
    x, P, y = survey(V, C, 8_000)
    P, centre = sparse.csr_array(P), np.eye(len(C)) - 1 / len(C)
    covariance = np.linalg.inv(np.linalg.pinv(centre @ C @ centre, 1e-10) + P.T @ P / 0.05**2)
    posterior = dr.RieszField(V, 0.4, method=TIGHT).condition(x, y, noise=0.05)
    close(gather(posterior.mean), covariance @ (P.T @ y) / 0.05**2, 1e-6)


def test_an_estimated_deviation_reports_its_error(V, C, monkeypatch):
    monkeypatch.setattr(strategy, "DENSE_LIMIT", 0)
    x, P, y = survey(V, C, 100)
    exact = kriged(C, P, y, 0.05, (np.ones((100, 1)), np.ones((len(C), 1))))[1].diagonal() ** 0.5
    found = dr.RieszField(V, 0.4).condition(x, y, noise=0.05).predict(coordinates(V))
    assert np.all(np.abs(found.std - exact) < 5 * found.error)
    np.testing.assert_allclose(found.error / found.std, 0.031, atol=0.002)  # drawn only once


def test_unstored_variances_take_columns_below_a_third_of_the_observations(V, C, monkeypatch):
    monkeypatch.setattr(covariance_module, "_STORED", 0)
    x, _, y = survey(V, C, 130)
    posterior = dr.RieszField(V, 0.4).condition(x, y, noise=0.05, trend=[lambda x: x[0]])
    spy = Mock(wraps=variance.by_columns)
    monkeypatch.setattr(variance, "by_columns", spy)
    for count, by_columns in (43, True), (44, False):
        posterior.predict(x[:count])
        # Otherwise the columns are the prior's.
        assert isinstance(spy.call_args.args[0], Conditioned) == by_columns


@pytest.fixture
def middling(monkeypatch):
    """Some hundred observations count as too many for the dense solver at first."""
    monkeypatch.setattr(strategy, "DENSE_AT_ONCE", 100)


def is_dense(posterior):
    return isinstance(sampler_of(posterior).view.function.source.strategy.solver, DenseSolver)


def test_the_dense_solver_takes_over_for_many_samples_or_an_exact_variance(V, C, middling):
    x, P, y = survey(V, C, 400)
    field = dr.RieszField(V, 0.4, method=TIGHT)
    sampled, other = (field.condition(x, y, noise=0.05) for _ in range(2))
    first = gather(sampled.sample(1))
    assert not is_dense(sampled)
    assert len(list(sampled.samples(160, 2))) == 160 and is_dense(sampled)
    close(gather(next(sampled.samples(1, 1))), first, 1e-7)
    covariance = kriged(C, P, y, 0.05, (np.ones((400, 1)), np.ones((len(C), 1))))[1]
    close(gather(other.variance()), covariance.diagonal(), 1e-6)


@pytest.mark.parametrize(("solver", "has_shortcut"), [("batched", True), ("iterative", False)])
def test_a_large_mesh_is_dense_at_once_if_it_has_a_shortcut(solver, has_shortcut, middling):
    V = lagrange(square(50))
    field = dr.RieszField(V, 0.4, method=dr.CIM(tol=1e-8, solver=solver))
    x = np.random.default_rng(0).uniform(0, 1, (300, 2))
    P = evaluate(V, x)
    y = P @ gather(field.sample(1))
    posterior = field.condition(x, y)
    assert is_dense(posterior) == has_shortcut
    close(P @ gather(posterior.sample(2)), y, 1e-6)


def test_the_dense_solver_takes_over_from_one_that_fails(V, middling):
    """These exact data outnumber the nodes."""
    field, x = dr.RieszField(V, 0.4), np.random.default_rng(0).uniform(0, 0.3, (200, 2))
    P = evaluate(V, x)
    y = P @ gather(field.sample(1))
    close(P @ gather(field.condition(x, y).sample(2)), y, 1e-8)
    with pytest.raises(ValueError, match="conflict"):
        field.condition(x, y + 0.01 * np.sin(np.arange(200)))
