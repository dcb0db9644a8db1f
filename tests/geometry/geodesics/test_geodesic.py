"""Distances and paths against closed forms, and against pygeodesic, which is exact on triangles."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from dolfinx import mesh
from helpers import (
    COMM,
    coordinates,
    gather,
    grid_triangles,
    lagrange,
    mesh_from,
    sphere,
    square,
    value_at,
)
from shapes import around_corner, ell, quarter_annulus, slit_square, two_squares

import dolfinx_riesz as dr

LAKES = Path(__file__).parents[3] / "demos" / "data" / "upper_great_lakes.geojson"


def length(path):
    return np.linalg.norm(np.diff(path, axis=0), axis=1).sum()


def exact_solver(V):
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    return PyGeodesicAlgorithmExact(V.tabulate_dof_coordinates(), V.dofmap.list)


@pytest.fixture(scope="module")
def lake():
    from dolfinx_riesz.io import mesh_outline

    return mesh_outline(LAKES, MPI.COMM_SELF, cell_size=8.0, simplify=True)


@pytest.mark.serial
def test_distance_on_a_lake_with_islands_is_within_one_percent(lake):
    V = lagrange(lake.mesh)
    x, solver, detour = V.tabulate_dof_coordinates(), exact_solver(V), 0
    for node in np.random.default_rng(0).choice(len(x), 12):
        exact = solver.geodesicDistances(np.array([node]))[0]
        distance = dr.geodesic_distance(V, x[node]).x.array.real
        far = (exact > 10 * lake.cell_size) & (exact < 1e50)
        np.testing.assert_allclose(distance[far], exact[far], rtol=0.01)
        detour = max(detour, (exact[far] / np.linalg.norm(x[far] - x[node], axis=1)).max(initial=0))
    assert detour > 2


@pytest.mark.serial
def test_paths_on_a_lake_are_shortest_and_stay_in_the_water(lake):
    V = lagrange(lake.mesh)
    x, solver = V.tabulate_dof_coordinates(), exact_solver(V)
    water = shapely.coverage_union_all(shapely.polygons(x[V.dofmap.list, :2])).buffer(1e-6)
    rng = np.random.default_rng(1)
    for start in rng.choice(len(x), 6):
        exact = solver.geodesicDistances(np.array([start]))[0]
        end = rng.choice(np.flatnonzero((exact > 10 * lake.cell_size) & (exact < 1e50)))
        path = dr.shortest_path(V, x[start], x[end])
        np.testing.assert_allclose(path[[0, -1]], x[[start, end], :2], atol=1e-6)
        assert exact[end] * (1 - 1e-8) <= length(path) <= exact[end] * 1.01
        assert water.contains(shapely.LineString(path))


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("triangle", 3), ("quadrilateral", 2)]
)
def test_distance_around_a_corner_is_exact(cell, degree):
    V, point = lagrange(ell(8, cell), degree), np.array([0.91, 0.33, 0])
    distance = dr.geodesic_distance(V, point)
    np.testing.assert_allclose(gather(distance), around_corner(point, coordinates(V)), atol=1e-8)
    np.testing.assert_allclose(
        distance.x.array.real, around_corner(point, V.tabulate_dof_coordinates()), atol=1e-8
    )


@pytest.mark.parametrize(("cell", "degree"), [("tetrahedron", 1), ("hexahedron", 2)])
@pytest.mark.serial
def test_distance_in_3d_is_within_half_a_percent_and_converges(cell, degree):
    point, errors = np.array([0.93, 0.41, 0.12]), []
    for n in (8, 32):
        V = lagrange(ell(n // degree, cell), degree)
        exact = around_corner(point, coordinates(V))
        error = np.abs(gather(dr.geodesic_distance(V, point)) - exact)
        errors.append(error.max())
    assert (error / exact)[exact > 10 / n].max() < 0.005
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.serial
def test_distance_on_a_sphere_is_within_one_percent_and_converges():
    errors = []
    for refinements in (2, 3, 4):
        V = lagrange(sphere(refinements))
        x = coordinates(V)
        pole = x[np.argmax(x @ [0.3, 0.5, 0.8])]
        exact = np.arccos(np.clip(x @ pole, -1, 1))
        error = np.abs(gather(dr.geodesic_distance(V, pole)) - exact)
        errors.append(error.max())
    assert (error[exact > 0.7] / exact[exact > 0.7]).max() < 0.01
    assert errors[2] < 0.7 * errors[1] < 0.49 * errors[0]


@pytest.mark.serial
def test_distance_and_path_over_hills():
    points, cells = grid_triangles(40)
    height = 0.1 * np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1])
    V = lagrange(mesh_from(np.c_[points, height], cells))
    x = V.tabulate_dof_coordinates()
    start, end = (np.linalg.norm(x[:, :2] - p, axis=1).argmin() for p in ([0.1, 0.2], [0.9, 0.7]))
    exact = exact_solver(V).geodesicDistances(np.array([start]))[0]
    far = exact > 0.3
    distance = dr.geodesic_distance(V, x[start]).x.array.real
    np.testing.assert_allclose(distance[far], exact[far], rtol=0.01)
    assert 1 - 1e-8 < length(dr.shortest_path(V, x[start], x[end])) / exact[end] < 1.005


@pytest.mark.serial
def test_distance_in_curved_cells_converges():
    # The tangent from (2, 0) touches the unit circle at 60 degrees, and an arc leads on to (0, 1).
    exact = np.sqrt(3) + np.pi / 6
    errors = [
        abs(value_at(dr.geodesic_distance(lagrange(quarter_annulus(n), 2), (2, 0)), (0, 1)) - exact)
        for n in (3, 12)
    ]
    assert errors[1] < min(errors[0] / 4, 1e-3)


def test_distance_along_a_curve():
    angle = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    cells = np.c_[np.arange(40), np.roll(np.arange(40), -1)]
    V = lagrange(mesh_from(np.c_[np.cos(angle), np.sin(angle)], cells, "interval"))
    x, stretch = coordinates(V), np.sinc(1 / 40)
    exact = stretch * np.abs(np.arctan2(x[:, 1], x[:, 0]))
    np.testing.assert_allclose(gather(dr.geodesic_distance(V, (1, 0))), exact, atol=1e-9)
    assert length(dr.shortest_path(V, (1, 0), (0, -1))) == pytest.approx(stretch * np.pi / 2)


def test_paths_go_around_a_crack():
    V = lagrange(slit_square(8))
    above, below, tip = (0.1, 0.6), (0.15, 0.4), (0.5, 0.5)
    np.testing.assert_allclose(dr.shortest_path(V, above, below), [above, tip, below], atol=1e-9)
    for point in (above, (0.125, 0.5)):
        twins = np.linalg.norm(coordinates(V) - [0, 0.5, 0], axis=1) < 1e-9
        distances = np.sort(gather(dr.geodesic_distance(V, point))[twins])
        ways = [length([point, (0, 0.5)]), length([point, tip, (0, 0.5)])]
        np.testing.assert_allclose(distances, ways, atol=1e-9)


def test_path_along_a_wall_has_only_its_corners():
    domain = square(24)
    domain.geometry.x[:, 1] += 2 * np.abs(domain.geometry.x[:, 0] - 0.5)
    path = dr.shortest_path(lagrange(domain), (0, 2), (1, 2))
    np.testing.assert_allclose(path, [(0, 2), (0.5, 1), (1, 2)], atol=1e-9)


def test_path_in_3d_bends_at_the_edge():
    start, end = np.array([0.93, 0.41, 0.12]), np.array([0.37, 0.9, 0.8])
    path = dr.shortest_path(lagrange(ell(8, "tetrahedron")), start, end)
    assert 1 - 1e-9 < length(path) / around_corner(start, end[None])[0] < 1.02
    steps = np.linspace(path[:-1], path[1:], 50)
    assert steps[..., :2].min(axis=-1).max() <= 0.5 + 1e-9


def test_separate_parts_are_infinitely_far_apart():
    V = lagrange(two_squares(3))
    assert np.isinf(gather(dr.geodesic_distance(V, (0.5, 0.5)))).sum() == 16
    with pytest.raises(ValueError, match="separate parts"):
        dr.shortest_path(V, (0.5, 0.5), (1.5, 0.5))


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e3, 5e6)])
@pytest.mark.serial
def test_units_and_offset_do_not_matter(unit, offset):
    domain, point = ell(8), np.array([0.91, 0.33, 0])
    domain.geometry.x[:, :2] = unit * domain.geometry.x[:, :2] + offset
    V, shift = lagrange(domain), np.array([offset, offset, 0])
    distance = gather(dr.geodesic_distance(V, unit * point + shift)) / unit
    exact = around_corner(point, (coordinates(V) - shift) / unit)
    np.testing.assert_allclose(distance, exact, atol=1e-8)


def test_blocked_space_and_ranks_without_cells():
    V = lagrange(mesh.create_unit_interval(COMM, 2), 2, (2,))
    distance = gather(dr.geodesic_distance(V, 0.3)).reshape(-1, 2)
    np.testing.assert_allclose(distance.T, [np.abs(coordinates(V)[:, 0] - 0.3)] * 2, atol=1e-9)


def test_points_outside_are_refused():
    V = lagrange(square(2))
    with pytest.raises(ValueError, match="outside the mesh"):
        dr.geodesic_distance(V, (2, 0))
    with pytest.raises(ValueError, match=r"end .* outside the mesh"):
        dr.shortest_path(V, (0, 0), (2, 0))
