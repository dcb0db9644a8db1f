"""Multilevel Monte Carlo for the effective conductivity of a lognormal medium.

The expectation on the finest mesh is that on the coarsest, plus the expected differences between
neighbouring meshes. When both fields of a difference show one realisation it has a small variance,
so most samples can be drawn on coarse meshes. We run this estimator and plain Monte Carlo to one
standard error, and time them.

A seed of a `FreeSpaceField` is one function of position, so the meshes need not be nested.

    python demo_multilevel.py
    python demo_multilevel.py --not-nested
"""

# %% [markdown]
# The top row shows one realisation on each mesh. The terms of the sum have less and less variance,
# so the fine meshes need few samples. Plain Monte Carlo draws all of its samples on the finest
# mesh.
#
# ## The problem
#
# The pressure solves $-\nabla \cdot (e^X \nabla p) = 0$ on the unit square, and differs by 1
# between the left and the right side. Let $Q_l$ be the flow across the square on the mesh of level
# $l$. On the finest level $L$,
#
# $$
# \mathbb{E}[Q_L] = \mathbb{E}[Q_0] + \sum_{l=1}^{L} \mathbb{E}[Q_l - Q_{l-1}].
# $$
#
# Each term is estimated from samples of its own.

# %%
import argparse
import gc
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from portable import direct_problem

import dolfinx_riesz as dr

PILOT = 16  # samples that give a first idea of a term's variance and cost
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Levels and terms
#
# A `Level` solves the problem on one mesh. A `Term` uses `CoupledLevels` to draw the same
# realisation on two neighbouring levels.


# %%
class Level:
    """A field on one mesh, and the flow across the unit square that its sample X lets through."""

    def __init__(self, domain):
        V, W = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
        self.field = dr.FreeSpaceField(W, dr.models.Matern(nu=1, correlation_range=0.5))
        self.X, self.unknowns = fem.Function(W), V.dofmap.index_map.size_global
        u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.exp(self.X)
        drop = fem.Function(V)
        drop.interpolate(lambda x: x[0])
        ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
        self.problem = direct_problem(
            k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            ufl.inner(fem.Constant(domain, default_scalar_type(0)), v) * ufl.dx,
            bcs=[fem.dirichletbc(drop, ends)],
            name="level",
        )
        p = self.problem.u
        self.energy = fem.form(k * ufl.inner(ufl.grad(p), ufl.grad(p)) * ufl.dx)

    def flow(self):
        """Q for the present X."""
        self.problem.solve()
        return comm.allreduce(fem.assemble_scalar(self.energy)).real


class Term:
    """Samples of Q on one level, or of its difference between two."""

    def __init__(self, levels, seed):
        self.levels, self.seed, self.values, self.seconds = levels, seed, [], 0.0
        self.coupled = dr.CoupledLevels([level.field for level in levels])

    def extend_to(self, count):
        """Draw further samples until there are `count`."""
        done, began = len(self.values), time.perf_counter()
        out = [level.X for level in self.levels]
        for _ in self.coupled.samples(max(count - done, 0), self.seed, start=done, out=out):
            *coarse, fine = (level.flow() for level in self.levels)
            self.values.append(fine - sum(coarse))
        self.seconds += comm.bcast(time.perf_counter() - began)


# %% [markdown]
# ## How many samples each term needs
#
# If a sample of term $l$ has the variance $V_l$ and the cost $C_l$, the cheapest way to the
# standard error $\epsilon$ takes
#
# $$
# N_l = \frac{1}{\epsilon^2} \sqrt{\frac{V_l}{C_l}} \, \sum_k \sqrt{V_k C_k}
# $$
#
# samples of it. The variances are estimated along the way.


# %%
def estimate(terms, error):
    """Sample independent terms until their sum has the standard error `error`."""
    unknowns = np.array([sum(level.unknowns for level in term.levels) for term in terms])
    cost = unknowns + 300  # A call has the overhead of about this many unknowns.
    counts = np.full(len(terms), PILOT)
    while any(len(term.values) < count for term, count in zip(terms, counts, strict=True)):
        for term, count in zip(terms, counts, strict=True):
            term.extend_to(int(count))
        variances = np.array([np.var(term.values, ddof=1) for term in terms])
        # Giles's allocation: the least cost for the wanted variance.
        wanted = np.ceil(np.sqrt(variances / cost) * np.sqrt(variances * cost).sum() / error**2)
        # A variance from few samples may be far too large, so no more than double them at once.
        counts = np.minimum(wanted, [2 * len(term.values) for term in terms])
    counts = np.array([len(term.values) for term in terms])
    return {
        "mean": sum(np.mean(term.values) for term in terms),
        "error": np.sqrt(np.sum(variances / counts)),
        "counts": counts,
        "variances": variances,
        "work": counts @ cost,
        "seconds": sum(term.seconds for term in terms),
    }


# %% [markdown]
# ## The comparison
#
# Plain Monte Carlo is the same estimator with a single term, on the finest mesh.


# %%
def hierarchy(refinements, nested):
    """Meshes of the unit square, each with cells about half as wide as those before."""
    if not nested:  # With 8, 17, 33, ... cells a side, neighbouring levels share no inner node.
        sides = [8, *(8 * 2**level + 1 for level in range(1, refinements + 1))]
        return [mesh.create_unit_square(comm, cells, cells) for cells in sides]
    meshes = [mesh.create_unit_square(comm, 8, 8)]
    for _ in range(refinements):
        meshes[-1].topology.create_entities(1)
        meshes.append(mesh.refine(meshes[-1])[0])
    return meshes


def run(refinements, error, nested=True, folder=None):
    """The multilevel estimate and the plain one. With a folder, they are drawn too."""
    levels = [Level(domain) for domain in hierarchy(refinements, nested)]
    # Terms must be independent of each other, so each has its own seed.
    terms = [Term(levels[max(i - 1, 0) : i + 1], seed=i) for i in range(len(levels))]
    multilevel, plain = estimate(terms, error), estimate([Term(levels[-1:], seed=100)], error)
    if folder is not None:
        draw(levels, multilevel, plain, folder / "multilevel.png")
    return multilevel, plain


# %% [markdown]
# ## The picture and the command line


# %%
def draw(levels, multilevel, plain, path):
    """Above, one realisation on every level. Below, each term's variance and samples."""
    figure = Figure((10, 5.8), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(2, 3))
    samples = dr.CoupledLevels([level.field for level in levels]).sample(seed=1)
    for number, X in enumerate(samples):
        ax = top.add_subplot(1, len(levels), number + 1, xticks=[], yticks=[])
        dr.diagnostics.plot(X, ax=ax, title=f"Level {number}", limits=(-3, 3), colorbar=False)
    if comm.rank != 0:
        return
    panels = {"variances": "Variance of one sample", "counts": "Samples"}
    for ax, (key, title) in zip(bottom.subplots(1, 2), panels.items(), strict=True):
        ax.semilogy(multilevel[key], "o-", label="multilevel terms")
        ax.semilogy(len(levels) - 1, plain[key], "s", label="plain Monte Carlo")
        ax.set(title=title, xlabel="Level", xticks=range(len(levels)))
        ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--refinements", type=int, default=4, help="of the 8 by 8 mesh")
    parser.add_argument("--error", type=float, default=0.02, help="the standard error to reach")
    parser.add_argument("--not-nested", action="store_true", help="mesh each level on its own")
    parser.add_argument("--output", type=Path, default=Path("multilevel_output"), help="folder")
    args = parser.parse_args()
    multilevel, plain = run(args.refinements, args.error, not args.not_nested, args.output)
    gc.collect()  # DOLFINx frees a solver collectively, so all ranks must drop theirs at once.
    if comm.rank == 0:
        for name, found in (("multilevel", multilevel), ("plain", plain)):
            print(
                f"{name}: {found['mean']:.4f} ± {found['error']:.4f} from {found['counts']} "
                f"samples in {found['seconds']:.1f} s"
            )
        print(f"measured saving: {plain['seconds'] / multilevel['seconds']:.1f} times")
        print(f"the picture is in {args.output}")
