"""`combine` and `piecewise`, against covariances put together by hand."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, by_position, coordinates, gather, lagrange, node_at, space_of, square
from reference import close, covariance_matrix, evaluate, require_law

import dolfinx_riesz as dr

WEIGHTS = np.array([[1.0, 0.6], [0.0, 0.8]])


@pytest.fixture(scope="module")
def V():
    return lagrange(square(3))


@pytest.fixture(scope="module")
def parts(V):
    return dr.MaternField(V, 1, 0.8, mean=1), dr.MaternField(
        V, 0.5, 0.5, sigma=2, mean=lambda x: x[0]
    )


def tags_of(domain, rule):
    index_map = domain.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = rule(mesh.compute_midpoints(domain, 2, cells).T).astype(np.int32)
    return mesh.meshtags(domain, 2, cells, values)


def thirds(x):
    return np.floor(3 * x[0]) + 1


@pytest.fixture(scope="module")
def joint_law(parts):
    """The mean and covariance of `combine(parts, WEIGHTS)`, with components interleaved."""
    mean = sum(np.kron(gather(f.mean), a) for f, a in zip(parts, WEIGHTS, strict=True))
    terms = (
        np.kron(covariance_matrix(f), np.outer(a, a)) for f, a in zip(parts, WEIGHTS, strict=True)
    )
    return mean, sum(terms)


def test_parts_are_independent_even_if_given_twice(V, parts):
    a, b = parts
    kernel = dr.KernelField(V, 0.4)
    nested = dr.combine([dr.combine([a, a]), b, a, kernel], [1, -0.5, lambda x: 1 + x[1], 2])
    w, Ca = 1 + coordinates(V)[:, 1], covariance_matrix(a)
    C = (2 + np.outer(w, w)) * Ca + covariance_matrix(b) / 4 + 4 * covariance_matrix(kernel)
    close(covariance_matrix(nested), C, 1e-10)
    close(gather(nested.variance()), np.diag(C), 1e-6)
    require_law(nested, 2 + w - coordinates(V)[:, 0] / 2, C)


def test_components_are_cross_correlated(V, parts, joint_law):
    field, (mean, C) = dr.combine(parts, WEIGHTS), joint_law
    assert field.function_space.value_shape == (2,)
    close(coordinates(field.function_space), coordinates(V), 1e-14)
    require_law(field, mean, C)
    close(gather(field.variance()), np.diag(C), 1e-10)
    x, columns = coordinates(V)[5], C[:, 10:12]
    for component in range(2):
        close(gather(field.covariance(x, component=component)), columns[:, component], 1e-10)
    close(gather(field.covariance(x)), columns[np.arange(32), np.arange(32) % 2], 1e-10)
    for pointwise in (False, True):
        variance = gather(field.normalized((2, 3), pointwise=pointwise).variance()).reshape(-1, 2)
        close(variance.mean(axis=0), [4, 9], 1e-10 if pointwise else 0.05)


@pytest.mark.parametrize("unknown_mean", [False, True])
def test_cross_correlated_components_are_kriged_together(V, parts, joint_law, unknown_mean):
    (mean, C), nodes, y = joint_law, np.array([2, 9, 13]), np.array([1, 2, 0, -1, 3, 2.0])
    rows = (2 * nodes[:, None] + np.arange(2)).ravel()
    K, right = C[np.ix_(rows, rows)] + 0.3**2 * np.eye(6), C[rows]
    if unknown_mean:
        F = np.tile(np.eye(2), (16, 1))
        K, right = np.block([[K, F[rows]], [F[rows].T, np.zeros((2, 2))]]), np.vstack([right, F.T])
    weights = np.linalg.solve(K, right)
    posterior = dr.combine(parts, WEIGHTS).condition(
        coordinates(V)[nodes], y.reshape(3, 2), noise=0.3, unknown_mean=unknown_mean
    )
    close(gather(posterior.variance()), np.diag(C - right.T @ weights), 1e-9)
    require_law(posterior, mean + (y - mean[rows]) @ weights[:6], C - right.T @ weights)


def test_sigma_takes_a_value_for_each_component(V):
    blocked, sigma = lagrange(V.mesh, 1, (2,)), np.array([2.0, 0.1])
    unit, field = (dr.MaternField(blocked, 1, 0.8, sigma=s) for s in (1, sigma))
    close(by_position(field.sample(3)), sigma * by_position(unit.sample(3)), 1e-12)
    close(by_position(field.variance()), sigma**2 * by_position(unit.variance()), 1e-12)
    for pointwise in (False, True):
        fields = (unit.normalized(s, pointwise=pointwise) for s in (sigma, 1))
        close(
            by_position(next(fields).sample(3)), sigma * by_position(next(fields).sample(3)), 1e-12
        )
    given = (f.condition([(0.2, 0.3)], [s]) for f, s in ((field, sigma), (unit, [1, 1])))
    close(by_position(next(given).sample(3)), sigma * by_position(next(given).sample(3)), 1e-10)
    assert not by_position(unit.covariance((0.2, 0.3), component=1))[:, 0].any()
    with pytest.raises(ValueError, match="sigma must give 1 or 2 values"):
        dr.MaternField(blocked, 1, 0.8, sigma=(1, 2, 3))


def test_a_long_range_may_live_on_a_coarser_mesh(V, parts):
    coarse = dr.MaternField(lagrange(square(2)), 1, 2)
    R = evaluate(coarse.function_space, coordinates(V))
    expected = covariance_matrix(parts[0]) + R @ covariance_matrix(coarse) @ R.T
    close(covariance_matrix(dr.combine([parts[0], coarse])), expected, 1e-10)


def test_each_tag_has_its_own_statistics(V, parts):
    W, a = space_of(V.mesh, "DG0"), parts[0]
    field = dr.piecewise(W, tags_of(V.mesh, thirds), {1: a, 2: -7, 3: a})
    tag, C = thirds(coordinates(W).T), covariance_matrix(a.on(W))
    C *= (tag[:, None] == tag) & (tag != 2)
    close(covariance_matrix(field), C, 1e-10)
    require_law(field, np.where(tag == 2, -7, 1), C)
    close(gather(field.normalized(pointwise=True).variance()), 1.0 * (tag != 2), 1e-12)
    finer = space_of(square(6), "Q2")
    close(gather(field.on(finer).mean), np.where(thirds(coordinates(finer).T) == 2, -7, 1), 1e-12)


def test_an_observation_informs_only_its_own_region(V, parts):
    W = space_of(V.mesh, "DG0")
    x = coordinates(W)
    field = dr.piecewise(W, tags_of(V.mesh, thirds), {1: dr.RieszField(V, 0.4), 2: 5, 3: parts[0]})
    tag, well = thirds(x.T), x[node_at(W, (0.1, 0.5))]
    posterior = field.condition([well, (0.5, 0.5, 0)], [4, 5])
    close(gather(posterior.mean), np.choose(tag.astype(int) - 1, [4, 5, 1]), 1e-10)  # 4: it floats
    close(gather(posterior.sample(1))[tag > 1], gather(field.sample(1))[tag > 1], 1e-10)
    with pytest.raises(ValueError, match="row 0 conflict"):
        field.condition([(0.5, 0.5)], [6])


def layers(comm, name):
    domain = square(6, comm)
    tags = tags_of(domain, thirds)
    inner = mesh.create_submesh(domain, 2, tags.find(2))[0]
    fields = {
        1: dr.RieszField(lagrange(domain), 0.3),
        2: dr.RieszField(lagrange(inner), 0.6, mean=9),
    }
    return dr.piecewise(space_of(domain, name), tags, fields | {3: lambda x: x[1]})


@pytest.mark.parametrize("name", ["DG0", "P1", "Q2"])
def test_submeshes_on_any_rank_count(name):
    fields = layers(COMM, name), layers(MPI.COMM_SELF, name)
    close(*(by_position(field.sample(2)) for field in fields), 1e-10)
    x, mean = coordinates(fields[0].function_space), gather(fields[0].mean)
    assert np.all((mean == 0) | (mean == 9) | (mean == x[:, 1]))
    assert np.all(mean[np.abs(x[:, 0] - 0.5) < 0.16] == 9)


def test_coupled_sums_keep_their_parts_independent():
    def build(n):
        part = dr.RieszField(lagrange(square(n)), 0.5)
        return dr.combine([part, part], [1, -1])

    fields = build(2), build(4)
    levels, count = dr.CoupledLevels(fields), 1600
    close(gather(levels.sample(1)[1]), gather(fields[1].sample(1)), 1e-12)
    squares = np.mean([gather(pair[0]) ** 2 for pair in levels.samples(count, 1)], axis=0)
    close(squares / gather(fields[0].variance()), np.ones(9), 4.5 * np.sqrt(2 / count))
    with pytest.raises(ValueError, match="built alike"):
        dr.CoupledLevels([dr.RieszField(lagrange(square(2)), 0.5), fields[1]])


def test_a_sum_outlives_its_parts(V):
    with dr.RieszField(V, 0.4, method=dr.CIM(solver="direct")) as part:
        field, before = dr.combine([part, part]), gather(dr.combine([part, part]).sample(1))
    with field:
        close(gather(field.sample(1)), before, 1e-12)


def test_bad_arguments(V, parts):
    a, W, tags = parts[0], space_of(V.mesh, "DG0"), tags_of(V.mesh, thirds)
    inner = dr.RieszField(lagrange(mesh.create_submesh(V.mesh, 2, tags.find(1))[0]), 0.5)
    half = square(2)
    half.geometry.x[:] /= 2
    few = mesh.meshtags(V.mesh, 2, tags.find(1), 1)
    for call, message in [
        (lambda: dr.combine(a), "list of fields"),
        (lambda: dr.combine([a, a], [1]), "2 entries"),
        (lambda: dr.combine([a, a], [(1, 2), (1, 2, 3)]), "mix the value shapes"),
        (lambda: dr.combine([a], [np.nan]), r"weights\[0\] must be finite"),
        (lambda: dr.combine([a, dr.RieszField(lagrange(half), 0.5)]), r"mesh of fields\[1\]"),
        (lambda: dr.piecewise(W, tags, {1: a, 2: 0}), r"tags \[3\] have no entry"),
        (lambda: dr.piecewise(W, tags, {1: a, 2: 0, 3: 0, 4: 0}), r"No cell has the tags \[4\]"),
        (lambda: dr.piecewise(W, few, {1: a}), r"cell at \(.*has no tag"),
        (lambda: dr.piecewise(W, tags_of(half, thirds), {1: a, 2: a}), "own mesh"),
        (lambda: dr.piecewise(W, tags, {1: 0, 2: inner, 3: 0}), r"mesh of fields\[2\]"),
        (lambda: dr.piecewise(W, tags, {1: 0, 2: 0, 3: 0}), "holds a field"),
        (
            lambda: dr.piecewise(W, tags, {1: a, 2: fem.Function(lagrange(half)), 3: 0}),
            "another mesh",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_sum_is_not_read_where_a_part_is_missing():
    domain, short = square(4), square(4)
    short.geometry.x[:, 0] *= 0.93  # It covers the centres of the other's cells, but not its edge.
    W, part = space_of(domain, "DG0"), dr.RieszField(lagrange(short), 0.5)
    whole = dr.RieszField(lagrange(domain), 0.5).on(W)
    tags = tags_of(domain, lambda x: 1 + (x[1] > 0.5))
    for field in dr.combine([whole, part]), dr.piecewise(W, tags, {1: part, 2: whole}):
        field.condition([(0.9, 0.2)], [1.0])
        with pytest.raises(ValueError, match=r"\(0.99, 0.2\) lies outside the mesh of a part"):
            field.condition([(0.99, 0.2)], [1.0], noise=0.1)
        with pytest.raises(ValueError, match="outside the mesh of a part"):
            field.on(lagrange(domain))
