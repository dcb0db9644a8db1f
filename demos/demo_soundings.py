"""From a table of soundings to a fitted law, and to an ensemble of lake beds that honour them.

We fit a Matérn law to the logarithm of the depth, check it by leaving out each sounding in turn,
and estimate the volume of water. Reflecting walls let correlation follow the water round the land.

    mpirun -n 2 python demo_soundings.py
    mpirun -n 2 python demo_soundings.py --shore lake.geojson --soundings depths.csv

Without `--soundings` the table is simulated. It does not describe the real lakes.
"""

# %% [markdown]
# The maps show the logarithm of the depth in metres. The posterior variance is lowest at the
# soundings, which are the dots. If the law fits, the leave-one-out errors follow the standard
# normal curve.
#
# ## The model
#
# A sounding at $x_i$ gives the depth $d_i$, with
#
# $$
# \log d_i = X(x_i) + \varepsilon_i,
# $$
#
# where $X$ is a Matérn field with an unknown constant mean, and the $\varepsilon_i$ are independent
# normal errors. The volume of water is $\int_\Omega e^X \, dx$.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import shapely
import ufl
from demo_darcy import values_at
from dolfinx import fem
from matplotlib.figure import Figure
from scipy import stats

import dolfinx_riesz as dr

SHORE = Path(__file__).resolve().parent / "data" / "upper_great_lakes.geojson"
TRUTH, NOISE = {"nu": 1.5, "correlation_range": 150.0, "sigma": 0.5}, 0.1
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Fit, check and sample
#
# `fit` estimates the smoothness, the range, the standard deviation and the noise by maximum
# likelihood. Its `posterior` is the fitted field, conditioned on the soundings.


# %%
def run(shore, table, cell_size, samples, folder):
    """The fit, its standardised leave-one-out errors, and volumes in km³."""
    outline = dr.io.read_outline(shore, comm)
    lake = dr.io.mesh_outline(outline, comm, cell_size=cell_size, simplify=True)
    V = fem.functionspace(lake.mesh, ("Lagrange", 1))
    X = fem.Function(V)
    form = fem.form(ufl.exp(X) / 1000 * ufl.dx)  # Depths are in m, and lengths in km.

    def volume():
        return comm.allreduce(fem.assemble_scalar(form)).real

    found, options = {}, {}
    if table is None:
        table, options = folder / "soundings.csv", {"lonlat": False}
        simulate(X, outline.polygon.buffer(-cell_size / 2), table)
        found["truth"] = volume()
    soundings = dr.io.read_observations(table, lake, **options)
    logs = np.log(soundings.values)

    found["fit"] = fit = dr.fit(dr.MaternField, V, soundings.points, logs, walls="reflecting")
    mean, std = fit.leave_one_out()
    found["errors"] = (logs - mean) / std
    with fit.prior, fit.posterior as bed:
        found["volumes"] = np.array([volume() for _ in bed.samples(samples, seed=2, out=X)])
        pictures = {"mean": bed.mean, "variance": bed.variance(), "sample": X}
    for name, function in pictures.items():
        dr.diagnostics.plot(function, folder / f"{name}.png", title=f"Log of the depth: {name}")
    draw(pictures, soundings.points, found["errors"], folder / "soundings.png")
    return found


# %% [markdown]
# ## Simulated soundings
#
# The table comes from a known law, so the fit and the volume can be compared with the truth.


# %%
def simulate(X, water, path, count=300):
    """Fill X with the logarithm of a bed, and write what a boat would measure."""
    rng = np.random.default_rng(1)
    x = rng.uniform(water.bounds[:2], water.bounds[2:], (20 * count, 2))
    x = x[shapely.contains_xy(water, x)][:count]
    with dr.MaternField(X.function_space, **TRUTH, mean=np.log(80), walls="reflecting") as field:
        field.sample(seed=1, out=X)
    depths = np.exp(values_at(X, np.c_[x, np.zeros(len(x))]) + NOISE * rng.standard_normal(len(x)))
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, np.c_[x, depths], "%.2f", ",", header="x,y,depth", comments="")


# %% [markdown]
# ## The picture and the command line


# %%
def draw(pictures, points, errors, path):
    """The three maps, and the leave-one-out errors."""
    figure = Figure((10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["mean", "sample"], ["variance", "errors"]])
    for name, function in pictures.items():
        cmap = "viridis" if name == "variance" else "YlGnBu"
        dr.diagnostics.plot(function, ax=axes[name], title=f"Posterior {name}", cmap=cmap)
        axes[name].set_axis_off()
    if comm.rank != 0:
        return
    axes["variance"].plot(*points.T[:2], "w.", markersize=2)
    ax, z = axes["errors"], np.linspace(-4, 4, 200)
    ax.hist(errors, 20, density=True, color="0.75")
    ax.plot(z, stats.norm.pdf(z), label="standard normal")
    ax.set(title="Leave-one-out errors", xlabel="Error / predicted standard deviation")
    ax.legend(loc="upper left")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--shore", type=Path, default=SHORE, help="an outline in degrees")
    add("--soundings", type=Path, help="a table of lon, lat and the depth in m")
    add("--cell-size", type=float, default=6.0, help="in km (default 6)")
    add("--samples", type=int, default=200, help="size of the ensemble (default 200)")
    add("--output", type=Path, default=Path("soundings_output"), help="folder")
    args = parser.parse_args()
    if args.samples < 2:
        parser.error("a spread needs --samples 2 or more")
    result = run(args.shore, args.soundings, args.cell_size, args.samples, args.output)
    if comm.rank == 0:
        inside, volumes = np.mean(np.abs(result["errors"]) < 1.96), result["volumes"]
        print(f"Left out, {inside:.0%} of the soundings lie in their 95% intervals")
        print(f"Volume: {volumes.mean():,.0f} km³ with a spread of {volumes.std(ddof=1):,.0f}")
        if "truth" in result:
            print(f"Simulated from {TRUTH}, noise {NOISE}, with {result['truth']:,.0f} km³")
        print(f"Pictures are in {args.output}")
