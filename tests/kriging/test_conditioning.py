from mpi4py import MPI

import numpy as np
import pytest
from helpers import COMM, by_position, coordinates, gather, lagrange, node_at, square
from reference import close, covariance_matrix
from shapes import three_parts

import dolfinx_riesz as dr

pytestmark = pytest.mark.filterwarnings("ignore:The modes that Spectral drops")
POINTS = np.array([(0.2, 0.2), (0.8, 0.4), (0.4, 0.8), (0.6, 0.6)])
VALUES = np.array([1.0, -0.5, 2.0, 0.3])
LAWS = {
    "riesz": lambda V: dr.RieszField(V, 0.4, mean=lambda x: x[0]),
    "dirichlet": lambda V: dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()], method=dr.Spectral(9)),
    "matern": lambda V: dr.MaternField(V, 1, 0.5, method=dr.CIM(1e-8, solver="iterative")),
    "normalized": lambda V: dr.RieszField(V, lambda x: 0.2 + x[0] / 2).normalized(pointwise=True),
    "kernel": lambda V: dr.KernelField(V, 0.4),
}


@pytest.fixture(scope="module")
def V():
    return lagrange(square(5))


def textbook(field, C, noise, unknown_mean):
    """Simple or ordinary kriging by the bordered system, for the field's covariance matrix C."""
    mean = gather(field.mean)
    nodes = [node_at(field.function_space, point) for point in POINTS]
    K, right = C[np.ix_(nodes, nodes)] + np.diag(np.ones(4) * noise**2), C[nodes]
    if unknown_mean:
        K, right = (
            np.block([[K, np.ones((4, 1))], [np.ones(4), 0]]),
            np.vstack([right, np.ones(len(C))]),
        )
    weights = np.linalg.solve(K, right)
    return mean + (VALUES - mean[nodes]) @ weights[:4], C - right.T @ weights


@pytest.mark.parametrize("law", LAWS)
def test_matches_textbook_kriging(V, law):
    with LAWS[law](V) as field:
        C = covariance_matrix(field)
        for noise, unknown_mean in [(0.0, False), (np.array([0.1, 0, 0.3, 1e3]), True)]:
            mean, covariance = textbook(field, C, noise, unknown_mean)
            with field.condition(
                POINTS, VALUES, noise=noise, unknown_mean=unknown_mean
            ) as posterior:
                close(gather(posterior.mean), mean, 1e-7)
                close(
                    gather(posterior.covariance((0.4, 0.4))),
                    covariance[node_at(V, (0.4, 0.4))],
                    1e-7,
                )
                close(gather(posterior.variance()), np.diag(covariance), 1e-7)


def test_samples_have_the_posterior_law(V):
    field, count = dr.RieszField(V, 0.4), 4800
    C = covariance_matrix(field)
    mean, covariance = textbook(field, C, 0.2, unknown_mean=True)  # the default for this field
    owned, posterior = V.dofmap.index_map.size_local, field.condition(POINTS, VALUES, noise=0.2)
    X = np.hstack(COMM.allgather([x.x.array[:owned].real for x in posterior.samples(count, 3)]))
    z = np.linalg.solve(np.linalg.cholesky(covariance), (X - mean).T)
    assert np.abs(z.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    errors = (z @ z.T / count - np.eye(36)) / np.sqrt((1 + np.eye(36)) / count)
    assert np.abs(errors).max() < 4.5


@pytest.mark.parametrize("law", LAWS)
def test_noise_free_samples_pass_through_points_between_nodes(V, law):
    with LAWS[law](V) as field, field.condition(POINTS + np.array([0.05, 0]), VALUES) as posterior:
        X = gather(posterior.sample(1))
    left, right = ([node_at(V, p + np.array([dx, 0])) for p in POINTS] for dx in (0, 0.2))
    close(0.75 * X[left] + 0.25 * X[right], VALUES, 1e-10)


@pytest.mark.parametrize("law", ["riesz", "dirichlet"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_twice_equals_once_and_any_rank_count(V, law, noise):
    first = LAWS[law](V).condition(POINTS[:1], VALUES[:1], noise=noise)
    twice = first.condition(POINTS[1:], VALUES[1:], noise=noise)
    once = LAWS[law](lagrange(square(5, MPI.COMM_SELF))).condition(POINTS, VALUES, noise=noise)
    close(by_position(twice.sample(2)), by_position(once.sample(2)), 1e-9)
    close(by_position(twice.variance()), by_position(once.variance()), 1e-9)


def test_redundant_points_that_agree(V):
    field = dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()])
    extra = np.array([POINTS[1], (0, 0.3), (0.4, 0.2), (0.3, 0.2)])  # repeat, wall, one edge
    full = field.condition(np.vstack([POINTS, extra]), [*VALUES, -0.5, 0, 3, 2])
    needed = field.condition([*POINTS, extra[2]], [*VALUES, 3])
    close(gather(full.sample(1)), gather(needed.sample(1)), 1e-9)


def test_each_observed_part_gets_its_own_floating_constant():
    V = lagrange(three_parts())
    mean = gather(dr.RieszField(V, 0.4).condition([(0.5, 0.5), (5.5, 5.5)], [3, 7]).mean)
    x = coordinates(V)[:, 0].round(9)
    close(mean[x != 1], np.select([x < 1, x < 3], [3, 0], 7)[x != 1], 1e-10)


def test_blocked_values():
    V = lagrange(square(5), 1, (2,))
    X = dr.MaternField(V, 1, 0.5).condition(POINTS, np.c_[VALUES, -VALUES]).sample(1)
    nodes = [node_at(V, point) for point in POINTS]
    close(gather(X).reshape(-1, 2)[nodes], np.c_[VALUES, -VALUES], 1e-10)


@pytest.mark.parametrize(
    ("extra", "value", "noise", "message"),
    [
        ((0.8, 0.4), -0.4999, 0, "rows 1, 4 conflict"),
        ((0, 0.5), 1e-3, 0, "row 4 conflict"),
        ((1.5, 0.5), 0, 0, "row 4 .*outside the mesh"),
        ((np.nan, 0.5), 0, 0, "points holds NaN or infinity in row 4"),
        ((0.5, 0.5), np.nan, 0, "values holds NaN or infinity in row 4"),
        ((0.5, 0.5), 0, [0, 0, -1, 0, 0], "at least 0 in row 2"),
        ((0.5, 0.5), 0, [0, 1], "one for each point"),
    ],
)
def test_bad_rows_are_named(V, extra, value, noise, message):
    field = dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()])
    with pytest.raises(ValueError, match=message):
        field.condition([*POINTS, extra], [*VALUES, value], noise=noise)


@pytest.mark.parametrize(
    ("options", "point"),
    [({"bcs": [dr.Dirichlet()]}, (1, 0.53)), ({"origin": (0.5, 0.3)}, (0.5, 0.3))],
)
def test_a_pinned_point_alone_carries_no_information(V, options, point):
    field = dr.RieszField(V, 0.5, **options)
    posterior = field.condition([point], [0])
    close(gather(posterior.variance()), gather(field.variance()), 1e-12)
    close(gather(posterior.sample(1)), gather(field.sample(1)), 1e-12)
    with pytest.raises(ValueError, match="row 0 conflict"):
        field.condition([point], [1])


def test_a_later_unknown_mean_keeps_the_earlier_data(V):
    field = dr.MaternField(V, 1, 0.5)
    twice = field.condition(POINTS[:2], VALUES[:2]).condition(
        POINTS[2:], VALUES[2:], unknown_mean=True
    )
    close(
        gather(twice.sample(1)),
        gather(field.condition(POINTS, VALUES, unknown_mean=True).sample(1)),
        1e-10,
    )
