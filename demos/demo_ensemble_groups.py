"""Split the ranks into groups that each draw part of one ensemble.

A sample depends on its seed and index, not on who computes it. So each group meshes the domain on
its own communicator and takes a range of indices, and any number of groups gives the same ensemble.
Groups never talk until the end, so this scales as far as one group's memory holds the problem.

    mpirun -n 4 python demo_ensemble_groups.py --groups 2
"""

# %% [markdown]
# Each colour marks the samples that one group drew. With another number of groups the colours
# change, and the dots stay where they are.
#
# ## The problem
#
# For a Riesz field $X$ on the unit square, we estimate
#
# $$
# \mathbb{E}[Q] \approx \frac{1}{N} \sum_{i=0}^{N-1} Q_i, \qquad Q_i = \int e^{X_i} \, dx.
# $$
#
# Of $G$ groups, the group $g$ draws the samples with
# $\lfloor N g / G \rfloor \le i < \lfloor N (g + 1) / G \rfloor$.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_riesz as dr

# %% [markdown]
# ## One ensemble, in parts
#
# All groups use the same seed. `start` gives each group the index of its first sample.


# %%
def ensemble(groups, samples, cells, seed=1):
    """∫ exp(X) for each sample, in index order, on every rank."""
    world = MPI.COMM_WORLD
    group = world.rank * groups // world.size
    comm = world.Split(group)
    first, last = (samples * g // groups for g in (group, group + 1))

    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
    X = fem.Function(V)
    quantity = fem.form(ufl.exp(X) * ufl.dx)
    # Every rank adds its cells' part of its group's samples, and one sum collects them all.
    values = np.zeros(samples)
    with dr.RieszField(V, hurst=0.25) as field:
        for index, _ in enumerate(field.samples(last - first, seed, start=first, out=X), first):
            values[index] = fem.assemble_scalar(quantity).real
    comm.Free()
    return world.allreduce(values)


# %% [markdown]
# ## The picture and the command line


# %%
def draw(values, groups, path):
    """Each sample's value in the colour of its group, and their histogram."""
    figure = Figure((10, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    parts = np.split(np.arange(len(values)), len(values) * np.arange(1, groups) // groups)
    for group, indices in enumerate(parts):
        left.plot(indices, values[indices], "o", markersize=4, label=f"group {group}")
    running = np.cumsum(values) / np.arange(1, len(values) + 1)
    (mean,) = left.plot(running, "k", label="running mean")
    left.set(xlabel="Index of the sample", ylabel="∫ exp(X) dx")
    handles = left.lines if groups <= 6 else [mean]  # No more fit in a row.
    figure.legend(handles=list(handles), loc="outside upper center", ncols=7)
    right.hist([values[indices] for indices in parts], 24, stacked=True, orientation="horizontal")
    right.set(xlabel="Samples")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    ranks = MPI.COMM_WORLD.size
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--groups", type=int, default=ranks, help="default: one for each rank")
    parser.add_argument("--samples", type=int, default=256, help="in the whole ensemble")
    parser.add_argument("--cells", type=int, default=128, help="along a side of the square")
    parser.add_argument("--output", type=Path, default=Path("groups_output"), help="folder")
    args = parser.parse_args()
    if not 1 <= args.groups <= ranks:
        parser.error(f"--groups must be from 1 to the number of ranks, {ranks}")
    values = ensemble(args.groups, args.samples, args.cells)
    if MPI.COMM_WORLD.rank == 0:
        error = values.std(ddof=1) / np.sqrt(len(values))
        print(f"{args.groups} group(s): E[∫ exp(X)] = {values.mean():.10f} ± {error:.10f}")
        draw(values, args.groups, args.output / "groups.png")
        print(f"the picture is in {args.output}")
