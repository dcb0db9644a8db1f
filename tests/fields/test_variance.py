import numpy as np
import pytest
from helpers import COMM, coordinates, gather, integral, lagrange, node_at, square
from reference import Reference, close, on_boundary

import dolfinx_riesz as dr

PROBES = [(0.5, 0.5), (0.0125, 0.5), (0.3, 0.9875), (0.2625, 0.25)]


@pytest.mark.parametrize("method", [dr.CIM(), dr.CIM(1e-10), dr.Spectral("all")])
def test_on_a_small_mesh_only_the_method_errs(method):
    V = lagrange(square(7))
    variance = dr.RieszField(V, 0.3, scale=2, bcs=[dr.Dirichlet()], method=method).variance()
    expected = 4 * np.diag(Reference(V, on_boundary).covariance(0.3))
    assert np.all(np.abs(gather(variance) - expected) <= gather(variance.error))
    assert variance.relative_error < 2.1 * getattr(method, "tol", 1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda V: dr.RieszField(V, 0.25),
        lambda V: dr.RieszField(V, 0.75, bcs=[dr.Dirichlet()]),
        lambda V: dr.RieszField(V, 1.5, origin=(0.25, 0.25)),
        lambda V: dr.RieszField(V, lambda x: 0.1 + 0.8 * x[0], origin=(0.25, 0.25)),
        lambda V: dr.MaternField(V, 2.5, 0.2, sigma=lambda x: 1 + x[1]),
        lambda V: dr.MaternField(V, 1, 0.5).condition([(0.5, 0.51), (0.25, 0.25)], [1, 2]),
    ],
)
def test_on_a_larger_mesh_the_error_is_within_its_bound(build):
    V = lagrange(square(80))
    field = build(V)
    variance = field.variance()
    assert 0 < variance.relative_error < 0.01
    values, errors = gather(variance), gather(variance.error)
    for point in PROBES:
        node = node_at(V, point)
        exact = gather(field.covariance(point))[node]
        assert abs(values[node] - exact) <= errors[node] < 0.02 * exact


def test_an_estimate_from_samples_reports_its_own_error():
    V = lagrange(square(32))
    field = dr.RieszField(V, 0.5).condition([(0.31, 0.32)], [0], noise=1, unknown_mean=False)
    exact, estimate = gather(field.variance()), field.variance(samples=500)
    z = (gather(estimate) - exact) / gather(estimate.error)
    # The remainder decorrelates within a few cells, so about 200 of these are independent.
    assert abs(z.mean()) < 4 / np.sqrt(200) and abs(z.std() - 1) < 4 / np.sqrt(400)
    assert estimate.relative_error < 0.4 * np.sqrt(2 / 500)


def test_normalized_sets_the_domain_average():
    domain = square(8)
    domain.geometry.x[:, 0] = 3 * domain.geometry.x[:, 0] ** 2
    V = lagrange(domain)
    field = dr.RieszField(V, 0.3, mean=5, bcs=[dr.Dirichlet()])
    scaled = field.normalized(2)
    assert integral(domain, scaled.variance()) / 3 == pytest.approx(4, rel=1e-10)
    factor = np.sqrt(4 * 3 / integral(domain, field.variance()))
    close(gather(scaled.sample(1)) - 5, factor * (gather(field.sample(1)) - 5), 1e-12)


@pytest.mark.parametrize("method", [dr.CIM(), dr.Spectral(5)])
def test_pointwise_normalized_spares_pinned_nodes(method):
    V, count = lagrange(square(8)), 1600
    for options, pinned in [
        ({"bcs": [dr.Dirichlet()]}, on_boundary(coordinates(V).T)),
        ({"origin": (0.5, 0.25)}, np.arange(81) == node_at(V, (0.5, 0.25))),
    ]:
        field = dr.RieszField(V, 0.3, method=method, **options).normalized(2, pointwise=True)
        close(gather(field.variance()), np.where(pinned, 0, 4), 1e-10)
        assert gather(field.covariance((0.25, 0.5)))[node_at(V, (0.25, 0.5))] == pytest.approx(4)
        owned = V.dofmap.index_map.size_local
        squares = sum(X.x.array[:owned].real ** 2 for X in field.samples(count, 1)) / count
        close(
            np.concatenate(COMM.allgather(squares)),
            np.where(pinned, 0, 4),
            4.5 * np.sqrt(2 / count),
        )


@pytest.mark.serial
@pytest.mark.parametrize(("nu", "length", "count"), [(2.5, 5, 100), (1, 1e4, 2)])
def test_a_tiny_posterior_variance_survives(nu, length, count):
    V, points = lagrange(square(80)), np.random.default_rng(0).random((count, 2))
    field = dr.MaternField(V, nu, length).condition(points, np.zeros(count))
    variance = gather(field.variance())
    for point in PROBES:
        # The estimate's standard error is at most 9%.
        exact = gather(field.covariance(point))[node_at(V, point)]
        assert variance[node_at(V, point)] == pytest.approx(exact, rel=0.3, abs=0)


def test_pointwise_normalized_tells_small_from_pinned():
    domain = square(12)
    domain.geometry.x[:] *= 1e6
    field = dr.RieszField(lagrange(domain), lambda x: 0.1 + 1.3e-6 * x[0])
    close(gather(field.normalized(pointwise=True).variance()), np.ones(169), 1e-12)
    V = lagrange(square(80))
    variance = gather(
        dr.RieszField(V, 1.5, origin=(0.5, 0.5)).normalized(pointwise=True).variance()
    )
    close(variance, 1.0 * (np.arange(81**2) != node_at(V, (0.5, 0.5))), 1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("samples", [16, 64])
@pytest.mark.parametrize("probed", [False, True])
def test_two_errors_of_a_small_estimate_cover_the_variance_at_95_percent(samples, probed):
    V, seeds = lagrange(square(14)), 150
    field = (
        dr.MaternField(V, 2.5, 1) if probed else dr.FreeSpaceField(V, dr.models.Matern(0.5, 0.1))
    )
    exact, shares = gather(field.variance()), []
    for seed in range(seeds):
        found = field.variance(samples=samples, seed=seed)
        shares.append(np.mean(np.abs(gather(found) - exact) <= 2 * gather(found.error)))
    allowed = 3 * np.std(shares) / np.sqrt(seeds)
    assert 0.9545 - allowed < np.mean(shares) < (1 if probed else 0.9545 + allowed)
