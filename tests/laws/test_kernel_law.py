"""The kernel field's covariance against the integrals that define it, and against the plain sum."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, coordinates, gather, lagrange, mesh_from, node_at, sphere, value_at
from scipy import integrate
from scipy.spatial import Delaunay
from scipy.special import gamma, hyp2f1
from shapes import around_corner, box, ell

import dolfinx_riesz as dr
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.methods.kernel.sources import singular_terms


def constant(hurst, d):
    s = hurst + d / 2
    return gamma((d - s) / 2) / (np.pi ** (d / 2) * 2**s * gamma(s / 2))


@pytest.fixture(scope="module")
def disc():
    rings = [k / 25 * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, 26)]
    z = np.concatenate([[0], *rings])
    points = np.c_[z.real, z.imag]
    return lagrange(mesh_from(points, Delaunay(points).simplices))


def disc_covariance(hurst, r):
    """Between the centre of the unit disc and a point at radius r, from the means on circles."""
    a = 1 - hurst

    def ring(t):
        near, far = sorted((r, t))
        return 2 * np.pi * t ** (1 - a) * far**-a * hyp2f1(a / 2, a / 2, 1, (near / far) ** 2)

    return constant(hurst, 2) ** 2 * integrate.quad(ring, 0, 1, points=[r])[0]


def disc_variance(hurst, r):
    def ray(t):
        return (np.sqrt(1 - (r * np.sin(t)) ** 2) - r * np.cos(t)) ** (2 * hurst) / (2 * hurst)

    return constant(hurst, 2) ** 2 * integrate.quad(ray, 0, 2 * np.pi)[0]


@pytest.mark.parametrize("hurst", [0.05, 0.25, 0.7, 0.9])
@pytest.mark.serial
def test_variance_covariance_and_increments_on_the_disc(disc, hurst):
    field = dr.KernelField(disc, hurst)
    variance, covariance = field.variance(), field.covariance((0, 0))
    centre = constant(hurst, 2) ** 2 * np.pi / hurst
    assert value_at(variance, (0, 0)) == pytest.approx(centre, rel=3.5e-4)
    for r in (0.04, 0.08, 0.2, 0.8):
        exact, computed = disc_covariance(hurst, r), value_at(covariance, (r, 0))
        assert computed == pytest.approx(exact, rel=0.02)
        increment = value_at(variance, (0, 0)) + value_at(variance, (r, 0)) - 2 * computed
        assert increment == pytest.approx(centre + disc_variance(hurst, r) - 2 * exact, rel=0.0085)


def test_varying_hurst_gives_each_point_the_variance_of_its_own(disc):
    def hurst(x):
        return 0.5 + np.arctan(10 * (x[0] - 0.5)) / (2 * np.pi)

    variance = dr.KernelField(disc, hurst).variance()
    for x in (-0.6, 0.0, 0.48, 0.8):
        assert value_at(variance, (x, 0)) == pytest.approx(disc_variance(hurst([x]), x), rel=0.01)


def test_contributions_of_rings_of_cells(disc):
    hurst = 0.25
    contributions = dr.KernelField(disc, hurst).variance_contributions((0, 0))
    radius = np.linalg.norm(coordinates(contributions.function_space), axis=1)
    for r in (0.2, 0.6):
        exact = constant(hurst, 2) ** 2 * np.pi / hurst * r ** (2 * hurst)
        assert gather(contributions)[radius < r].sum() == pytest.approx(exact, rel=0.01)


def test_contributions_between_nodes_add_up():
    field, point = dr.KernelField(lagrange(ell(16)), 0.3), (0.28125, 0.25)  # an edge's midpoint
    ends = [value_at(field.covariance(point), (x, 0.25)) for x in (0.25, 0.3125)]
    total = gather(field.variance_contributions(point)).sum()
    assert total == pytest.approx(np.mean(ends), rel=0.01)


def box_integral(hurst, p, q):
    """∫ (k_p - k_q)² over the unit square or cube, or ∫ k_p² if q is None, along rays."""
    d, a = len(p), len(p) / 2 - hurst
    u, w = np.polynomial.legendre.leggauss(96 if d == 2 else 40)
    u, w = (u + 1) / 2, w / 2
    grid = np.stack(np.meshgrid(*[u] * (d - 1)), -1).reshape(-1, d - 1)
    weights = np.prod(np.meshgrid(*[w] * (d - 1)), axis=0).ravel()
    t, dt = u ** (1.5 / hurst), 1.5 / hurst * u ** (1.5 / hurst - 1) * w
    total = 0
    for centre, other in [(p, None)] if q is None else [(p, q), (q, p)]:
        for axis, side in np.ndindex(d, 2):
            steps = (np.insert(grid, axis, side, axis=1) - centre)[:, None] * t[:, None]
            own = np.linalg.norm(steps, axis=2)
            values = own ** (-2 * a)
            if other is not None:  # Each point takes a smooth share, zero at the other's pole.
                far = np.linalg.norm(steps + centre - other, axis=2)
                values = (own**-a - far**-a) ** 2 * far**6 / (own**6 + far**6)
            total += abs(side - centre[axis]) * weights @ values @ (t ** (d - 1) * dt)
    return constant(hurst, d) ** 2 * total


BOXES = {
    "triangles, degree 3": lambda: lagrange(box(6, "triangle"), 3),
    "quadrilaterals, degree 2": lambda: lagrange(box(8, "quadrilateral"), 2),
    "stretched": lambda: lagrange(mesh.create_unit_square(COMM, 6, 60)),
    "tetrahedra": lambda: lagrange(box(8, "tetrahedron")),
    "hexahedra, degree 2": lambda: lagrange(box(4, "hexahedron"), 2),
}


@pytest.mark.parametrize("hurst", [0.25, 0.7])
@pytest.mark.parametrize("name", BOXES)
@pytest.mark.serial
def test_variance_and_shortest_increments_in_a_box(name, hurst):
    V = BOXES[name]()
    d, field = V.mesh.topology.dim, dr.KernelField(V, hurst)
    x, centre = coordinates(V)[:, :d], np.full(d, 0.5)
    variance, covariance = gather(field.variance()), gather(field.covariance(centre))
    i = node_at(V, centre)
    assert variance[i] == pytest.approx(box_integral(hurst, centre, None), rel=0.0025)
    for j in np.argsort(np.linalg.norm(x - centre - 1e-4 * np.arange(d), axis=1))[1:8:2]:
        increment = variance[i] + variance[j] - 2 * covariance[j]
        assert increment == pytest.approx(box_integral(hurst, centre, x[j]), rel=0.0105)


@pytest.mark.parametrize("hurst", [0.1, 0.4])
@pytest.mark.serial
def test_interval(hurst):
    field = dr.KernelField(lagrange(mesh.create_unit_interval(COMM, 400)), hurst)
    variance, covariance, a = field.variance(), field.covariance(0.5), hurst - 0.5
    for x in (0.5025, 0.52, 0.9):
        own = [(y ** (2 * hurst) + (1 - y) ** (2 * hurst)) / (2 * hurst) for y in (0.5, x)]
        cross = integrate.quad(lambda y, x=x: abs((y - 0.5) * (y - x)) ** a, 0, 1, points=[0.5, x])
        computed = value_at(variance, 0.5) + value_at(variance, x) - 2 * value_at(covariance, x)
        exact = constant(hurst, 1) ** 2 * (sum(own) - 2 * cross[0])
        assert computed == pytest.approx(exact, rel=0.03)
        assert value_at(variance, x) == pytest.approx(constant(hurst, 1) ** 2 * own[1], rel=0.01)


@pytest.mark.parametrize("metric", ["geodesic", "euclidean"])
@pytest.mark.serial
def test_sphere(metric):
    hurst, distance = (
        0.4,
        {"geodesic": lambda t: t, "euclidean": lambda t: 2 * np.sin(t / 2)}[metric],
    )
    rings = integrate.quad(
        lambda t: 2 * np.pi * np.sin(t) * distance(t) ** (2 * hurst - 2), 0, np.pi
    )
    variance = gather(dr.KernelField(lagrange(sphere(3)), hurst, metric=metric).variance())
    np.testing.assert_allclose(variance, constant(hurst, 2) ** 2 * rings[0], rtol=0.015)


@pytest.mark.parametrize(
    ("cell", "n", "hurst"), [("triangle", 56, 0.25), ("triangle", 56, 0.9), ("tetrahedron", 8, 0.7)]
)
@pytest.mark.serial
def test_compression_against_the_plain_sum_with_exact_distances(cell, n, hurst):
    V = lagrange(ell(n, cell))
    d, x, field = V.mesh.topology.dim, coordinates(V), dr.KernelField(V, hurst)
    kernel = next(sampler_of(field).view.map.leaves())
    triangulation, pieces = kernel.triangulation, kernel.pieces
    assert len(kernel._tree.basis) > 100  # There are clusters to be wrong about.
    corners = [(0, 0), (0.5, 0.5), (1, 0.5), (0.5, 0.8), (0.2, 0.7), (0.8, 0.1)]
    nodes = np.unique([np.linalg.norm(x - (*p, 0), axis=1).argsort()[:4] for p in corners])
    wanted = np.isin(np.arange(len(x)), triangulation.vertex[nodes])
    singular = singular_terms(pieces, wanted, np.full(len(x), d / 2 - hurst))
    sources, rows, rests = pieces.sources().reshape(-1, 3), [], []
    for node in nodes:
        row = around_corner(x[node], sources).reshape(-1, d + 1) ** (hurst - d / 2)
        touching = singular.vertex == triangulation.vertex[node]
        row[singular.piece[touching]] = singular.values[touching]
        rows.append((row * np.sqrt(pieces.measure / (d + 1))[:, None]).ravel())
        rests.append(singular.rest[touching] @ pieces.measure[singular.piece[touching]])
    plain = constant(hurst, d) ** 2 * (np.inner(rows, rows) + np.diag(rests))
    banded = np.array([gather(field.covariance(x[node]))[nodes] for node in nodes])
    np.testing.assert_allclose(banded, plain, rtol=0.03)
    increments = [np.diag(C)[:, None] + np.diag(C) - 2 * C for C in (banded, plain)]
    np.testing.assert_allclose(*increments, rtol=0.03)
