"""Universal kriging, prediction at points and cokriging, against the bordered system."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    by_position,
    coordinates,
    gather,
    grid_triangles,
    lagrange,
    mesh_from,
    space_of,
    square,
)
from reference import Reference, close, evaluate, kriged, on_boundary, require_law
from scipy.linalg import block_diag

import dolfinx_riesz as dr

RNG = np.random.default_rng(3)
POINTS, TARGETS = RNG.uniform(0.03, 0.97, (12, 2)), RNG.uniform(0, 1, (20, 2))
VALUES = 2 + 3 * POINTS[:, 0] + 0.2 * RNG.standard_normal(12)
TIGHT, PLANE = dr.CIM(1e-9), (1, lambda x: x[0], lambda x: x[1])


@pytest.fixture(scope="module")
def V():
    return lagrange(square(5))


@pytest.fixture(scope="module")
def held(V):
    """A field, and its covariance."""
    with dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()], method=TIGHT) as field:
        yield field, Reference(V, on_boundary).covariance(0.4)


def plane(x):
    return np.c_[np.ones(len(x)), x[:, :2]]


@pytest.mark.parametrize("noise", [0.0, 0.1, np.linspace(0, 0.3, 12)])
def test_the_posterior_holds_the_uncertainty_of_the_trend(V, held, noise):
    (field, C), P, x = held, evaluate(V, POINTS), ufl.SpatialCoordinate(V.mesh)
    height = fem.Function(V)
    height.interpolate(lambda x: x[1])
    mean, covariance = kriged(C, P, VALUES, noise, (plane(POINTS), plane(coordinates(V))))
    with field.condition(POINTS, VALUES, noise=noise, trend=(2.5, x[0], height)) as posterior:
        close(gather(posterior.variance()), covariance.diagonal(), 1e-7)
        close(gather(posterior.mean), mean, 1e-8)
        found, R = posterior.predict(TARGETS), evaluate(V, TARGETS)
    close(found.mean, R @ mean, 1e-8)
    close(found.std**2, np.diag(R @ covariance @ R.T), 1e-7)


def test_samples_have_that_law(V, held):
    (field, C), basis = held, (plane(POINTS), plane(coordinates(V)))
    with field.condition(POINTS, VALUES, noise=0.1, trend=PLANE) as posterior:
        law = kriged(C, evaluate(V, POINTS), VALUES, 0.1, basis)
        require_law(posterior, gather(posterior.mean), law[1], 1600)


def test_a_trend_is_read_where_it_lives(V, held):
    """A curve and a jump within a cell are not interpolated between the nodes."""
    trend = [lambda x: np.sin(9 * x[0]), lambda x: 1.0 * (x[1] > 0.5)]
    (field, C), W = held, space_of(V.mesh, "DG0")
    x = np.vstack([TARGETS, coordinates(W)[:, :2]])
    basis = [np.array([f(p.T) for f in trend]).T for p in (POINTS, x)]
    mean, covariance = kriged(C, evaluate(V, POINTS), VALUES, 0.1, basis, evaluate(V, x))
    posterior = field.condition(POINTS, VALUES, noise=0.1, trend=trend)
    close(np.r_[posterior.predict(TARGETS).mean, gather(posterior.on(W).mean)], mean, 1e-8)
    close(gather(posterior.on(W).variance()), covariance.diagonal()[20:], 1e-7)


def test_a_floating_constant_absorbs_that_of_a_trend(V):
    C, basis = Reference(V, constants=1).covariance(0.6), (plane(POINTS), plane(coordinates(V)))
    mean, covariance = kriged(C, evaluate(V, POINTS), VALUES, 0.05, basis)
    field = dr.RieszField(V, 0.6, method=TIGHT)
    for trend in (PLANE, PLANE[1:]):
        posterior = field.condition(POINTS, VALUES, noise=0.05, trend=trend)
        close(gather(posterior.mean), mean, 1e-8)
        close(gather(posterior.variance()), covariance.diagonal(), 1e-7)


def test_offset_units_ranks_and_order_change_nothing():
    def posterior(comm, scale, offset, cut):
        points, cells = grid_triangles(5)
        V, x = (
            lagrange(mesh_from(scale * points + offset, cells, comm=comm)),
            scale * POINTS + offset,
        )
        field = dr.MaternField(V, 1, 0.6 * scale, method=TIGHT)
        field = field.condition(x[:cut], VALUES[:cut], noise=0.1, trend=PLANE)
        return field.condition(x[cut:], VALUES[cut:], noise=0.1) if cut < 12 else field

    plain, moved = posterior(MPI.COMM_SELF, 1, 0, 12), posterior(COMM, 50, 6e6, 5)
    close(by_position(moved.mean), by_position(plain.mean), 1e-7)
    close(by_position(moved.variance()), by_position(plain.variance()), 1e-7)


@pytest.mark.parametrize("trend", [(), (1,)])
def test_cokriging_from_some_components(V, held, trend):
    (field, C), weights = held, np.array([(1.0, -0.6), (0, 0.8)])
    other = dr.RieszField(V, 0.9, origin=(0, 0), method=TIGHT)
    corner = np.linalg.norm(coordinates(V), axis=1).argmin()
    parts = C, Reference(V, constants=1).covariance(0.9, corner)
    joint = sum(np.kron(np.outer(w, w), part) for w, part in zip(weights, parts, strict=True))
    values = np.ma.masked_array(np.c_[VALUES, -VALUES] / 10, np.c_[[0] * 8 + [1] * 4, [1, 0] * 6])
    seen, R = ~values.mask.T.ravel(), block_diag(*[evaluate(V, TARGETS)] * 2)
    P = block_diag(*[evaluate(V, POINTS)] * 2)[seen]
    basis = trend and (np.eye(2).repeat(12, 0)[seen], np.eye(2).repeat(20, 0))
    mean, covariance = kriged(joint, P, values.data.T.ravel()[seen], 0.03, basis, R)
    pair = dr.combine([field, other], weights)
    found = pair.condition(POINTS, values, noise=0.03, trend=trend).predict(TARGETS)
    close(found.mean.T.ravel(), mean, 1e-7)
    close(found.std.T.ravel() ** 2, covariance.diagonal(), 1e-7)


def test_an_unobserved_component_follows_the_observed_one(V):
    field = dr.MaternField(V, 1, 0.6)
    pair = dr.combine([field, field], [(1, -0.6), (0, 0.8)])
    values = np.ma.masked_array(np.c_[VALUES, VALUES] / 20, [[0, 1]] * 12)
    mean, std = pair.condition(POINTS, values).predict(POINTS)
    close(mean, np.outer(VALUES / 20, [1, -0.6]), 1e-8)
    close(std, np.outer(field.predict(POINTS).std, [0, 0.8]), 1e-4)


def test_prediction_by_a_prior_and_with_ranks_that_have_no_cells():
    V = lagrange(square(1), 1, (2,))
    field = dr.MaternField(V, 1, 9, sigma=(1, 3), mean=lambda x: x[:2], walls="reflecting")
    mean, std = field.predict([(0, 1), (1, 1)])
    close(mean, np.array([(0, 1), (1, 1)]), 1e-12)
    close(std, np.array([(1, 3)] * 2), 1e-6)
    assert field.predict(np.empty((0, 2))).mean.shape == (0, 2)
    posterior = field.condition([(0.2, 0.3), (0.9, 0.1)], [(1, 2), (3, 4)], trend=[1])
    close(posterior.predict([(0.9, 0.1)]).mean, np.array([(3, 4)]), 1e-9)


@pytest.mark.parametrize(
    ("trend", "error", "message"),
    [
        (1, TypeError, "trend must list"),
        ("linear", TypeError, "trend must list"),
        ([lambda x: 1.0 * (x[0] > 0.99)], ValueError, r"cannot settle the factor of trend\[0\]"),
        ([1, lambda x: np.nan * x[0]], ValueError, r"trend\[1\]"),
    ],
)
def test_bad_trends(held, trend, error, message):
    with pytest.raises(error, match=message):
        held[0].condition(POINTS, VALUES, trend=trend)


def test_a_point_outside_is_named(held):
    with pytest.raises(ValueError, match=r"row 1 .*outside the mesh"):
        held[0].predict([(0.5, 0.5), (2, 2)])


@pytest.mark.parametrize("offset", [0, 6e6])
@pytest.mark.parametrize("law", [dr.RieszField, dr.KernelField])
def test_conditioning_twice_with_one_trend_equals_once(law, offset):
    points, cells = grid_triangles(5)
    field, x = law(lagrange(mesh_from(50 * points + offset, cells)), 0.4), 50 * POINTS + offset
    options = {"noise": 0.1, "trend": PLANE}
    twice = field.condition(x[:5], VALUES[:5], **options).condition(x[5:], VALUES[5:], **options)
    close(gather(twice.sample(1)), gather(field.condition(x, VALUES, **options).sample(1)), 1e-8)


def test_points_on_a_line_cannot_settle_a_plane(held):
    line = np.c_[POINTS[:, 0], 0.1 + np.pi / 4 * POINTS[:, 0]]
    for x in line, line.round(6), line.astype(np.float32):
        with pytest.raises(ValueError, match=r"cannot settle the factor of trend\[2\]"):
            held[0].condition(x, VALUES, noise=0.1, trend=PLANE)
    with pytest.warns(UserWarning, match=r"trend\[2\] varies \d+ times as much"):
        held[0].condition(line.round(3), VALUES, noise=0.1, trend=PLANE)
