"""Observations and predictions that count what the mesh misses, against the law's own kriging."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers import by_position, coordinates, gather, lagrange, space_of, sphere, square
from reference import close, evaluate, kriged, log_density, matern, require_law
from scipy.spatial.distance import cdist
from scipy.stats import norm
from shapes import box, rectangle, scattered

import dolfinx_riesz as dr
from dolfinx_riesz.kriging import strategy
from dolfinx_riesz.models import Brownian, Cauchy, Matern

RANGE = 0.4


def scatter(count, d=2, seed=0):
    return np.random.default_rng([seed, count]).uniform(0, 1, (count, d))


def dense_kriging(covariance, x, targets, noise, trend=False):
    """Simulated values, and the mean and deviation that they give at the targets."""
    C, count = covariance(np.vstack([x, targets])), len(x)
    root = np.linalg.cholesky(C[:count, :count] + noise**2 * np.eye(count))
    y = root @ np.random.default_rng(1).standard_normal(count)
    P, R = np.split(np.eye(len(C)), [count])
    basis = tuple(np.c_[np.ones(len(p)), p[:, 0]] for p in (x, targets)) if trend else None
    mean, left = kriged(C, P, y, noise, basis, R)
    return y, mean, np.sqrt(left.diagonal().clip(0))


def stationary(nu):
    return lambda x: matern(cdist(x, x), nu, RANGE)


def free(V, nu):
    return dr.FreeSpaceField(V, Matern(nu, RANGE))


def open_walls(V, nu):
    return dr.MaternField(V, nu, RANGE, walls="open")


@pytest.mark.parametrize(("nu", "noise"), [(0.5, 0), (1.5, 0), (2.5, 0.02)])
@pytest.mark.parametrize("law", [free, open_walls])
@pytest.mark.filterwarnings("ignore:.*FreeSpaceField has the right")
def test_a_closed_form_gives_dense_kriging(law, nu, noise):
    V, x = lagrange(square(20)), scatter(80)
    nodes, trend = coordinates(V)[:, :2], [1, lambda x: x[0]]
    targets = np.vstack([nodes, scatter(100), x[:20] * 0.999])
    y, mean, std = dense_kriging(stationary(nu), x, targets, noise, trend=True)
    field = law(V, nu)
    posterior = field.condition(x, y, noise=noise, trend=trend, missed_variance=True)
    found = posterior.predict(targets)
    assert np.all(np.abs(found.mean - mean) < 1e-3 * std)
    np.testing.assert_allclose(found.std, std, rtol=1e-2)
    close(gather(posterior.mean), mean[: len(nodes)], 1e-5)
    if law is free:  # The samples have that law too. Open walls are not so right at short lags.
        np.testing.assert_allclose(
            gather(posterior.variance()) ** 0.5, std[: len(nodes)], rtol=0.15
        )
    K, B = stationary(nu)(x) + noise**2 * np.eye(80), np.c_[np.ones(80), x[:, 0]]
    value = field.log_likelihood(x, y, noise=noise, trend=trend, missed_variance=True)
    assert value == pytest.approx(log_density(K, y, B), abs=1e-3)


def brownian(x):
    r = np.linalg.norm(x + 1, axis=1) ** 0.8
    return (r[:, None] + r - cdist(x, x) ** 0.8) / 2


SHAPES = {
    "scattered": (lambda: lagrange(scattered(20)), Matern(1.5, RANGE)),
    "DG0": (lambda: space_of(square(20), "DG0"), Matern(0.5, RANGE)),
    "DG1": (lambda: space_of(square(20), "DG1"), Matern(1, RANGE)),
    "solid": (lambda: lagrange(box(8, "tetrahedron")), Matern(0.5, 1)),
    "line": (lambda: lagrange(mesh.create_unit_interval(MPI.COMM_WORLD, 40)), Matern(0.5, 0.2)),
    "brownian": (lambda: lagrange(square(12)), Brownian(0.4)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_so_many_observations_that_the_samples_must_tell(name, monkeypatch):
    """Few targets are worked out column by column, with no sampling error."""
    monkeypatch.setattr(strategy, "DENSE_LIMIT", 0)
    V, model = SHAPES[name][0](), SHAPES[name][1]
    d = V.mesh.topology.dim
    x = scatter(60, d)
    targets = np.vstack([scatter(12, d), x[:4] * 0.995])
    covariance = brownian if name == "brownian" else lambda x: model(cdist(x, x))
    y, mean, std = dense_kriging(covariance, x, targets, 0.01)
    field = dr.FreeSpaceField(V, model, origin=[-1] * d)
    found = field.condition(x, y, noise=0.01, missed_variance=True).predict(targets)
    np.testing.assert_allclose(found.std, std, rtol=0.15)
    assert np.all(np.abs(found.mean - mean) < 0.3 * std)


def test_nested_scales_a_grain_and_a_varying_sigma_far_from_the_origin():
    domain, offset, D = rectangle((900, 9), (12, 12)), np.array([5e5, 6e6]), np.diag([1e4, 1])
    domain.geometry.x[:, :2] += offset
    V, models = lagrange(domain), (Matern(0.5, 6), Cauchy(1, 9))
    x, targets = (scatter(n) * (900, 9) + offset for n in (50, 30))

    def sigma(x):
        return 1 + (x[1] - offset[1]) / 9

    def covariance(x):
        r, s = cdist(*[(x - offset) / (100, 1)] * 2), sigma(x.T)
        return s[:, None] * models[0](r) * s + 4 * models[1](r)

    y, mean, std = dense_kriging(covariance, x, targets, 0.05)
    fine = dr.FreeSpaceField(V, models[0], sigma=sigma, diffusion=D)
    both = dr.combine([fine, dr.FreeSpaceField(V, models[1], diffusion=D)], [1, 2])
    found = both.condition(x, y, noise=0.05, missed_variance=True).predict(targets)
    close(np.array(found), np.array([mean, std]), 1e-6)


def test_a_sphere_and_components_with_their_own_masks():
    V, rng = lagrange(sphere(3), 1, (2,)), np.random.default_rng(0)
    x = coordinates(lagrange(sphere(3, MPI.COMM_SELF)))[::7] + rng.normal(0, 1e-4, (1, 3))
    x, targets = x[:25], x[25:35]
    y, mean, std = dense_kriging(lambda x: matern(cdist(x, x), 1, 2), x, targets, 0.1)
    values = np.ma.masked_array(np.c_[y, y], [[0, 1]] * 25)
    field = dr.FreeSpaceField(V, Matern(1, 2), sigma=(1, 3))
    found = field.condition(x, values, noise=0.1, missed_variance=True).predict(targets)
    close(found.mean, np.c_[mean, 0 * mean], 1e-6)
    close(found.std, np.c_[std, 3 + 0 * std], 1e-6)


ON_THE_MESH = {
    "robin": lambda V: dr.MaternField(V, 0.5, 0.8),
    "smooth": lambda V: dr.MaternField(V, 1.5, 0.8, walls="reflecting"),
    "riesz": lambda V: dr.RieszField(V, 0.3),
    "held": lambda V: dr.RieszField(V, lambda x: 0.4 + 0.3 * x[0], scale=3, bcs=[dr.Dirichlet()]),
    "kernel": lambda V: dr.KernelField(V, 0.5, metric="euclidean"),
    "sum": lambda V: dr.combine(
        [dr.MaternField(V, 0.5, 0.8), dr.FreeSpaceField(V, Matern(0.5, 1))]
    ),
}


@pytest.mark.filterwarnings("ignore:The mesh", "ignore:The cells")
@pytest.mark.parametrize("name", ON_THE_MESH)
def test_intervals_cover_a_truth_from_a_much_finer_mesh(name):
    """The truths are the components of one field, so that they share their kriging."""
    cells, count = 64 if name == "kernel" else 128, 48
    x, targets = (
        np.unique(np.round(scatter(n) * (cells - 2) + 1), axis=0) / cells for n in (80, 250)
    )
    targets = targets[cdist(targets, x).min(axis=1) > 0]
    with ON_THE_MESH[name](lagrange(square(cells))) as law:
        P = evaluate(law.function_space, np.vstack([x, targets]))
        y, truth = np.split(P @ np.array([gather(X) for X in law.samples(count, 1)]).T, [len(x)])
    field = ON_THE_MESH[name](lagrange(square(10)))
    means = []
    if name in ("sum", "kernel"):
        for column in y.T[:8]:
            mean, std = field.condition(x, column, missed_variance=True).predict(targets)
            means.append(mean)
        misses, std = np.transpose(means) - truth[:, :8], std[:, None]
    else:
        field = ON_THE_MESH[name](lagrange(square(10), 1, (count,)))
        mean, std = field.condition(x, y, missed_variance=True).predict(targets)
        misses = mean - truth
    assert 0.92 < np.mean(np.abs(misses) < 1.96 * std) < 0.98


@pytest.mark.filterwarnings("ignore:The mesh", "ignore:The cells", "ignore:The points of V")
@pytest.mark.parametrize("name", ["riesz", "sum"])
def test_samples_have_the_stated_law_on_any_number_of_ranks(name):
    x, y = np.vstack([scatter(9), scatter(9)[:3] + 0.01]), np.sin(np.arange(12)) / 5

    def posterior(comm):
        field = ON_THE_MESH[name](lagrange(square(4, comm)))
        return field.condition(x[:5], y[:5], noise=0.05).condition(
            x[5:], y[5:], noise=0.05, missed_variance=True
        )

    shared, alone = posterior(MPI.COMM_WORLD), posterior(MPI.COMM_SELF)
    close(by_position(shared.sample(1)), by_position(alone.sample(1)), 1e-5)
    C = np.array([gather(shared.covariance(p)) for p in coordinates(shared.function_space)])
    close(gather(shared.variance()), C.diagonal(), 1e-3)
    require_law(shared, gather(shared.mean), C, 1600)
    A, xi = shared.noise_map(), shared.noise(2)
    X, back = A.createVecLeft(), A.createVecRight()
    A.mult(xi, X)
    A.multTranspose(X, back)
    assert back.dot(xi) == pytest.approx(X.dot(X), rel=1e-6)


@pytest.mark.parametrize("name", ["robin", "held"])
@pytest.mark.filterwarnings("ignore:The mesh", "ignore:The cells")
def test_the_likelihood_and_the_posterior_have_one_model(name):
    """A value's density given the others is the ratio of two likelihoods."""
    field, x = ON_THE_MESH[name](lagrange(square(10))), scatter(40)
    x[0], y = x[1] + 0.01, np.sin(5 * x[:, 0]) / 2
    options = {"noise": 0.02, "missed_variance": True}
    whole, rest = (field.log_likelihood(x[k:], y[k:], **options) for k in (0, 1))
    mean, std = field.condition(x[1:], y[1:], **options).predict(x[:1])
    assert whole - rest == pytest.approx(norm.logpdf(y[0], mean, np.hypot(std, 0.02)), abs=0.01)


@pytest.mark.filterwarnings("ignore:The mesh", "ignore:The cells")
@pytest.mark.parametrize("law", [ON_THE_MESH["held"], lambda V: free(V, 0.5)])
def test_exact_data_are_predicted_and_repeats_add_nothing(law):
    field, x = law(lagrange(square(10))), np.vstack([scatter(20), (0.5, 0.5)])
    y = np.sin(4 * x[:, 1]) / 3
    once, often = (
        field.condition(x.repeat(n, axis=0), y.repeat(n), missed_variance=True) for n in (1, 3)
    )
    close(np.array(once.predict(x)), np.array([y, 0 * y]), 1e-3)
    close(gather(often.variance()), gather(once.variance()), 1e-6)
    with pytest.raises(ValueError, match="rows 0, 21 conflict"):
        field.condition([*x, x[0]], [*y, 1], missed_variance=True)


def test_nothing_is_missed_on_a_dirichlet_wall_or_at_the_nodes_of_a_closed_form():
    V = lagrange(square(10))
    held = dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()])
    assert held.condition([(0.4, 0.4)], [0.1], missed_variance=True).predict([(0, 0.33)]).std == 0
    x, field = coordinates(V)[::5], dr.FreeSpaceField(V, Matern(0.5, 1))
    X = field.condition(x, x[:, 0], missed_variance=True).sample(1)
    close(gather(X)[::5], x[:, 0], 1e-8)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("law", [free, lambda V, nu: dr.MaternField(V, nu, RANGE)])
def test_a_plain_prediction_warns_only_if_it_is_much_too_sure(law):
    V, x, targets = lagrange(square(24)), scatter(80), scatter(100)
    rough = law(V, 0.5)
    with pytest.warns(UserWarning, match=r"about [78]\d% .* missed_variance=True"):
        rough.condition(x, np.zeros(80)).predict(targets)
    rough.condition(x, np.zeros(80)).predict(x)
    rough.condition(x, np.zeros(80), missed_variance=True).predict(targets)
    law(V, 2).condition(x, np.zeros(80), noise=0.1).predict(targets)


@pytest.mark.parametrize("trend", [(), (1, lambda x: x[0])])
def test_a_posterior_scores_further_data_as_it_predicts_them(trend):
    field, x = free(lagrange(square(10)), 0.5), scatter(30)
    y, depth = np.sin(4 * x[:, 0]), np.cos(np.arange(30))
    options = {"noise": 0.01, "covariates": depth, "trend": trend}
    posterior, near = field.condition(x, y, missed_variance=True, **options), x[:1] + 0.003
    mean, std = posterior.predict(near, covariates=[2])
    for value in 0.3, 5:
        found = posterior.log_likelihood(near, [value], noise=0.01, covariates=[2])
        assert found == pytest.approx(norm.logpdf(value, mean[0], np.hypot(std[0], 0.01)))
    at_its_best = posterior.log_likelihood(near, [5], noise=0.01, covariates=[2], trend=[1])
    assert at_its_best == pytest.approx(norm.logpdf(0, 0, np.hypot(std[0], 0.01)))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_deviation_falls_to_a_dirichlet_wall_as_its_mirror_images_say(cell):
    """In two corners of the triangles' mesh, a cell has no free node."""
    field = dr.MaternField(lagrange(box(14, cell)), 0.5, 0.6, bcs=[dr.Dirichlet()])
    x = np.array(
        [(1e-5, 0.46), (1e-3, 0.45), (0.01, 0.53), (0.04, 0.47), (0.965, 0.025), (0.03, 0.03)]
    )
    signs, shifts = (
        np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]),
        2 * np.indices((2, 2)).reshape(2, -1).T,
    )
    variances = sum(
        sign.prod() * matern(np.linalg.norm(x - (sign * x + shift), axis=1), 0.5, 0.6)
        for sign in signs
        for shift in shifts
    )
    found = field.condition([(0.5, 0.5)], [0], noise=1e3, missed_variance=True).predict(x)
    np.testing.assert_allclose(found.std, np.sqrt(variances), rtol=0.4)


def test_nothing_is_missed_at_the_origin():
    field = dr.RieszField(lagrange(square(10)), 0.5, origin=(0.33, 0.52))
    posterior = field.condition([(0.8, 0.8)], [0.1], missed_variance=True)
    near, at = posterior.predict([(0.331, 0.52), (0.33, 0.52)]).std
    assert at < 1e-7 and near == pytest.approx(np.sqrt(0.001 / np.pi), rel=0.6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_field_that_is_normalised_cell_by_cell_has_no_law_between_its_points():
    V, x = lagrange(square(20)), scatter(20)
    field = free(V, 0.5).on(space_of(V.mesh, "DG0")).normalized(pointwise=True)
    field.condition(x, np.zeros(20), noise=0.1).predict(x)
    with pytest.raises(ValueError, match="Condition first"):
        field.condition(x, np.zeros(20), missed_variance=True)


def test_a_brownian_bridge_between_the_nodes_of_a_line():
    """Interpolation alone leaves the deviation in the first cell 30% to 45% too low."""
    V = lagrange(mesh.create_unit_interval(MPI.COMM_WORLD, 16))
    field, x = dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()]), np.r_[0.02, 0.03, 0.1, 0.47, 0.98]
    found = field.condition([0.5], [0], noise=1e3, missed_variance=True).predict(x)
    np.testing.assert_allclose(found.std, np.sqrt(x * (1 - x)), rtol=0.15)
