"""The derivative of `marginal` against closed forms, and in the adjoint gradient of a PDE."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from helpers import COMM, lagrange, space_of, square
from petsc4py import PETSc
from scipy import special, stats

import dolfinx_riesz as dr

SCORES = np.r_[-25, -15, np.linspace(-9, 9, 721) + 0.003, 15, 25]
phi, Phi = stats.norm.pdf, special.ndtr


def slopes(distribution, z):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, len(z)), ("DG", 0))
    X = fem.Function(V)
    X.x.array[:] = z
    return dr.marginal(X, distribution, derivative=True).x.array.real


def hazard(z):
    return -special.log_ndtr(-z)


def weibull(shape, scale):
    return lambda z: scale / shape * hazard(z) ** (1 / shape - 1) * phi(z) / Phi(-z)


@pytest.mark.serial
@pytest.mark.parametrize(
    "distribution, formula, tolerance",
    [
        (stats.norm(1e12, 2), lambda z: 2 + 0 * z, 1e-9),
        (stats.lognorm(4, scale=1e-12), lambda z: 4e-12 * np.exp(4 * z), 1e-9),
        (stats.weibull_min(12, loc=100, scale=40), weibull(12, 40), 1e-9),
        (stats.weibull_min(0.5), weibull(0.5, 1), 1e-9),
        (stats.uniform(24, 12), lambda z: 12 * phi(z), 1e-9),
        # The density underflows.
        (stats.pareto(0.5), lambda z: 2 * np.exp(2 * hazard(z)) * (phi(z) / Phi(-z)), 1e-6),
        # The values round to a bound, where the density is infinite or 0.
        (stats.beta(0.5, 0.5), lambda z: np.pi / 2 * np.sin(np.pi * Phi(-abs(z))) * phi(z), 1e-6),
        (stats.beta(1, 3, loc=24, scale=12), lambda z: 4 * Phi(-z) ** (-2 / 3) * phi(z), 1e-6),
        (stats.truncexpon(1), lambda z: phi(z) / (1 / np.expm1(1) + Phi(-z)), 1e-6),
        (
            stats.rv_histogram(([1, 3], [1, 2, 3]), density=False),
            lambda z: phi(z) / np.where(Phi(z) < 0.25, 0.25, 0.75),
            1e-9,
        ),
    ],
)
def test_closed_forms_far_into_both_tails(distribution, formula, tolerance):
    found = slopes(distribution, SCORES)
    np.testing.assert_allclose(found, formula(SCORES), rtol=tolerance, atol=1e-300)
    assert not slopes(distribution, [-40, 1e300]).any()


@pytest.mark.serial
@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="needs a newer SciPy")
def test_newer_objects():
    np.testing.assert_allclose(slopes(stats.Uniform(a=1, b=3), SCORES), 2 * phi(SCORES), rtol=1e-9)
    found = slopes(stats.exp(stats.Normal(mu=0, sigma=2)), SCORES)
    np.testing.assert_allclose(found, 2 * np.exp(2 * SCORES), rtol=1e-9)


def test_components_have_their_own_distribution_and_sigma_in_any_out():
    V = lagrange(square(2), 1, (2,))
    X, sigma = fem.Function(V), np.array([2, 0.5])
    X.interpolate(lambda x: [x[0] - 3 * x[1], x[0] + x[1]])
    for out in None, fem.Function(lagrange(V.mesh, 2, (2,))):
        x, y, _ = (V if out is None else out.function_space).tabulate_dof_coordinates().T
        z = np.c_[x - 3 * y, x + y] / sigma
        for given, expected in (
            (stats.uniform(), phi(z)),
            ([stats.uniform(), stats.lognorm(1)], np.c_[phi(z[:, 0]), np.exp(z[:, 1])]),
        ):
            found = dr.marginal(X, given, sigma=sigma, out=out, derivative=True)
            np.testing.assert_allclose(found.x.array, (expected / sigma).ravel(), rtol=1e-9)
    expected = phi(X.x.array.real[1::2])
    dr.marginal(X.sub(1), stats.uniform(), out=X.sub(1), derivative=True)
    np.testing.assert_allclose(X.x.array[1::2], expected, rtol=1e-9)


def test_what_has_no_derivative_is_refused_and_out_stays():
    X = fem.Function(lagrange(square(2)))
    out = fem.Function(X.function_space)
    for distribution, words in (
        (stats.poisson(3), "discrete"),
        (stats.rv_discrete(values=([1, 5], [0.5, 0.5])), "discrete"),
        (stats.dweibull(2), "density .* is 0"),
    ):
        with pytest.raises(ValueError, match=words):
            dr.marginal(X, distribution, out=out, derivative=True)
    assert not out.x.array.any()
    with pytest.raises(TypeError, match="True or False"):
        dr.marginal(X, stats.norm(), derivative=out)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="derivative differs"):
            dr.marginal(X, stats.norm(), derivative=COMM.rank == 0)


@pytest.mark.parametrize("at_nodes", [True, False], ids=["nodes", "quadrature points"])
def test_an_adjoint_gradient_passes_the_taylor_test(at_nodes):
    """J = ∫ x² u for -∇·(k ∇u) + u = x. The adjoint solves that equation with the load x²."""
    V = lagrange(square(4))
    W = V if at_nodes else space_of(V.mesh, "Q2")
    X, direction, u, adjoint = (fem.Function(V) for _ in range(4))
    k, dk, law = fem.Function(W), fem.Function(W), stats.weibull_min(3, scale=0.2)
    trial, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
    a = fem.form((k * ufl.inner(ufl.grad(trial), ufl.grad(v)) + ufl.inner(trial, v)) * dx)
    x = ufl.SpatialCoordinate(V.mesh)
    loads = [assembled(ufl.inner(f, v) * dx) for f in (x[0], x[0] ** 2)]

    def objective(step):
        X.interpolate(lambda x: 3 * np.sin(5 * x[0] + x[1]) + step * (1 + x[1]))
        dr.marginal(X, law, sigma=1.5, out=k)
        matrix, solver = assemble_matrix(a), PETSc.KSP().create(COMM)
        matrix.assemble()
        solver.setOperators(matrix)
        solver.setTolerances(rtol=1e-13)
        for load, solution in zip(loads, (u, adjoint), strict=True):
            solver.solve(load, solution.x.petsc_vec)
            solution.x.scatter_forward()
        solver.destroy()
        matrix.destroy()
        return loads[1].dot(u.x.petsc_vec).real

    start = objective(0)
    dr.marginal(X, law, sigma=1.5, out=dk, derivative=True)
    direction.interpolate(lambda x: 1 + x[1])
    lagrangian = -k * ufl.dot(ufl.grad(u), ufl.grad(adjoint)) * dx
    if at_nodes:
        gradient = assembled(ufl.derivative(lagrangian, k, ufl.conj(v)))
        gradient.pointwiseMult(gradient, dk.x.petsc_vec)
    else:
        gradient = assembled(ufl.derivative(lagrangian, k, dk * ufl.conj(v)))
    slope = gradient.dot(direction.x.petsc_vec).real
    remainders = [abs(objective(h) - start - h * slope) for h in (4e-3, 2e-3, 1e-3)]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.02)


def assembled(form):
    vector = assemble_vector(fem.form(form))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector
