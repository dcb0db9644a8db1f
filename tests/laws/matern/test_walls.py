"""Open, reflecting and Robin walls, against the Bessel covariance."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    by_position,
    coordinates,
    gather,
    lagrange,
    mesh_from,
    space_of,
    sphere,
    square,
    value_at,
)
from reference import Reference, close, covariance_matrix, matern, require_law
from shapes import box, ell, rectangle, scattered, slit_square

import dolfinx_riesz as dr
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.laws.matern import padding


def curve(rise, tilt=0.0, comm=COMM):
    t = np.linspace(0, 5, 31)
    x = np.c_[np.cos(t), np.sin(t), rise * t + tilt * (np.cos(t) + np.sin(t))]
    return mesh_from(x, np.c_[:30, 1:31], "interval", comm=comm)


def askew(comm=COMM):
    domain = rectangle((4, 0.2), (40, 2), comm)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ [[0.6, 0.8], [-0.8, 0.6]] + 4e6
    return domain


def graded():
    domain = square(12)
    domain.geometry.x[:] **= 1.7
    return domain


def errors(field, h):
    """The worst error of the variance, and beyond two cells of the covariance and the variogram."""
    x, gdim = coordinates(field.function_space), field.function_space.mesh.geometry.dim
    inverse = np.linalg.inv(np.eye(gdim) if field.diffusion is None else field.diffusion)
    variance, worst = gather(field.variance()) / field.sigma**2, np.zeros(2)
    for i in np.argsort(x @ [1, 2.1, 3.3])[[0, len(x) // 3, len(x) // 2, -1]]:
        lags, found = (x - x[i])[:, :gdim], gather(field.covariance(x[i])) / field.sigma**2
        far = np.linalg.norm(lags, axis=1) > 1.999 * h
        r = np.sqrt(np.sum(lags @ inverse * lags, axis=1))
        stated = matern(r[far], field.nu, field.correlation_range)
        variogram = ((variance + variance[i]) / 2 - found)[far] / (1 - stated)
        worst = np.maximum(worst, [np.abs(found[far] - stated).max(), np.abs(variogram - 1).max()])
    return np.abs(variance - 1).max(), *worst


# The mesh, its cell size, the degree, and the grain.
CASES = {
    "interval": (lambda: mesh.create_unit_interval(COMM, 20), 1 / 20, 1, None),
    "square": (lambda: square(16), 1 / 16, 1, None),
    "scattered": (lambda: scattered(16), 1 / 16, 1, None),
    "graded": (graded, 1 / 7, 1, None),
    "cracked": (lambda: slit_square(12), 1 / 12, 1, None),
    "quadratic": (lambda: ell(8, "quadrilateral"), 1 / 8, 2, None),
    "askew": (askew, 0.1, 1, None),
    "grain": (lambda: square(12), 1 / 12, 1, dr.anisotropy((10, 1), angle=-np.pi / 4)),
    "tilted ring": (lambda: curve(0, 0.5), 0.2, 1, None),
    "solid": (lambda: scattered(4, 3), 1 / 4, 1, None),
    "sphere": (lambda: sphere(1), 0.6, 1, None),
    "helix": (lambda: curve(0.1), 1 / 6, 1, dr.anisotropy((1, 1, 1.5))),
}


@pytest.mark.parametrize(
    ("name", "nu"),
    [(name, 0.5) for name in CASES]
    + [("scattered", nu) for nu in (0.25, 1, 2.5, 8)]
    + [("solid", 1)],
)
def test_open_walls_have_the_law_of_free_space_at_eight_cells_to_the_range(name, nu):
    build, h, degree, D = CASES[name]
    length = 8 * h / (1 if D is None else np.linalg.eigvalsh(D)[0] ** 0.5)
    V = lagrange(build(), degree)
    with dr.MaternField(V, nu, length, sigma=3, walls="open", diffusion=D) as field:
        variance, covariance, _ = errors(field, h)
    assert variance < 0.02 and covariance < 0.03


@pytest.mark.parametrize(("nu", "widths"), [(0.5, 30), (1, 3), (2.5, 10), (2.5, 30)])
@pytest.mark.parametrize("D", [None, dr.anisotropy((3, 1), angle=0.5)])
def test_open_walls_keep_the_variogram_at_long_ranges(nu, widths, D):
    with dr.MaternField(lagrange(scattered(10)), nu, widths, walls="open", diffusion=D) as field:
        variance, _, variogram = errors(field, 0.1)
    assert variance < 0.02 and variogram < 0.1


@pytest.mark.parametrize(
    ("sides", "counts", "length"), [((10, 0.2), (100, 2), 4), ((300, 100, 10), (12, 4, 1), 200)]
)
def test_a_thin_body_keeps_its_correlation(sides, counts, length):
    V, point = lagrange(rectangle(sides, counts)), np.zeros(len(sides))
    covariance = dr.MaternField(V, 0.5, length, walls="open").covariance(point)
    point[0] = length / 2
    assert value_at(covariance, point) == pytest.approx(np.exp(-1), abs=0.01)


def test_open_samples_have_the_law_that_is_computed():
    field = dr.MaternField(lagrange(scattered(4)), 0.25, 1, mean=2, walls="open")
    require_law(field, np.full(25, 2.0), covariance_matrix(field))


@pytest.mark.parametrize(
    "build",
    [
        lambda comm: scattered(5, comm=comm),
        askew,
        lambda comm: curve(0.1, comm=comm),
        lambda comm: square(1, comm),
    ],
)
def test_the_box_is_distributed_and_the_rank_count_does_not_matter(build):
    fields = [
        dr.MaternField(lagrange(build(comm=comm)), 0.7, 1.5, walls="open")
        for comm in (COMM, MPI.COMM_SELF)
    ]
    close(*(by_position(field.sample(4)) for field in fields), 1e-7)
    rows = next(sampler_of(fields[0]).view.map.leaves()).rows
    assert rows <= 1.6 * fields[1].info()["unknowns"] / COMM.size


def test_a_box_follows_its_body():
    for build, most in ((askew, 600), (lambda: curve(0, 0.5), 500)):
        assert dr.MaternField(lagrange(build()), 1, 1.5, walls="open").info()["unknowns"] < most


@pytest.mark.parametrize(
    "method", [dr.CIM(1e-6, solver="iterative"), dr.CIM(1e-6, solver="direct")]
)
def test_open_walls_take_every_solver(method):
    V = lagrange(square(8), 1, (2,))
    fields = [dr.MaternField(V, 0.7, 5, walls="open", method=m) for m in (dr.CIM(1e-6), method)]
    close(*(gather(field.sample(1)) for field in fields), 1e-5)
    fields[1].destroy()


def test_a_box_that_cannot_follow_the_finest_cells_says_so(monkeypatch):
    monkeypatch.setattr(padding, "_COMFORTABLE", (400, 1))
    domain = square(12)
    domain.geometry.x[:, :2] = 0.5 + 16 * (domain.geometry.x[:, :2] - 0.5) ** 5
    with pytest.warns(UserWarning, match="cannot follow the finest cells") as caught:
        field = dr.MaternField(lagrange(domain), 0.25, 4, walls="open")
    figure = float(re.search(r"up to ([\d.]+)", str(caught[0].message)).group(1))
    r = np.linalg.norm(coordinates(field.function_space)[:, :2] - 0.5, axis=1)
    lost = (matern(r, 0.25, 4) - gather(field.covariance((0.5, 0.5))))[r > 0].max()
    assert 0.5 * figure < lost < 1.2 * figure


def test_open_walls_under_spectral():
    V = lagrange(square(6))
    field = dr.MaternField(V, 1.5, 1.5, walls="open", method=dr.Spectral(30))
    values, modes = field.eigenpairs()
    columns = np.array([gather(field.from_coefficients(z)) for z in np.eye(len(values))])
    close(columns.T @ columns, covariance_matrix(field), 1e-10)
    assert np.corrcoef(columns[3], gather(modes[3]))[0, 1] == pytest.approx(1)
    assert field.retained_variance() == pytest.approx(np.mean(columns**2) * len(values), abs=0.03)


def test_open_walls_give_the_kriging_of_free_space():
    V, points = lagrange(square(16)), np.array([(0.25, 0.25), (0.75, 0.5), (0.25, 0.875)])
    prior = dr.MaternField(V, 2.5, 10, walls="open")
    k, K = (
        matern(np.linalg.norm(x[:, None, :2] - points, axis=2), 2.5, 10)
        for x in (coordinates(V), points)
    )
    expected = np.sqrt(np.maximum(1 - np.sum(k * np.linalg.solve(K, k.T).T, axis=1), 0))
    close(np.sqrt(gather(prior.condition(points, [1, 2, 3]).variance())), expected, 0.02)
    cellwise = prior.on(space_of(V.mesh, "DG0")).normalized(pointwise=True)
    assert gather(cellwise.covariance(coordinates(cellwise.function_space)[7]))[7] == pytest.approx(
        1
    )


def test_open_levels_are_coupled_and_keep_their_laws():
    fields = [dr.MaternField(lagrange(square(n)), 1.5, 2, walls="open") for n in (2, 5, 12)]
    levels, count = dr.CoupledLevels(fields), 1600
    close(gather(levels.sample(3)[2]), gather(fields[2].sample(3)), 1e-12)
    X = [
        np.array(x)
        for x in zip(*(map(by_position, s) for s in levels.samples(count, 1)), strict=True)
    ]
    C = np.array(
        [
            by_position(fields[0].covariance(x))[:, 0]
            for x in np.indices((3, 3)).reshape(2, -1).T[:, ::-1] / 2
        ]
    )
    z = np.linalg.solve(np.linalg.cholesky(C), X[0][:, :, 0].T)
    assert np.abs((z @ z.T / count - np.eye(9)) / np.sqrt((1 + np.eye(9)) / count)).max() < 4.5
    assert np.var(X[2][:, 0] - X[1][:, 0]) < 0.3 * np.var(X[1][:, 0] - X[0][:, 0]) < 0.03


def test_reflecting_walls_are_neumann_with_sigma_at_every_node():
    V = lagrange(ell(8))
    field = dr.MaternField(V, 1, 2, sigma=lambda x: 1 + x[0], walls="reflecting")
    C, sigma = covariance_matrix(dr.MaternField(V, 1, 2, bcs=())), 1 + coordinates(V)[:, 0]
    scale = sigma / np.sqrt(np.diag(C))
    close(covariance_matrix(field), scale[:, None] * C * scale, 1e-10)


@pytest.mark.parametrize("solver", ["batched", "iterative"])
def test_reflecting_walls_hold_sigma_on_a_larger_mesh(solver):
    V = lagrange(ell(84))
    with dr.MaternField(V, 1, 0.5, walls="reflecting", method=dr.CIM(solver=solver)) as field:
        for point in [(0, 0), (0.5, 0.5), (0.25, 0.25)]:
            assert value_at(field.covariance(point), point) == pytest.approx(1, abs=0.01)


def left_wall(domain):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 1e-9)


@pytest.mark.parametrize("nu", [0.5, 1, 2])
def test_reflecting_walls_keep_the_boundary_layer_of_a_dirichlet_wall(nu):
    """By the mirror image, the variance at a depth x is 1 - ρ(2x) in the open."""
    V = lagrange(rectangle((1.5, 2), (30, 40)))
    bcs = [dr.Dirichlet(left_wall(V.mesh))]
    field = dr.MaternField(V, nu, 0.6, sigma=2, bcs=bcs, walls="reflecting")
    (x, y, _), variance = coordinates(V).T, gather(field.variance()) / 4
    middle = np.isclose(y, 1)
    close(variance[middle], 1 - matern(2 * x[middle], nu, 0.6), 0.035)
    close(variance[x > 0.9], np.ones(np.sum(x > 0.9)), 0.01)
    assert variance.max() < 1.005 and not variance[x < 1e-9].any()


def test_the_gradient_at_a_dirichlet_wall_has_a_limit():
    """At ν = 5/2, 1 - ρ(2x) tends to (2κx)² / 6."""
    for n in (50, 200):
        V = lagrange(mesh.create_unit_interval(COMM, n))
        field = dr.MaternField(
            V, 2.5, 0.5, bcs=[dr.Dirichlet(left_wall(V.mesh))], walls="reflecting"
        )
        slope = n * np.sqrt(value_at(field.covariance(1 / n), 1 / n))
        assert slope == pytest.approx(2 * np.sqrt(20) / 0.5 / np.sqrt(6), rel=0.02)


@pytest.mark.parametrize(
    "method", [dr.CIM(1e-8), dr.CIM(1e-6, solver="iterative"), dr.Spectral("all")]
)
@pytest.mark.parametrize(("wall", "line"), [(True, False), (False, True), (True, True)])
def test_reflecting_walls_divide_by_the_deviation_without_dirichlet_conditions(wall, line, method):
    V, kappa2 = lagrange(ell(8)), 8 / 0.9**2

    def on_wall(x):
        return (x[0] < 1e-9) & wall

    def on_line(x):
        return np.isclose(x[1], 0.25) & (x[0] > 0.49) & line

    def covariance(fixed):
        return Reference(V, fixed, lambda u, v: kappa2 * ufl.inner(u, v) * ufl.dx).covariance(1)

    divisor = np.sqrt(np.diag(covariance(None) + covariance(on_wall)) / 2)
    expected = covariance(lambda x: on_wall(x) | on_line(x)) / np.outer(divisor, divisor)
    bcs = [dr.Dirichlet(mesh.locate_entities(V.mesh, 1, lambda x: on_wall(x) | on_line(x)))]
    if wall:  # A Robin condition on a fixed wall changes nothing.
        bcs.append(dr.Robin(3, left_wall(V.mesh)))
    with dr.MaternField(V, 1, 0.9, bcs=bcs, walls="reflecting", method=method) as field:
        close(gather(field.variance()), np.diag(expected), 1e-3)
        close(gather(field.covariance(coordinates(V)[20])), expected[20], 1e-3)


def test_each_component_keeps_its_dirichlet_wall():
    domain = square(4)
    options = {"bcs": [dr.Dirichlet(left_wall(domain))], "walls": "reflecting"}
    one = gather(dr.MaternField(lagrange(domain), 1, 2, **options).variance())
    two = dr.MaternField(lagrange(domain, 1, (2,)), 1, 2, sigma=(1, 3), **options)
    close(gather(two.variance()), np.outer(one, [1, 9]).ravel(), 1e-9)


def test_dirichlet_conditions_all_round_leave_no_wall_to_reflect():
    V, bcs = lagrange(ell(8)), [dr.Dirichlet()]
    fields = [dr.MaternField(V, 1, 2, bcs=bcs, walls=walls) for walls in (None, "reflecting")]
    np.testing.assert_array_equal(*(gather(field.sample(1)) for field in fields))


def test_robin_walls_take_what_bcs_leaves():
    V, kappa = lagrange(square(40)), 2 / 0.3
    left, rest = (
        mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 1e-9),
        mesh.locate_entities_boundary(
            V.mesh, 1, lambda x: (x[0] > 0.999) | (np.abs(x[1] - 0.5) > 0.499)
        ),
    )
    for first in (dr.Dirichlet(left), dr.Robin(0, left)):
        field = dr.MaternField(V, 0.5, 0.3, bcs=[first], walls="robin")
        by_hand = dr.MaternField(V, 0.5, 0.3, bcs=[first, dr.Robin(kappa, rest)])
        close(gather(field.sample(1)), gather(by_hand.sample(1)), 1e-6)
        assert value_at(field.covariance((1, 0.5)), (1, 0.5)) == pytest.approx(1, abs=0.1)
    default, named = (dr.MaternField(V, 1, 2, walls=walls) for walls in (None, "robin"))
    np.testing.assert_array_equal(gather(default.sample(1)), gather(named.sample(1)))


def test_bad_walls():
    V = lagrange(box(4, "triangle"))
    x = ufl.SpatialCoordinate(V.mesh)
    for arguments, message in [
        ({"walls": "neumann"}, "walls must be one of"),
        ({"bcs": [dr.Dirichlet()]}, "no walls for bcs"),
        ({"correlation_range": 1 + x[0]}, "must be constant"),
        ({"diffusion": dr.anisotropy((2, 1), angle=x[0])}, "must be constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            dr.MaternField(V, **{"nu": 1, "correlation_range": 1, "walls": "open"} | arguments)
