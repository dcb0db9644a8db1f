"""Darcy flow through folded layers, with the conductivity known at three wells.

A section of 200 m by 50 m has sand, a thin bed of clay, and gravel. `piecewise` gives each its own
log-conductivity, and the clay stays sharp though it is only a cell or two thick. One sample plays
the truth, and wells log it. We estimate the flow under a unit head difference, before and after
conditioning on the logs.

    mpirun -n 2 python demo_darcy.py
"""

# %% [markdown]
# The maps show the log-conductivity, with the wells' readings as dots. The posterior matches the
# truth at the wells, and its variance grows between them. The histograms show how much the wells
# narrow the flow.
#
# ## The problem
#
# The head $p$ solves
#
# $$
# -\nabla \cdot (k \nabla p) = 0, \qquad k = e^X,
# $$
#
# with $p = 1$ on the left, $p = 0$ on the right, and no flow through the top or the bottom. The
# flow through the section is $Q = \int k \, \lvert \nabla p \rvert^2 \, dx$.

# %%
import argparse
import gc
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, geometry, mesh
from matplotlib.figure import Figure
from portable import direct_problem

import dolfinx_riesz as dr

WIDTH, DEPTH = 200.0, 50.0
GRAVEL, CLAY, SAND = 1, 2, 3
WELLS = np.array([(x, y, 0) for x in (41.0, 101.0, 161.0) for y in np.arange(1.3, DEPTH, 2.5)])
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Before and after the wells
#
# `condition` returns another field, whose samples all pass through the readings. The same loop
# therefore serves the prior and the posterior.


# %%
def run(cells, samples, folder):
    """The true flow, and ensembles of the flow before and after the wells are logged."""
    domain = mesh.create_rectangle(comm, [(0, 0), (WIDTH, DEPTH)], (2 * cells, cells))
    V, W = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    prior = layered_field(W)
    X = fem.Function(W)
    flow = darcy_problem(V, ufl.exp(X))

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
    draw(pictures, results, folder / "darcy.png")
    for field in (posterior, prior):
        field.destroy()
    return results


# %% [markdown]
# ## A law for each rock
#
# Each cell has one value of $X$, and a tag that names its rock. The sand and the gravel are
# independent Matérn fields.


# %%
def layered_field(W):
    """The log-conductivity of the three rocks."""

    def rock(conductivity, sigma, correlation_range):
        """A log-conductivity in each cell, correlated 4 times as far along x as down."""
        model, grain = dr.models.Matern(1, correlation_range), dr.anisotropy((4, 1))
        return dr.FreeSpaceField(W, model, sigma=sigma, mean=np.log(conductivity), diffusion=grain)

    # Conductivities are geometric means, in m/s. The clay is known, so it is a number.
    rocks = {SAND: rock(2e-5, 0.7, 40), CLAY: np.log(1e-7), GRAVEL: rock(1e-4, 1.0, 60)}
    return dr.piecewise(W, layers(W.mesh), rocks)


def layers(domain):
    """Tag each cell by its height above a folded bed."""
    index_map = domain.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(domain, 2, cells).T
    height = y - 18 - 10 * np.sin(np.pi * x / WIDTH)
    tags = np.select([height < 0, height < 2.5], [GRAVEL, CLAY], SAND)
    return mesh.meshtags(domain, 2, cells, tags.astype(np.int32))


# %% [markdown]
# ## The flow
#
# The forms hold `k`, and `k` holds `X`. Each sample overwrites `X`, so the forms compile once.


# %%
def darcy_problem(V, k):
    """A function that solves for the present k and returns the flow, in m²/s."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def head(value, side):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side))
        return fem.dirichletbc(default_scalar_type(value), dofs, V)

    problem = direct_problem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(fem.Constant(V.mesh, default_scalar_type(0)), v) * ufl.dx,
        bcs=[head(1, 0), head(0, WIDTH)],
        name="darcy",
    )
    energy = fem.form(k * ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) * ufl.dx)

    def flow():
        problem.solve()
        return comm.allreduce(fem.assemble_scalar(energy)).real

    return flow


def values_at(function, points):
    """A Function's values at points, on every rank."""
    domain = function.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    cells = geometry.compute_colliding_cells(domain, near, points)
    here = np.flatnonzero(np.diff(cells.offsets))
    values = np.full(len(points), -np.inf)
    values[here] = function.eval(points[here], cells.array[cells.offsets[here]]).ravel().real
    comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return values


# %% [markdown]
# ## The picture and the command line


# %%
def draw(pictures, flows, path):
    """The four maps, and the flows of both ensembles."""
    figure = Figure((10, 6), layout="constrained")
    axes = figure.subplot_mosaic([["truth", "mean"], ["sample", "variance"], ["flow", "flow"]])
    for name, function in pictures.items():
        title = "The truth" if name == "truth" else f"Posterior {name}"
        colours = {"cmap": "magma"} if name == "variance" else {"limits": (-14, -7)}
        dr.diagnostics.plot(function, ax=axes[name], title=title, **colours)
        axes[name].plot(*WELLS.T[:2], "w.", markersize=2)
    if comm.rank != 0:
        return
    ax, bins = axes["flow"], np.histogram_bin_edges([flows["prior"], flows["posterior"]], 40)
    for name in ("prior", "posterior"):
        ax.hist(flows[name], bins, alpha=0.7, label=name)
    ax.axvline(flows["truth"], color="k", linestyle="--", label="truth")
    ax.set(xlabel="Flow, m²/s", ylabel="Samples")
    ax.legend()
    figure.savefig(path, dpi=100)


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
    gc.collect()  # DOLFINx frees a solver collectively, so all ranks must drop theirs at once.
    if comm.rank == 0:
        print(f"true flow: {found['truth']:.3e} m²/s")
        for name in ("prior", "posterior"):
            print(
                f"{name}: {found[name].mean():.3e} with a spread of {found[name].std(ddof=1):.1e}"
            )
        print(f"largest misfit at a well: {found['misfit']:.1e}; pictures are in {args.output}")
