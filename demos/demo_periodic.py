"""A periodic cell of a two-phase material, with a fifth of it in the second phase.

`Periodic` makes opposite faces one, so copies of the cell join without a seam. `phases` cuts the
field at the value that a standard normal exceeds one time in five. That gives the right fraction
only if the variance is 1 where the cut is made, and a rough field has less in a cell than at its
corners. The demo measures the fraction with and without `on(W).normalized(pointwise=True)`.

    mpirun -n 2 python demo_periodic.py
"""

# %% [markdown]
# The picture tiles four copies of one sample. The red lines mark one copy, and the phases cross
# them without a seam.
#
# ## The problem
#
# A periodic Gaussian field $X$ gives the indicator of the second phase,
#
# $$
# \chi(x) = \begin{cases} 1 & \text{if } X(x) > \Phi^{-1}(0.8), \\ 0 & \text{otherwise,} \end{cases}
# $$
#
# where $\Phi$ is the standard normal distribution function. If $X$ has the variance 1 in every
# cell, then $\mathbb{E} \int \chi \, dx = 0.2$.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

import dolfinx_riesz as dr

FRACTIONS = 0.8, 0.2
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Two ways to reach the cells
#
# `on(W)` reads the field in each cell, where it has less variance than at the nodes.
# `normalized(pointwise=True)` restores the variance 1.


# %%
def run(cells, samples, folder):
    """The second phase's fraction in each sample, for both ways of reaching the cells."""
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    V, W = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    bcs = [dr.Periodic((1, 0)), dr.Periodic((0, 1))]
    X, phase = fem.Function(W), fem.Function(W)
    area, found = fem.form(phase * ufl.dx), {}
    with (
        dr.MaternField(V, nu=0.75, correlation_range=0.2, bcs=bcs) as field,
        field.on(W) as interpolated,
        interpolated.normalized(pointwise=True) as normalized,
    ):
        for name, cellwise in {"interpolated": interpolated, "normalized": normalized}.items():
            fractions = []
            for _ in cellwise.samples(samples, seed=1, out=X):
                dr.phases(X, FRACTIONS, (0, 1), out=phase)
                fractions.append(comm.allreduce(fem.assemble_scalar(area)).real)
            found[name] = np.array(fractions)
        # One cell's fraction scatters widely. Draw the sample that comes nearest to the target.
        nearest = int(np.argmin(abs(found["normalized"] - FRACTIONS[1])))
        dr.phases(normalized.sample(seed=1, index=nearest), FRACTIONS, (0, 1), out=phase)
    draw_tiled(phase, folder / "cell.png")
    return found


# %% [markdown]
# ## The picture and the command line


# %%
def draw_tiled(phase, path):
    """Four copies of the cell, with one of them outlined."""
    ax = Figure((6, 6), layout="constrained").add_subplot()
    for corner in np.ndindex(2, 2):
        tile = dr.diagnostics.plot(phase, ax=ax, cmap="Blues", limits=(-0.1, 1.2), colorbar=False)
        if comm.rank == 0:
            tile.set_transform(Affine2D().translate(*corner) + ax.transData)
    if comm.rank == 0:
        ax.plot([0, 1, 1], [1, 1, 0], color="tab:red", linewidth=1)
        ax.set(xlim=(0, 2), ylim=(0, 2), title="Four copies of one periodic cell")
        path.parent.mkdir(parents=True, exist_ok=True)
        ax.figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=64, help="along a side")
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--output", type=Path, default=Path("periodic_output"), help="folder")
    args = parser.parse_args()
    found = run(args.cells, args.samples, args.output)
    if comm.rank == 0:
        for name, fractions in found.items():
            error = fractions.std(ddof=1) / np.sqrt(len(fractions))
            print(f"{name}: a fraction of {fractions.mean():.4f} ± {error:.4f}, for {FRACTIONS[1]}")
        print(f"the picture is in {args.output}")
