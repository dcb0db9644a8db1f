"""Covariates and correlated errors, against the bordered system."""

import numpy as np
import pytest
from helpers import gather, lagrange, square
from reference import (
    Reference,
    close,
    evaluate,
    kriged,
    log_density,
    matern,
    on_boundary,
    require_law,
)
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr
from dolfinx_riesz.fields.observing import survey
from dolfinx_riesz.kriging import strategy

RNG = np.random.default_rng(5)
X, TARGETS = RNG.uniform(0.05, 0.95, (60, 2)), RNG.uniform(0, 1, (7, 2))
COVARIATES, AT_TARGETS = RNG.normal(900, 30, (60, 2)), RNG.normal(900, 30, (7, 2))
Y = 0.2 * RNG.standard_normal(60) + COVARIATES @ (0.01, -0.02)
ERRORS = {
    "dense": 0.04 * np.exp(-cdist(X, X)),
    "banded": sparse.diags([0.01, 0.03, 0.01], [-1, 0, 1], (60, 60)),
    "one bias": np.full((60, 60), 0.09),
}


@pytest.fixture(scope="module")
def held():
    V = lagrange(square(6))
    with dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()], method=dr.CIM(1e-9)) as field:
        yield field, V, Reference(V, on_boundary).covariance(0.4)


@pytest.fixture(params=[5_000, 0], ids=["dense", "iterative"])
def way(request, monkeypatch):
    monkeypatch.setattr(strategy, "DENSE_LIMIT", request.param)


def test_covariates(held, way):
    field, V, C = held
    P, R, B = evaluate(V, X), evaluate(V, TARGETS), np.c_[np.ones(60), COVARIATES]
    options = {"noise": 0.2, "trend": [1]}
    posterior = field.condition(X, Y, covariates=COVARIATES, **options)
    mean, covariance = kriged(C, P, Y, 0.2, (B, np.c_[np.ones(7), AT_TARGETS]), R)
    close(
        np.array(posterior.predict(TARGETS, covariates=AT_TARGETS)),
        [mean, covariance.diagonal() ** 0.5],
        1e-7,
    )
    mean, covariance = kriged(C, P, Y, 0.2, (B, np.eye(3)[[0] * len(C)]))
    close(gather(posterior.mean), mean, 1e-6)
    close(gather(posterior.variance()), covariance.diagonal(), 1e-6)
    close(posterior.predict(TARGETS).mean, R @ mean, 1e-6)
    first = field.condition(X[:20], Y[:20], covariates=COVARIATES[:20], **options)
    twice = first.condition(X[20:], Y[20:], covariates=COVARIATES[20:], **options)
    close(gather(twice.sample(1)), gather(posterior.sample(1)), 1e-6)
    expected = log_density(P @ C @ P.T + 0.04 * np.eye(60), Y, B)
    assert field.log_likelihood(X, Y, covariates=COVARIATES, **options) == pytest.approx(expected)


def test_covariates_of_two_components_under_a_closed_form():
    field = dr.FreeSpaceField(lagrange(square(8), 1, (2,)), dr.models.Matern(1, 0.9))
    C = matern(cdist(*[np.vstack([X, TARGETS])] * 2), 1, 0.9)
    P, R = np.split(np.eye(67), [60])
    mean, covariance = kriged(C, P, Y, 0.2, (COVARIATES[:, :1], AT_TARGETS[:, :1]), R)
    posterior = field.condition(
        X, np.c_[Y, -Y], noise=0.2, covariates=COVARIATES[:, 0], missed_variance=True
    )
    found = posterior.predict(
        [*TARGETS, (3, 3)], covariates=[*AT_TARGETS[:, 0], np.nan], outside="nan"
    )
    close(found.mean[:7], np.c_[mean, -mean], 1e-8)
    close(found.std[:7, 1] ** 2, covariance.diagonal(), 1e-7)
    assert np.isnan([found.mean[7], found.std[7], found.error[7]]).all()


def with_errors(C, P, E):
    """The errors as further unknowns, which the observations add up."""
    E = E.toarray() if sparse.issparse(E) else E
    return block_diag(C, E), np.c_[P, np.eye(len(P))], np.eye(len(C), len(C) + len(P))


@pytest.mark.parametrize("name", ERRORS)
def test_correlated_errors(held, way, name):
    field, V, C = held
    joint, P, R = with_errors(C, evaluate(V, X), ERRORS[name])
    y, options = Y - Y.mean(), {"noise": 0.05, "error_covariance": ERRORS[name]}
    mean, covariance = kriged(joint, P, y, 0.05, reading=R)
    posterior = field.condition(X, y, **options)
    close(gather(posterior.mean), mean, 1e-6)
    close(gather(posterior.variance()), covariance.diagonal(), 1e-6)
    expected = log_density(P @ joint @ P.T + 0.05**2 * np.eye(60), y)
    assert field.log_likelihood(X, y, **options) == pytest.approx(expected)
    require_law(posterior, gather(posterior.mean), covariance, 320)


def test_an_estimated_likelihood_with_correlated_errors(held, monkeypatch):
    (field, V, C), x = held, RNG.uniform(0, 1, (500, 2))
    E = sparse.diags([0.01, 0.03, 0.01], [-1, 0, 1], (500, 500))
    K = evaluate(V, x) @ C @ evaluate(V, x).T + E.toarray()
    y = np.linalg.cholesky(K) @ np.random.default_rng(0).standard_normal(500)
    monkeypatch.setattr(survey, "LIKELIHOOD_LIMIT", 100)
    found = field.log_likelihood(x, y, error_covariance=E)
    assert abs(found - log_density(K, y)) < 4.5 * found.error < 10


def test_errors_between_components_and_masks():
    V = lagrange(square(4), 1, (2,))
    field, scalar = (
        dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()], method=dr.Spectral("all")),
        lagrange(V.mesh),
    )
    E = np.kron(ERRORS["dense"][:9, :9], [(1, 0.8), (0.8, 1)])
    values = np.ma.masked_array(Y[:18] - Y.mean(), np.arange(18) % 5 == 0) / 5
    seen, C = ~values.mask, np.kron(Reference(scalar, on_boundary).covariance(0.4), np.eye(2))
    joint, P, R = with_errors(
        C, np.kron(evaluate(scalar, X[:9]), np.eye(2))[seen], E[seen][:, seen]
    )
    mean, covariance = kriged(joint, P, values.compressed(), 0, reading=R)
    posterior = field.condition(X[:9], values.reshape(9, 2), error_covariance=E)
    close(gather(posterior.mean), mean, 1e-8)
    units = np.eye(posterior.info()["coefficients"])
    A = np.array([gather(posterior.from_coefficients(z)) - mean for z in units])
    close(A.T @ A, covariance, 1e-7)


def test_a_diagonal_covariance_is_noise(held):
    std, field = np.linspace(0.1, 0.5, 60), held[0]
    given = {"noise": std}, {"error_covariance": np.diag(std**2)}
    close(*(gather(field.condition(X, Y / 50, **each).sample(1)) for each in given), 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": COVARIATES[:9]}, "row for each of 60 points"),
        ({"covariates": np.where(COVARIATES > 950, np.nan, 1)}, "not finite in row"),
        ({"covariates": np.c_[COVARIATES, np.ones(60)], "trend": [1]}, r"covariates\[:, 2\]"),
        ({"error_covariance": np.eye(3)}, "each of 60"),
        ({"error_covariance": np.tri(60)}, "not symmetric"),
        ({"error_covariance": -np.eye(60)}, "negative variance"),
        ({"error_covariance": 1 - 0.5 * np.eye(60)}, "not positive semidefinite"),
        (
            {"error_covariance": sparse.diags([1.0, 1, 1], [-1, 0, 1], (60, 60))},
            "not positive semi",
        ),
    ],
)
def test_bad_input(held, options, message):
    with pytest.raises(ValueError, match=message):
        held[0].condition(X, Y, noise=1, **options)


def test_bad_input_to_a_prediction(held):
    posterior = held[0].condition(X, Y, noise=1, covariates=COVARIATES)
    for field, count in (posterior, 2), (held[0], 0):
        with pytest.raises(ValueError, match=f"1 columns, but this field has factors for {count}"):
            field.predict(TARGETS, covariates=AT_TARGETS[:, 0])
    with pytest.raises(ValueError, match="outside"):
        posterior.predict(TARGETS, outside="drop")
    with pytest.raises(ValueError, match="earlier ones have 2"):
        posterior.condition(X, Y, covariates=Y)
    assert np.isnan(posterior.predict([(5, 5)], outside="nan")).all()
