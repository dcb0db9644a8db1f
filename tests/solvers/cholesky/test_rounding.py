"""Factors in single precision, which small meshes get here as large ones do."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from faint import Exact, graded_disc
from helpers import COMM, by_position, coordinates, dense, gather, lagrange, mesh_from, square
from reference import close, load
from scipy import sparse

import dolfinx_riesz as dr
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.solvers import batched
from dolfinx_riesz.solvers.accuracy import EXACT, Accuracy
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.cholesky.pattern import analyse

SPACES = {
    "a line": lambda: lagrange(mesh.create_unit_interval(COMM, 500)),
    "a square": lambda: lagrange(square(22)),
    "flat cells": lambda: lagrange(mesh.create_rectangle(COMM, [(0, 0), (1, 0.01)], (22, 22))),
    "cubic elements": lambda: lagrange(square(7), 3),
    "a graded disc": lambda: lagrange(mesh_from(*graded_disc(40, 12, 1e3))),
    "a cube": lambda: lagrange(mesh.create_unit_cube(COMM, 7, 7, 7, mesh.CellType.hexahedron)),
}


@pytest.fixture(autouse=True)
def every_mesh_is_large(monkeypatch):
    monkeypatch.setattr(batched, "LARGE", 0)


def stored_sizes(field):
    """The bytes of an entry of each factor, on any rank."""
    solver = next(sampler_of(field).view.map.leaves()).power._sums[0].team.solver
    return np.concatenate(COMM.allgather([factor.itemsize for factor in solver._factors.values()]))


@pytest.mark.serial
@pytest.mark.parametrize("shape", SPACES)
@pytest.mark.parametrize("shift", [1, 1e3, 1e7])
def test_the_bound_holds_for_the_worst_load(shape, shift):
    V = SPACES[shape]()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L, M = dense(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), dense(ufl.inner(u, v) * ufl.dx)
    entries = np.nonzero(np.abs(L) + np.abs(M))
    rows = [sparse.csr_array((A[entries], entries)) for A in (L, M)]
    solver = BatchedSolver(analyse(rows[1]), *rows, np.full(len(L), -1.0))
    root = solver.enter(np.linalg.cholesky(L + shift * M))
    blocks = np.array_split(root, len(L) // 16 + 1, axis=1)
    rounded, exact = (
        root.T @ np.hstack([solver.solve(shift, b.copy(), accuracy) for b in blocks])
        for accuracy in (Accuracy(0, 0, 1), EXACT)
    )
    bound = solver._rounding_errors[shift]
    assert bound / 100 < np.linalg.norm(rounded - exact, 2) < bound


@pytest.mark.parametrize("hurst", [0.25, 0.9, 1.5])
@pytest.mark.parametrize("shape", ["a line", "a graded disc"])
def test_every_mode_keeps_tol(shape, hurst):
    V = SPACES[shape]()
    exact = Exact(V)
    with dr.RieszField(V, hurst) as field:
        samples = np.transpose([gather(X) for X in field.samples(16, 3)])
        sizes = stored_sizes(field)
    z = exact.vectors.T @ np.transpose([load(V, 3, index) for index in range(16)])
    found = exact.values[:, None] ** (exact.d / 4 + hurst / 2) * (
        exact.vectors.T @ exact.M @ samples
    )
    assert np.all(np.linalg.norm(found - z, axis=1) < 1e-3 * np.linalg.norm(z, axis=1))
    assert 4 in sizes or hurst > 1
    assert 8 in sizes or hurst < 0.9


def test_a_covariance_takes_double_precision_and_leaves_the_samples_alone(monkeypatch):
    V = lagrange(square(20))
    point = coordinates(V)[0]
    with dr.RieszField(V, 0.25) as field:
        before = gather(next(field.samples(1, 1)))
        assert set(stored_sizes(field)) == {4}
        covariance = gather(field.covariance(point))
        assert 8 in stored_sizes(field)
        assert np.array_equal(gather(next(field.samples(1, 1))), before)
    monkeypatch.setattr(batched, "LARGE", 10**9)
    with dr.RieszField(V, 0.25) as field:
        close(covariance, gather(field.covariance(point)), 1e-12)


def test_the_noise_map_is_the_map_of_the_samples_and_has_its_exact_transpose():
    with dr.RieszField(lagrange(square(20)), lambda x: 0.2 + x[0] / 4) as field:
        assert 4 in stored_sizes(field)
        A, z = field.noise_map(), field.noise(4)
        x, back = A.createVecLeft(), z.duplicate()
        A.mult(z, x)
        close(np.concatenate(COMM.allgather(x.array.real)), gather(field.sample(4)), 1e-12)
        A.multTranspose(x, back)
        assert back.dot(z) == pytest.approx(x.dot(x), rel=1e-12)


def test_rank_counts_agree_far_below_tol():
    def sample(comm):
        with dr.RieszField(lagrange(square(30, comm)), 0.25) as field:
            return by_position(field.sample(2))

    close(sample(COMM), sample(MPI.COMM_SELF), 1e-5)
