"""A failure probability near 1e-5 from a few thousand samples: a brittle bar of Weibull strength.

The strength is `marginal(X, Weibull)`, and the bar breaks if the stress exceeds it in any section.
Plain Monte Carlo would need ten million samples for an error of 10%. Importance sampling draws
bars that are likely to break, and weights each by how much less likely it really is:

1. `karhunen_loeve` writes X in a few standard normals z. Its `remainder` keeps the law exact.
2. The design point of a section is the likeliest X that breaks it. Newton's method finds it, with
   the derivative of `marginal`.
3. z is drawn around design points, and `Statistics` averages the weighted failures.

A notched bar breaks at its notch, and that one design point serves. A smooth bar can break
elsewhere: near the middle in bending, and anywhere in tension. Samples around one design point
seldom do, and then carry a huge weight. Most runs therefore come out too low, with an error bar
that does not say so. A mixture of the design points of all sections is right in each case, as a
dense computation in NumPy shows.

    mpirun -n 2 python demo_reliability.py
"""

# %% [markdown]
# Each column is one load. Above, the grey lines are bars that broke: their strength dips below the
# stress. Below, the two estimates stand beside the dense reference.
#
# ## The problem
#
# Let $F$ be the Weibull distribution function and $\Phi$ the standard normal one. The strength is
# $S = F^{-1}(\Phi(X))$, and under the stress $\sigma$ the bar fails with the probability
#
# $$
# P_f = \Pr \left[ S(x) < \sigma(x) \text{ for some } x \right].
# $$
#
# We draw $z$ from unit normals around the design points $z_j$, chosen with the probabilities
# $\pi_j$. A failure then counts with the weight
#
# $$
# w(z) = \frac{1}{\sum_j \pi_j \exp \left( z_j \cdot z - \lVert z_j \rVert^2 / 2 \right)}.
# $$

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import special, stats

import dolfinx_riesz as dr

STRENGTH = stats.weibull_min(10, scale=400)  # MPa
RANGE, MODES = 0.15, 32  # The bar has the length 1.
STRESSES = {  # MPa, at the position x
    "notch": lambda x: 49 / (1 - 0.6 * np.exp(-(((x - 0.5) / 0.03) ** 2))),  # force over area
    "bending": lambda x: 114 * (1 - abs(2 * x - 1)),  # on two supports, loaded in the middle
    "tension": lambda x: np.full_like(x, 91),
}
comm = MPI.COMM_WORLD


# %% [markdown]
# ## Design points
#
# A section breaks when its $X$ falls below a critical value. Its design point is that value times
# the section's row of the expansion.


# %%
def run(cells, samples, folder):
    """For each load, the estimates of the failure probability with their standard errors."""
    W = fem.functionspace(mesh.create_unit_interval(comm, cells), ("DG", 0))
    x = W.tabulate_dof_coordinates()[: W.dofmap.index_map.size_local, 0]
    positions = gathered(x)
    order = np.argsort(positions)  # so that the same sections are drawn on any number of ranks
    found, broken = {}, {}
    with dr.FreeSpaceField(W, dr.models.Matern(nu=2.5, correlation_range=RANGE)) as field:
        expansion = field.karhunen_loeve(min(MODES, cells))
        # In section i, X is the product of row i with z, plus the remainder.
        rows = np.column_stack([owned(mode) for mode in expansion.modes])
        rows = gathered(rows * np.sqrt(expansion.eigenvalues))[order]
        for load, stress in STRESSES.items():
            critical = gathered(critical_values(W, stress(x)))[order]
            points, chances = critical[:, None] * rows, special.ndtr(critical)
            middle = [cells // 2]
            found[load] = {"dense reference": dense_reference(positions[order], stress)}
            for name, chosen in ("one design point", middle), ("all design points", slice(None)):
                found[load][name], strengths = importance_sampling(
                    expansion, W, stress(x), points[chosen], chances[chosen], samples
                )
            design = dr.marginal(expansion.from_coefficients(points[cells // 2]), STRENGTH)
            broken[load] = [gathered(k)[order] for k in (owned(design), *strengths)]
    if comm.rank == 0:
        draw(positions[order], found, broken, folder)
    return found


def critical_values(W, stress):
    """The X at which each section's strength equals its stress, by Newton's method."""
    X = fem.Function(W)
    for _ in range(50):
        margin = owned(dr.marginal(X, STRENGTH)) - stress
        step = margin / owned(dr.marginal(X, STRENGTH, derivative=True))
        X.x.array[: len(step)] -= step
        if comm.allreduce(abs(step).max(initial=0), MPI.MAX) < 1e-9:
            return owned(X)
    raise RuntimeError("Newton's method did not converge.")


# %% [markdown]
# ## Importance sampling
#
# Each design point is chosen in proportion to the chance that its section breaks.


# %%
def importance_sampling(expansion, W, stress, points, chances, samples):
    """The estimate and its error from normals around `points`, and a few bars that broke."""
    X, strength, shares = fem.Function(W), fem.Function(W), chances / chances.sum()
    rng = np.random.default_rng(1)  # All ranks draw the same z.
    failures, strengths = dr.Statistics(comm), []
    for index, point in enumerate(rng.choice(points, samples, p=shares)):
        z = point + rng.normal(size=len(point))
        expansion.from_coefficients(z, remainder=(1, index), out=X)
        dr.marginal(X, STRENGTH, out=strength)
        breaks = comm.allreduce(bool(np.any(owned(strength) < stress)), MPI.LOR)
        # The density of the standard normal at z, over that of the mixture.
        weight = 1 / (shares @ np.exp(points @ z - np.sum(points**2, axis=1) / 2))
        failures.add(weight * breaks)
        if breaks and len(strengths) < 5:
            strengths.append(owned(strength).copy())
    return (failures.mean, failures.standard_error), strengths


# %% [markdown]
# ## An independent check
#
# The reference uses NumPy and SciPy alone, and another estimator.


# %%
def dense_reference(x, stress, samples=50_000):
    """The probability and its error, from the Matérn formula and a dense matrix.

    It is the sum over the sections of P(it breaks) E[1 / number broken | it breaks].
    """
    r = np.sqrt(20) / RANGE * abs(x[:, None] - x)
    covariance = (1 + r + r**2 / 3) * np.exp(-r)
    chances, rng = STRENGTH.cdf(stress(x)), np.random.default_rng(2)
    section = rng.choice(len(x), samples, p=chances / chances.sum())
    value = special.ndtri(chances[section] * rng.random(samples))
    X = rng.multivariate_normal(np.zeros(len(x)), covariance, samples, method="eigh")
    X += covariance[section] * (value - X[np.arange(samples), section])[:, None]
    terms = chances.sum() / np.sum(special.ndtri(chances) > X, axis=1)
    return terms.mean(), stats.sem(terms)


def owned(function):
    """This rank's values, without the ghosts."""
    return function.x.array.real[: function.function_space.dofmap.index_map.size_local]


def gathered(rows):
    """The rows of all ranks. A bar has few enough sections for that."""
    return np.concatenate(comm.allgather(rows))


# %% [markdown]
# ## The picture and the command line


# %%
def draw(x, found, broken, folder):
    """Above, bars that broke. Below, the estimates."""
    figure = Figure((12, 5.6), layout="constrained")
    axes = figure.subplots(2, 3, sharey="row", height_ratios=(2, 1))
    for (load, stress), (top, bottom) in zip(STRESSES.items(), axes.T, strict=True):
        design, *strengths = broken[load]
        lines = top.plot(x, np.transpose(strengths), color="0.7", linewidth=0.8)
        lines[0].set_label("strength of bars that broke")
        top.plot(x, design, label="design point of the middle")
        top.plot(x, stress(x), color="C3", label="stress")
        top.set(
            title=load.capitalize(), xlabel="position", ylabel="MPa", xlim=(0, 1), ylim=(0, 500)
        )
        means, errors = np.transpose(list(found[load].values())) / 1e-5
        bottom.axvline(means[0], color="0.7")
        bottom.errorbar(means, list(found[load]), xerr=2 * errors, fmt="o", capsize=3)
        bottom.set(xlim=(0, 1.5 * means[0]), ylim=(2.5, -0.5))
    figure.supxlabel("failure probability / 1e-5, with two standard errors", fontsize="medium")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "reliability.png", dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=101, help="sections of the bar")
    parser.add_argument("--samples", type=int, default=2000, help="for each estimate")
    parser.add_argument("--output", type=Path, default=Path("reliability_output"), help="folder")
    args = parser.parse_args()
    found = run(args.cells, args.samples, args.output)
    if comm.rank == 0:
        for load, estimates in found.items():
            for name, (mean, error) in estimates.items():
                print(f"{load}, {name + ':':<18} {mean:.3e} ± {error:.1e}")
        print(f"the picture is in {args.output}")
