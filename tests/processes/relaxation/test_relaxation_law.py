"""The law under Relaxation, mode by mode and without sampling."""

from functools import cache

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from graded import graded_square
from helpers import COMM, gather, grid_triangles, lagrange, mesh_from, square
from reference import Reference, on_boundary
from scipy.integrate import quad

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.philox import TIME_STREAM
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.models import Relaxation
from dolfinx_riesz.processes.keys import draws_of
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.relaxation import shifts
from dolfinx_riesz.processes.relaxation.series import Series, Unrolled

LIMIT = 0.01


def require_law(factors, rates, times, limit=LIMIT):
    """Factors (modes, normals, times) give each mode the variance 1, and its correlation."""
    C = np.einsum("mks,mkt->mst", factors, factors)
    lags, variances = np.abs(times[:, None] - times), np.einsum("mtt->mt", C)
    decay = -np.expm1(-rates[:, None, None] * lags)
    assert np.abs(variances - 1).max() <= limit
    assert np.abs(C / np.sqrt(variances[:, None] * variances[..., None]) - 1 + decay).max() <= limit
    # The variogram is right as a share of itself, however short the lag.
    variogram = np.sum((factors[..., None] - factors[:, :, None]) ** 2, axis=1) / 2
    assert np.abs(variogram[:, lags > 0] / decay[:, lags > 0] - 1).max() <= limit


def random_series(rng, step, count=4):
    """Some nodes, far from 0 or not, at lags from one step to many correlation times."""
    start = int(rng.integers(-(2**50), 2**50)) >> int(rng.integers(50)) << int(rng.integers(20))
    lags = np.cumsum(np.sort(np.floor(max(20 / step, 4) ** rng.uniform(0, 1, count))))
    scheme = Unrolled(TimeLattice(step), 1.0)
    series, _ = scheme.series([scheme.value(start + int(lag))[0][0] for lag in lags])
    return series, step * (lags[: series.count] - lags[0])


@pytest.mark.serial
def test_the_series_is_an_ornstein_uhlenbeck_process():
    rng, rates = np.random.default_rng(0), np.geomspace(1, 1e12, 30)
    for step in 10 ** rng.uniform(-10, 3, 100):
        series, times = random_series(rng, step)
        require_law(series.factors(rates), rates, times, 1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("exponent", [0, 0.3, 2 / 3, 1, 1.7, 2])
def test_the_shifts_serve_every_mode_at_every_lag(exponent):
    rng = np.random.default_rng(1)
    for s, ratio in [(0.01, 4e9), (0.75, 4e9), (1, 4e9), (0.5, 2), (0.6, 3e4), (0.9, 1e14)]:
        fit, x = shifts.fewest_shifts(s, exponent, ratio), np.geomspace(1, ratio, 300)
        resolvents = x[:, None] ** s / (x[:, None] + fit.shifts)
        assert fit.cancellation < 1000 and len(fit.shifts) <= 1.1 * np.log(16 * ratio)
        for step in 10 ** rng.uniform(-12, 2, 8):
            series, times = random_series(rng, step)
            weights = fit.weights(series.factors(fit.eigenvalues ** (exponent / 2)))
            require_law(np.tensordot(resolvents, weights, 1), x ** (exponent / 2), times)


def test_a_fit_that_fails_is_an_error(monkeypatch):
    monkeypatch.setattr(shifts, "TOLERANCE", 1e-9)
    with (
        dr.RieszField(lagrange(square(4)), 0.4321) as field,
        pytest.raises(ConvergenceError, match=r"gives Relaxation.*Spectral"),
    ):
        field.in_time(Relaxation(1), step=0.1)


@pytest.mark.serial
def test_distant_nodes_do_not_make_a_series_long():
    assert Series(range(16), 1e-9, 35).count == 16
    series = Series(range(1, 2**40, 2**36 + 12345), 1e-9, 35)
    assert 1 < series.count < 16 and len(series.centres) <= 101


def response_to_each_noise(process, times, load, monkeypatch):
    """The path with `load` as one noise and 0 as all others: (nodes, noises, times)."""
    names, chosen, blocks = {}, 0, []

    def loads(_, draws, stream):
        numbers = np.array([names.setdefault(draw.tobytes(), len(names)) for draw in draws])
        return np.outer(load, numbers == chosen)

    monkeypatch.setattr(ScalarNoise, "loads", loads)
    while chosen < max(len(names), 1):
        path = process.path(1)
        blocks.append(np.transpose([gather(path(t)) for t in times]))
        chosen += 1
    return np.stack(blocks, axis=1)


def interval_with_a_wide_spectrum():
    x = np.r_[0, np.geomspace(3e-5, 1, 40)]
    return mesh_from(x[:, None], np.c_[0:40, 1:41], "interval")


@pytest.mark.parametrize(
    ("hurst", "exponent", "step", "method"),
    [
        (0.5, 2, 1e-10, dr.CIM()),
        (0.25, 2, 0.03, dr.CIM()),
        (1.5, 2 / 3, 1e-3, dr.CIM()),
        (1.7, 2, 1e-3, dr.CIM()),
        (-0.4, 0, 1000, dr.CIM()),
        (0.9, 2, 0.5, dr.CIM(solver="iterative")),
        (0.5, 1, 1e-4, dr.Spectral("all")),
    ],
)
def test_each_mode_of_a_wide_spectrum_has_its_law(hurst, exponent, step, method, monkeypatch):
    V = lagrange(interval_with_a_wide_spectrum())
    reference, owned = Reference(V, constants=1), slice(*V.dofmap.index_map.local_range)
    ratios, times = reference.values / reference.values[0], step * np.array([-3, -2, -1, 0, 1, 5])
    assert ratios[-1] > 4e9
    load = (reference.M @ reference.vectors).sum(axis=1)[owned]
    model = Relaxation(3, exponent)
    with (
        dr.RieszField(V, hurst, method=method) as field,
        field.in_time(model, step=step) as process,
    ):
        X = response_to_each_noise(process, times, load, monkeypatch)
    analysis = (reference.M @ reference.vectors * reference.values ** (1 / 4 + hurst / 2)).T
    require_law(np.tensordot(analysis, X, 1), ratios ** (exponent / 2) / 3, times)


def by_the_midpoint_rule(reference, rates, time, step, seed):
    """From a node in time to each mode's value, of variance 1, on the library's own noise."""
    scheme, noise = Unrolled(TimeLattice(step), time), ScalarNoise(reference.V)

    @cache
    def at(node):
        name = scheme.value(node)[0][0]
        load = noise.loads(draws_of(seed, 0, scheme.lattice.mantissa, [name]), TIME_STREAM)
        z = reference.vectors.T @ np.concatenate(COMM.allgather(load[:, 0]))
        if name.level == scheme.top:
            return z
        half = node & -node
        x = np.minimum(rates * half * step, 100)
        return (at(node - half) + at(node + half)) / (2 * np.cosh(x)) + np.sqrt(np.tanh(x)) * z

    return at


@pytest.mark.parametrize("law", ["Riesz", "Matérn"])
@pytest.mark.parametrize("modes", ["all", 7])
def test_the_modes_follow_the_midpoint_rule(law, modes):
    V, method, bcs = lagrange(graded_square(6, 5)), dr.Spectral(modes), [dr.Dirichlet()]
    kappa2 = 8 * 1.5 / 0.7**2 if law == "Matérn" else 0
    reference = Reference(V, on_boundary, lambda u, v: (kappa2 + 1e-30) * ufl.inner(u, v) * ufl.dx)
    if law == "Riesz":
        field, tau = dr.RieszField(V, 1.5, bcs=bcs, method=method), 1
    else:
        field = dr.MaternField(V, 1.5, 0.7, bcs=bcs, method=method)
        tau = np.sqrt(4 * np.pi * 1.5 * kappa2**1.5)
    rates = (reference.values / (kappa2 or reference.values[0])) ** 0.7 / 2
    expected = by_the_midpoint_rule(reference, rates, 2, 0.003, seed=4)
    kept = slice(field.info()["modes"])
    with field, field.in_time(Relaxation(2, 1.4), step=0.003) as process:
        path = process.path(4)
        for node in 0, 1, 2, 77, -12345, 566_000_000_001:
            X = tau * reference.amplitudes(1.5)[:, kept] @ expected(node)[kept]
            np.testing.assert_allclose(gather(path(0.003 * node)), X, atol=1e-7 * np.abs(X).max())


def islands():
    """Three parts, two of them alike and the third far smaller."""
    x, cells = grid_triangles(4)
    points = np.vstack([x, x + 2, 1e-3 * x - 1])
    return mesh_from(points, np.vstack([cells + k * len(x) for k in range(3)]))


def left(V):
    return mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 1e-9)


def varying(x):
    return 0.5 + x[0]


def riesz(hurst, space=lambda: lagrange(graded_square(7, 30)), **options):
    def build(method):
        V = space()
        given = options | {"bcs": options["bcs"](V)} if "bcs" in options else options
        return dr.RieszField(V, hurst, **given, method=method)

    return build


def matern(nu, correlation_range=0.5, **options):
    return lambda method: dr.MaternField(
        lagrange(square(7)), nu, correlation_range, **options, method=method
    )


def require_the_path_of_the_modes(build, method, exponent=2):
    """On the same noise, no mode is further from its exact path than the fit allows."""
    model, nodes = Relaxation(2, exponent), [*range(-7, 7), 1000, 10**12 + 1]
    paths = []
    with build(dr.Spectral("all")) as exact, build(method) as field:
        for each in exact, field:
            with each.in_time(model, step=0.01) as process:
                path = process.path(2, 3)
                paths.append(np.transpose([gather(path(0.01 * node)) for node in nodes]))
        mean, copies = gather(exact.mean), exact.function_space.dofmap.index_map_bs
        units = np.eye(exact.info()["modes"] * copies)
        shape = (-1, copies) if copies > 1 else -1
        A = np.transpose([gather(exact.from_coefficients(z.reshape(shape))) - mean for z in units])
    norms = np.linalg.norm(A, axis=0)
    expected, found = (
        np.linalg.lstsq(A / norms, X - mean[:, None])[0] / norms[:, None] for X in paths
    )
    assert 0.8 < np.sqrt(np.mean(expected**2)) < 1.2
    # An error has a deviation of about 0.01 at most, and there are a few thousand.
    assert np.abs(found - expected).max() < 0.03
    assert np.abs(paths[1] - paths[0]).max() < 0.02 * np.abs(paths[0] - mean[:, None]).max()


FIELDS = {
    "floating": riesz(0.5),
    "origin": riesz(1.3, origin=(0.3, 0.4), scale=varying, mean=varying),
    "Dirichlet": riesz(1, bcs=lambda V: [dr.Dirichlet(left(V))], diffusion=varying),
    "Robin": riesz(-0.5, bcs=lambda V: [dr.Robin(0.01, left(V))]),
    "periodic": riesz(3, lambda: lagrange(square(6)), bcs=lambda V: [dr.Periodic((1, 0))]),
    "parts": riesz(0.3, lambda: lagrange(islands())),
    "vast": riesz(1.5, lambda: lagrange(mesh.create_rectangle(COMM, [(0, 0), (1e8, 2e8)], [5, 5]))),
    "tiny": riesz(0.7, lambda: lagrange(mesh.create_box(COMM, [[0] * 3, [1e-6] * 3], [3, 3, 2]))),
    "blocked": riesz(0.5, lambda: lagrange(square(2), 2, (2,)), scale=(1, 3), mean=(2, -1)),
    "copies": riesz(0.5, lambda: lagrange(square(4), 1, (2,))),
    "Matérn": matern(1, sigma=varying, mean=3),
    "varying range": matern(2.5, varying, diffusion=varying),
    "reflecting": matern(0.5, walls="reflecting"),
    "long range": matern(0.5, 30, bcs=[dr.Dirichlet()]),
}


@pytest.mark.parametrize("name", FIELDS)
def test_every_kind_of_field(name):
    require_the_path_of_the_modes(FIELDS[name], dr.CIM())


@pytest.mark.parametrize(
    ("name", "method", "exponent"),
    [
        ("origin", dr.CIM(solver="direct"), 2),
        ("origin", dr.CIM(solver="iterative"), 2),
        ("parts", dr.CIM(solver="iterative"), 2),
        ("parts", dr.CIM(petsc_options={"ksp_type": "cg", "pc_type": "jacobi"}), 1),
        ("origin", dr.CIM(petsc_options={"ksp_type": "cg"}), 2),
        ("floating", dr.CIM(quadrature="conformal"), 2),
        ("varying range", dr.CIM(solver="iterative", shift_groups=COMM.size), 2 / 3),
        ("periodic", dr.CIM(solver="direct", shift_groups=min(COMM.size, 2)), 0),
        ("Matérn", dr.CIM(nodes=2, shift_groups=1), 2),
    ],
)
def test_every_solver(name, method, exponent):
    require_the_path_of_the_modes(FIELDS[name], method, exponent)


@pytest.mark.serial
@pytest.mark.parametrize("exponent", [2 / 3, 2])
def test_open_walls_give_the_law_of_free_space(exponent):
    """At a point, the variogram is an integral over the Matérn spectrum."""
    V, nu = lagrange(mesh.create_interval(COMM, 2000, (0, 200))), 0.5

    def variogram(lag):
        def density(k):
            return -np.expm1(-((1 + k**2) ** (exponent / 2)) * lag) * 2 / np.pi / (1 + k**2)

        return quad(density, 0, np.inf, limit=200)[0]

    with (
        dr.MaternField(V, nu, 2.0, walls="open") as field,
        field.in_time(Relaxation(1, exponent), step=1 / 64) as process,
    ):
        X = np.array(
            [[gather(path(n / 64)) for n in (0, 1, 4, 16)] for path in map(process.path, range(40))]
        )
    for value, expected in [(X[:, 0] ** 2, 1)] + [
        ((X[:, k] - X[:, 0]) ** 2 / 2, variogram(n / 64)) for k, n in enumerate((1, 4, 16), 1)
    ]:
        means = value.mean(axis=1)
        assert abs(means.mean() - expected) < 0.015 + 4 * means.std() / np.sqrt(len(means))


def test_the_nugget_of_open_walls_keeps_its_variance_and_relaxes_fastest(monkeypatch):
    x, cells = grid_triangles(30)
    V = lagrange(mesh_from(x + np.random.default_rng(0).uniform(0, 0.01, x.shape), cells))
    with dr.MaternField(V, 0.5, 2.0, walls="open") as field:
        loads = ScalarNoise.loads
        monkeypatch.setattr(ScalarNoise, "loads", lambda *arguments: 0 * loads(*arguments))
        squares = np.array([gather(X) ** 2 for X in field.samples(16, 0)])
        step = 1 / field.info()["bounds"][1]  # κ is 1
        with field.in_time(Relaxation(1), step=step) as process:
            X = np.array([[gather(process.path(seed)(t)) for t in (0, step)] for seed in range(8)])
    assert squares.mean() > 0
    error = 5 * squares.std() / squares.mean() / np.sqrt(X[:, 0].size)
    assert np.mean(X**2) / squares.mean() == pytest.approx(1, abs=error)
    assert np.mean(X[:, 0] * X[:, 1]) / np.mean(X**2) == pytest.approx(np.exp(-1), abs=error)
    assert error < 0.1
