"""Arguments that NumPy would misread, and a mesh that moves under its field."""

import warnings

import numpy as np
import pytest
from dolfinx import fem
from helpers import coordinates, gather, lagrange, node_at, space_of, square
from reference import close

import dolfinx_riesz as dr

POINTS = np.array([(0.2, 0.3), (7.0, 7.0), (0.7, 0.6), (0.4, 0.8)])


@pytest.fixture
def field():
    return dr.MaternField(lagrange(square(8)), 1, 0.8, method=dr.Spectral("all"))


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1, -9999, 0.5, -1], -9999),
        np.ma.masked_invalid([1, np.nan, 0.5, -1]),
        [1, np.ma.masked, 0.5, -1],
    ],
)
def test_a_masked_value_was_not_observed(field, values):
    noise, kept = np.array([0.1, 0.2, 0.3, 0.4]), [0, 2, 3]
    masked = field.condition(POINTS, values, noise=noise)
    dropped = field.condition(POINTS[kept], [1, 0.5, -1], noise=noise[kept])
    close(gather(masked.sample(1)), gather(dropped.sample(1)), 1e-12)
    assert masked.info()["observations"] == 3
    found, expected = (
        dr.diagnostics.scattered_variogram(*data, cutoff=9)
        for data in ((POINTS, values), (POINTS[kept], [1, 0.5, -1]))
    )
    np.testing.assert_array_equal(found, expected)


def test_components_may_be_masked_apart(field):
    pair = dr.MaternField(
        lagrange(field.function_space.mesh, shape=(2,)), 1, 0.8, method=field.method
    )
    values = np.ma.masked_equal([(1, 9), (9, 9), (0.5, 2), (9, -1)], 9)
    given = pair.condition(POINTS, values, unknown_mean=True)
    for c, kept in enumerate([[0, 2], [2, 3]]):
        alone = field.condition(POINTS[kept], values[kept, c], unknown_mean=True)
        for ours, expected in ((given.mean, alone.mean), (given.variance(), alone.variance())):
            order = [node_at(pair.function_space, x) for x in coordinates(field.function_space)]
            close(gather(ours).reshape(-1, 2)[order, c], gather(expected), 1e-9)


def test_messages_count_masked_rows_too(field):
    with pytest.raises(ValueError, match="rows 1, 2 conflict"):
        field.condition([(0.5, 0.5)] * 3, np.ma.masked_equal([9, 1, 2], 9))
    with pytest.raises(ValueError, match="Every entry of values is masked"):
        field.condition([(0.5, 0.5)], np.ma.masked_all(1))


def calls(field, X):
    """Each takes something in place of an array of two numbers."""
    V = field.function_space
    return [
        lambda a: field.covariance(a),
        lambda a: field.condition([a], [1]),
        lambda a: field.condition(POINTS[2:], [1, 2], noise=a),
        lambda a: field.from_coefficients(a),
        lambda a: field.normalized([a]),
        lambda a: dr.RieszField(V, 0.5, origin=a),
        lambda a: dr.RieszField(V, 0.5, bcs=[dr.Dirichlet(a)]),
        lambda a: dr.RieszField(V, 0.5, mean=lambda x: a),
        lambda a: dr.geodesic_distance(V, a),
        lambda a: dr.phases(X, a, [1, 2]),
        lambda a: dr.diagnostics.variogram(X, bins=a),
        lambda a: dr.diagnostics.scattered_variogram(a, [1, 2]),
        lambda a: dr.diagnostics.periodogram(X, box=[a, a]),
        lambda a: dr.classical.riesz_series(a, 0.5, modes=4, seed=1),
        lambda a: dr.classical.fbs((5, 5), 0.5, seed=1, extent=a),
        lambda a: dr.classical.to_function(V, [a, a], extent=1),
    ]


def test_elsewhere_a_mask_is_an_error(field):
    masked, V = np.ma.masked_equal([0.5, 0.25], 0.25), field.function_space
    more = [lambda a: dr.RieszField(V, 0.5, diffusion=[a, a[::-1]])]
    for call in calls(field, field.sample(1)) + more:
        with pytest.raises(ValueError, match="has masked entries"):
            call(masked)
    with pytest.raises(TypeError, match="nu must be a real number"):
        dr.MaternField(V, np.ma.masked_array(1.0, True), 0.5)


def test_a_function_is_not_an_array(field):
    X = field.sample(1)
    for call in [*calls(field, X), lambda a: field.condition(POINTS[2:], a)]:
        for value in (X, 2 * X, [X, X]):
            with pytest.raises(TypeError, match="Function"):
                call(value)


def test_an_imaginary_part_is_not_dropped(field):
    with pytest.raises(TypeError, match="values must be real numbers"):
        field.condition(POINTS[2:], np.array([1, 2j]))


def test_several_points_for_one_are_named(field):
    with pytest.raises(ValueError, match=r"must be a single point.*one call for each"):
        field.covariance(POINTS[2:])


@pytest.mark.parametrize("bc", [dr.Dirichlet(0), dr.Dirichlet(cells=np.int32(1)), dr.Robin(1, 2)])
def test_a_number_is_not_a_list_of_facets(field, bc):
    with pytest.raises(TypeError, match=r"single number .* tags.find"):
        dr.RieszField(field.function_space, 0.5, bcs=[bc])


def test_a_vast_nu_works_or_names_the_remedy():
    V = lagrange(square(12))
    found, expected = (dr.MaternField(V, 500, 3, method=m) for m in (dr.CIM(), dr.Spectral("all")))
    close(gather(found.covariance((0.5, 0.5))), gather(expected.covariance((0.5, 0.5))), 2e-3)
    with pytest.raises(ValueError, match=r"nu up to 500.*Use nu=100"):
        dr.MaternField(V, 1000, 0.5)


def test_data_far_from_the_mean_draw_a_warning(field):
    points, near = POINTS[[0, 2, 3]], np.array([0.5, -2, 3])
    with pytest.warns(UserWarning, match=r"rows 0, 1, 2 lie up to 1\d.* unknown_mean=True"):
        field.condition(points, near + 10)
    with pytest.warns(UserWarning, match="missing-value codes"):
        field.condition(points, [0, -9999, 1], unknown_mean=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        field.condition(points, near)
        field.condition(points, near + 10, unknown_mean=True)
        field.condition(points, near + 10, noise=5)


@pytest.mark.parametrize("law", ["riesz", "open", "kernel"])
def test_values_move_with_the_mesh_and_points_are_refused(law):
    V, other = lagrange(square(6)), lagrange(square(3))
    W, mean = space_of(V.mesh, "DG0"), lambda x: x[0] ** 2
    field = {
        "riesz": lambda: dr.RieszField(V, 0.5, mean=mean, method=dr.Spectral(6)),
        "open": lambda: dr.MaternField(V, 1, 0.8, mean=mean, walls="open"),
        "kernel": lambda: dr.KernelField(V, 0.5, mean=mean),
    }[law]
    before, after = field(), field()

    def results(f):
        derived = f.on(W), f.normalized(2), f.on(W).normalized(pointwise=True)
        functions = f.variance(samples=32), f.sample(1, out=fem.Function(W)), f.mean
        share = [f.retained_variance()] if law == "riesz" else []
        return np.hstack([*map(gather, [*functions, *(d.sample(1) for d in derived)]), share])

    expected, covariance = results(before), gather(before.covariance((0.5, 0.5)))
    built = V.mesh.geometry.x.copy()
    V.mesh.geometry.x[:] = moved = 2 * built**2
    close(results(after), expected, 1e-10)
    assert np.array_equal(V.mesh.geometry.x, moved)
    for call in (
        lambda f: f.covariance((0.5, 0.5)),
        lambda f: f.condition([(0.5, 0.5)], [1]),
        lambda f: f.on(other),
        lambda f: dr.combine([f]),
        lambda f: dr.CoupledLevels([f]),
    ):
        for f in (after, after.normalized()):
            with pytest.raises(RuntimeError, match="coordinates have changed"):
                call(f)
    V.mesh.geometry.x[:] = built
    close(gather(after.covariance((0.5, 0.5))), covariance, 1e-12)
