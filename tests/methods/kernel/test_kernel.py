"""The kernel field as a field like the others: samples, partitions and bad input."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    by_position,
    coordinates,
    gather,
    lagrange,
    mesh_from,
    node_at,
    sphere,
    square,
    value_at,
)
from scipy import stats
from shapes import ell, quarter_annulus, slit_square, two_squares

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.philox import consecutive_draws


def refined(comm):
    domain = ell(10, comm=comm)
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


SPACES = {
    "refined": lambda comm: lagrange(refined(comm)),
    "quadrilaterals": lambda comm: lagrange(ell(6, "quadrilateral", comm), 3),
    "tetrahedra": lambda comm: lagrange(ell(2, "tetrahedron", comm), 3),
    "hexahedra": lambda comm: lagrange(ell(6, "hexahedron", comm)),
    "sphere": lambda comm: lagrange(sphere(3, comm)),
    "curved": lambda comm: lagrange(quarter_annulus(8, comm), 2),
    "stretched": lambda comm: lagrange(mesh.create_unit_square(comm, 2, 20)),
    "interval": lambda comm: lagrange(mesh.create_unit_interval(comm, 200), 2, (2,)),
    "one cell": lambda comm: lagrange(mesh_from([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], comm=comm)),
}


@pytest.mark.skipif(COMM.size == 1, reason="compares one rank with several")
@pytest.mark.parametrize("name", SPACES)
def test_sample_is_the_same_on_any_rank_count(name):
    samples = []
    for comm in (COMM, MPI.COMM_SELF) if COMM.rank == 0 else (COMM,):
        field = dr.KernelField(SPACES[name](comm), lambda x: 0.3 + 0.1 * np.sin(3 * x[0]))
        samples.append(by_position(field.sample(5, 2)))
    np.testing.assert_allclose(samples[0], samples[-1], rtol=0, atol=1e-8)


@pytest.mark.skipif(COMM.size == 1, reason="compares one rank with several")
@pytest.mark.parametrize("build", [slit_square, two_squares])
def test_nodes_that_share_a_position_are_the_same_on_any_rank_count(build):
    many, one = (
        np.sort(gather(dr.KernelField(lagrange(build(16, comm)), 0.3).sample(1)))
        for comm in (COMM, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(many, one, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["refined", "hexahedra", "sphere", "curved", "interval"])
def test_variance_covariance_and_contributions_agree(name):
    V = SPACES[name](COMM)
    field = dr.KernelField(V, lambda x: 0.3 + 0.1 * np.sin(3 * x[0]), scale=lambda x: 2 + x[0])
    x, size = coordinates(V), V.dofmap.index_map_bs
    variance = gather(field.variance())[::size]
    for node in np.argsort(x @ [1, np.e, np.pi])[[0, len(x) // 3]]:
        covariance = gather(field.covariance(x[node]))[::size]
        assert covariance[node] == pytest.approx(variance[node], rel=1e-7)
        assert covariance.min() > 0
        contributions = gather(field.variance_contributions(x[node]))
        assert contributions.sum() == pytest.approx(variance[node], rel=0.01)


@pytest.mark.serial
def test_samples_have_the_computed_law():
    V, count = lagrange(ell(20)), 2000
    field = dr.KernelField(V, 0.15, scale=3.0, mean=lambda x: x[0])
    points = [(0.25, 0.25), (0.3, 0.25), (0.25, 0.3), (0.9, 0.4), (0.4, 0.9), (0, 0)]
    nodes = [node_at(V, point) for point in points]
    covariance = np.array([gather(field.covariance(point))[nodes] for point in points])
    np.testing.assert_allclose(covariance, covariance.T, rtol=1e-9)
    values = np.array([gather(X)[nodes] for X in field.samples(count, seed=3)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (values - np.array(points)[:, 0]).T)
    limit = stats.norm.isf(1e-4) / np.sqrt(count)
    assert np.abs(white.mean(axis=1)).max() < limit
    assert (np.abs(white @ white.T / count - np.eye(6)) < limit * np.sqrt(1 + np.eye(6))).all()


@pytest.mark.serial
def test_the_noise_is_that_of_the_other_fields():
    # Cov(X(x), W(T)) is the integral of the kernel over T, so the correlation with W(D) is known.
    V, count, hurst = lagrange(mesh.create_unit_interval(COMM, 8)), 2000, 0.25
    values = np.array([value_at(X, 0.5) for X in dr.KernelField(V, hurst).samples(count, seed=4)])
    totals = COMM.allreduce(ScalarNoise(V).cell_totals(consecutive_draws(4, 0, count), 0).sum(0))
    correlation = (2 * 0.5 ** (hurst + 0.5) / (hurst + 0.5)) / np.sqrt(0.5 ** (2 * hurst) / hurst)
    error = np.arctanh(np.corrcoef(values, totals)[0, 1]) - np.arctanh(correlation)
    assert abs(error) < stats.norm.isf(1e-4) / np.sqrt(count - 3)


@pytest.mark.parametrize("metric", ["geodesic", "euclidean"])
def test_separate_parts_are_independent(metric):
    V = lagrange(two_squares(16))
    covariance = gather(dr.KernelField(V, 0.5, metric=metric).covariance((0.9, 0.5)))
    assert (covariance > 0).sum() == (covariance == 0).sum() == 17**2


@pytest.mark.serial
def test_only_the_geodesic_metric_sees_a_crack():
    above, below = (0.125, 0.5625), (0.125, 0.4375)
    geodesic, euclidean, whole = (
        value_at(dr.KernelField(lagrange(domain), 0.25, metric=metric).covariance(above), below)
        for domain, metric in [
            (slit_square(16), "geodesic"),
            (slit_square(16), "euclidean"),
            (square(16), "geodesic"),
        ]
    )
    assert euclidean == pytest.approx(whole, rel=0.01)
    assert geodesic < 0.6 * euclidean


@pytest.mark.serial
def test_components_are_independent():
    V, count = lagrange(square(2), 1, (2,)), 800
    values = [gather(X)[:2] for X in dr.KernelField(V, 0.5).samples(count, seed=1)]
    assert abs(np.corrcoef(np.transpose(values))[0, 1]) < stats.norm.isf(1e-4) / np.sqrt(count)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e3, 5e6)])
@pytest.mark.serial
def test_variance_scales_with_the_unit_of_length(unit, offset):
    moved = ell(20)
    moved.geometry.x[:, :2] = unit * moved.geometry.x[:, :2] + offset
    plain, scaled = (
        by_position(dr.KernelField(lagrange(domain), 0.3).variance()) for domain in (ell(20), moved)
    )
    np.testing.assert_allclose(scaled, unit**0.6 * plain, rtol=0.005)


def test_hurst_may_be_an_expression_or_a_function():
    V = lagrange(square(4))
    expression, function = 0.3 + 0.4 * ufl.SpatialCoordinate(V.mesh)[0], fem.Function(V)
    function.interpolate(lambda x: 0.3 + 0.4 * x[0])
    first, second = (gather(dr.KernelField(V, hurst).sample(1)) for hurst in (expression, function))
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_normalized_and_destroyed():
    with dr.KernelField(lagrange(ell(4)), 0.4) as field:
        unit = field.normalized(2.0, pointwise=True)
    assert value_at(unit.covariance((0, 0)), (0, 0)) == pytest.approx(4)
    with pytest.raises(RuntimeError, match="destroyed"):
        field.variance_contributions((0, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hurst": 0}, "hurst must be greater than 0"),
        ({"hurst": 1}, "hurst must be less than 1"),
        ({"hurst": lambda x: 0.55 + 0.5 * x[0] * x[1]}, r"hurst at \(1, 1\)"),
        ({"hurst": 0.5, "scale": -1}, "scale must be greater than 0"),
        ({"hurst": 0.5, "metric": "taxicab"}, "metric must be one of"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dr.KernelField(lagrange(square(4)), **options)


def test_bad_spaces_are_refused():
    with pytest.raises(ValueError, match=r"less than 0\.5 in 1D"):
        dr.KernelField(lagrange(mesh.create_unit_interval(COMM, 9)), lambda x: 0.3 + 0.2 * x[0])
    with pytest.raises(TypeError, match="FunctionSpace"):
        dr.KernelField(square(2), 0.5)
    element = basix.ufl.element(
        "P", "triangle", 3, lagrange_variant=basix.LagrangeVariant.bernstein
    )
    with pytest.raises(ValueError, match="not values at points"):
        dr.KernelField(fem.functionspace(square(2), element), 0.5)


def test_size_limit_comes_before_any_work():
    def hurst(x):
        raise AssertionError("The size was not checked first.")

    V = lagrange(mesh.create_unit_cube(COMM, 20, 20, 20, mesh.CellType.hexahedron), 3)
    with pytest.raises(ValueError, match="at most 200,000 nodes, but this space has 226,981"):
        dr.KernelField(V, hurst, mean=hurst)
