"""Uncertain mixing in the upper Great Lakes.

A tracer is held at 1 in the far west of Lake Superior and at 0 at the outlet of Lake Huron. It
diffuses with the coefficient exp(X), where X is a Riesz field. We estimate the expected flux
through the lakes by Monte Carlo, and map how uncertain the tracer is.

    mpirun -n 2 python demo_lake.py
    mpirun -n 8 python demo_lake.py --groups 4    # four meshes, each with a quarter of the samples
"""

# %% [markdown]
# Three panels show Riesz fields made from one white noise. A higher Hurst parameter H gives a
# smoother field.
#
# The fourth panel shows the correlation of a Matérn field with its value at the cross, for a range
# of 600 km and reflecting shores. Correlation follows the water: it spreads down Lake Michigan and
# through the Straits of Mackinac into Lake Huron. The dashed circle lies 200 km from the cross.
# Lake Superior reaches well inside it and is still uncorrelated, because the way there by water is
# long.
#
# ## The problem
#
# The tracer $u$ solves
#
# $$
# -\nabla \cdot \left( e^X \nabla u \right) = 0,
# $$
#
# with $u = 1$ near Duluth, $u = 0$ near Port Huron, and no flux through the shore. Since the two
# values differ by 1, the flux from one end to the other is
#
# $$
# Q = \int_\Omega e^X \, \lvert \nabla u \rvert^2 \, dx.
# $$

# %%
import argparse
import gc
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io import XDMFFile
from portable import direct_problem

import dolfinx_riesz as dr

SHORE = Path(__file__).resolve().parent / "data" / "upper_great_lakes.geojson"
DULUTH, PORT_HURON, BIG_BAY_DE_NOC = (-92.0, 46.8), (-82.4, 43.1), (-86.8, 45.6)
RANGE = 600.0  # km, of the Matérn field whose correlation is drawn
world = MPI.COMM_WORLD


# %% [markdown]
# ## From a shoreline to an ensemble
#
# `main` meshes the lakes, draws the fields of the picture, and then solves the problem for each
# sample. `Statistics` keeps the running mean and variance of the tracer, so no sample is stored.


# %%
def main():
    """Mesh the lakes, draw fields on them, and push an ensemble through the equation."""
    args = parse_arguments()

    # Each group of ranks has its own mesh, and its own range of the one ensemble.
    group = world.rank * args.groups // world.size
    comm = world.Split(group)
    first, last = (args.samples * g // args.groups for g in (group, group + 1))

    # Project the shoreline to kilometres, mesh it with gmsh and share it out among the ranks.
    lake = dr.io.mesh_outline(SHORE, comm, cell_size=args.cell_size)
    domain = lake.mesh
    for _ in range(args.refine):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    V = fem.functionspace(domain, ("Lagrange", 1))
    report(f"{V.dofmap.index_map.size_global:,} unknowns on {comm.size} of {world.size} rank(s)")

    # One seed is one white noise. A higher Hurst parameter smooths that same noise more.
    pictures = {}
    for hurst in (0.1, 0.5, 0.9) if group == 0 else ():
        with dr.RieszField(V, hurst) as field:
            pictures[f"H = {hurst}"] = field.sample(args.seed)

    # Covariances are computed, not sampled. With a variance of 1, this one is the correlation.
    point = lake.project(BIG_BAY_DE_NOC)
    if group == 0:
        # The field warns that its walls change the correlation. Here that is the purpose.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This Matérn field misses")
            field = dr.MaternField(V, nu=1, correlation_range=RANGE, walls="reflecting")
        with field:
            pictures["covariance"] = field.covariance(point)

    # A power law has no natural size, so we choose one: a standard deviation of 0.5 everywhere.
    with dr.RieszField(V, args.hurst) as riesz, riesz.normalized(0.5, pointwise=True) as field:
        # Each sample overwrites X, so the forms that hold it compile once.
        X = fem.Function(V)
        u, flux = tracer_problem(X, lake.project(DULUTH), lake.project(PORT_HURON))
        uniform, fluxes = flux(), np.zeros(args.samples)
        tracer = dr.Statistics(V, thresholds=[0.5])
        ensemble = field.samples(last - first, args.seed, start=first, out=X, progress=group == 0)
        for index, _ in enumerate(ensemble, first):
            fluxes[index] = flux() / uniform
            tracer.add(u)

    # DOLFINx frees a solver collectively, whenever Python drops it. Make all ranks do so now.
    del flux
    gc.collect()

    # Only now do the groups talk to each other.
    tracer, fluxes = tracer.merged(world), world.allreduce(fluxes * (comm.rank == 0))
    error = fluxes.std(ddof=1) / np.sqrt(len(fluxes))
    report(f"Flux relative to uniform mixing: {fluxes.mean():.6f} ± {error:.6f} (standard error)")
    spread = tracer.variance
    spread.x.array[:] = np.sqrt(spread.x.array)
    widest = comm.allreduce(spread.x.array.real.max(initial=0), MPI.MAX)
    report(f"The tracer's standard deviation reaches {widest:.6f}")
    if group == 0:
        maps = {"mean": tracer.mean, "spread": spread, "above_half": tracer.exceedance[0]}
        save(pictures, maps, point, args.output)
    report(f"Wrote lake.png, spread.png and lake.xdmf in {args.output}")


# %% [markdown]
# ## The finite element problem
#
# This is ordinary DOLFINx. The sample `X` is a `Function`, so it goes straight into the form.


# %%
def tracer_problem(X, source, outlet):
    """The tracer, and a function that solves for it at the present X and returns the flux."""
    V = X.function_space
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.exp(X)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(V.mesh, default_scalar_type(0)), v) * ufl.dx

    def held(value, centre):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.hypot(*(x[:2].T - centre).T) < 40)
        return fem.dirichletbc(default_scalar_type(value), dofs, V)

    problem = direct_problem(
        a,
        L,
        bcs=[held(1, source), held(0, outlet)],
        name="tracer",
    )
    # With a unit difference between the two ends, the flux equals the energy.
    energy = fem.form(k * ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) * ufl.dx)

    def flux():
        problem.solve()
        return V.mesh.comm.allreduce(fem.assemble_scalar(energy)).real

    return problem.u, flux


# %% [markdown]
# ## Output and the command line
#
# `plot` is collective: every rank calls it, and rank 0 gathers the values and draws.


# %%
def save(pictures, maps, point, folder):
    """Write the Functions for ParaView, and draw the fields and the tracer's spread."""
    domain = maps["spread"].function_space.mesh
    with XDMFFile(domain.comm, folder / "lake.xdmf", "w") as file:
        file.write_mesh(domain)
        for name, function in (pictures | maps).items():
            function.name = name.replace(" = ", "_")
            file.write_function(function)
    dr.diagnostics.plot(maps["spread"], folder / "spread.png", title="Spread of the tracer")

    figure, axes = None, [None] * 4
    if world.rank == 0:
        from matplotlib.figure import Figure
        from matplotlib.patches import Circle

        figure = Figure((10, 7), layout="constrained")
        axes = figure.subplots(2, 2).ravel()
    for ax, (title, function) in zip(axes, pictures.items(), strict=True):
        if title == "covariance":
            title = "Matérn correlation with the cross"
            dr.diagnostics.plot(function, ax=ax, title=title, cmap="viridis", limits=(0, 1))
        else:
            dr.diagnostics.plot(function, ax=ax, title=f"Riesz field, {title}")
    if world.rank == 0:
        axes[-1].plot(*point, "kx")
        axes[-1].add_patch(Circle(point, 200, fill=False, color="tab:red", linestyle="--"))
        for ax in axes:
            ax.set_axis_off()
        figure.savefig(folder / "lake.png", dpi=100)


def parse_arguments():
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--hurst", type=float, default=0.25, help="of the ensemble (default 0.25)")
    add("--samples", type=int, default=48, help="size of the ensemble (default 48)")
    add("--seed", type=int, default=1, help="chooses the white noise (default 1)")
    add("--cell-size", type=float, default=4.0, help="in km, away from the shore (default 4)")
    add("--refine", type=int, default=0, help="times to halve the cells, in parallel (default 0)")
    add("--groups", type=int, default=1, help="of ranks, which share the samples (default 1)")
    add("--output", type=Path, default=Path("lake_output"), help="folder (default lake_output)")
    args = parser.parse_args()
    if args.samples < 2:
        parser.error("a Monte Carlo error needs --samples 2 or more")
    if not 1 <= args.groups <= world.size:
        parser.error(f"--groups must be from 1 to the number of ranks, {world.size}")
    return args


def report(text):
    """Print once, not once for each rank."""
    if world.rank == 0:
        print(text, flush=True)


if __name__ == "__main__":
    main()
