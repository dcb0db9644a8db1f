"""Fit and predict 100,000 observations on a grid: the case study of Heaton et al. (2019).

    mpirun -n 2 python benchmarks/heaton.py simulated TRAIN.csv TEST.csv
    mpirun -n 2 python benchmarks/heaton.py satellite TRAIN.csv SITES.csv --output predictions.csv

Tables have a header and the columns x, y and value. The satellite sites' values are not needed.
"""

import argparse
import resource
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
from common import COMM, timed
from dolfinx import fem, mesh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import norm

import dolfinx_riesz as dr

VARIANCE, KAPPA, NUGGET, MEAN = 16.40771, 0.75, 0.05, 44.49105  # of the simulation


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


def fit_and_predict(V, train, sites, **options):
    """The fit, and the mean and deviation of a new observation at each site."""
    x, y = train[:, :2], train[:, 2]
    fit, fitting = timed(lambda: dr.fit(dr.MaternField, V, x, y, walls="open", **options))
    (mean, std), predicting = timed(lambda: fit.posterior.predict(sites))
    fit.posterior.destroy()
    fit.prior.destroy()
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024
    say(f"Fit {fitting:.0f} s, posterior and deviations {predicting:.0f} s, on {COMM.size} rank(s)")
    say(f"Peak memory, summed over the ranks: {peak / 1e9:.2f} GB")
    return fit, mean, np.hypot(std, fit.parameters["noise"])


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
    fit, mean, std = fit_and_predict(V, train, test[:, :2], nu=0.5)
    product = fit.parameters["sigma"] ** 2 * 2 / fit.parameters["correlation_range"]
    say(f"σ²κ {product:.3f}, which is {product / (VARIANCE * KAPPA):.3f} of the truth")
    rmse, local = score(test[:, 2], mean, std), local_kriging(train, test[:, :2])
    rival = np.sqrt(np.mean((local - test[:, 2]) ** 2))
    say(f"Kriging on 200 neighbours with the truth: RMSE {rival:.4f}; ratio {rmse / rival:.4f}")
    return mean, std


def satellite(V, train, sites):
    """A plane for the trend, and all other parameters free."""
    trend = 1, lambda x: x[0], lambda x: x[1]
    _, mean, std = fit_and_predict(V, train, sites[:, :2], trend=trend, anisotropy=True)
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
    args = parser.parse_args()
    tables = [np.loadtxt(path, delimiter=",", skiprows=1) for path in (args.train, args.sites)]
    space = grid_space(np.vstack([table[:, :2] for table in tables]))
    predictions = globals()[args.case](space, *tables)
    if args.output and COMM.rank == 0:
        rows = np.column_stack([tables[1][:, :2], *predictions])
        np.savetxt(args.output, rows, "%.12g", ",", header="x,y,mean,std", comments="")
