"""Two ways to the variance of any map: columns of its covariance, and an estimate from samples.

`fields/variance.py` chooses between these, `probing.py` and the maps' own formulas.
"""

import math
from functools import cache

import numpy as np
from scipy.special import chdtr, ndtr

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.progress import Task, tracked
from dolfinx_riesz.discretization.matrices import row_starts
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import RandomMap, VarianceEstimate
from dolfinx_riesz.methods.base import without_roundoff

#: The most columns of a covariance matrix that a variance is worth.
COLUMN_LIMIT = 5_000
_MOST_MODES = 256


def by_columns(A: RandomMap, reading: SparseMap) -> VarianceEstimate | None:
    """The diagonal of R C Rᵀ, column by column, if R has few rows or few columns. Collective."""
    rows, columns = row_starts(A.comm, reading.rows), reading.starts
    if min(rows[-1], columns[-1]) > COLUMN_LIMIT:
        return None
    by_rows = rows[-1] <= columns[-1]
    starts, absolute = rows if by_rows else columns, reading.absolute()
    mine = np.arange(starts[A.comm.rank], starts[A.comm.rank + 1])
    values, magnitudes = np.zeros((2, reading.rows))
    with tracked("Computing the variance column by column", chunks(starts[-1])) as blocks:
        for chunk in blocks:
            units = (mine[:, None] == np.arange(chunk.start, chunk.stop)).astype(float)
            loads, picks = (
                (reading.transpose(units), units) if by_rows else (units, reading.apply(units))
            )
            images = A.covariance(loads)
            values += np.einsum("ij,ij->i", picks, reading.apply(images))
            magnitudes += np.einsum("ij,ij->i", np.abs(picks), absolute.apply(np.abs(images)))
    return VarianceEstimate(without_roundoff(values, magnitudes), np.zeros_like(values))


def estimate(A: RandomMap, volumes: np.ndarray, budget: int, seed: int) -> VarianceEstimate:
    """Treat the low modes exactly, and sample only what is left. Collective.

    For any functionals P, the field splits into its best prediction from Pᵀ X, whose variance is
    known, and an independent remainder. Smooth samples make good functionals, at the cost of three
    samples each.
    """

    def probes(columns: slice, turn: int) -> np.ndarray:
        draws = consecutive_draws(seed, columns.start, columns.stop - columns.start)
        return A.draw(draws, PROBE_STREAM + turn * A.streams)

    comm, count = A.comm, min(budget // 6, _MOST_MODES)
    count -= count % LANES if count > LANES else 0  # A partial block costs a whole one.
    P, images = np.empty((A.rows, count)), np.empty((A.rows, count))
    samples, remainder = budget - 3 * count, np.zeros(A.rows)
    with Task("Estimating the variance", steps=budget) as task:
        for c in chunks(count):
            P[:, c] = np.sqrt(volumes)[:, None] * probes(c, 1)
            task.advance(c.stop - c.start)
        P = np.sqrt(volumes)[:, None] * (P @ _whitening(total(comm, P.T @ P)))
        images = images[:, : P.shape[1]]
        for c in chunks(P.shape[1]):
            images[:, c] = A.covariance(np.ascontiguousarray(P[:, c]))
            task.advance(2 * (c.stop - c.start))
        whitening = _whitening(total(comm, P.T @ images))
        P, images = P @ whitening, images @ whitening

        for c in chunks(samples):
            X = probes(c, 2)
            X = X - images @ total(comm, P.T @ X)
            remainder += np.einsum("ij,ij->i", X, X) / samples
            task.advance(c.stop - c.start)
    values = np.einsum("ij,ij->i", images, images) + remainder
    return VarianceEstimate(values, remainder * relative_error(samples))


@cache
def relative_error(count: int) -> float:
    """That of the mean of so many squared normals, as a share of that mean.

    For many it is sqrt(2 / count). The mean of a few is skewed, and one that falls short would get
    too small an error as well. So this is the share of which twice holds the true variance as often
    as two standard errors hold a normal's mean.
    """
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        highest = count / (1 - 2 * share) if share < 0.5 else math.inf
        return chdtr(count, highest) - chdtr(count, count / (1 + 2 * share)) - (2 * ndtr(2) - 1)

    return float(brentq(excess, 0, 1e3))


def _whitening(gram: np.ndarray) -> np.ndarray:
    """W with Wᵀ gram W = I, without the directions that are too faint to trust."""
    if len(gram) == 0:
        return gram
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    keep = values > 1e-9 * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep])
