"""Advection and diffusion, driven by a Wiener process in time.

The noise has the increments of a Matérn field, which makes the solution the space-time law of
rSPDE. Far from the walls it settles to a known variance, whatever the velocity.

A seed gives one Wiener path at every step size, so solutions can be compared path by path. We
measure their strong convergence, and then the variance along one long path.

    mpirun -n 2 python demo_spde.py
"""

# %% [markdown]
# The top panel shows the solution at the end of the long path. Below, the error falls in proportion
# to the step, and the running mean of $u^2$ approaches the closed form.
#
# ## The problem
#
# With the velocity $v$, the diffusivity $D$ and the rate of decay $a = D \kappa^2$,
#
# $$
# du + (a u + v \cdot \nabla u - D \Delta u) \, dt = dW,
# $$
#
# and $u = 0$ on the walls. The increments of $W$ are Matérn fields with the smoothness $\nu$ and
# the same $\kappa$. Far from the walls, the variance of $u$ tends to
#
# $$
# \operatorname{Var} u = \frac{\nu}{2 a (\nu + 1)}.
# $$

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from portable import lu_solver

import dolfinx_riesz as dr

NU, RANGE, DECAY, VELOCITY = 2.0, 0.25, 1.0, (0.1, 0.0)
DIFFUSIVITY = DECAY * RANGE**2 / (8 * NU)
VARIANCE = NU / (2 * DECAY * (NU + 1))
STEPS = 2.0 ** -np.arange(2, 6)
SPIN_UP, BATCHES = 4.0, 20
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Time steps
#
# `in_time` with the model `Brownian` turns the field into a Wiener process. `path.increment` gives
# its change over one step.


# %%
class CrankNicolson:
    """Steps of one size, with u = 0 on the walls. The matrix is factored once."""

    def __init__(self, field, step):
        V = field.function_space
        self.step, self.wiener = step, field.in_time(dr.models.Brownian(), step=step)
        self.u, self.dW = fem.Function(V), fem.Function(V)
        V.mesh.topology.create_connectivity(1, 2)
        walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
        self.walls = walls[walls < V.dofmap.index_map.size_local]

        u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        half = fem.Constant(V.mesh, default_scalar_type(step / 2))
        drift = DECAY * u + ufl.dot(ufl.as_vector(VELOCITY), ufl.grad(u))
        A = ufl.inner(drift, w) + DIFFUSIVITY * ufl.inner(ufl.grad(u), ufl.grad(w))
        held = fem.dirichletbc(default_scalar_type(0), walls, V)
        self.mass = assemble_matrix(fem.form(ufl.inner(u, w) * ufl.dx))
        implicit = assemble_matrix(fem.form((ufl.inner(u, w) + half * A) * ufl.dx), bcs=[held])
        for matrix in self.mass, implicit:
            matrix.assemble()
        self.solver = lu_solver(implicit)

    def solutions(self, seed, index, duration):
        """Start from 0, and yield the time and u after each step."""
        path, u = self.wiener.path(seed, index), self.u.x.petsc_vec
        middle, load = self.mass.createVecs()
        u.set(0)
        for n in range(round(duration / self.step)):
            path.increment(n * self.step, (n + 1) * self.step, out=self.dW)
            # The mean of the old u and the new one solves (M + A dt/2) middle = M (u + dW/2).
            middle.waxpy(0.5, self.dW.x.petsc_vec, u)
            self.mass.mult(middle, load)
            load.array[self.walls] = 0
            self.solver.solve(load, middle)
            u.axpby(2, -1, middle)
            self.u.x.scatter_forward()
            yield (n + 1) * self.step, self.u

    def final(self, seed, index, duration):
        """The owned values of the last solution."""
        *_, (_, u) = self.solutions(seed, index, duration)
        return u.x.petsc_vec.array.real.copy()


# %% [markdown]
# ## Two measurements
#
# The strong error compares solutions on the same path. The variance is a mean over time, and its
# standard error comes from the means of 20 batches.


# %%
def strong_errors(field, paths):
    """For each step, the root mean square error at t = 1, against a much shorter step."""
    finals = []
    for step in *STEPS, STEPS[-1] / 8:
        scheme = CrankNicolson(field, step)
        finals.append(np.ravel([scheme.final(1, index, 1.0) for index in range(paths)]))
    squares = comm.allreduce(np.square(np.array(finals[:-1]) - finals[-1]).sum(axis=1))
    return np.sqrt(squares / comm.allreduce(finals[-1].size))


def variances(field, duration):
    """The mean square of u away from the walls at each time, and the last u."""
    V = field.function_space
    x, y, _ = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
    inside = (x > 0.39) & (x < 1.81) & (y > 0.19) & (y < 0.81)
    # Crank-Nicolson keeps the stationary variance of a linear equation at any step.
    scheme, times, squares = CrankNicolson(field, 0.25), [], []
    for t, u in scheme.solutions(2, 0, SPIN_UP + duration):
        times.append(t)
        squares.append(np.square(u.x.petsc_vec.array.real[inside]).sum())
    return np.array(times), comm.allreduce(np.array(squares)) / comm.allreduce(inside.sum()), u


def run(cells, paths, duration, folder):
    """Measure both, and draw them."""
    domain = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (2 * cells, cells))
    V = fem.functionspace(domain, ("Lagrange", 1))
    with dr.FreeSpaceField(V, dr.models.Matern(NU, RANGE)) as field:
        errors = strong_errors(field, paths)
        times, squares, u = variances(field, duration)
    means = [batch.mean() for batch in np.array_split(squares[times > SPIN_UP], BATCHES)]
    found = {
        "errors": errors,
        "order": np.polyfit(np.log(STEPS), np.log(errors), 1)[0],
        "variance": np.mean(means),
        "standard_error": np.std(means, ddof=1) / np.sqrt(BATCHES),
    }
    draw(u, times, squares, found, folder)
    return found


# %% [markdown]
# ## The picture and the command line


# %%
def draw(u, times, squares, found, folder):
    """The last solution, the errors, and the variance."""
    axes = {"u": None}
    if comm.rank == 0:
        from matplotlib.figure import Figure

        figure = Figure((9, 7), layout="constrained")
        axes = figure.subplot_mosaic([["u", "u"], ["errors", "variance"]], height_ratios=(4, 3))
    title = f"u at t = {times[-1]:g}, in a flow from left to right"
    dr.diagnostics.plot(u, ax=axes["u"], title=title, cmap="RdBu_r", limits=(-2, 2))
    if comm.rank != 0:
        return
    errors, ax = found["errors"], axes["errors"]
    ax.loglog(STEPS, errors, "o-", label=f"measured: order {found['order']:.2f}")
    ax.loglog(STEPS, 0.7 * errors[0] * STEPS / STEPS[0], "k--", label="order 1")
    ax.set_xscale("log", base=2)
    ax.set(xlabel="step", ylabel="root mean square", title="Strong error at t = 1")
    ax.legend()
    ax = axes["variance"]
    ax.plot(times, squares, color="0.8", label="mean square in the interior")
    ax.plot(times, np.cumsum(squares) / np.arange(1, len(times) + 1), label="its running mean")
    ax.axhline(VARIANCE, color="k", linestyle="--", label="closed form")
    ax.set(xlabel="t", title="Variance", ylim=(0, None))
    ax.legend(loc="upper right")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "spde.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cells", type=int, default=60, help="across the channel (default 60)")
    add("--paths", type=int, default=4, help="for the strong error (default 4)")
    add("--duration", type=float, default=400.0, help="of the long path (default 400)")
    add("--output", type=Path, default=Path("spde_output"), help="folder (default spde_output)")
    args = parser.parse_args()
    found = run(args.cells, args.paths, args.duration, args.output)
    if comm.rank == 0:
        for step, error in zip(STEPS, found["errors"], strict=True):
            print(f"Step {step:<8g} strong error {error:.5f}")
        print(f"Order of convergence: {found['order']:.2f}")
        measured = f"{found['variance']:.4f} ± {found['standard_error']:.4f}"
        print(f"Variance: {measured}, and {VARIANCE:.4f} in closed form")
        print(f"Wrote spde.png in {args.output}")
