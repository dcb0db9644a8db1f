import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, by_position, dense, grid_triangles, lagrange, mesh_from, square
from hypothesis import given
from hypothesis import strategies as st
from reference import close, load
from scipy import stats

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.philox import consecutive_draws, standard_normals


def philox(counter, key):
    c, k = list(counter), list(key)
    for _ in range(10):
        p, q = 0xD2511F53 * c[0], 0xCD9E8D57 * c[2]
        c = [q >> 32 ^ c[1] ^ k[0], q % 2**32, p >> 32 ^ c[3] ^ k[1], p % 2**32]
        k = [(k[0] + 0x9E3779B9) % 2**32, (k[1] + 0xBB67AE85) % 2**32]
    return c


def test_reference_philox_gives_the_published_answers():
    assert philox([0] * 4, [0] * 2) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    ones = 2**32 - 1
    assert philox([ones] * 4, [ones] * 2) == [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]


@given(*[st.integers(0, 2**64 - 1)] * 3)
def test_normals_are_box_muller_on_philox(key, seed, index):
    words = philox(
        [*divmod(key, 2**32)[::-1], *divmod(index, 2**32)[::-1]], divmod(seed, 2**32)[::-1]
    )
    radius, angle = divmod(words[0] + (words[1] << 32), 2**24)
    expected = math.sqrt(-2 * math.log((radius + 0.5) / 2**40))
    expected *= math.cos(2 * math.pi * ((angle + 0.5) / 2**24 - 0.5))
    found = standard_normals(np.array([key], np.uint64), consecutive_draws(seed, index, 1), 0)
    assert found[0, 0] == pytest.approx(expected, abs=2e-14)


def test_normals_are_normal():
    z = standard_normals(np.arange(20_000), consecutive_draws(1, 0, 16), 0).ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-4
    assert abs(np.mean(z**4) - 3) < 4.5 * math.sqrt(96 / z.size)


def as_function(V, seed, index=0):
    f, b = fem.Function(V), dr.WhiteNoise(V).load(seed, index)
    f.x.array[: b.local_size] = b.array
    return f


# Released seeds depend on these numbers. They must never change.
STREAMS = {
    "interval": (
        lambda: lagrange(mesh.create_unit_interval(COMM, 5)),
        [0.2082725549026, -0.4958211414437, 0.14144367166],
    ),
    "triangles": (
        lambda: lagrange(square(4)),
        [-0.079467465671, 0.1055786747443, -0.009533539787242],
    ),
    "blocked quadrilaterals": (
        lambda: lagrange(square(2, cell_type=mesh.CellType.quadrilateral), 2, (2,)),
        [-0.01218383122388, 0.001371868988042, 0.01308604825778],
    ),
    "tetrahedra": (
        lambda: lagrange(mesh.create_unit_cube(COMM, 2, 2, 2), 3),
        [-0.02454753641922, -0.006339532178874, 0.06864058042705],
    ),
}


@pytest.mark.parametrize("name", STREAMS)
def test_the_stream_is_pinned(name):
    build, expected = STREAMS[name]
    values = by_position(as_function(build(), 2026, 12)).ravel()
    np.testing.assert_allclose(values[[0, 1, -1]], expected, rtol=1e-11)


def warped(domain):
    x = domain.geometry.x
    x[:, 0] *= 1 + 0.5 * x[:, 1]
    x[:, 1] *= 1 + x[:, 0]
    return domain


def twin_sheets():
    points, cells = grid_triangles(2)
    return mesh_from(np.vstack([points, points]), np.vstack([cells, cells + len(points)]))


@pytest.mark.parametrize(
    ("build", "degree"),
    [
        (lambda: mesh.create_unit_interval(COMM, 2), 3),
        (lambda: warped(square(2)), 1),
        (lambda: square(1), 3),
        (lambda: warped(square(2, cell_type=mesh.CellType.quadrilateral)), 2),
        (lambda: mesh.create_unit_cube(COMM, 1, 1, 1), 2),
        (lambda: warped(mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.hexahedron)), 1),
        (twin_sheets, 1),
    ],
)
def test_covariance_is_the_mass_matrix(build, degree):
    V, count = lagrange(build(), degree), 32_000
    b = np.vstack(COMM.allgather(ScalarNoise(V).loads(consecutive_draws(5, 0, count), 0)))
    M = dense(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(degree=10))
    white = np.linalg.solve(np.linalg.cholesky(M), b)
    errors = (white @ white.T / count - np.eye(len(M))) / np.sqrt((1 + np.eye(len(M))) / count)
    assert np.abs(errors).max() < 4.5


def test_seeds_indices_and_components_share_no_stream():
    V = lagrange(square(30), shape=(2,))
    draws = [(0, 0), (0, 1), (1, 0), (1, 1), (2**32, 0), (0, 2**32), (2**64 - 1, 2**64 - 1)]
    series = np.vstack([load(V, *draw).reshape(-1, 2).T for draw in draws])
    # Neighbouring loads are correlated, which widens the limit by under a fifth.
    limit = 1.2 * 4.5 / math.sqrt(series.shape[1])
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < limit


def refined(domain):
    for dim in range(1, domain.topology.dim):
        domain.topology.create_entities(dim)
    simplices = domain.topology.cell_name() == "triangle"
    return mesh.refine(domain)[0] if simplices else mesh.uniform_refine(domain)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_same_noise_on_one_rank_and_on_all_after_refinement(cell, degree):
    if cell != mesh.CellType.triangle and not hasattr(mesh, "uniform_refine"):
        pytest.skip("this DOLFINx refines only simplices")
    spaces = [
        lagrange(refined(refined(warped(square(3, comm, cell_type=cell)))), degree)
        for comm in (COMM, MPI.COMM_SELF)
    ]
    close(*(by_position(as_function(V, 3, 4)) for V in spaces), 1e-12)


def test_noise_ignores_the_numbering_of_cells_and_vertices():
    (points, cells), rng = grid_triangles(4), np.random.default_rng(0)
    order = rng.permutation(len(points))
    shuffled = mesh_from(
        points[order], rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)
    )
    spaces = lagrange(mesh_from(points, cells), 3), lagrange(shuffled, 3)
    close(*(by_position(as_function(V, 1)) for V in spaces), 1e-12)
