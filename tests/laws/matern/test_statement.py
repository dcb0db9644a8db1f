"""A Matérn field warns once when it misses its stated statistics, and otherwise says nothing."""

import re
import warnings

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, gather, grid_triangles, lagrange, mesh_from, sphere, square
from reference import matern
from shapes import box, ell, rectangle, scattered

import dolfinx_riesz as dr

SOLVERS = pytest.mark.parametrize("solver", ["batched", "iterative"])
ACROSS = dr.anisotropy((10, 1), angle=-np.pi / 4)
BOTH_WAYS = [dr.Periodic((1, 0)), dr.Periodic((0, 1))]


def comb():
    """A lake with many narrow arms."""
    points, cells = grid_triangles(30)
    x, y = points[cells].mean(axis=1).T
    used, cells = np.unique(cells[(y < 0.1) | (30 * x % 6 < 1)], return_inverse=True)
    return mesh_from(6 * points[used], cells.reshape(-1, 3))


def said(domain, nu, length, solver="auto", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dr.MaternField(
            lagrange(domain), nu, length, **{"method": dr.CIM(solver=solver)} | options
        ).destroy()
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


@SOLVERS
@pytest.mark.parametrize(
    ("build", "nu", "length", "options", "message"),
    [
        (lambda: rectangle((10, 0.2), (100, 2)), 0.5, 4, {}, r'is 0\.0\d, not 0\.37.*walls="open"'),
        (lambda: rectangle((600, 600, 10), (24, 24, 1)), 0.5, 200, {}, r"is 0\.0\d, not 0\.3"),
        (lambda: square(16), 2.5, 10, {}, r'variogram is \d\.\d+% of.*walls="open"'),
        (lambda: square(32), 0.5, 0.3, {"diffusion": ACROSS}, "3 cells to the range: refine"),
        (lambda: square(32), 1, 0.4, {"bcs": ()}, r"deviation is 1\.\d.*reflecting"),
        (comb, 1, 4, {}, r"correlation is 0\.[01].*reflecting"),
        (lambda: sphere(2), 1, 8, {}, "small beside the range"),
        (lambda: square(16), 1, 2, {"bcs": BOTH_WAYS}, r"deviation is 2\.5.*period"),
        (lambda: square(8), 1, 0.5, {"diffusion": dr.anisotropy((25, 1))}, "below the mesh size"),
    ],
)
def test_one_warning_gives_the_figure_and_the_remedy(build, nu, length, options, message, solver):
    (text,) = said(build(), nu, length, solver, **options)
    assert re.search(message, text), text


@SOLVERS
def test_the_figure_is_the_fields_own(solver):
    domain = square(32)
    (text,) = said(domain, 0.5, 0.3, solver, diffusion=ACROSS)
    figures = re.search(r"deviation is ([\d.]+)(?: to ([\d.]+))? of", text).groups()
    with pytest.warns(UserWarning, match="misses"):
        variance = gather(dr.MaternField(lagrange(domain), 0.5, 0.3, diffusion=ACROSS).variance())
    assert float(figures[0]) == pytest.approx(np.sqrt(np.median(variance)), abs=0.05)


@SOLVERS
def test_walls_that_turn_neumann_are_pointed_out(solver):
    domain = square(40)
    bcs = [dr.Dirichlet(mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9))]
    (text,) = said(domain, 1, 0.3, solver, bcs=bcs)
    assert 'add walls="robin"' in text
    assert said(domain, 1, 0.3, solver, bcs=bcs, walls="robin") == []


@pytest.mark.parametrize("walls", [None, "reflecting", "open"])
def test_truncated_modes_are_named(walls):
    (text,) = said(square(32), 1, 0.3, method=dr.Spectral(10), walls=walls)
    assert "truncated" in text and f'walls="{walls}"' not in text
    assert said(square(12), 2.5, 0.8, method=dr.Spectral(80), walls=walls or "open") == []


def test_the_figure_of_truncated_open_walls_is_the_fields_own():
    with pytest.warns(UserWarning, match="truncated") as caught:
        field = dr.MaternField(lagrange(square(32)), 1, 0.25, walls="open", method=dr.Spectral(20))
    figure = float(re.search(r"deviation is ([\d.]+)", str(caught[0].message)).group(1))
    assert figure == pytest.approx(np.sqrt(np.median(gather(field.variance()))), abs=0.04)


def test_a_short_period_is_not_blamed_on_the_mesh_or_a_dirichlet_condition():
    strip = rectangle((1, 0.1), (16, 1))
    (text,) = said(strip, 1, 0.5, bcs=[dr.Periodic((0, 0.1))], walls="robin")
    assert "period" in text and "Dirichlet" not in text and "refine" not in text


@SOLVERS
@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
def test_a_well_resolved_square_draws_no_warning(nu, solver):
    for domain in (square(32), square(48), scattered(40)):
        assert said(domain, nu, 0.3, solver) == []


def test_the_remedies_draw_no_warning():
    beam = rectangle((10, 0.2), (100, 2))
    assert said(beam, 0.5, 4, walls="open") == []
    assert said(square(32), 1, 0.4, walls="reflecting") == []
    assert said(square(32), 0.5, 0.3, walls="open", diffusion=ACROSS) == []
    assert said(square(32), 1, 0.3, bcs=BOTH_WAYS) == []
    # Its cells are 2.5 wide, but a tenth of the range along the grain and across it.
    assert said(rectangle((100, 1), (40, 40)), 1, 2.4, diffusion=dr.anisotropy((100, 1))) == []


def test_a_warning_may_be_an_error():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="variogram"):
        dr.MaternField(lagrange(square(8)), 2.5, 10, method=dr.CIM(solver="direct"))


@pytest.mark.parametrize(
    ("build", "nu", "length", "options"),
    [
        (lambda: square(32), 1, 0.8, {"diffusion": dr.anisotropy((10, 1))}),
        (lambda: square(32), 1, 0.8, {"diffusion": dr.anisotropy((10, 1)), "solver": "iterative"}),
        (lambda: square(32), 1, 0.8, {"diffusion": ACROSS}),
        (lambda: rectangle((10, 0.2), (100, 2)), 0.5, 4, {}),
        (lambda: square(8), 2.5, 10, {}),
        (comb, 1, 4, {}),
    ],
)
def test_reflecting_walls_say_when_they_lower_the_variogram(build, nu, length, options):
    (text,) = said(build(), nu, length, walls="reflecting", **options)
    assert re.search("reflecting walls lower the variogram.*FreeSpaceField", text), text


def test_the_lowered_variogram_is_that_of_the_mirror_images():
    """Amid a thin strip, each wall repeats the field without end."""
    (text,) = said(rectangle((40, 0.1), (800, 1)), 1, 1, walls="reflecting")
    figure = float(re.search(r"which is (?:[\d.]+ to )?([\d.]+) of", text).group(1))
    along, images = 0.05 * np.arange(1, 9), 0.1 * np.arange(-100, 101)[:, None]
    covariance = matern(np.hypot(along, images), 1, 1).sum(axis=0)
    lags = np.hypot(along, [[0], [0.1]])  # to the nodes on either wall
    ratios = (1 - covariance / matern(abs(images), 1, 1).sum()) / (1 - matern(lags, 1, 1))
    ratios = ratios[(lags > 0.12) & (lags < 0.41)]
    assert figure == pytest.approx(ratios[ratios < 0.7].mean(), abs=0.02)


@pytest.mark.parametrize(
    ("build", "nu", "length", "options"),
    [
        (lambda: square(32), 0.5, 0.3, {}),
        (lambda: square(32), 1, 0.5, {"solver": "iterative"}),
        (lambda: square(24), 4, 0.45, {"walls": "reflecting"}),
        (lambda: square(24), 1, 1, {"diffusion": dr.anisotropy((3, 1), angle=0.5)}),
        (lambda: square(8), 1, 5, {}),
        (lambda: ell(24), 1, 0.4, {}),
        (lambda: rectangle((3, 0.2), (60, 4)), 1, 0.5, {}),
        (lambda: box(6, "hexahedron"), 1, 1.4, {}),
        (lambda: mesh.create_unit_interval(COMM, 2), 1.5, 5, {}),
    ],
)
def test_a_dirichlet_wall_draws_no_warning_for_its_boundary_layer(build, nu, length, options):
    assert said(build(), nu, length, bcs=[dr.Dirichlet()], **options) == []


def test_nor_does_a_pinned_line_that_is_felt_across_a_seam():
    domain = square(24)
    line = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 1 / 24))
    assert said(domain, 1, 0.45, bcs=[*BOTH_WAYS, dr.Dirichlet(line)]) == []


def test_a_dirichlet_wall_hides_no_other_fault():
    (text,) = said(square(32), 0.5, 0.3, diffusion=ACROSS, bcs=[dr.Dirichlet()])
    assert "refine" in text and "walls" not in text and "normalized" not in text
    (text,) = said(square(32), 1, 0.3, method=dr.Spectral(10), bcs=[dr.Dirichlet()])
    assert "truncated" in text


@pytest.mark.parametrize(("nu", "length", "modes"), [(0.5, 0.8, 3), (0.5, 0.8, 200), (2, 1, 20)])
def test_a_boundary_layer_that_fills_the_domain_hides_no_truncation(nu, length, modes):
    V, options = lagrange(square(20)), {"bcs": [dr.Dirichlet()]}
    texts = said(V.mesh, nu, length, method=dr.Spectral(modes), **options)
    kept, whole = (
        gather(dr.MaternField(V, nu, length, method=method, **options).variance()).max()
        for method in (dr.Spectral(modes), dr.CIM())
    )
    assert ["truncated" in text for text in texts] == [True] * int(kept / whole < 0.85**2)


def test_a_dirichlet_wall_hides_no_variogram_that_reflection_lowers():
    channel = rectangle((1, 0.05), (80, 4))
    ends = mesh.locate_entities_boundary(channel, 1, lambda x: np.abs(x[0] - 0.5) > 0.499)
    (text,) = said(channel, 1, 1, walls="reflecting", bcs=[dr.Dirichlet(ends)])
    assert "lower the variogram" in text


def test_reflecting_walls_say_when_they_undo_a_stiff_robin_condition():
    domain = square(32)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    (text,) = said(domain, 1, 0.3, bcs=[dr.Robin(1e8, left)], walls="reflecting")
    assert "Use a Dirichlet condition" in text
    assert said(domain, 1, 0.3, bcs=[dr.Robin(5, left)], walls="reflecting") == []
