"""The exact law of FreeSpaceField's samples, against its models. Nothing here is sampled."""

import warnings
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_vector
from graded import HOLE_RADIUS, graded_square, plate_with_a_hole, slab
from helpers import COMM, coordinates, gather, lagrange, space_of, sphere, square
from petsc4py import PETSc
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from shapes import box, helix, scattered, three_parts

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.matrices import row_starts
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.models import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UTM = (512_345.6, 5_432_109.8)
#: A space, the length that a model should have on it, and the field's other arguments.
CASES = {
    "plate": lambda: (lagrange(plate_with_a_hole()), 0.3, {}),
    "slab": lambda: (lagrange(slab()), 600, {}),
    "cubic": lambda: (lagrange(scattered(8), 3), 0.5, {}),
    "cells": lambda: (space_of(square(24), "DG0"), 1 / 3, {}),
    "graded": lambda: (lagrange(graded_square()), 0.3, {}),
    "grain": lambda: (lagrange(square(30)), 0.7, {"diffusion": dr.anisotropy((10, 1), angle=0.5)}),
    "more grain": lambda: (lagrange(scattered(20)), 0.7, {"diffusion": np.diag([100, 0.01])}),
    "utm": lambda: (lagrange(plate_with_a_hole(0.004, 0.06, UTM, 50)), 15, {}),
    "micrometres": lambda: (space_of(plate_with_a_hole(0.01, 0.1, unit=1e-6), "DG1"), 3e-7, {}),
    "sphere": lambda: (lagrange(sphere(3)), 0.8, {}),
    "helix": lambda: (lagrange(helix(), 4), 2, {}),
    "line": lambda: (lagrange(mesh.create_unit_interval(COMM, 500)), 0.05, {}),
    "parts": lambda: (space_of(three_parts(), "Q4"), 1, {}),
    "solid": lambda: (space_of(scattered(4, 3), "Q2"), 0.4, {}),
}
MODELS = {
    "exponential": lambda length: Matern(0.5, length),
    "whittle": lambda length: Matern(1, length),
    "smooth": lambda length: Matern(4, length),
    "gaussian": lambda length: Gaussian(length / 2),
    "stable": lambda length: Stable(1.6, length / 2),
    "cauchy": lambda length: Cauchy(0.7, length / 3),
    "power law": lambda length: PowerLaw(0.3, length),
    "pink": lambda length: PowerLaw(0, 3 * length, length / 30),
    "brownian": lambda _: Brownian(0.3),
}


@cache
def case(name):
    return CASES[name]()


def variances_of(field, nodes, weights):
    """For each row, the variance of a weighted sum of some global nodes. The ranks share them."""
    source = sampler_of(field).view.function.source
    nodes, weights = (np.array_split(x, COMM.size)[COMM.rank] for x in (nodes, weights))
    found = source.variance(SparseMap.of_rows(COMM, nodes, weights, source.rows))
    return np.concatenate(COMM.allgather(found.values))


def semivariogram(model, r):
    return r ** (2 * model.hurst) / 2 if isinstance(model, Brownian) else 1 - model(r)


def variogram_errors(field):
    """Relative errors for near and far pairs, and their distances in the finer local spacing."""
    V = field.function_space
    y = coordinates(V)[:, : V.mesh.geometry.dim]
    y -= y[0]
    if field.diffusion is not None:
        y = y @ np.linalg.cholesky(np.linalg.inv(field.diffusion))
    distinct = np.unique(np.floor(y / np.ptp(y) * 1e8 + 0.37), axis=0, return_index=True)[1]
    y, rng = y[distinct], np.random.default_rng(0)
    distances, neighbours = KDTree(y).query(y, min(40, len(y)))
    a = rng.permutation(len(y))[:200]
    b = np.c_[neighbours[a][:, [1, 2, 5, 9, 16, 25, -1]], rng.integers(len(y), size=(len(a), 5))]
    a, b = np.repeat(a, b.shape[1]), b.ravel()
    a, b = a[a != b], b[a != b]
    found = variances_of(field, distinct[np.c_[a, b]], np.tile([1.0, -1.0], (len(a), 1))) / 2
    r = np.linalg.norm(y[a] - y[b], axis=1)
    spacings = np.minimum(distances[a, 1], distances[b, 1])
    return np.abs(found / semivariogram(field.model, r) - 1), r / spacings


def check_law(field):
    errors, lags = variogram_errors(field)
    assert errors.max() < 0.1
    assert errors[lags > 2].max() < 0.05
    if not isinstance(field.model, Brownian):
        np.testing.assert_allclose(gather(field.variance()), 1, rtol=0.005)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", CASES)
def test_variance_and_variogram(name, model):
    V, length, options = case(name)
    check_law(dr.FreeSpaceField(V, MODELS[model](length), **options))


@pytest.mark.parametrize("name", ["graded", "solid"])
@pytest.mark.parametrize(
    "model",
    [
        *(Matern(nu, 0.3) for nu in (0.001, 0.1, 1.5, 2.5, 100)),
        *(Matern(1.5, length) for length in (1e-3, 0.04, 1e3)),
        *(Stable(power, 0.3) for power in (0.01, 0.4, 1.9, 1.9999)),
        *(Gaussian(length) for length in (0.02, 0.07, 100)),
        *(Cauchy(power, 0.1) for power in (0.001, 3, 100)),
        *(PowerLaw(hurst, 1e4) for hurst in (0.02, 0.9)),
        PowerLaw(2, 0.7),
        PowerLaw(-1, 5, 0.05),
        PowerLaw(0.5, 0.3, 0.29),
        *(Brownian(hurst) for hurst in (0.001, 0.5, 0.9, 0.999)),
    ],
    ids=repr,
)
def test_extreme_parameters(name, model):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The points of V are too far apart")
        check_law(dr.FreeSpaceField(case(name)[0], model))


@pytest.mark.parametrize("name", ["graded", "micrometres", "sphere", "utm"])
@pytest.mark.parametrize("model", ["exponential", "smooth", "brownian"])
def test_the_formula_for_variances_is_that_of_the_samples(name, model):
    """The tests above rest on it. The norm of Aᵀ w is independent of it."""
    V, length, _ = case(name)
    field, x, rng = (
        dr.FreeSpaceField(V, MODELS[model](length)),
        coordinates(V),
        np.random.default_rng(1),
    )
    nodes = KDTree(x).query(x[rng.integers(len(x), size=16)], 30)[1][:, [0, 9, 29]]
    weights = np.array([[1, 0, 0], [1, -1, 0], [1, -2, 1], [0.2, 0.3, 0.5]] * 4)
    loads = np.zeros((len(x), 16))
    loads[nodes, np.arange(16)[:, None]] = weights
    A = sampler_of(field).view.map
    starts = row_starts(COMM, A.rows)
    images = A.transpose(loads[starts[COMM.rank] : starts[COMM.rank + 1]])
    expected = COMM.allreduce((images**2).sum(axis=0))
    np.testing.assert_allclose(variances_of(field, nodes, weights), expected, rtol=1e-6, atol=1e-14)


def variance_of_form(field, form):
    """wᵀ C w for the vector w of a linear form, with the field's C and with the model's."""
    w, C = assemble_vector(fem.form(form)), field.covariance_operator()
    w.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    image = C.createVecLeft()
    C.mult(w, image)
    whole = np.concatenate(COMM.allgather(w.array.real))
    x = coordinates(field.function_space)
    r, same = np.unique(cdist(x, x).round(12), return_inverse=True)
    return image.dot(w).real, whole @ field.model(r)[same].reshape(len(x), -1) @ whole


def test_the_gradient_at_a_hole():
    """Each component of the gradient has the variance κ² / (2ν - 2)."""
    V = case("plate")[0]
    x = coordinates(V)[:, :2]
    cells = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    cells = V.dofmap.index_map.local_to_global(cells.ravel()).reshape(-1, 3)
    cells = np.vstack(COMM.allgather(cells))
    cells = cells[np.linalg.norm(x[cells], axis=2).min(axis=1) < 1.001 * HOLE_RADIUS]
    slopes = np.linalg.inv(x[cells[:, 1:]] - x[cells[:, :1]]) @ [[-1, 1, 0], [-1, 0, 1]]
    field = dr.FreeSpaceField(V, Matern(1.5, 0.3))
    squares = sum(variances_of(field, cells, slopes[:, axis]) for axis in range(2))
    np.testing.assert_allclose(squares, 2 * 12 / 0.3**2, rtol=0.05)


def test_one_cell_up_a_slab():
    field = dr.FreeSpaceField(case("slab")[0], Matern(0.5, 600))
    x = coordinates(field.function_space)
    pairs = KDTree(x).query_pairs(2.6, output_type="ndarray")
    found = variances_of(field, pairs, np.tile([1.0, -1.0], (len(pairs), 1))) / 2
    np.testing.assert_allclose(found, -np.expm1(-2 * 2.5 / 600), rtol=0.1)


@pytest.mark.parametrize("cells", [8, 30])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        # In 2D a Gaussian correlation gives 32 / l⁴, which is then averaged over the mixture.
        (Matern(4, 0.5), 32 * (8 / 0.5**2) ** 2 / 6),
        (Matern(8, 0.6), 32 * (16 / 0.6**2) ** 2 / 42),
        (Gaussian(0.4), 32 / 0.4**4),
        (Cauchy(1, 0.5), 32 * 0.75 / 0.5**4),
    ],
    ids=repr,
)
def test_the_laplacian_in_cubic_elements(model, expected, cells):
    V = lagrange(scattered(cells), 3)
    u, chosen = ufl.TestFunction(V), np.arange(V.mesh.topology.index_map(2).size_local)[:60]
    laplacian = fem.Expression(ufl.div(ufl.grad(u)), np.array([[1 / 3, 1 / 3], [0.1, 0.2]]))
    weights = laplacian.eval(V.mesh, chosen.astype(np.int32)).real.reshape(-1, 10)
    nodes = V.dofmap.index_map.local_to_global(V.dofmap.list[chosen].repeat(2, axis=0).ravel())
    nodes, weights = (np.vstack(COMM.allgather(x.reshape(-1, 10))) for x in (nodes, weights))
    found = variances_of(dr.FreeSpaceField(V, model), nodes, weights)
    assert np.mean(found) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("model", [name for name in MODELS if name != "brownian"])
@pytest.mark.parametrize(
    ("cell", "n", "cells_in_range"),
    [("triangle", 24, 8), ("triangle", 24, 2), ("hexahedron", 12, 3)],
)
def test_the_mean_over_the_domain(model, cell, n, cells_in_range):
    V = space_of(box(n, cell), "DG0")
    field = dr.FreeSpaceField(V, MODELS[model](cells_in_range / n))
    found, expected = variance_of_form(field, ufl.conj(ufl.TestFunction(V)) * ufl.dx)
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("origin", [None, (0.5, 0.25), (0.313, 0.271), (-40, 3)])
@pytest.mark.parametrize("hurst", [0.1, 0.95])
def test_a_brownian_surface_grows_from_its_origin(hurst, origin):
    V = space_of(square(8), "DG1")
    field = dr.FreeSpaceField(V, Brownian(hurst), sigma=3, mean=2, origin=origin)
    r = np.linalg.norm(coordinates(V)[:, :2] - (origin or 0), axis=1)
    r[r < 1e-12] = 0
    np.testing.assert_allclose(gather(field.variance()), 9 * r ** (2 * hurst), rtol=0.05)
    assert np.all(gather(field.sample(1))[r == 0] == 2)
