"""Spectra, variograms and Hurst estimates of fields whose law is known."""

import itertools
from functools import reduce

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, grid_triangles, lagrange, mesh_from, sphere, square

import dolfinx_riesz as dr
from dolfinx_riesz import classical
from dolfinx_riesz.diagnostics import estimate_hurst, periodogram, scattered_variogram, variogram
from dolfinx_riesz.diagnostics.sites import spread_vertices

QUADS = mesh.CellType.quadrilateral


def interpolate(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


def one_by_one(V, arrays, **options):
    """Like `field.samples(..., out=X)`, this yields one object again and again."""
    X = fem.Function(V)
    return (classical.to_function(X, values, **options) for values in arrays)


def box_samples(V, cells, hurst, count):
    """Neumann Riesz samples for multilinear elements, from their closed-form eigenpairs."""
    dim, k = V.mesh.topology.dim, np.pi * np.arange(cells + 1) / cells
    mass = (2 + np.cos(k)) / 3
    modes = np.cos(np.outer(np.arange(cells + 1), k)) * np.sqrt(2 / mass)
    modes[:, [0, -1]] /= np.sqrt(2)
    eigenvalues = reduce(np.add.outer, [2 * cells**2 * (1 - np.cos(k)) / mass] * dim)
    eigenvalues.flat[0] = np.inf
    nodes = tuple(np.rint(V.tabulate_dof_coordinates()[:, :dim].T * cells).astype(int))
    X, rng = fem.Function(V), np.random.default_rng(5)
    for _ in range(count):
        x = eigenvalues ** -(dim / 4 + hurst / 2) * rng.standard_normal(eigenvalues.shape)
        for _ in range(dim):
            x = np.moveaxis(x, 0, -1) @ modes.T
        X.x.array[:] = x[nodes]
        yield X


def test_a_wave_has_its_variance_at_its_frequency():
    V = lagrange(mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (24, 16), QUADS), 2)
    X = interpolate(V, lambda x: 50 + 3 * np.cos(2 * np.pi * (5 * x[0] - 8 * x[1])))
    spectrum = periodogram(X)
    i, j = np.unravel_index(np.nanargmax(spectrum.power), spectrum.power.shape)
    assert (spectrum.frequencies[0][i], spectrum.frequencies[1][j]) in [(5, -8), (-5, 8)]
    assert np.nansum(spectrum.power) * 0.5 == pytest.approx(4.5, rel=0.01)
    xi, power = spectrum.radial()
    assert xi[power.argmax()] == pytest.approx(np.hypot(5, 8), abs=0.5)


@pytest.mark.parametrize(
    "dim, cells, hurst, count",
    [
        (1, 512, 0.0, 150),
        (1, 512, 1.5, 150),
        (3, 32, 0.75, 300),
    ],
)
@pytest.mark.serial
def test_slope_of_element_fields(dim, cells, hurst, count):
    if dim == 1:
        domain = mesh.create_unit_interval(COMM, cells)
    else:
        domain = mesh.create_unit_cube(COMM, cells, cells, cells, mesh.CellType.hexahedron)
    spectrum = periodogram(box_samples(lagrange(domain), cells, hurst, count))
    assert spectrum.count == count
    assert float(spectrum.slope()) == pytest.approx(-(2 * hurst + dim), abs=0.1)


@pytest.mark.serial
def test_riesz_field_has_its_power_law_on_an_irregular_mesh():
    points, cells = grid_triangles(64)
    inner = np.all((points > 0) & (points < 1), axis=1, keepdims=True)
    points += inner * np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) / 64
    V = lagrange(mesh_from(points, cells))
    with dr.RieszField(V, 0.6, scale=3.0, bcs=[dr.Dirichlet()]) as field:
        samples = list(field.samples(320, 3))
    spectrum = periodogram(samples)
    assert spectrum.slope().error < 0.04
    assert spectrum.slope().value == pytest.approx(-3.2, abs=0.1)
    xi, power = spectrum.radial()
    np.testing.assert_allclose(power[3:6], 9 * (2 * np.pi * xi[3:6]) ** -3.2, rtol=0.15)
    estimate = estimate_hurst(samples)
    assert abs(estimate.value - 0.6) < 0.03 + 3 * estimate.error < 0.08


@pytest.mark.serial
def test_errors_match_the_scatter():
    V = lagrange(mesh.create_unit_interval(COMM, 512))
    paths = classical.fbm(512, 0.7, seed=1, count=240).reshape(40, 6, -1)
    ensembles = [[classical.to_function(V, path) for path in group] for group in paths]
    for fit, exact in (estimate_hurst, 0.7), (lambda X: periodogram(X).slope(), -2.4):
        values, errors = np.transpose([fit(ensemble) for ensemble in ensembles])
        assert abs(np.log(values.std(ddof=1) / errors.mean())) < 3.5 / np.sqrt(2 * 39)
        assert abs(values.mean() - exact) < 3.5 * errors.mean() / np.sqrt(40)


@pytest.mark.parametrize("hurst", [0.2, 0.9])
def test_hurst_ignores_holes_trends_and_noise(hurst):
    points, cells = grid_triangles(96)
    cells = cells[np.any(points[cells].mean(axis=1) < 0.7, axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    V = lagrange(mesh_from(points[used], cells.reshape(-1, 3)))
    surfaces = classical.fbs((97, 97), hurst, seed=2, count=40)
    surfaces += 96.0**-hurst * np.random.default_rng(0).standard_normal(surfaces.shape) / 2
    estimate = estimate_hurst(one_by_one(V, surfaces + 30 * np.arange(97)))
    assert abs(estimate.value - hurst) < 3.5 * estimate.error < 0.1


@pytest.mark.serial
def test_a_box_gives_local_results():
    V = lagrange(mesh.create_unit_interval(COMM, 2000))
    rough, smooth = (classical.fbm(1000, hurst, seed=3, count=30) for hurst in (0.4, 0.8))
    samples = [classical.to_function(V, x) for x in np.hstack([rough[:, :0:-1], smooth])]
    for box, hurst in ((0, 0.5), 0.4), ((0.5, 1), 0.8):
        estimate = estimate_hurst(samples, box=box)
        assert abs(estimate.value - hurst) < 3.5 * estimate.error < 0.12
        assert periodogram(samples, box=box).slope().value == pytest.approx(-2 * hurst - 1, abs=0.1)


@pytest.mark.parametrize("unit, offset", [(1e-6, 0), (300, 5e6)])
def test_units_offset_and_partition_do_not_matter(unit, offset):
    values = classical.fbs((46, 46), 0.6, seed=1)
    results = []
    for comm, side, corner in (MPI.COMM_SELF, 1, 0), (COMM, unit, offset):
        domain = mesh.create_rectangle(comm, [[corner] * 2, [corner + side] * 2], (45, 45), QUADS)
        X = classical.to_function(lagrange(domain), values, extent=side, origin=corner)
        points = corner + side * grid_triangles(9)[0]
        spectrum, gamma = periodogram(X), variogram(X, points=points, cutoff=5 / 9 * side).gamma
        power = spectrum.radial()[1] / side**2
        results.append([*spectrum.slope(), *estimate_hurst(X), *power, *gamma])
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_scattered_variogram_against_a_loop_over_pairs():
    rng = np.random.default_rng(1)
    x, z = rng.random((40, 2)) * (3, 1), rng.random((2, 40))
    x[1] = x[0]
    width = np.hypot(*np.ptp(x, axis=0)) / 3 / 15
    pairs = {}
    for i, j in itertools.combinations(range(40), 2):
        r = np.hypot(*(x[i] - x[j]))
        pairs.setdefault(int(r / width), []).append((r, np.mean((z[:, i] - z[:, j]) ** 2) / 2))
    exact = [(*np.mean(pairs[k], axis=0), len(pairs[k])) for k in sorted(pairs) if k < 15]
    np.testing.assert_allclose(np.transpose(scattered_variogram(x, z)), exact)


def test_many_points_and_distances_on_edges():
    t = 0.1 * np.arange(1500)
    result = scattered_variogram(t, 2 * t, bins=[0.1, 0.2, 0.3, 0.35, 0.4])
    np.testing.assert_array_equal(result.pairs, [1499 + 1498, 1497, 1496])
    np.testing.assert_allclose(result.gamma[1:], [0.18, 0.32])


@pytest.mark.serial
def test_variogram_of_brownian_motion():
    V, count = lagrange(mesh.create_unit_interval(COMM, 64)), 400
    result = variogram(one_by_one(V, classical.fbm(64, 0.5, seed=1, count=count)))
    # The relative variance of one path's variogram at the lag r is at most 2 r / (1 - r).
    error = np.sqrt(2 * result.distance / (1 - result.distance) / count)
    assert np.all(np.abs(result.gamma / (result.distance / 2) - 1) < 4 * error)


def test_variogram_of_a_component_on_a_surface():
    X = interpolate(lagrange(sphere(2), shape=(3,)), lambda x: x)
    result = variogram([X.sub(i) for i in range(3)], bins=200, cutoff=2)
    assert result.pairs.sum() == 162 * 161 // 2
    np.testing.assert_allclose(result.gamma, result.distance**2 / 6, rtol=1e-3)


def test_variogram_with_ranks_without_cells():
    X = interpolate(lagrange(mesh_from([[0], [1]], [[0, 1]], "interval")), lambda x: 4 * x[0])
    np.testing.assert_allclose(variogram(X, cutoff=1), [[1], [8], [1]])


def test_default_points_follow_volume_on_any_partition():
    points, cells = grid_triangles(60)
    points[:, 0] **= 2
    alone, shared = (
        spread_vertices(mesh_from(points, cells, comm=comm), 300) for comm in (MPI.COMM_SELF, COMM)
    )
    np.testing.assert_array_equal(alone, shared)
    assert len(np.unique(shared, axis=0)) == 300
    assert abs(np.mean(shared[:, 0] < 0.25) - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 300)


def test_a_narrow_region_warns():
    V = lagrange(mesh.create_unit_interval(COMM, 30))
    with pytest.warns(UserWarning, match="can bias H"):
        estimate_hurst(one_by_one(V, classical.fbm(30, 0.7, seed=0, count=20)))


def test_bad_input_raises_on_all_ranks():
    V = lagrange(square(8))
    X, broken = interpolate(V, lambda x: x[0] ** 2), fem.Function(V)
    broken.x.array[:] = np.nan if COMM.rank == 0 else 0
    line = interpolate(lagrange(mesh.create_unit_interval(COMM, 99)), lambda x: 5 + x[0])
    tiny = fem.Function(lagrange(mesh.create_unit_interval(COMM, 2)))
    cases = [
        (lambda: periodogram(iter([])), "only once"),
        (lambda: periodogram(np.zeros(4)), "must be a dolfinx.fem.Function"),
        (lambda: periodogram([X, line if COMM.rank == 0 else X]), "another mesh"),
        (lambda: periodogram([X, broken]), "Sample 1 holds NaN"),
        (lambda: periodogram(fem.Function(lagrange(V.mesh, shape=(2,)))), "several components"),
        (lambda: periodogram(fem.Function(lagrange(sphere(0)))), "use variogram"),
        (lambda: periodogram(X, box=[(0, 0), (1, 1.5)]), "not inside the mesh"),
        (lambda: periodogram(X, box=[(2, 2), (3, 3)]), "outside the mesh"),
        (lambda: periodogram(X, box=[(0, 1), (1, 0)]), "two corners"),
        (lambda: periodogram(X, box=[(0, 0), (1e4, 1e4)]), "smaller box"),
        (lambda: periodogram(tiny), "only 3 nodes"),
        (lambda: periodogram(X).slope(), "too few"),
        (lambda: periodogram(line).slope((9, 10)), "Widen the band"),
        (lambda: periodogram(fem.Function(line.function_space)).slope(), "no power"),
        (lambda: estimate_hurst(X), "Refine the mesh"),
        (lambda: estimate_hurst(line), "no power law"),
        (lambda: variogram(X, cutoff=0.01), "Raise the cutoff"),
        (lambda: variogram(X, bins=0 if COMM.rank == 0 else 5), "at least 1"),
        (lambda: variogram(X, bins=[0.3, 0.1]), "ascending"),
        (lambda: variogram(X, bins=[0, 1], cutoff=1), "Leave cutoff out"),
        (lambda: variogram(X, points=[(0, 0), (2, 0)]), "outside the mesh"),
        (lambda: scattered_variogram([0, 1, 2], [1, np.nan, 2]), "row 1"),
        (lambda: scattered_variogram([0, 1, 2], [1, 2]), "Give points as"),
        (lambda: scattered_variogram([1, 1], [1, 2]), "distinct"),
    ]
    for call, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
