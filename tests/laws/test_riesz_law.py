"""The Riesz field against closed forms and dense eigendecompositions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, coordinates, gather, integral, lagrange, node_at, square, value_at
from reference import Reference, close, load, on_boundary
from scipy import stats

import dolfinx_riesz as dr

TIGHT = dr.CIM(1e-10)


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def facets(domain, marker):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, marker)


@pytest.mark.parametrize("kind", ["bridge", "motion", "motion by origin"])
def test_brownian_covariances(kind):
    V = lagrange(mesh.create_unit_interval(COMM, 40))
    options = {
        "bridge": {"bcs": [dr.Dirichlet()]},
        "motion": {"bcs": [dr.Dirichlet(facets(V.mesh, left))]},
        "motion by origin": {"origin": 0.0},
    }[kind]
    t = coordinates(V)[:, 0]
    with dr.RieszField(V, 0.5, method=TIGHT, **options) as field:
        for s in (0.25, 0.6125):  # a vertex, and inside a cell
            expected = np.minimum(s, t) - (s * t if kind == "bridge" else 0)
            close(gather(field.covariance(s)), expected, 1e-9)


def case(name, V):
    """Arguments of the field and of its reference."""
    domain, x = V.mesh, ufl.SpatialCoordinate(V.mesh)
    if name == "neumann":
        return {}, Reference(V, constants=1), None
    if name == "origin":
        return {"origin": (0.25, 0.5)}, Reference(V, constants=1), node_at(V, (0.25, 0.5))
    if name == "dirichlet":
        return {"bcs": [dr.Dirichlet()]}, Reference(V, on_boundary), None
    if name == "dolfinx":
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, left))
        return {"bcs": [bc]}, Reference(V, left), None
    if name == "robin":
        reference = Reference(V, extra=lambda u, v: 2.5 * ufl.inner(u, v) * ufl.ds)
        return {"bcs": [dr.Robin(2.5)]}, reference, None
    bcs = [dr.Dirichlet(facets(domain, left)), dr.Robin(1 + x[1], facets(domain, right))]
    wall = ufl.conditional(x[0] > 1 - 1e-9, 1 + x[1], 0)
    return {"bcs": bcs}, Reference(V, left, lambda u, v: wall * ufl.inner(u, v) * ufl.ds), None


METHODS = {
    "batched": dr.CIM(1e-10, solver="batched"),
    "direct": dr.CIM(1e-10, solver="direct"),
    "iterative": dr.CIM(1e-10, solver="iterative"),
    "conformal": dr.CIM(1e-10, quadrature="conformal"),
    "spectral": dr.Spectral("all"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["neumann", "origin", "dirichlet", "dolfinx", "robin", "mixed"])
def test_agrees_with_a_dense_eigendecomposition(name, method):
    V = lagrange(square(8))
    options, reference, origin = case(name, V)
    with dr.RieszField(V, 0.3, method=METHODS[method], **options) as field:
        close(gather(field.sample(4, 9)), reference.sample(0.3, 4, 9, origin), 1e-9)
        expected = reference.covariance(0.3, origin)[node_at(V, (0.75, 0.125))]
        close(gather(field.covariance((0.75, 0.125))), expected, 1e-9)


@pytest.mark.parametrize("hurst", [-0.99, -0.5, 0.0, 0.999, 1.0, 1.001, 2.2, 3.0, 4.5])
@pytest.mark.parametrize("name", ["origin", "dirichlet"])
def test_every_hurst_value(name, hurst):
    V = lagrange(square(8))
    options, reference, origin = case(name, V)
    with dr.RieszField(V, hurst, method=TIGHT, **options) as field:
        close(gather(field.sample(1)), reference.sample(hurst, 1, 0, origin), 1e-9)
        close(gather(field.variance()), np.diag(reference.covariance(hurst, origin)), 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "low", "high"), [("origin", 0.1, 0.9), ("neumann", -0.5, 2.8), ("mixed", 0.8, 1.2)]
)
def test_varying_hurst_takes_each_value_from_its_own_field(name, low, high, method):
    V = lagrange(square(4))
    options, reference, origin = case(name, V)
    H = low + (high - low) * coordinates(V)[:, 0]
    with dr.RieszField(
        V, lambda x: low + (high - low) * x[0], method=METHODS[method], **options
    ) as f:
        close(gather(f.sample(2)), reference.sample(H, 2, 0, origin), 1e-8)
        expected = reference.covariance(H, origin)[node_at(V, (0.5, 0.75))]
        close(gather(f.covariance((0.5, 0.75))), expected, 1e-8)


def test_hurst_as_function_expression_or_callable():
    V = lagrange(square(6))
    H = fem.Function(lagrange(V.mesh, 2))
    H.interpolate(lambda x: 0.2 + 0.6 * x[1])
    forms = H, 0.2 + 0.6 * ufl.SpatialCoordinate(V.mesh)[1], lambda x: 0.2 + 0.6 * x[1]
    expected = Reference(V, constants=1).sample(0.2 + 0.6 * coordinates(V)[:, 1], 1)
    for form in forms:
        close(gather(dr.RieszField(V, form).sample(1)), expected, 2e-3)


def test_each_mode_has_unit_variance_in_drawn_samples():
    V, count = lagrange(square(5)), 4000
    reference = Reference(V, on_boundary)
    field = dr.RieszField(V, 0.25, bcs=[dr.Dirichlet()])
    owned = V.dofmap.index_map.size_local
    X = np.hstack(COMM.allgather([x.x.array[:owned].real for x in field.samples(count, 11)]))
    z = X @ reference.M @ reference.vectors * reference.values**0.625
    low, high = stats.chi2.ppf([1e-5, 1 - 1e-5], count) / count
    assert low < np.min(np.mean(z**2, axis=0)) and np.max(np.mean(z**2, axis=0)) < high
    assert np.abs(np.corrcoef(z.T) - np.eye(z.shape[1])).max() < 4.5 / np.sqrt(count)


@pytest.mark.parametrize(("hurst", "limit"), [(0.5, 0.06659), (0.75, 0.02665)])
def test_centre_variance_converges(hurst, limit):
    values = []
    for n in (32, 64, 128):
        with dr.RieszField(
            lagrange(square(n)), hurst, bcs=[dr.Dirichlet()], method=dr.CIM(1e-6)
        ) as f:
            values.append(value_at(f.covariance((0.5, 0.5)), (0.5, 0.5)))
    errors = np.abs(np.array(values) - limit)
    assert errors[2] < 0.6 * errors[1] < 0.36 * errors[0]
    rate = 2 ** (2 * hurst)
    assert (rate * values[2] - values[1]) / (rate - 1) == pytest.approx(limit, rel=5e-4)


@pytest.mark.parametrize("method", [dr.CIM(), dr.CIM(solver="iterative"), dr.Spectral(6)])
@pytest.mark.parametrize(("factor", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
@pytest.mark.parametrize("bcs", [(), [dr.Dirichlet()]])
def test_self_similar_and_blind_to_offsets(bcs, factor, offset, method):
    def covariance(factor, offset):
        domain = square(12)
        domain.geometry.x[:, :2] = factor * domain.geometry.x[:, :2] + offset
        with dr.RieszField(lagrange(domain), 0.3, bcs=bcs, method=method) as field:
            return gather(field.covariance(factor * np.array([0.31, 0.62]) + offset))

    close(covariance(factor, offset), factor**0.6 * covariance(1, 0), 1e-6)


def graded_interval():
    domain = mesh.create_unit_interval(COMM, 60)
    domain.geometry.x[:, 0] = np.expm1(9.4 * domain.geometry.x[:, 0])
    return lagrange(domain)


@pytest.mark.parametrize("solver", ["batched", "direct", "iterative"])
@pytest.mark.parametrize(("tol", "hurst"), [(1e-3, 0.25), (1e-3, 1.1), (1e-5, 0.75)])
def test_tol_holds_for_every_mode_at_a_ratio_of_1e10(solver, tol, hurst):
    V = graded_interval()
    reference = Reference(V, left)
    assert reference.values[-1] / reference.values[0] > 1e10
    bcs = [dr.Dirichlet(facets(V.mesh, left))]
    with dr.RieszField(V, hurst, bcs=bcs, method=dr.CIM(tol, solver=solver)) as field:
        low, high = field.info()["bounds"]
        assert low <= reference.values[0] and reference.values[-1] <= high
        found = np.array([gather(X) for X in field.samples(4, 1)]) @ reference.M @ reference.vectors
    z = np.array([load(V, 1, i) for i in range(4)]) @ reference.vectors
    gains = (found * z).sum(axis=0) / (z * z).sum(axis=0) * reference.values ** (0.25 + hurst / 2)
    assert tol / 100 < np.abs(gains - 1).max() <= tol


def test_scale_and_mean():
    V = lagrange(square(6))
    x = coordinates(V)[:, 0]
    plain = dr.RieszField(V, 0.4)
    assert abs(integral(V.mesh, plain.sample(3))) < 1e-14
    for scale, factor in ((2.5, 2.5), (lambda x: 1 + x[0], 1 + x)):
        field = dr.RieszField(V, 0.4, scale=scale, mean=lambda x: 3 * x[0])
        close(gather(field.mean), 3 * x, 1e-14)
        close(gather(field.sample(3)), 3 * x + factor * gather(plain.sample(3)), 1e-12)
        expected = 2.5 if np.isscalar(factor) else 1.5
        expected *= factor * gather(plain.covariance((0.5, 0.5)))
        close(gather(field.covariance((0.5, 0.5))), expected, 1e-12)
