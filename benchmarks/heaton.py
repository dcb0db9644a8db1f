"""Fit and predict 100,000 observations on a grid: the case study of Heaton et al. (2019).

    mpirun -n 2 python benchmarks/heaton.py simulated TRAIN.csv TEST.csv
    mpirun -n 2 python benchmarks/heaton.py satellite TRAIN.csv SITES.csv --output predictions.csv

Tables have a header and the columns x, y and value. The satellite sites' values are not needed;
without them, --holdout hides the training values under the clouds' mirror image, and scores those.
"""

import argparse
import resource
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
from common import COMM
from dolfinx import fem, mesh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import norm

import dolfinx_riesz as dr

VARIANCE, KAPPA, NUGGET, MEAN = 16.40771, 0.75, 0.05, 44.49105  # of the simulation
BEGAN = time.perf_counter()


def say(text):
    """Print once."""
    if COMM.rank == 0:
        print(text, flush=True)


def grid_space(x):
    """Linear elements with a node at each point of the grid that holds x."""
    counts = [len(np.unique(column.round(6))) - 1 for column in x.T]
    corners = [x.min(axis=0), x.max(axis=0)]
    domain = mesh.create_rectangle(COMM, corners, counts, mesh.CellType.quadrilateral)
    return fem.functionspace(domain, ("Lagrange", 1))


def predict(fit, sites):
    """The mean and deviation of a new observation at each site, and what all has cost so far."""
    say(f"Time to fit: {time.perf_counter() - BEGAN:.0f} s")
    posterior = fit.posterior
    say(f"Time to fit and build the posterior: {time.perf_counter() - BEGAN:.0f} s")
    mean, std = posterior.predict(sites[:, :2])
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024
    say(f"Total time: {time.perf_counter() - BEGAN:.0f} s on {COMM.size} rank(s)")
    say(f"Peak memory, summed over the ranks: {peak / 1e9:.2f} GB")
    return mean, np.hypot(std, fit.parameters["noise"])


def score(truth, mean, std):
    """Print the case study's scores, and return the RMSE."""
    z, rmse = (truth - mean) / std, np.sqrt(np.mean((truth - mean) ** 2))
    crps = np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    say(f"RMSE {rmse:.4f}, CRPS {crps:.3f}, 95% coverage {np.mean(np.abs(z) < 1.96):.3f}")
    return rmse


def local_kriging(train, sites, neighbours=200):
    """Simple kriging with the simulation's own parameters. The ranks share the sites."""
    x, residuals, mine = (
        train[:, :2],
        train[:, 2] - MEAN,
        np.array_split(sites, COMM.size)[COMM.rank],
    )
    found = []
    for distances, near in zip(*KDTree(x).query(mine, neighbours), strict=True):
        K = np.exp(-KAPPA * cdist(x[near], x[near])) + NUGGET / VARIANCE * np.eye(neighbours)
        found.append(MEAN + np.exp(-KAPPA * distances) @ np.linalg.solve(K, residuals[near]))
    return np.concatenate(COMM.allgather(found))


def simulated(V, train, test):
    """The exponential law, beside the truth."""
    fit = dr.fit(dr.FreeSpaceField, V, train[:, :2], train[:, 2], model=dr.models.Matern(0.5, None))
    mean, std = predict(fit, test)
    product = fit.parameters["sigma"] ** 2 * 2 / fit.parameters["correlation_range"]
    say(f"σ²κ {product:.3f}, which is {product / (VARIANCE * KAPPA):.3f} of the true value")
    rmse, local = score(test[:, 2], mean, std), local_kriging(train, test[:, :2])
    rival = np.sqrt(np.mean((local - test[:, 2]) ** 2))
    say(
        f"Kriging with the true law on 200 neighbours: RMSE {rival:.4f}; "
        f"our RMSE is {rmse / rival:.4f} times that"
    )
    return mean, std


def satellite(V, train, sites):
    """A plane and three nested scales, each with its own grain. Neighbouring pixels are smooth."""
    fit = dr.fit(
        dr.FreeSpaceField,
        V,
        train[:, :2],
        train[:, 2],
        model=[dr.models.Matern(nu, None) for nu in (2.5, 1, 1)],
        trend=(1, lambda x: x[0], lambda x: x[1]),
        anisotropy=True,
    )
    mean, std = predict(fit, sites)
    if sites.shape[1] > 2:
        score(sites[:, 2], mean, std)
    return mean, std


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=["simulated", "satellite"])
    parser.add_argument("train", type=Path)
    parser.add_argument("sites", type=Path)
    parser.add_argument("--output", type=Path, help="a table of x, y, mean and std")
    parser.add_argument("--holdout", action="store_true", help="score under mirrored clouds")
    args = parser.parse_args()
    tables = [np.loadtxt(path, delimiter=",", skiprows=1) for path in (args.train, args.sites)]
    space = grid_space(np.vstack([table[:, :2] for table in tables]))
    if args.holdout:
        x, sites = tables[0][:, :2], tables[1][:, :2]
        hidden = KDTree(x.min(axis=0) + x.max(axis=0) - sites).query(x)[0] < 1e-3
        tables = tables[0][~hidden], tables[0][hidden]
    predictions = globals()[args.case](space, *tables)
    if args.output and COMM.rank == 0:
        rows = np.column_stack([tables[1][:, :2], *predictions])
        np.savetxt(args.output, rows, "%.12g", ",", header="x,y,mean,std", comments="")
