"""Where k lines or sheets meet, Whittle's equation has 2 / k of the variance, and must say so."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, grid_triangles, lagrange, mesh_from, value_at

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.facets import exterior_facets

pytestmark = pytest.mark.filterwarnings("error:This Matérn field misses its stated variance")


def fan(points, cells, count, cell):
    """Copies of a mesh turned about the z axis, and joined on it. `points` are (radius, z)."""
    turns = np.exp(2j * np.pi * np.arange(count) / count)[:, None] * points[:, 0]
    x = np.c_[turns.real.ravel(), turns.imag.ravel(), np.tile(points[:, 1], count)]
    x, numbers = np.unique(x.round(12) + 0.0, axis=0, return_inverse=True)
    cells = np.vstack([cells + k * len(points) for k in range(count)])
    return lagrange(mesh_from(x, numbers.ravel()[cells], cell, links=max(count, 2)))


def star(count, n=40):
    return fan(
        np.c_[np.linspace(0, 1, n + 1), np.zeros(n + 1)], np.c_[:n, 1 : n + 1], count, "interval"
    )


def sheets(count):
    points, cells = grid_triangles(16)
    return fan(points - (0, 0.5), cells, count, "triangle")


@pytest.mark.parametrize(("shape", "count"), [(star, 3), (star, 5), (sheets, 3)])
@pytest.mark.parametrize("options", [{}, {"bcs": [dr.Dirichlet()]}])
def test_a_junction_draws_a_warning_whose_figure_and_remedy_hold(shape, count, options):
    V, centre = shape(count), (0, 0, 0)
    with pytest.warns(UserWarning, match=f"junction of {count} .* about {2 / count:.2f}"):
        field = dr.MaternField(V, 1, 0.3, **options)
    assert value_at(field.variance(), centre) == pytest.approx(2 / count, rel=0.05)
    restored = dr.MaternField(V, 1, 0.3, walls="reflecting", **options)
    assert value_at(restored.variance(), centre) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("count", [3, 4, 5])
def test_no_partition_tears_a_junction(count):
    assert COMM.allreduce(len(exterior_facets(star(count).mesh))) == count
    assert COMM.allreduce(len(exterior_facets(sheets(count).mesh))) == 3 * 16 * count


def test_a_bend_and_a_pinned_junction_draw_none():
    assert value_at(dr.MaternField(star(2), 1, 0.3).variance(), (0, 0)) == pytest.approx(1, 0.02)
    V = star(3)
    centre = mesh.locate_entities(V.mesh, 0, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    pinned = dr.MaternField(V, 1, 0.3, walls="robin", bcs=[dr.Dirichlet(centre)])
    assert value_at(pinned.variance(), (0, 0)) == 0


def test_a_warning_on_a_bent_line_names_the_bend():
    domain = mesh.create_unit_square(COMM, 48, 48)
    domain.topology.create_connectivity(1, 2)
    edge = mesh.create_submesh(domain, 1, mesh.exterior_facet_indices(domain.topology))[0]
    with pytest.warns(UserWarning, match="measures distance along the mesh"):
        dr.MaternField(lagrange(edge), nu=1.5, correlation_range=0.5)
