"""How right and how dear conditioning is. Run it on one rank.

python benchmarks/observations.py coverage   # of a mesh's law, with what the mesh misses
python benchmarks/observations.py bounds     # detection limits, against a Gibbs sampler
python benchmarks/observations.py cost       # on either side of each change of solver
"""

import sys
import time
import warnings

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
from common import space
from dolfinx import fem
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

import dolfinx_riesz as dr

RNG = np.random.default_rng(0)


def row(*cells):
    """Print a row of a table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def coverage(truths=64):
    """Robin walls at 8 cells to the range. The truth is the Bessel form, a range from the walls."""
    domain = space("square:32").mesh
    V = fem.functionspace(domain, ("Lagrange", 1, (truths,)))
    row("ν", "Values per cell", "Share within 95% intervals", "The same without missed_variance")
    for nu in 0.25, 0.5, 1.5, 2.5:
        field, model = dr.MaternField(V, nu, 0.25), dr.models.Matern(nu, 0.25)
        for count in 32, 128:
            x = RNG.uniform(0.25, 0.75, (count + 400, 2))
            root = np.linalg.cholesky(model(cdist(x, x)) + 1e-12 * np.eye(len(x)))
            values, truth = np.split(root @ RNG.standard_normal((len(x), truths)), [count])
            shares = []
            for missed in True, False:
                posterior = field.condition(x[:count], values, noise=1e-4, missed_variance=missed)
                mean, std = posterior.predict(x[count:])
                shares.append(f"{np.mean(np.abs(mean - truth) < 1.96 * std):.1%}")
            row(nu, count / 256, *shares)


def gibbs(W, y, limit, chains=400, sweeps=2000):
    """Draws of measurements with the precision W, of which those below the limit are unknown."""
    z, kept = np.tile(np.maximum(y, limit)[:, None], chains), []
    for sweep in range(sweeps):
        for i in np.flatnonzero(y < limit):
            mean, std = z[i] - W[i] @ z / W[i, i], W[i, i] ** -0.5
            z[i] = mean + std * ndtri(RNG.uniform(0, ndtr((limit - mean) / std)))
        kept += [z.copy()] * (sweep > sweeps / 2 and sweep % 10 == 0)
    return np.hstack(kept)


def bounds(count=150, noise=0.1):
    """The worst of 100 random targets and 50 of the stations."""
    model = dr.models.Matern(1, 0.5)
    field = dr.FreeSpaceField(space("square:16"), model)
    x = RNG.uniform(0, 1, (count, 2))
    targets = np.vstack([RNG.uniform(0, 1, (100, 2)), x[:50]])
    K, cross = model(cdist(x, x)) + noise**2 * np.eye(count), model(cdist(targets, x))
    y, W = np.linalg.cholesky(K) @ RNG.standard_normal(count), np.linalg.inv(K)
    row(
        "Share of the values below the limit",
        "Error of the mean against Gibbs sampling, in standard deviations",
        "Error of the standard deviation against Gibbs sampling",
    )
    for share in 0.3, 0.6, 0.9:
        limit = np.quantile(y, share)
        means = cross @ W @ gibbs(W, y, limit)
        std = np.sqrt(1 - np.sum(cross @ W * cross, axis=1) + means.var(axis=1))
        upper = np.where(y < limit, limit, np.inf)
        found = field.condition(x, y, noise=noise, upper=upper, missed_variance=True).predict(
            targets
        )
        shift, ratio = (found.mean - means.mean(axis=1)) / std, found.std / std
        row(f"{share:.0%}", f"{np.abs(shift).max():.3f}", f"{np.abs(ratio - 1).max():.1%}")


def cost(pairs=3):
    """The time for some values over that for one more: the median of alternating pairs."""
    x = RNG.uniform(0, 1, (5_301, 2))
    y = np.sin(5 * x[:, 0]) + 0.2 * RNG.standard_normal(len(x))

    def seconds(field, count, missed):
        began = time.process_time()
        posterior = field.condition(
            x[:count], y[:count], noise=0.2, trend=[1], missed_variance=missed
        )
        conditioned = time.process_time()
        posterior.sample(1)
        posterior.predict(x[-300:])
        return conditioned - began, time.process_time() - began

    row(
        "Law",
        "Cells a side",
        "Values",
        "Time for condition / time with one more value",
        "The same, with a sample and 300 predictions",
    )
    for cells in 64, 200:
        V = space(f"square:{cells}")
        laws = dr.MaternField(V, 1, 0.3), dr.FreeSpaceField(V, dr.models.Matern(1, 0.3))
        for missed, field in enumerate(laws):
            seconds(field, 50, bool(missed))
            for count in 1_500, 5_000:
                times = np.array(
                    [
                        [seconds(field, n, bool(missed)) for n in (count, count + 1)]
                        for _ in range(pairs)
                    ]
                )
                ratios = np.median(times[:, 0] / times[:, 1], axis=0)
                row(type(field).__name__, cells, count, *(f"{ratio:.1f}" for ratio in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"coverage": coverage, "bounds": bounds, "cost": cost}[sys.argv[1]]()
