"""Open walls warn where their increments are off, with figures that are the field's own."""

import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, coordinates, gather, lagrange, mesh_from, sphere, square
from reference import covariance_matrix, matern
from scipy.spatial import Delaunay
from shapes import box, ell, quarter_annulus, rectangle, scattered, slit_square

import dolfinx_riesz as dr


def plate(finest=0.004, coarsest=0.06, hole=0.03, comm=COMM):
    """A disc with a hole, whose cells grow away from the hole."""
    rings, r = [], hole
    while r < 0.5:
        h = min(coarsest, finest + 0.25 * (r - hole))
        count = round(2 * np.pi * r / h)
        rings.append(r * np.exp(2j * np.pi * (np.arange(count) + 0.37 * len(rings)) / count))
        r += 0.87 * h
    z = np.concatenate(rings)
    cells = Delaunay(x := np.c_[z.real, z.imag]).simplices
    return mesh_from(x, cells[(cells >= len(rings[0])).any(axis=1)], comm=comm)


def slab():
    return rectangle((430, 430, 20), (6, 6, 8))


def built(domain, nu, length, degree=1, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field = dr.MaternField(lagrange(domain, degree), nu, length, walls="open", **options)
    return field, [str(warning.message) for warning in caught]


def figures(text):
    return [
        float(x)
        for x in re.findall(r"[\d.]+", re.search(r"variance is (.*?) times", text).group(1))
    ]


def variogram_ratios(field, pairs):
    """From columns of the covariance, for some pairs of global nodes."""
    x, nodes = coordinates(field.function_space), np.unique(pairs)
    C = {i: gather(field.covariance(x[i])) for i in nodes}
    found = np.array([(C[a][a] + C[b][b]) / 2 - C[a][b] for a, b in pairs])
    lags = np.linalg.norm(x[pairs[:, 0]] - x[pairs[:, 1]], axis=1)
    return found / (1 - matern(lags, field.nu, field.correlation_range))


def cells_of(V):
    cells = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    numbers = COMM.allgather(V.dofmap.index_map.local_to_global(cells.ravel()))
    return np.concatenate(numbers).reshape(-1, cells.shape[1])


def edges_of(V):
    return cells_of(V)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


@pytest.mark.parametrize("nu", [1, 1.5])
def test_a_plate_is_too_rough_at_its_hole(nu):
    field, (text,) = built(plate(), nu, 0.4)
    assert "stated increments" in text and "FreeSpaceField" in text
    edges = edges_of(field.function_space)
    x = coordinates(field.function_space)[edges].mean(axis=1)
    nearest = np.argsort(np.linalg.norm(x, axis=1) + 1e-3 * x[:, 0])[:12]
    ratios = variogram_ratios(field, edges[nearest])
    assert 1.5 < np.median(ratios) < figures(text)[-1] < 2 * ratios.max()


def test_a_slab_is_too_smooth_across():
    field, (text,) = built(slab(), 0.5, 600)
    x = coordinates(field.function_space)
    pair = [np.linalg.norm(x - (215, 215, z), axis=1).argmin() for z in (10, 12.5)]
    (ratio,) = variogram_ratios(field, np.array([pair]))
    assert ratio < 0.15 and figures(text) == pytest.approx([ratio], abs=0.01)
    assert "100% of its cells" in text and "FreeSpaceField" in text


@pytest.mark.parametrize(
    ("method", "nu"), [(dr.CIM(), 1.5), (dr.Spectral("all"), 0.9), (dr.Spectral(20), 0.9)]
)
def test_the_figures_are_those_of_all_edges_of_a_small_mesh(method, nu):
    domain = square(5)
    domain.geometry.x[:] = domain.geometry.x**3 @ [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]
    domain.geometry.x[:, :2] += 4e6
    field, (text,) = built(domain, nu, 3, method=method)
    ratios = variogram_ratios(field, edges_of(field.function_space))
    off = np.abs(ratios - 1) > 0.3
    share = float(re.search(r"in (\d+)% of its cells", text).group(1)) / 100
    assert share == pytest.approx(off.reshape(-1, 3).any(axis=1).mean(), abs=0.07)
    ends = figures(text)
    assert ends == pytest.approx([ratios[off].min(), ratios[off].max()], rel=0.05, abs=0.01)
    assert ("truncated" in text) == (method == dr.Spectral(20))


def test_a_few_fine_cells_among_many_are_found():
    (text,) = built(plate(0.001, 0.015, hole=0.002), 1, 0.3)[1]
    assert "of the finest cells" in text


def test_the_curvature_of_a_smooth_field_is_checked():
    field, (text,) = built(scattered(4), 4, 1.5, degree=2)
    x, C = coordinates(field.function_space), covariance_matrix(field)
    stated = matern(np.linalg.norm(x[:, None] - x, axis=2), 4, 1.5)
    edges = cells_of(field.function_space)[:, [1, 3, 2, 0, 4, 2, 0, 5, 1]].reshape(-1, 3)
    bends = np.array([1, -2, 1]) @ np.eye(len(x))[edges]
    ratios = np.diag(bends @ C @ bends.T) / np.diag(bends @ stated @ bends.T)
    assert "second differences" in text and "FreeSpaceField" in text
    assert figures(text)[-1] == pytest.approx(ratios.max(), rel=0.05)


@pytest.mark.parametrize(
    ("build", "nu", "length", "options"),
    [
        (lambda: square(24), 1, 0.35, {}),
        (lambda: square(12), 2.5, 30, {"degree": 2}),
        (lambda: square(12), 1, 2, {"diffusion": dr.anisotropy((3, 1), angle=0.5)}),
        (lambda: scattered(20), 0.5, 0.4, {}),
        (lambda: scattered(20), 1.5, 0.4, {}),
        (lambda: slit_square(12), 1, 0.7, {}),
        (lambda: ell(8, "quadrilateral"), 1, 0.5, {"degree": 2}),
        (lambda: quarter_annulus(8), 0.5, 2, {}),
        (lambda: box(4, "hexahedron"), 1, 2, {}),
        (lambda: sphere(1), 1.5, 5, {}),
        (lambda: mesh.create_unit_interval(COMM, 2), 1.5, 5, {}),  # A rank may have no cells.
    ],
)
def test_ordinary_meshes_draw_no_warning(build, nu, length, options):
    assert built(build(), nu, length, **options)[1] == []


def test_the_warning_does_not_depend_on_the_rank_count():
    texts = [built(plate(0.008, comm=comm), 1, 0.5)[1] for comm in (COMM, MPI.COMM_SELF)]
    assert texts[0] == texts[1] != []
