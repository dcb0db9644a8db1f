"""Log-permeability from pressure data: the MAP point by an adjoint gradient, and then pCN.

Rain falls on a square of ground that drains at its edges, and 49 wells measure the pressure. We
find the likeliest log-permeability, which is the maximum a posteriori (MAP) point. A preconditioned
Crank-Nicolson (pCN) Markov chain then samples the posterior.

Both work with the standard normals ξ behind the field. No prior precision is needed, and neither
the optimiser nor the chain slows down when the mesh is refined.

    mpirun -n 2 python demo_inversion.py
"""

# %% [markdown]
# The dots are the wells. The MAP point and the posterior mean recover the large features of the
# truth. The last panel shows how uncertain the log-permeability remains.
#
# ## The problem
#
# For the log-permeability $m$, the pressure $p$ solves
#
# $$
# -\nabla \cdot (e^m \nabla p) = 10,
# $$
#
# with $p = 0$ on the boundary. The prior is $m = A \xi$, where $A$ is the field's `noise_map`. The
# well at $x_i$ reads $d_i$, with noise of standard deviation $\tau$. The posterior density of $\xi$
# is then proportional to $e^{-J}$, with
#
# $$
# J(\xi) = \frac{1}{2} \lVert \xi \rVert^2 + \frac{1}{2 \tau^2} \sum_i (p(x_i) - d_i)^2.
# $$
#
# The second term is the misfit.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

import dolfinx_riesz as dr

NOISE, RAIN = 0.03, 10.0
WELLS = (1 + np.indices((7, 7)).reshape(2, -1).T) / 8  # These are nodes of every mesh below.
comm = MPI.COMM_WORLD


# %% [markdown]
# ## The cost and its gradient
#
# One adjoint solve gives the gradient $g$ of the misfit with respect to $m$. The transpose of the
# noise map carries it back: $\nabla J = \xi + A^T g$.


# %%
class Aquifer:
    """The prior and the flow on a mesh with `cells` to a side, which must be a multiple of 8."""

    def __init__(self, cells):
        V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
        self.prior = dr.FreeSpaceField(
            V, dr.models.Matern(nu=1.5, correlation_range=0.6), sigma=0.4
        )
        self.A = self.prior.noise_map()
        self.m, self.p, self.q = (fem.Function(V) for _ in range(3))

        u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.exp(self.m)
        edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(0))
        self.bcs = [fem.dirichletbc(0.0, edge, V)]
        self.a = fem.form(k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.slope = fem.form(-k * ufl.inner(ufl.grad(self.p), ufl.grad(self.q)) * v * ufl.dx)
        self.K, self.rain = (
            assemble_matrix(self.a, self.bcs),
            assembled(fem.form(RAIN * v * ufl.dx)),
        )
        self.K.assemble()
        self.bcs[0].set(self.rain.array_w)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self.K)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky")
        self.ksp.getPC().setFactorSolverType("mumps")
        self.ksp.setErrorIfNotConverged(True)

        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
        self.wells, self.nodes = np.nonzero(np.isclose(WELLS[:, None], x).all(axis=2))

    def pressures(self, xi):
        """At the wells, on every rank. It leaves `m` and `p` at their values for ξ."""
        self.A.mult(xi, self.m.x.petsc_vec)
        self.m.x.scatter_forward()
        self.K.zeroEntries()
        assemble_matrix(self.K, self.a, self.bcs).assemble()
        self.solve(self.rain, self.p)
        return comm.allreduce(np.bincount(self.wells, self.p.x.array[self.nodes], len(WELLS)))

    def misfit(self, xi, data):
        """Minus the log-likelihood, and its derivative by each pressure."""
        residuals = (self.pressures(xi) - data) / NOISE
        return residuals @ residuals / 2, residuals / NOISE

    def cost(self, xi, data, gradient):
        """Minus the log-posterior. One more solve, for the adjoint q, fills `gradient`."""
        misfit, derivatives = self.misfit(xi, data)
        load = self.K.createVecLeft()
        load.array[self.nodes] = derivatives[self.wells]
        self.solve(load, self.q)
        self.A.multTranspose(assembled(self.slope), gradient)
        gradient.axpy(1, xi)
        return misfit + xi.dot(xi) / 2

    def solve(self, load, result):
        """With the present permeability."""
        self.ksp.solve(load, result.x.petsc_vec)
        result.x.scatter_forward()

    def destroy(self):
        """Free the solvers."""
        self.ksp.destroy()
        self.prior.destroy()


def assembled(form):
    """A linear form's vector."""
    vector = assemble_vector(form)
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector


# %% [markdown]
# ## The MAP point
#
# A Taylor test checks the gradient. PETSc's L-BFGS then minimises $J$.


# %%
def taylor_orders(aquifer, data):
    """How fast the error of the linear model falls with the step: 2 if the gradient is right."""
    xi, direction = aquifer.prior.noise(seed=2), aquifer.prior.noise(seed=3)
    gradient = xi.duplicate()
    cost, slope = aquifer.cost(xi, data, gradient), gradient.dot(direction)
    errors = [
        abs(aquifer.cost(xi + step * direction, data, gradient) - cost - step * slope)
        for step in (0.008, 0.004, 0.002, 0.001)
    ]
    return -np.diff(np.log2(errors))


def map_point(aquifer, data):
    """The likeliest ξ by L-BFGS, and the number of iterations."""
    xi, tao = aquifer.A.createVecRight(), PETSc.TAO().create(comm)
    aquifer.cost(xi, data, gradient := xi.duplicate())
    steepness = gradient.norm()

    def scaled_cost(_, x, g):
        """So that the first step has the length 1, and exp(m) does not overflow."""
        cost = aquifer.cost(x, data, g)
        g.scale(1 / steepness)
        return cost / steepness

    tao.setType("bqnls")
    tao.setObjectiveGradient(scaled_cost, gradient)
    tao.setTolerances(gatol=1e-5, grtol=0, gttol=0)
    tao.setMaximumIterations(500)
    tao.setOptionsPrefix("map_")
    options = PETSc.Options("map_tao_bqnls_mat_lmvm_")
    options["hist_size"], options["scale_type"] = 100, "scalar"
    tao.setFromOptions()
    tao.solve(xi)
    reason, iterations = tao.getConvergedReason(), tao.getIterationNumber()
    tao.destroy()
    if reason <= 0:
        raise RuntimeError(f"L-BFGS stopped for reason {reason}.")
    return xi, iterations


# %% [markdown]
# ## The chain
#
# pCN proposes $\sqrt{1 - \beta^2} \, \xi + \beta \eta$, where $\eta$ is fresh noise. That step
# keeps the prior, so the misfit alone decides whether it is accepted.


# %%
def pcn(aquifer, data, xi, steps, beta=0.12):
    """The chain's mean and deviation of m, after a fifth of its steps, and its acceptance rate."""
    rng, accepted, sums = np.random.default_rng(4), 0, 0
    misfit, m = aquifer.misfit(xi, data)[0], aquifer.m.x.array.copy()
    for step in range(steps):
        proposal = float(np.sqrt(1 - beta**2)) * xi + beta * aquifer.prior.noise(5, step)
        proposed = aquifer.misfit(proposal, data)[0]
        if np.log(rng.uniform()) < misfit - proposed:  # The same draw on every rank.
            xi, misfit, m, accepted = proposal, proposed, aquifer.m.x.array.copy(), accepted + 1
        if step >= steps // 5:
            sums += np.array([m, m**2]) / (steps - steps // 5)
        PETSc.garbage_cleanup(comm)
    mean, deviation = aquifer.m.copy(), aquifer.m.copy()
    mean.x.array[:], deviation.x.array[:] = sums[0], np.sqrt(np.abs(sums[1] - sums[0] ** 2))
    return mean, deviation, accepted / steps


# %% [markdown]
# ## The experiment
#
# The data come from a finer mesh than the default inversion uses. Three meshes show that the number
# of iterations hardly depends on the mesh.


# %%
def run(cells, steps, folder):
    """Simulate data on their own mesh, invert them on three, and run the chain on the second."""
    world = Aquifer(96)
    data = world.pressures(world.prior.noise(seed=1))
    data += NOISE * np.random.default_rng(1).standard_normal(len(WELLS))
    world.destroy()

    found, pictures = {"iterations": {}}, {"Truth": world.m}
    for size in (cells, 2 * cells, 4 * cells):
        aquifer = Aquifer(size)
        xi, found["iterations"][size] = map_point(aquifer, data)
        if size == 2 * cells:
            found["orders"] = taylor_orders(aquifer, data)
            found["misfit"] = np.sqrt(2 * aquifer.misfit(xi, data)[0] / len(WELLS))
            pictures["MAP point"] = aquifer.m.copy()
            *moments, found["acceptance"] = pcn(aquifer, data, xi, steps)
            pictures["Posterior mean"], pictures["Posterior deviation"] = moments
        aquifer.destroy()
    draw(pictures, folder / "inversion.png")
    return found | pictures


def draw(pictures, path):
    """Four panels, with the wells."""
    from matplotlib.figure import Figure

    figure = Figure((9, 7.5), layout="constrained")
    for ax, (title, function) in zip(figure.subplots(2, 2).ravel(), pictures.items(), strict=True):
        limits = {} if "deviation" in title else {"limits": (-1, 1), "cmap": "RdBu_r"}
        dr.diagnostics.plot(function, ax=ax, title=title, **limits)
        ax.plot(*WELLS.T, "k.", markersize=3)
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cells", type=int, default=16, choices=(8, 16, 32), help="a side of the coarsest mesh")
    add("--steps", type=int, default=20_000, help="of the chain")
    add("--output", type=Path, default=Path("inversion_output"), help="folder")
    args = parser.parse_args()
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    result = run(args.cells, args.steps, args.output)
    if comm.rank == 0:
        print("Taylor test, orders:", *result["orders"].round(3))
        for size, count in result["iterations"].items():
            print(f"L-BFGS on {size} cells a side: {count} iterations")
        print(f"The MAP point misses the data by {result['misfit']:.2f} times their noise")
        print(f"pCN accepted {result['acceptance']:.0%}; see {args.output / 'inversion.png'}")
