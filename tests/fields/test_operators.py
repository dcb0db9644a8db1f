"""A field as PETSc matrices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from helpers import COMM, coordinates, dense, gather, lagrange, space_of, sphere, square
from petsc4py import PETSc
from reference import Reference, close, on_boundary
from shapes import three_parts

import dolfinx_riesz as dr

POINTS, TIGHT = [(0.2, 0.3), (0.7, 0.6), (0.4, 0.9)], dr.CIM(1e-9)


def layered(V):
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] > -1)
    tags = 1 + (mesh.compute_midpoints(V.mesh, 2, cells)[:, 1] > 0.5).astype(np.int32)
    parts = {1: dr.RieszField(V, 0.4), 2: -3.0}
    return dr.piecewise(space_of(V.mesh, "DG0"), mesh.meshtags(V.mesh, 2, cells, tags), parts)


FIELDS = {
    "riesz": lambda V: dr.RieszField(V, lambda x: 0.2 + x[0], mean=3, origin=(0.3, 0.4)),
    "iterative": lambda V: dr.RieszField(V, 0.4, method=dr.CIM(1e-9, solver="iterative")),
    "spectral": lambda V: dr.RieszField(V, 0.4, bcs=[dr.Dirichlet()], method=dr.Spectral(3)),
    "open": lambda V: dr.MaternField(V, 0.5, 1, walls="open", mean=lambda x: x[1]),
    "blocked": lambda V: dr.MaternField(lagrange(V.mesh, 2, (2,)), 1, 1, walls="reflecting"),
    "scaled": lambda V: dr.MaternField(lagrange(V.mesh, 1, (2,)), 1, 1, sigma=(1, 3)),
    "two cells": lambda V: dr.RieszField(lagrange(square(1)), 0.4),
    "kernel": lambda V: dr.KernelField(V, 0.4, scale=2),
    "quadrature": lambda V: dr.RieszField(V, 0.4).on(space_of(square(2), "Q2")).normalized(),
    "posterior": lambda V: dr.MaternField(V, 1, 1).condition(
        POINTS, [1, 2, 3], noise=[0.1, 0, 1], trend=[1, lambda x: x[0]]
    ),
    "sum": lambda V: dr.combine([FIELDS["posterior"](V), FIELDS["open"](V)], [(1, 2), (0, 3)]),
    "piecewise": layered,
}


def whole(vector):
    return np.concatenate(COMM.allgather(vector.array.real.copy()))


def times(matrix, values, transposed=False):
    x, y = matrix.createVecs()[:: -1 if transposed else 1]
    x.array[:] = values[slice(*x.getOwnershipRange())]
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    return whole(y)


def random(size):
    return np.random.default_rng(size).standard_normal(size)


@pytest.mark.parametrize("name", FIELDS)
def test_the_noise_map_gives_the_samples_and_the_covariance(name):
    with FIELDS[name](lagrange(square(3))) as field:
        A, C, V = field.noise_map(), field.covariance_operator(), field.function_space
        xi, v, count = whole(field.noise(7, 3)), random(A.size[0]), V.dofmap.index_map_bs
        assert A.local_size[0] == C.local_size[1] == V.dofmap.index_map.size_local * count
        close(times(A, xi), gather(field.sample(7, 3)) - gather(field.mean), 1e-8)
        assert v @ times(A, xi) == pytest.approx(xi @ times(A, v, True), rel=1e-8)
        close(times(C, v), times(A, times(A, v, True)), 1e-8)
        node = np.linalg.norm(coordinates(V) - [0.4, 0.3, 0], axis=1).argmin()
        column = gather(field.covariance(coordinates(V)[node], component=count - 1))
        close(times(C, np.eye(len(v))[count * node + count - 1]), column, 1e-7)


def test_the_noise_is_standard_normal():
    field = dr.RieszField(lagrange(square(30)), 0.4)
    first, second = (whole(field.noise(1, index)) for index in (0, 1))
    for moment in (first, (first**2 - 1) / 2**0.5, first * second, first[1:] * first[:-1]):
        assert abs(moment.mean()) < 4.5 / len(moment) ** 0.5


@pytest.mark.parametrize("solver", ["batched", "iterative"])
@pytest.mark.parametrize("hurst", [-0.5, 0.3, 1.0, 1.7])
def test_the_precision_has_every_mode_to_tol(hurst, solver):
    V = lagrange(square(6))
    exact, method = Reference(V, on_boundary), dr.CIM(1e-4, solver=solver)
    with dr.RieszField(V, hurst, scale=3, bcs=[dr.Dirichlet()], method=method) as field:
        Q, modes = field.precision_operator(), 3 * exact.amplitudes(hurst)
        found = np.array([times(Q, mode) @ modes for mode in modes.T[::3]])
    close(found, np.eye(25)[::3], 1e-4)


INVERTIBLE = {
    "robin": lambda V: dr.MaternField(V, 0.7, 0.8, sigma=lambda x: 1 + x[0], method=TIGHT),
    "varying": lambda V: dr.MaternField(V, 1, lambda x: 0.5 + x[0], diffusion=2.0, method=TIGHT),
    "reflecting": lambda V: dr.MaternField(V, 1.5, 1, walls="reflecting", method=TIGHT),
    "open": lambda V: dr.MaternField(V, 0.5, 1, walls="open", method=TIGHT),
    "periodic": lambda V: dr.MaternField(V, 1, 1, bcs=[dr.Periodic((1, 0))], method=TIGHT),
    "blocked": lambda V: dr.MaternField(
        lagrange(V.mesh, 2, (2,)), 1, 1, sigma=(1, 5), method=TIGHT
    ),
    "parts": lambda V: dr.RieszField(lagrange(three_parts()), 0.4, method=TIGHT),
    "origin": lambda V: dr.RieszField(V, 0.4, origin=(0.3, 0.4), method=TIGHT),
    "surface": lambda V: dr.RieszField(lagrange(sphere(1)), 0.4, method=dr.Spectral("all")),
    "normalized": lambda V: dr.RieszField(V, 0.4, bcs=[dr.Robin(2)], method=TIGHT).normalized(3),
}


@pytest.mark.parametrize("name", INVERTIBLE)
def test_the_precision_inverts_the_covariance(name):
    with INVERTIBLE[name](lagrange(square(4))) as field:
        C, Q = field.covariance_operator(), field.precision_operator()
        v = random(C.size[0])
        x, y = times(C, v), times(C, v[::-1].copy())
        assert y @ times(Q, x) == pytest.approx(y @ v, abs=1e-6 * (x @ v))
        close(times(C, times(Q, x)), x, 1e-6)


@pytest.mark.parametrize("name", ["riesz", "spectral", "kernel", "quadrature", "posterior", "sum"])
def test_other_fields_point_to_the_noise_map(name):
    with pytest.raises(ValueError, match="noise_map"):
        FIELDS[name](lagrange(square(3))).precision_operator()


def test_a_ksp_takes_the_matrices():
    field = dr.MaternField(lagrange(square(6)), 1, 0.5, method=TIGHT)
    ksp, X = PETSc.KSP().create(COMM), field.sample(1)
    ksp.setOperators(field.precision_operator())
    ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.setTolerances(1e-10)
    solution = X.x.petsc_vec.duplicate()
    ksp.solve(X.x.petsc_vec, solution)
    close(whole(solution), times(field.covariance_operator(), gather(X)), 1e-7)
    ksp.destroy()


@pytest.fixture(scope="module")
def algebra():
    """A field, its dense covariance, and an assembled matrix that is not symmetric."""
    V = lagrange(square(3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = ufl.inner(u + u.dx(0), v) * ufl.dx
    H = assemble_matrix(fem.form(form))
    H.assemble()
    with dr.MaternField(V, 1, 1, sigma=lambda x: 1 + 30 * x[0] ** 4, method=TIGHT) as field:
        C = field.covariance_operator()
        yield field, np.array([times(C, unit) for unit in np.eye(16)]), H, dense(form)


def test_the_matrices_can_be_scaled_shifted_and_added(algebra):
    field, K, assembled, G = algebra
    C, H, v, identity = field.covariance_operator(), assembled.copy(), random(16), np.eye(16)
    changed = C.copy()
    changed.shift(2)
    changed.axpy(5, H)
    changed.scale(-3)
    changed -= C
    pairs = [
        (2 * C, 2 * K),
        (-C, -K),
        (C / 4, K / 4),
        (C + 3, K + 3 * identity),
        (3 - C, 3 * identity - K),
        (C + H, K + G),
        (H + C, K + G),
        (H - 2 * C, G - 2 * K),
        (C - H + C, 2 * K - G),
        (changed, -4 * K - 6 * identity - 15 * G),
        (C.duplicate() + H, G),
        (C, K),
    ]
    close(times(H, v), G @ v, 1e-12)
    H.destroy()  # A sum has its own copy.
    for matrix, expected in pairs:
        close(times(matrix, v), expected @ v, 1e-7)
        close(times(matrix, v, True), expected.T @ v, 1e-7)
        close(whole(matrix.getDiagonal()), np.diag(expected), 1e-7)
    assert (2 * C).isSymmetricKnown() == (True, True) != changed.isSymmetricKnown()
    A = field.noise_map()
    close(times(2 * A, v, True), 2 * times(A, v, True), 1e-14)
    with pytest.raises(ValueError, match="cannot be added"):
        A + assembled
    for refused in (lambda: A.shift(1), field.precision_operator().getDiagonal):
        with pytest.raises((ValueError, PETSc.Error)):
            refused()


def solved(matrix, b, preconditioner):
    ksp, (x, load) = PETSc.KSP().create(COMM), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(1e-11)
    load.array[:] = b[slice(*load.getOwnershipRange())]
    ksp.solve(load, x)
    ksp.destroy()
    return whole(x)


def test_a_ksp_takes_sums_and_a_jacobi_preconditioner(algebra):
    (field, K, H, G), b = algebra, random(16)
    C, Q = field.covariance_operator(), field.precision_operator()
    for total in (Q + H, H + Q):
        close(solved(total, b, "none"), np.linalg.solve(np.linalg.inv(K) + G, b), 1e-6)
    close(solved(C + 0.1, b, "jacobi"), np.linalg.solve(K + 0.1 * np.eye(16), b), 1e-6)


@pytest.mark.parametrize("name", ["blocked", "sum", "moments"])
def test_the_covariance_has_a_diagonal(name):
    V = lagrange(square(2))
    if name == "moments":
        field = dr.RieszField(V, 1.5).apply(ufl.curl, space_of(V.mesh, "RT1"))
    else:
        field = FIELDS[name](V)
    C = field.covariance_operator()
    found, units = whole(C.getDiagonal())[::3], np.eye(C.size[0])[::3]
    close(found, np.array([unit @ times(C, unit) for unit in units]), 1e-7)


def test_a_matrix_of_a_destroyed_field_raises():
    with dr.RieszField(lagrange(square(3)), 0.4) as field:
        A, xi = field.noise_map(), field.noise(1)
    with pytest.raises((RuntimeError, PETSc.Error)):
        A.mult(xi, A.createVecLeft())
