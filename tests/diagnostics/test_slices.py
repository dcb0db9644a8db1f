"""Compare slices with known functions and areas."""

import basix
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, lagrange, mesh_from, sphere, square
from matplotlib.figure import Figure

from dolfinx_riesz.diagnostics import plot
from dolfinx_riesz.diagnostics.planes import checked_plane
from dolfinx_riesz.diagnostics.slicing import gather_cut

SOLIDS = pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
MIDDLE = (0.5, 0.5, 0.5)


def interpolate(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


def cut(function, where):
    """The pieces and the area of each, on every rank."""
    plane = checked_plane(function.function_space.mesh, where)
    pieces = COMM.bcast(gather_cut(function, plane))
    a, b, c = pieces.x[pieces.simplices.T]
    return pieces, np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def quadratic(x):
    return x[0] * x[1] - x[2] ** 2 + x[0]


@SOLIDS
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_values_and_areas(cell, ghosts):
    domain = mesh.create_unit_cube(COMM, 3, 3, 4, cell, ghost_mode=ghosts)
    X = interpolate(domain, ("Lagrange", 2), quadratic)
    for where, area in [
        ("x", 1),
        (("z", 0.3), 1),
        ("z", 1),  # along faces, as are the next five
        (("y", 1 / 3), 1),
        (("z", 0), 1),
        (("z", 1), 1),
        (((0, 0, 1), (0, 0, -1e-200)), 1),
        ((MIDDLE, (1, -1, 0)), 2**0.5),
        ((MIDDLE, (1, 1, 1)), 3 * 3**0.5 / 4),
        (((0.1, 0, 0), (1, 1, 1)), 0.01 * 3**0.5 / 2),  # which most ranks miss
    ]:
        pieces, areas = cut(X, where)
        point, normal = checked_plane(domain, where)
        assert areas.sum() == pytest.approx(area, rel=1e-12), where
        np.testing.assert_allclose((pieces.x - point) @ normal, 0, atol=1e-14)
        np.testing.assert_allclose(pieces.values, quadratic(pieces.x.T), atol=1e-13)


@SOLIDS
def test_jumps_stay_sharp_and_a_shared_face_shows_the_cell_behind(cell):
    domain = mesh.create_unit_cube(COMM, 4, 2, 2, cell)
    X = interpolate(domain, ("DG", 0), lambda x: (x[0] > 0.25) + 2.0 * (x[2] > 0.5))
    for normal, behind in ((0, 0, 1), 0), ((0, 0, -1), 2):
        pieces, areas = cut(X, (MIDDLE, normal))
        values = pieces.values[pieces.simplices] - behind
        assert set(values.round(12).ravel()) == {0, 1} and np.ptp(values, axis=1).max() < 1e-14
        assert areas @ values[:, 0] == pytest.approx(0.75)


@SOLIDS
def test_a_plane_that_is_partly_boundary(cell):
    cube = mesh.create_unit_cube(COMM, 2, 2, 2, cell)
    kept = np.union1d(*(mesh.locate_entities(cube, 3, lambda x, i=i: x[i] > 0.49) for i in (0, 2)))
    X = fem.Function(lagrange(mesh.create_submesh(cube, 3, kept.astype(np.int32))[0]))
    for sign in 1, -1:
        assert cut(X, (MIDDLE, (0, 0, sign)))[1].sum() == pytest.approx(1)


@SOLIDS
@pytest.mark.parametrize("size, offset", [(1e-9, 0), (1e7, 0), (0.7, 5e6)])
def test_units_and_offsets(cell, size, offset):
    domain = mesh.create_box(COMM, [[offset] * 3, [offset + size] * 3], (3, 3, 3), cell)
    X = interpolate(domain, ("Lagrange", 1), lambda x: (x[2] - offset) / size)
    for height in 0, 1 / 3, 0.4, 1:
        pieces, areas = cut(X, ("z", offset + height * size))
        assert areas.sum() / size**2 == pytest.approx(1)
        np.testing.assert_allclose(pieces.values, height, atol=1e-7)


@pytest.mark.parametrize("cell, area", [("hexahedron", 1), ("tetrahedron", 0.5)])
def test_one_curved_cell(cell, area):
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 2)
    x, y, z = element.points.T
    # The base sags to z = -0.4 x (1 - x), and the sides stay in place.
    domain = mesh_from(np.c_[x, y, z - 0.4 * x * (1 - x)], [range(len(x))], cell, degree=2)
    X = interpolate(domain, ("Lagrange", 2), lambda x: x[0] + 2 * x[2])
    pieces, areas = cut(X, ("z", -0.064))  # The base is below this for x from 0.2 to 0.8.
    expected = 0.6 if cell == "hexahedron" else 0.6 * area - 0.4 * 0.6**3 / 6
    assert areas.sum() == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(pieces.values, pieces.x[:, 0] - 0.128, atol=1e-3)


def test_a_bulge_beyond_the_nodes_is_found():
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.hexahedron, 2)
    x, y, z = element.points.T
    domain = mesh_from(np.c_[x, y, z + (x - 0.25) ** 2], [range(27)], "hexahedron", degree=2)
    _, areas = cut(fem.Function(lagrange(domain)), ("z", 0.04))
    assert areas.sum() == pytest.approx(0.4, rel=0.02)


def test_the_picture_is_flat_and_labelled():
    domain = mesh.create_box(COMM, [(1, 2, 3), (2, 4, 6)], (2, 2, 2))
    X = interpolate(domain, ("Lagrange", 1), lambda x: x[2])
    side = 2**0.5
    for where, title, labels, box in [
        ("y", "y = 3", ("x", "z"), (1, 3, 2, 6)),
        (
            ((1, 2, 4), (1, -1, 0)),
            "through (1, 2, 4), normal (0.707, -0.707, 0)",
            ("distance along (0.707, 0.707, 0)", "distance along (0, 0, 1)"),
            (0, -1, side, 2),
        ),
    ]:
        ax = Figure().add_subplot()
        artist = plot(X, ax=ax, slice=where)
        if COMM.rank == 0:
            assert (ax.get_title(), (ax.get_xlabel(), ax.get_ylabel())) == (title, labels)
            np.testing.assert_allclose(ax.dataLim.extents, box, atol=1e-12)
            assert artist.get_clim() == pytest.approx((3, 6))


def test_bad_slices_raise_on_all_ranks(shared_path):
    X = fem.Function(lagrange(mesh.create_unit_cube(COMM, 2, 2, 2)))
    cases = [
        (X, ("z", 1.01), "misses the mesh, .* z from 0 to 1"),
        (X, ((0, 0, 0), (1, 1, 0)), "misses"),
        (X, ((1, 1, 1), (1, 1, 1)), "misses"),
        (X, "w", "the axis 'w'"),
        (X, 0.5, "a pair such as"),
        (X, ("z", np.nan), "finite"),
        (X, (MIDDLE, (0, 0, 0)), "normal of slice is zero"),
        (X, ((0, 0), (0, 0, 1)), "three coordinates"),
        (fem.Function(lagrange(square(2))), "z", "Only a solid"),
        (fem.Function(lagrange(sphere(0))), "z", "Only a solid"),
    ]
    if COMM.size > 1:
        cases += [(X, "z" if COMM.rank else None, "differs"), (X, "zw"[COMM.rank == 1], "axis")]
    for function, where, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            plot(function, shared_path / "a.png", slice=where)
    with pytest.raises(ValueError, match="drawn flat"):
        plot(X, ax=Figure().add_subplot(projection="3d"), slice="z")
