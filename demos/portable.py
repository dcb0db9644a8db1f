"""The demos' solvers and gmsh reader, written to work in DOLFINx 0.9 and in later versions."""

import inspect

import dolfinx.io
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc


def direct_problem(a, L, bcs, name):
    """A symmetric linear problem, solved by MUMPS, that raises if the solve fails."""
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    }
    if "petsc_options_prefix" not in inspect.signature(LinearProblem).parameters:
        return LinearProblem(a, L, bcs=bcs, petsc_options=options)
    return LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix=f"{name}_")


def lu_solver(matrix):
    """A MUMPS solver that factors again only when the matrix changes, and raises if it fails."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.setErrorIfNotConverged(True)
    return solver


def plane_mesh(model, comm):
    """The mesh of a gmsh model on rank 0."""
    reader = getattr(dolfinx.io, "gmsh", None) or dolfinx.io.gmshio
    return reader.model_to_mesh(model, comm, 0, gdim=2)[0]
