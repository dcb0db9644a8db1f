"""Read the pictures back, and compare their pixels with the Functions drawn."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, lagrange, mesh_from, sphere, square
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

from dolfinx_riesz.diagnostics import plot
from dolfinx_riesz.diagnostics.tessellation import gather_tessellation


def interpolate(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


def axes(**options):
    return Figure(figsize=(3, 3)).add_subplot(**options) if COMM.rank == 0 else None


def pixels(ax, points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[-1 - row, column, :3] / 255


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_pixels_show_the_values(cell, degree):
    def formula(x):
        return (0.7 * x[0] + 0.3 * x[1]) ** degree if degree else 0.2 + 0.6 * (x[0] > 0.5)

    X = interpolate(square(2, cell_type=cell), ("Lagrange" if degree else "DG", degree), formula)
    ax = axes()
    artist = plot(X, ax=ax, cmap="gray", limits=(0, 1), colorbar=False, title="T")
    assert (artist is None) == (COMM.rank != 0)
    if ax:
        points = np.array([(x, y) for x in (0.1, 0.3, 0.45, 0.55, 0.8) for y in (0.15, 0.7, 0.9)])
        np.testing.assert_allclose(pixels(ax, points)[:, 0], formula(points.T), atol=0.02)
        assert ax.get_title() == "T"


def test_infinite_values_are_blank():
    X = interpolate(square(2), ("DG", 0), lambda x: x[1])
    X.x.array[X.function_space.tabulate_dof_coordinates()[:, 0] > 0.5] = np.inf
    ax = axes()
    plot(X, ax=ax)
    if ax:
        left, right = pixels(ax, [(0.2, 0.3), (0.8, 0.3)])
        assert left.min() < 0.9 and right.min() == 1


def test_graph_with_ranks_without_cells():
    ax = axes()
    X = interpolate(mesh.create_unit_interval(COMM, 2), ("Lagrange", 3), lambda x: x[0] ** 3)
    line = plot(X, ax=ax)
    if ax:
        x, y = line.get_data()
        assert (np.nanmin(x), np.nanmax(x)) == pytest.approx((0, 1)) and len(np.unique(x)) > 50
        np.testing.assert_allclose(y, x**3, atol=1e-14)


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_solid_shows_its_boundary_once(cell, ghosts):
    domain = mesh.create_unit_cube(COMM, 3, 2, 2, cell, ghost_mode=ghosts)
    pieces = gather_tessellation(interpolate(domain, ("Lagrange", 2), lambda x: x[0] * x[1] - x[2]))
    if COMM.rank == 0:
        x, (a, b, c) = pieces.x, pieces.x[pieces.simplices.T]
        assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(6)
        np.testing.assert_allclose(np.abs(x - 0.5).max(axis=1), 0.5)
        np.testing.assert_allclose(pieces.values, x[:, 0] * x[:, 1] - x[:, 2], atol=1e-13)


def test_curved_cells_are_drawn_curved():
    nodes = [(0, 0), (1, 0), (0, 1), (0.7, 0.7), (0, 0.5), (0.5, 0)]
    ax = axes()
    plot(fem.Function(lagrange(mesh_from(nodes, [range(6)], degree=2))), ax=ax)
    if ax:
        bulge, beyond = pixels(ax, [(0.65, 0.65), (0.75, 0.75)])
        assert bulge.min() < 0.9 and beyond.min() == 1


def helix(dim):
    t = np.linspace(0, 6, 30)
    points = np.c_[np.cos(t), np.sin(t), t / 3][:, :dim]
    return mesh_from(points, np.c_[np.arange(29), np.arange(1, 30)], "interval")


@pytest.mark.parametrize("make, axis", [(sphere, 2), (helix, 1), (lambda _: helix(3), 2)])
def test_files_show_high_above_low(make, axis, shared_path):
    X = interpolate(make(2), ("DG", 0), lambda x: x[axis])
    path = shared_path / "new" / "picture.png"
    plot(X, path, cmap="bwr", colorbar=False)
    red, _, blue = np.moveaxis(imread(path)[..., :3], 2, 0)
    high, low = np.nonzero(red - blue > 0.3)[0], np.nonzero(blue - red > 0.3)[0]
    assert min(len(high), len(low)) > 300 and high.mean() < low.mean()


@pytest.mark.parametrize(
    "ends, options, limits, cmap",
    [
        ((-1, 3), {}, (-3, 3), "coolwarm"),
        ((-3e-20, 1e-20), {}, (-3e-20, 3e-20), "coolwarm"),
        ((-1e-15, 3), {}, (-1e-15, 3), "viridis"),
        ((-0.1, 3), {}, (-0.1, 3), "viridis"),
        ((-3, 0.1), {}, (-3, 0.1), "viridis"),
        ((-3, -1), {}, (-3, -1), "viridis"),
        ((-1, 3), {"cmap": "BrBG"}, (-3, 3), "BrBG"),
        ((-1, 3), {"limits": (-1, 2)}, (-1, 2), "viridis"),
        ((1, 3), {"limits": (-2, 2)}, (-2, 2), "coolwarm"),
    ],
)
def test_only_signed_values_are_centred_and_options_win(ends, options, limits, cmap):
    X = interpolate(square(4), ("Lagrange", 1), lambda x: np.interp(x[0], (0, 1), ends))
    artist = plot(X, ax=axes(), **options)
    if artist:
        assert artist.get_cmap().name == cmap
        np.testing.assert_allclose(artist.get_clim(), limits, atol=1e-12 * np.ptp(ends))


def cube():
    return mesh.create_unit_cube(COMM, 2, 2, 2)


@pytest.mark.parametrize(
    "make, projection, plane",
    [
        (lambda: helix(2), None, None),
        (lambda: helix(3), "3d", None),
        (lambda: sphere(1), "3d", None),
        (cube, "3d", None),
        (cube, None, "z"),
    ],
)
def test_zero_has_the_middle_colour_on_every_kind_of_mesh(make, projection, plane):
    X = interpolate(make(), ("Lagrange", 1), lambda x: x[0] - 0.25)
    artist = plot(X, ax=axes(projection=projection), slice=plane)
    if artist:
        assert artist.norm(0) == 0.5 and artist.get_cmap().name == "coolwarm"


def test_a_zero_can_be_told_from_the_background():
    ax = axes()
    plot(interpolate(square(4), ("Lagrange", 1), lambda x: x[0] - 0.25), ax=ax)
    if ax:
        negative, zero, positive = pixels(ax, [(0.05, 0.5), (0.25, 0.5), (0.9, 0.5)])
        assert negative[2] > negative[0] + 0.1 and positive[0] > positive[2] + 0.1
        assert np.ptp(zero) < 0.03 and zero.max() < 0.9


def test_a_quadrature_function_shows_its_cell_means():
    domain = mesh_from([(0, 0), (2, 0), (0, 1), (1, 1)], [range(4)], "quadrilateral")
    X = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("quadrilateral", degree=3))
    )
    X.x.array[:] = X.function_space.tabulate_dof_coordinates()[:, 1]
    artist = plot(X, ax=axes())
    if artist:
        np.testing.assert_allclose(artist.get_array(), 4 / 9)  # the trapezium's centroid


def test_without_a_target_it_draws_on_a_new_pyplot_figure(shared_path):
    pyplot.switch_backend("agg")
    X, before = fem.Function(lagrange(square(2))), len(pyplot.get_fignums())
    plot(X, shared_path / "a.png")
    with pytest.raises(ValueError, match="nothing"):
        plot(X, cmap="nothing")
    assert len(pyplot.get_fignums()) == before
    artists = [plot(X), plot(X)]
    assert len(pyplot.get_fignums()) == before + 2 * (COMM.rank == 0)
    if COMM.rank == 0:
        assert artists[0].figure is not artists[1].figure is pyplot.gcf()
    pyplot.close("all")


def test_bad_input_raises_on_all_ranks(shared_path):
    X, ball = fem.Function(lagrange(square(2))), fem.Function(lagrange(sphere(0)))
    cases = [
        (lambda: plot(X, shared_path / "a.unknown"), "not supported"),
        (lambda: plot(X, ax=axes(), limits=(1, 0)), "greater than"),
        (lambda: plot(X, ax=axes(), cmap="nothing"), "nothing"),
        (lambda: plot(X, ax=[axes()]), "one Matplotlib Axes"),
        (lambda: plot(ball, ax=axes()), "projection"),
        (lambda: plot(X.x.array, ax=axes()), "must be a dolfinx.fem.Function"),
    ]
    for call, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
