"""A FreeSpaceField does what any Field does, and refuses or warns of what it cannot."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from graded import slab
from helpers import COMM, coordinates, gather, lagrange, mesh_from, node_at, space_of, square
from scipy import stats
from scipy.spatial.distance import cdist
from shapes import scattered

import dolfinx_riesz as dr
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.kriging import covariance
from dolfinx_riesz.maps import octaves
from dolfinx_riesz.models import Brownian, Gaussian, Matern

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODEL = Matern(1.5, 0.5)
POINTS, VALUES = np.array([(0.25, 0.25), (0.75, 0.5), (0.5, 1), (0, 0.5)]), np.array([1, 3, 2, 0.5])


def covariance_matrix(field):
    """From the map's transpose alone, on every rank."""
    A = sampler_of(field).view.map
    sizes = COMM.allgather(A.rows)
    units = np.split(np.eye(sum(sizes)), np.cumsum(sizes))[COMM.rank]
    images = np.hstack([A.transpose(units[:, i : i + 16]) for i in range(0, sum(sizes), 16)])
    return COMM.allreduce(images.T @ images)


def test_samples_have_the_stated_mean_and_covariance():
    V, count = lagrange(scattered(5)), 3200
    field = dr.FreeSpaceField(V, Matern(0.5, 0.8), sigma=lambda x: 1 + x[0], mean=lambda x: x[1])
    x = coordinates(V)
    Y = (np.array([gather(X) for X in field.samples(count, 1)]) - x[:, 1]) / (1 + x[:, 0])
    assert np.abs(Y.mean(axis=0)).max() < 4.5 / count**0.5
    np.testing.assert_allclose(
        Y.T @ Y / count, field.model(cdist(x, x)), atol=5 * (2 / count) ** 0.5
    )
    assert stats.kstest(Y[:, 7], "norm").pvalue > 1e-4


def test_components_are_independent():
    field, count = dr.FreeSpaceField(space_of(square(2), "Q2", (2,)), MODEL, sigma=(1, 3)), 1600
    first = np.array([gather(X)[:2] for X in field.samples(count, 1)]) / [1, 3]
    np.testing.assert_allclose(first.T @ first / count, np.eye(2), atol=4 * (2 / count) ** 0.5)


@pytest.mark.parametrize("model", [MODEL, Brownian(0.4)], ids=repr)
@pytest.mark.parametrize("stored", [True, False])
def test_conditioning_is_kriging(model, stored, monkeypatch):
    """If the images are not stored, the observations' covariance comes from a shortcut."""
    if not stored:
        monkeypatch.setattr(covariance, "_FEW", 0)
        monkeypatch.setattr(covariance, "_STORED", 0)
    V = lagrange(square(8))
    field = dr.FreeSpaceField(V, model, sigma=2, mean=1)
    C, nodes = covariance_matrix(field), [node_at(V, point) for point in POINTS]
    K = C[np.ix_(nodes, nodes)] + 0.1**2 * np.eye(4)
    weights = np.linalg.solve(K, C[nodes])
    posterior = field.condition(POINTS, VALUES, noise=0.1)
    np.testing.assert_allclose(gather(posterior.mean), 1 + (VALUES - 1) @ weights, atol=1e-9)
    expected = C.diagonal() - (C[nodes] * weights).sum(axis=0)
    np.testing.assert_allclose(gather(posterior.variance()), expected, atol=1e-6)
    np.testing.assert_allclose(gather(field.covariance(POINTS[1])), C[nodes[1]], atol=1e-12)
    density = stats.multivariate_normal(np.ones(4), K).logpdf(VALUES)
    assert field.log_likelihood(POINTS, VALUES, noise=0.1) == pytest.approx(density, abs=1e-8)
    exact = gather(field.condition(POINTS, VALUES).sample(1))[nodes]
    np.testing.assert_allclose(exact, VALUES, atol=1e-9)


def test_a_remote_origin_changes_no_increments_until_roundoff_does():
    def prediction(origin):
        field = dr.FreeSpaceField(lagrange(square(8)), Brownian(0.95), origin=origin)
        return field.condition(POINTS, VALUES, unknown_mean=True).predict([(0.5, 0.5)])

    near, far = prediction((0, 0)), prediction((0, -1e4))
    np.testing.assert_allclose([far.mean, far.std], [near.mean, near.std], rtol=0.05)
    with pytest.warns(UserWarning, match="an origin near the mesh"):
        prediction((0, -5e6))


@pytest.mark.parametrize("model", [MODEL, Brownian(0.4)], ids=repr)
def test_interpolated_values_have_their_exact_variance_and_covariance(model):
    prior = dr.FreeSpaceField(space_of(scattered(4), "DG2"), model)
    field = prior.on(lagrange(square(5)))
    C, view = covariance_matrix(field), sampler_of(field).view
    np.testing.assert_allclose(gather(field.variance()), C.diagonal(), atol=1e-7)

    R = view.reading.matrix
    rows = COMM.gather(R.matrix.toarray())
    on_root = np.vstack(rows) if rows else np.empty((0, R.matrix.shape[1]))
    columns = np.broadcast_to(np.arange(on_root.shape[1]), on_root.shape)
    K = view.function.source.gram(type(R).of_rows(COMM, columns, on_root, R.columns))
    np.testing.assert_allclose(COMM.bcast(K), C, atol=1e-12)


def test_a_covariance_in_several_passes(monkeypatch):
    A = sampler_of(dr.FreeSpaceField(lagrange(square(6)), MODEL)).view.map
    loads = np.random.default_rng(COMM.rank).standard_normal((A.rows, 7))
    expected = A.covariance(loads)
    monkeypatch.setattr(octaves, "_MOST_NORMALS", 1)
    np.testing.assert_allclose(A.covariance(loads), expected, atol=1e-13)


def test_the_noise_map_gives_the_samples():
    field = dr.FreeSpaceField(space_of(square(4), "DG1", (2,)), Matern(0.5, 1), mean=3)
    A, xi = field.noise_map(), field.noise(4, 9)
    X, back = A.createVecLeft(), A.createVecRight()
    A.mult(xi, X)
    A.multTranspose(X, back)
    found = np.concatenate(COMM.allgather(X.array.real))
    np.testing.assert_allclose(3 + found, gather(field.sample(4, 9)), atol=1e-12)
    assert back.dot(xi).real == pytest.approx(found @ found)
    # No normal comes twice. In single precision one value may, but not those of two draws.
    normals = np.vstack(COMM.allgather(np.c_[xi.array.real, field.noise(4, 10).array.real]))
    assert len(np.unique(normals, axis=0)) == len(normals)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4


def test_sums_and_regions_have_independent_parts():
    V = space_of(square(6), "DG0")
    rough, smooth = dr.FreeSpaceField(V, Matern(0.5, 0.7)), dr.FreeSpaceField(V, Gaussian(0.4))
    A, B = covariance_matrix(rough), covariance_matrix(smooth)
    total = dr.combine([rough, smooth, smooth], [2, 1, -1])
    np.testing.assert_allclose(covariance_matrix(total), 4 * A + 2 * B, atol=1e-12)
    np.testing.assert_allclose(gather(total.variance()), 6, rtol=0.005)

    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    sides = (mesh.compute_midpoints(V.mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    joined = dr.piecewise(V, mesh.meshtags(V.mesh, 2, cells, sides), {0: rough, 1: smooth})
    right = coordinates(V)[:, 0] > 0.5
    expected = A * np.outer(~right, ~right) + B * np.outer(right, right)
    np.testing.assert_allclose(covariance_matrix(joined), expected, atol=1e-12)


def test_the_field_prints_itself_and_counts_its_work():
    field = dr.FreeSpaceField(lagrange(square(4)), MODEL, sigma=2)
    assert repr(field) == (
        "FreeSpaceField(<P1, 25 points>, model=Matern(nu=1.5, correlation_range=0.5), sigma=2, "
        "mean=0)"
    )
    assert (field.model, field.info()["unknowns"], field.info()["method"]) == (MODEL, 25, "octaves")


def test_the_work_does_not_follow_the_bounding_box():
    def normals(length):
        t = np.linspace(0, 1, 2001)[:, None]
        line = mesh_from(t * length, np.c_[:2000, 1:2001], "interval")
        return dr.FreeSpaceField(lagrange(line), Matern(0.5, 0.1)).info()["normals"]

    # The diagonal's box has a million times as many nodes of the finest lattice.
    assert normals(np.ones(3) / 3**0.5) < 8 * normals(np.array([1, 0, 0]))


@pytest.mark.parametrize(
    ("model", "message"),
    [(Matern(1, 1e-3), "nearly white"), (Gaussian(1e15), "Check the units of the mesh")],
    ids=repr,
)
def test_lengths_out_of_all_proportion_draw_a_warning(model, message):
    with pytest.warns(UserWarning, match=message):
        field = dr.FreeSpaceField(lagrange(square(5)), model)
    np.testing.assert_allclose(gather(field.variance()), 1, rtol=0.005)
    assert np.isfinite(gather(field.sample(1))).all()


@pytest.mark.parametrize(
    ("make", "length"),
    [
        (lambda: lagrange(slab()), 10),
        (lambda: space_of(square(16), "DG0"), 0.02),
        (lambda: space_of(square(16), "Q4"), 0.009),
    ],
    ids=["slab", "cells", "quadrature"],
)
def test_close_neighbours_do_not_hide_a_coarse_mesh(make, length):
    with pytest.warns(UserWarning, match="nearly white"):
        dr.FreeSpaceField(make(), Matern(0.5, length))


def test_a_single_point():
    V = space_of(mesh_from([(0, 0), (3, 0), (0, 3)], [(0, 1, 2)]), "DG0")
    assert gather(dr.FreeSpaceField(V, MODEL).variance()) == pytest.approx([1], rel=0.005)
    assert gather(dr.FreeSpaceField(V, Brownian()).variance()) == pytest.approx([2**0.5], rel=0.05)
    assert gather(dr.FreeSpaceField(V, Brownian(), origin=(1, 1)).sample(1)) == [0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda V: {"model": "matern"}, TypeError, "one of dr.models"),
        (lambda V: {"model": Matern}, TypeError, "not the class Matern"),
        (lambda V: {"model": [MODEL, MODEL]}, TypeError, "combine a field of each"),
        (lambda V: {"V": V.mesh}, TypeError, "V must be"),
        (lambda V: {"V": fem.functionspace(V.mesh, ("RT", 1))}, ValueError, "V must be a Lagrange"),
        (lambda V: {"sigma": lambda x: x[0] - 0.5}, ValueError, "sigma"),
        (lambda V: {"origin": (0, 0, 1)}, ValueError, "origin lies outside"),
        (lambda V: {"origin": (0, np.nan)}, ValueError, "origin holds NaN"),
        (lambda V: {"diffusion": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        (lambda V: {"diffusion": 1 + ufl.SpatialCoordinate(V.mesh)[0]}, ValueError, "MaternField"),
    ],
)
def test_bad_input(options, error, message):
    V = lagrange(square(3))
    with pytest.raises(error, match=message):
        dr.FreeSpaceField(**{"V": V, "model": MODEL} | options(V))


@pytest.mark.skipif(COMM.size == 1, reason="needs two ranks")
def test_ranks_must_agree_on_the_model():
    with pytest.raises(ValueError, match="model differs between ranks"):
        dr.FreeSpaceField(lagrange(square(3)), Gaussian(1 + COMM.rank))
