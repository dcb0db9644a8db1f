"""Darcy flow through dipping layers, with permeability known at three wells.

The log-permeability of a 200 m by 50 m section is a Matérn field whose grain follows a fold. One
sample plays the truth, and wells log it. We estimate the flow under a unit head difference,

    -∇·(k ∇p) = 0,   p = 1 on the left,   p = 0 on the right,

before and after conditioning on the logs.

    mpirun -n 2 python demo_darcy.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_riesz as dr

WIDTH, DEPTH = 200.0, 50.0
WELLS = np.array([(x, y) for x in (40.0, 100.0, 160.0) for y in np.arange(2.5, DEPTH, 2.5)])
comm = MPI.COMM_WORLD


def run(cells, samples, folder):
    """The true flow, and ensembles of the flow before and after the wells are logged."""
    domain = mesh.create_rectangle(comm, [(0, 0), (WIDTH, DEPTH)], (2 * cells, cells))
    V = fem.functionspace(domain, ("Lagrange", 1))

    # Correlation reaches 6 times as far along the layers as across them. The layers follow a fold.
    dip = 0.2 * ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0] / WIDTH)
    prior = dr.MaternField(V, 1, 45, diffusion=dr.anisotropy((6, 1), angle=dip))

    # The range belongs to X, the logarithm. The mean and deviation are the conductivity's, in m/s.
    X = fem.Function(V)
    flow = darcy_problem(V, dr.lognormal(X, 2e-5, 1.6e-5))

    truth = prior.sample(seed=1)
    prior.sample(seed=1, out=X)
    results = {"truth": flow()}
    posterior = prior.condition(WELLS, values_at(truth, WELLS))
    for seed, (name, field) in enumerate({"prior": prior, "posterior": posterior}.items(), 2):
        results[name] = np.array([flow() for _ in field.samples(samples, seed, out=X)])
    results["misfit"] = np.abs(values_at(X, WELLS) - values_at(truth, WELLS)).max()

    pictures = {
        "truth": truth,
        "mean": posterior.mean,
        "variance": posterior.variance(),
        "sample": X,
    }
    for name, function in pictures.items():
        dr.diagnostics.plot(function, folder / f"{name}.png", title=f"Log-conductivity: {name}")
    posterior.destroy()
    prior.destroy()
    return results


def darcy_problem(V, k):
    """A function that solves for the present k and returns the flow, in m²/s."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def head(value, side):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side))
        return fem.dirichletbc(default_scalar_type(value), dofs, V)

    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(fem.Constant(V.mesh, default_scalar_type(0)), v) * ufl.dx,
        bcs=[head(1, 0), head(0, WIDTH)],
        petsc_options=direct | {"ksp_error_if_not_converged": True},
        petsc_options_prefix="darcy_",
    )
    energy = fem.form(k * ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) * ufl.dx)

    def flow():
        problem.solve()
        return comm.allreduce(fem.assemble_scalar(energy)).real

    return flow


def values_at(function, points):
    """A Function's values at points that are nodes of the mesh."""
    x = function.function_space.tabulate_dof_coordinates()[:, :2]
    nodes, rows = np.nonzero(np.abs(x[:, None] - points).max(axis=2) < 1e-9)
    values = np.full(len(points), -np.inf)
    values[rows] = function.x.array.real[nodes]
    comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--cells", type=int, default=40, choices=(20, 40, 80), help="down the section"
    )
    parser.add_argument("--samples", type=int, default=200, help="in each ensemble")
    parser.add_argument("--output", type=Path, default=Path("darcy_output"), help="folder")
    args = parser.parse_args()
    found = run(args.cells, args.samples, args.output)
    if comm.rank == 0:
        print(f"true flow: {found['truth']:.3e} m²/s")
        for name in ("prior", "posterior"):
            print(
                f"{name}: {found[name].mean():.3e} with a spread of {found[name].std(ddof=1):.1e}"
            )
        print(f"largest misfit at a well: {found['misfit']:.1e}; pictures are in {args.output}")
