"""The mean Darcy flow by scrambled Sobol points, beside plain Monte Carlo.

The section, its layers and its flow are those of `demo_darcy.py`, with 12 readings from its wells.
Sobol points fill a cube of a few dimensions more evenly than random ones do, but a sample of the
field takes thousands of normals. Its Karhunen-Loève expansion sorts them by importance.

Sobol points supply the first few. Dropping the others would change the law, and so the flow.
With `remainder` they come from an ordinary sample instead, and the estimate has no bias.

    mpirun -n 2 python demo_quasi_monte_carlo.py
"""

# %% [markdown]
# On the left, the leading modes alone give a smooth field, and the remainder restores its detail.
# On the right, Sobol points with the remainder have a smaller error than Monte Carlo. Without the
# remainder the error stops falling, at the bias of the truncation.
#
# ## The expansion
#
# With the eigenvalues $\lambda_k$ and eigenfunctions $\varphi_k$ of its covariance, the
# log-conductivity is
#
# $$
# X = \mu + \sum_{k=1}^{m} \sqrt{\lambda_k} \, z_k \, \varphi_k + R.
# $$
#
# Here $\mu$ is the mean, the $z_k$ are standard normals, and the remainder $R$ is independent of
# them. A Sobol point $u$ in the unit cube of dimension $m$ gives $z_k = \Phi^{-1}(u_k)$, where
# $\Phi$ is the standard normal distribution function.

# %%
import argparse
import gc
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from demo_darcy import DEPTH, WIDTH, darcy_problem, layered_field, values_at
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import stats

import dolfinx_riesz as dr

WELLS = np.array([(x, y, 0) for x in (41.0, 101.0, 161.0) for y in (5.3, 15.3, 35.3, 45.3)])
RANDOM, EXACT, TRUNCATED = "Monte Carlo", "Sobol with the remainder", "Sobol without it"
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Three estimates of the mean flow
#
# `remainder` takes the seed and the index of the sample that supplies $R$.


# %%
def run(cells, modes, samples, repeats, folder):
    """The expansion, and for each method the flows: a row of `samples` for each repeat."""
    domain = mesh.create_rectangle(comm, [(0, 0), (WIDTH, DEPTH)], (2 * cells, cells))
    V, W = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    prior = layered_field(W)
    field = prior.condition(WELLS, values_at(prior.sample(seed=1), WELLS))
    expansion = field.karhunen_loeve(modes)

    X = fem.Function(W)
    flow = darcy_problem(V, ufl.exp(X))
    flows = {name: np.empty((repeats, samples)) for name in (RANDOM, EXACT, TRUNCATED)}
    # Each repeat scrambles the points anew. The spread of the repeats' means is their error.
    for repeat in range(repeats):
        points = stats.qmc.Sobol(modes, bits=52, seed=repeat).random(samples)
        for i, z in enumerate(stats.norm.ppf(points)):
            index = repeat * samples + i
            field.sample(seed=2, index=index, out=X)
            flows[RANDOM][repeat, i] = flow()
            expansion.from_coefficients(z, remainder=(3, index), out=X)
            flows[EXACT][repeat, i] = flow()
            expansion.from_coefficients(z, out=X)
            flows[TRUNCATED][repeat, i] = flow()

    draw(X, expansion.from_coefficients(z, remainder=(3, 0)), modes, flows, folder)
    return expansion, flows


# %% [markdown]
# ## The picture


# %%
def draw(truncated, exact, modes, flows, folder):
    """Each field in a file of its own, and both beside the errors."""
    figure = Figure((10, 4.2), layout="constrained")
    axes = figure.subplot_mosaic([["truncated", "errors"], ["exact", "errors"]])
    for name, X, title in (
        ("truncated", truncated, f"Log-conductivity from {modes} numbers"),
        ("exact", exact, "The same numbers, and a remainder"),
    ):
        dr.diagnostics.plot(X, folder / f"{name}.png", title=title)
        dr.diagnostics.plot(X, ax=axes[name], title=title, limits=(-14, -7))
    if comm.rank == 0:
        plot_errors(flows, axes["errors"])
        figure.savefig(folder / "errors.png", dpi=100)


def plot_errors(flows, axes):
    """The root mean square distance of one estimate from the best, as its samples double."""
    counts = 2 ** np.arange(2, int(np.log2(flows[EXACT].shape[1])) + 1)
    best = flows[EXACT].mean()
    for (name, values), style in zip(flows.items(), ("o-", "s-", "^--"), strict=True):
        errors = [np.sqrt(np.mean((values[:, :n].mean(axis=1) / best - 1) ** 2)) for n in counts]
        axes.loglog(counts, errors, style, label=name)
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Solves", ylabel="Relative error of the mean flow")
    axes.legend()


# %% [markdown]
# ## The gain
#
# A gain of 10 means that Monte Carlo needs ten times as many solves for the same error.


# %%
def gain(flows):
    """The variance of a Monte Carlo mean, over that of a Sobol mean of as many solves."""
    return (
        flows[RANDOM].var(ddof=1) / flows[RANDOM].shape[1] / flows[EXACT].mean(axis=1).var(ddof=1)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=20, choices=(20, 40), help="down the section")
    parser.add_argument("--modes", type=int, default=64, help="numbers from Sobol points")
    parser.add_argument("--samples", type=int, default=128, choices=2 ** np.arange(4, 13))
    parser.add_argument("--repeats", type=int, default=16, help="scramblings of the points")
    parser.add_argument("--output", type=Path, default=Path("sobol_output"), help="folder")
    args = parser.parse_args()
    expansion, found = run(args.cells, args.modes, args.samples, args.repeats, args.output)
    gc.collect()  # DOLFINx frees a solver collectively, so all ranks must drop theirs at once.
    if comm.rank == 0:
        print(f"{args.modes} modes hold {expansion.retained_variance:.0%} of the variance")
        for name, values in found.items():
            error = stats.sem(values.mean(axis=1))
            print(f"{name}: {values.mean():.4e} ± {error:.1e} m²/s, spread {values.std():.2e}")
        print(f"At the exact law, Sobol points cut the variance {gain(found):.0f}-fold.")
        print(f"Pictures are in {args.output}")
