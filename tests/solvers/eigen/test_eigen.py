"""The windowed and the preconditioned eigensolvers, against dense decompositions."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, by_position, gather, grid_triangles, lagrange, mesh_from, sphere, square
from petsc4py import PETSc
from reference import Reference, close, on_boundary

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.memory import Room
from dolfinx_riesz.solvers.eigen import choice, windows
from dolfinx_riesz.solvers.eigen.inverted import InvertedSearch
from dolfinx_riesz.solvers.eigen.pairs import joined
from dolfinx_riesz.solvers.eigen.preconditioned import PreconditionedSearch
from dolfinx_riesz.solvers.eigen.windows import WindowedSearch
from dolfinx_riesz.solvers.options import COMPLEX

LOBPCG, ONE_SHIFT = {"eps_type": "lobpcg"}, {"eps_type": "krylovschur"}
needs_inertia = pytest.mark.skipif(COMPLEX, reason="Complex builds have no windows.")


@pytest.fixture
def narrow(monkeypatch):
    """Windows so narrow that a few dozen modes take several."""
    for module in (choice, windows):
        monkeypatch.setattr(module, "WINDOW", 12)


def cube(n, comm=COMM, cell=mesh.CellType.tetrahedron):
    return mesh.create_unit_cube(comm, n, n, n, cell)


def islands(n, copies):
    points, cells = grid_triangles(n)
    return mesh_from(
        np.vstack([points + 2 * k for k in range(copies)]),
        np.vstack([cells + len(points) * k for k in range(copies)]),
    )


def check(V, modes, options=None, constants=1, tol=1e-8):
    """The modes end where the dense ones have a gap, and give the same sample."""
    reference = Reference(V, None if constants else on_boundary, constants=constants)
    method, bcs = dr.Spectral(modes, petsc_options=options), [] if constants else [dr.Dirichlet()]
    field = dr.RieszField(V, 0.4, bcs=bcs, method=method)
    values, functions = field.eigenpairs()
    ends = np.flatnonzero(np.diff(reference.values) > 1e-6 * reference.values[1:]) + 1
    np.testing.assert_allclose(values, reference.values[: ends[ends >= modes][0]], rtol=1e-10)
    vectors = np.array([gather(function) for function in functions]).T
    close(vectors.T @ reference.M @ vectors, np.eye(len(values)), 1e-9)
    close(gather(field.sample(3)), reference.sample(0.4, 3, modes=len(values)), tol)


def overlook_a_mode(monkeypatch, owner, name, call):
    """Make one call of a method lose its second mode, and list the results of all calls."""
    original, results = getattr(owner, name), []

    def careless(*arguments):
        results.append(modes := original(*arguments))
        return joined(modes.take(0, 1), modes.take(2)) if len(results) == call else modes

    monkeypatch.setattr(owner, name, careless)
    return results


@needs_inertia
@pytest.mark.serial
def test_windows_alone_find_many_modes(monkeypatch):
    monkeypatch.delattr(InvertedSearch, "lowest")
    check(lagrange(square(22)), 120, constants=0)


@pytest.mark.serial
def test_windows_on_repeated_eigenvalues():
    check(lagrange(sphere(3)), 100)
    check(lagrange(islands(3, 30)), 85, constants=30)
    check(lagrange(mesh.create_unit_interval(COMM, 400)), 110)


@needs_inertia
@pytest.mark.parametrize("call", [pytest.param(1, marks=pytest.mark.serial), 2])
def test_a_mode_lost_in_a_window_is_found(monkeypatch, narrow, call):
    results = overlook_a_mode(monkeypatch, WindowedSearch, "_solve", call)
    check(lagrange(square(10)), 24)
    assert len(results) >= call


def test_windows_give_one_basis_on_any_ranks(narrow):
    fields = [
        dr.RieszField(lagrange(sphere(2, comm)), 0.5, method=dr.Spectral(24, petsc_options=options))
        for comm, options in ((COMM, None), (MPI.COMM_SELF, ONE_SHIFT))
    ]
    z = np.cos(np.arange(len(fields[0].eigenpairs()[0])))
    close(*(by_position(field.from_coefficients(z)) for field in fields), 1e-7)


@pytest.mark.parametrize(
    ("space", "modes", "constants"),
    [
        pytest.param(lambda: lagrange(cube(7)), 30, 1, marks=pytest.mark.serial),
        (lambda: lagrange(cube(5, cell=mesh.CellType.hexahedron)), 4, 1),
        pytest.param(lambda: lagrange(cube(3), 2), 5, 1, marks=pytest.mark.serial),
        (lambda: lagrange(square(12)), 3, 0),
        (lambda: lagrange(islands(5, 3)), 2, 3),
        (lambda: lagrange(square(1), 9), 3, 1),  # On three ranks one has no cells.
    ],
)
def test_lobpcg(space, modes, constants):
    check(space(), modes, LOBPCG, constants, 1e-7)
    assert not [key for key in PETSc.Options().getAll() if key.startswith("riesz_")]


@pytest.mark.parametrize("correlation_range", [0.5, pytest.param(300, marks=pytest.mark.serial)])
def test_lobpcg_gives_the_basis_of_shift_and_invert_on_any_ranks(correlation_range):
    fields = [
        dr.MaternField(
            lagrange(cube(6, comm)),
            1,
            correlation_range,
            method=dr.Spectral(4, petsc_options=options),
        )
        for comm, options in ((COMM, LOBPCG), (MPI.COMM_SELF, ONE_SHIFT))
    ]
    z = np.cos(np.arange(len(fields[0].eigenpairs()[0])))
    close(*(by_position(field.sample(1)) for field in fields), 1e-7)
    close(*(by_position(field.from_coefficients(z)) for field in fields), 1e-7)


@pytest.mark.serial
def test_a_fresh_search_finds_what_lobpcg_lost(monkeypatch):
    results = overlook_a_mode(monkeypatch, PreconditionedSearch, "lowest", 1)
    check(lagrange(cube(6)), 9, LOBPCG, tol=1e-7)
    assert len(results) > 1


def test_lobpcg_that_does_not_converge_raises():
    method = dr.Spectral(8, petsc_options=LOBPCG | {"eps_max_it": 2})
    with pytest.raises(dr.ConvergenceError, match=r"SLEPc converged .* lobpcg"):
        dr.RieszField(lagrange(cube(5)), 0.5, method=method)


@pytest.mark.serial
def test_lobpcg_is_chosen_when_only_the_modes_fit(monkeypatch):
    V = lagrange(cube(6))
    monkeypatch.setattr(choice, "free_memory", lambda comm: Room(1e5, comm.size))
    monkeypatch.delattr(InvertedSearch, "lowest")
    check(V, 3, tol=1e-7)
    with pytest.raises(MemoryError, match="fewer modes"):
        dr.RieszField(V, 0.5, method=dr.Spectral(50))


def test_a_factor_pays_except_in_large_solids():
    assert choice.factor_pays(2_000_000, 2, 14_000_000, 50, 1e12)
    assert choice.factor_pays(20_000, 3, 300_000, 50, 1e12)
    assert not choice.factor_pays(512_000, 3, 7_500_000, 50, 1e12)
