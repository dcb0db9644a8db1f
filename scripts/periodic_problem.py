"""Feed a `Periodic` field to a periodic problem of dolfinx_mpc, and check that no seam shows.

The cell problem of homogenisation, -∇·(exp(X) (e₁ + ∇u)) = 0 with u periodic, gives an effective
conductivity. On a torus that number cannot depend on where the cell is cut out, so we solve again
with the coefficient rolled across the seams.
"""

import sys

from mpi4py import MPI

import dolfinx_mpc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riesz as dr

CELLS, ROLL = 24, (7, 11)
comm = MPI.COMM_WORLD


def places(V):
    """The row and column of each node."""
    return tuple(np.rint(CELLS * V.tabulate_dof_coordinates()[:, :2]).astype(int).T)


def as_grid(X):
    """The values of a Function as a square array, on every rank."""
    grid = np.full((CELLS + 1, CELLS + 1), -np.inf)
    grid[places(X.function_space)] = X.x.array[: len(places(X.function_space)[0])]
    comm.Allreduce(MPI.IN_PLACE, grid, MPI.MAX)
    return grid


def effective_conductivity(X):
    """Along the first axis."""
    V = X.function_space

    def at(x, value):
        return np.isclose(x[:2], value)

    def is_corner(x):
        return (at(x, 0) | at(x, 1)).all(axis=0)

    def wrapped(x):
        return np.vstack([np.where(at(x, 1), 0, x[:2]), x[2]])

    pin = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, is_corner), V)]
    periodic = dolfinx_mpc.MultiPointConstraint(V)
    periodic.create_periodic_constraint_geometrical(V, lambda x: at(x, 1).any(axis=0), wrapped, pin)
    periodic.finalize()
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.exp(X)
    a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, -k * v.dx(0) * ufl.dx
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    solution = dolfinx_mpc.LinearProblem(a, L, periodic, bcs=pin, petsc_options=direct).solve()
    return comm.allreduce(fem.assemble_scalar(fem.form(k * (1 + solution.dx(0)) * ufl.dx)))


def change_when_rolled(V, bcs):
    """The relative change of the effective conductivity."""
    with dr.MaternField(V, nu=1.5, correlation_range=0.5, bcs=bcs) as field:
        X = field.sample(seed=3)
    rolled = fem.Function(V)
    tile = np.roll(as_grid(X)[:-1, :-1], ROLL, axis=(0, 1))
    rolled.x.array[:] = np.pad(tile, (0, 1), mode="wrap")[places(V)]
    return abs(effective_conductivity(rolled) / effective_conductivity(X) - 1)


if __name__ == "__main__":
    V = fem.functionspace(mesh.create_unit_square(comm, CELLS, CELLS), ("Lagrange", 1))
    periodic = change_when_rolled(V, [dr.Periodic((1, 0)), dr.Periodic((0, 1))])
    walled = change_when_rolled(V, None)  # which shows that the check can fail
    if comm.rank == 0:
        print(f"Rolling changes the conductivity by {periodic:.0e}, and with walls by {walled:.0e}")
    sys.exit(not periodic < 1e-10 < 1e-4 < walled)
