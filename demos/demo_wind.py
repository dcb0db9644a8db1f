"""A spill in Lake Superior, carried by the currents of a random wind.

The wind enters through the stream function ψ: a Riesz field in space, which is 0 on the shore so
that no water crosses it, and a Matérn process in time. Lengths are in km, and times in hours.

The steps are adaptive, so ψ is read at times that nobody knows beforehand, and some steps are taken
back. A path is a function of the time alone. So a tighter tolerance only reduces the error, and a
restart needs nothing of the wind but its seed.

    mpirun -n 2 python demo_wind.py
"""

# %% [markdown]
# The top row shows the same spill under two winds. Below are the first wind's stream function at
# the end, and the steps that two tolerances chose.
#
# ## The problem
#
# The concentration $c$ is carried by the current $u$, and has the diffusivity $\kappa$:
#
# $$
# \frac{\partial c}{\partial t} + u \cdot \nabla c = \kappa \Delta c, \qquad
# u = \left( \frac{\partial \psi}{\partial y}, -\frac{\partial \psi}{\partial x} \right).
# $$
#
# Nothing crosses the shore, so the mass of the spill is conserved.

# %%
import argparse
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import assemble_matrix
from portable import lu_solver

import dolfinx_riesz as dr

SHORE = Path(__file__).resolve().parent / "data" / "upper_great_lakes.geojson"
SPILL, RADIUS, DIFFUSIVITY = (-87.3, 47.7), 30.0, 0.4
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Adaptive steps
#
# The solver touches the random wind in one line: `path(t, out=self.psi)` gives the stream function
# at any time, in any order.


# %%
class State(NamedTuple):
    """All that a restart needs."""

    t: float
    step: float
    c: np.ndarray


class Transport:
    """The implicit midpoint rule, which finds its error by comparing one step with two halves."""

    def __init__(self, V):
        self.psi, self.half = fem.Function(V), fem.Constant(V.mesh, default_scalar_type(1))
        c, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        flux = c * ufl.as_vector([self.psi.dx(1), -self.psi.dx(0)]) - DIFFUSIVITY * ufl.grad(c)
        self.form = fem.form((ufl.inner(c, w) - self.half * ufl.inner(flux, ufl.grad(w))) * ufl.dx)
        self.mass = assemble_matrix(fem.form(ufl.inner(c, w) * ufl.dx))
        self.matrix = assemble_matrix(self.form)
        for matrix in self.mass, self.matrix:
            matrix.assemble()
        self.solver, (self.middle, self.load) = lu_solver(self.matrix), self.mass.createVecs()

    def weighted(self, c):
        """The mass matrix times owned values. The result is also left in `load`."""
        self.middle.array[:] = c
        self.mass.mult(self.middle, self.load)
        return self.load.array.real

    def distance(self, c, reference):
        """The L² norm of a difference, relative to that of `reference`."""
        squares = [comm.allreduce(x @ self.weighted(x)) for x in (c - reference, reference)]
        return np.sqrt(squares[0] / squares[1])

    def advance(self, path, c, t, step):
        """One step."""
        path(t + step / 2, out=self.psi)
        self.half.value = step / 2
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self.form)
        self.matrix.assemble()
        self.weighted(c)
        self.solver.solve(self.load, self.middle)
        return 2 * self.middle.array.real - c

    def solve(self, path, state, end, tolerance):
        """The state at the end, and the time, length and fate of each step that was tried."""
        (t, step, c), tried = state, []
        while t < end:
            step = min(step, end - t)
            whole, half = (self.advance(path, c, t, length) for length in (step, step / 2))
            halves = self.advance(path, half, t + step / 2, step / 2)
            error = self.distance(whole, halves) / 3
            tried.append((t, step, error <= tolerance))
            if error <= tolerance:
                t, c = t + step, halves
            step *= np.clip(0.9 * (tolerance / error) ** (1 / 3), 0.2, 2)
        return State(t, step, c), tried


# %% [markdown]
# ## The wind
#
# `in_time` turns a field into a process, and a seed picks one path of it. `run` checks that a
# restart and a tighter tolerance see the same path.


# %%
def currents(V):
    """The stream function, whose currents change within three days."""
    with dr.RieszField(V, 1.2, bcs=[dr.Dirichlet()]) as riesz, riesz.normalized(20.0) as field:
        return field.in_time(dr.models.Matern(nu=1.5, correlation_range=72), step=0.5)


def run(cell_size, hours, tolerance, seed, folder):
    """Solve once straight through, again from a restart halfway, and then more accurately."""
    lake = dr.io.mesh_outline(SHORE, comm, cell_size=cell_size, simplify=True)
    V = fem.functionspace(lake.mesh, ("Lagrange", 1))
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    start = State(0.0, 4.0, np.exp(-np.square((x - lake.project(SPILL)) / RADIUS).sum(axis=1)))
    transport = Transport(V)

    with currents(V) as process:
        path = process.path(seed)
        checkpoint, first = transport.solve(path, start, hours / 2, tolerance)
        final, second = transport.solve(path, checkpoint, hours, tolerance)

    # Nothing of that field or its path is left. The seed brings the same wind back.
    with currents(V) as process:
        path = process.path(seed)
        restarted, _ = transport.solve(path, checkpoint, hours, tolerance)
        accurate, finer = transport.solve(path, start, hours, tolerance / 8)
        another, _ = transport.solve(process.path(seed, 1), start, hours, tolerance)
        psi = path(hours)

    steps = {tolerance: np.array(first + second), tolerance / 8: np.array(finer)}
    draw(psi, {"The spill": final, "The spill under another wind": another}, steps, folder)
    before, after = (comm.allreduce(transport.weighted(s.c).sum()) for s in (start, final))
    return {
        "restart": transport.distance(restarted.c, final.c),
        "tolerance": transport.distance(accurate.c, final.c),
        "wind": transport.distance(another.c, final.c),
        "mass": abs(after / before - 1),
        "steps": [len(tried) for tried in steps.values()],
        "rejected": sum(int(np.sum(tried[:, 2] == 0)) for tried in steps.values()),
    }


# %% [markdown]
# ## The picture and the command line


# %%
def draw(psi, states, steps, folder):
    """The stream function, the tracer under two winds, and the steps."""
    axes = [None] * 4
    if comm.rank == 0:
        from matplotlib.figure import Figure

        figure = Figure((11, 7.6), layout="constrained")
        axes = figure.subplots(2, 2).ravel()
    c = fem.Function(psi.function_space)
    peak = comm.allreduce(max(state.c.max(initial=0) for state in states.values()), MPI.MAX)
    for ax, (title, state) in zip(axes, states.items(), strict=False):
        c.x.petsc_vec.array[:] = state.c
        c.x.scatter_forward()
        dr.diagnostics.plot(c, ax=ax, title=f"{title}, after {state.t:g} h", limits=(0, peak))
    dr.diagnostics.plot(psi, ax=axes[2], title="The stream function, km²/h")
    if comm.rank != 0:
        return
    for ax in axes[:3]:
        ax.set_axis_off()
    for tolerance, tried in steps.items():
        axes[3].plot(*tried[tried[:, 2] == 1, :2].T, ".-", label=f"tolerance {tolerance:.3g}")
    tried = np.vstack(list(steps.values()))
    axes[3].plot(*tried[tried[:, 2] == 0, :2].T, "kx", label="taken back")
    axes[3].set(xlabel="t, h", title="The steps, h", ylim=(0, None))
    axes[3].legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "wind.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cell-size", type=float, default=6.0, help="in km, away from the shore (default 6)")
    add("--hours", type=float, default=240.0, help="to follow the spill for (default 240)")
    add("--tolerance", type=float, default=2e-3, help="relative, for each step (default 0.002)")
    add("--seed", type=int, default=1, help="chooses the wind (default 1)")
    add("--output", type=Path, default=Path("wind_output"), help="folder (default wind_output)")
    args = parser.parse_args()
    found = run(args.cell_size, args.hours, args.tolerance, args.seed, args.output)
    if comm.rank == 0:
        coarse, fine = found["steps"]
        print(f"The two tolerances tried {coarse} and {fine} steps; {found['rejected']} failed")
        print(f"A restart changes the tracer by {found['restart']:.1e}")
        print(f"An eighth of the tolerance changes it by {found['tolerance']:.2%}")
        print(f"Another wind changes it by {found['wind']:.0%}")
        print(f"Its mass changes by {found['mass']:.1e}")
        print(f"Wrote wind.png in {args.output}")
