"""The variance of every row of a map: computed where that is affordable, else estimated."""

from collections.abc import Callable

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.discretization.matrices import row_starts
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import Effort, RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.methods.base import without_roundoff

# Up to this many nodes, every column of the covariance matrix is computed.
EXACT_LIMIT = 5_000
_DEFAULT_SAMPLES = 500
_MOST_MODES = 256
_DOUBTFUL = 0.05
_PINNED = 1e-6  # A variance this far below the computed one's error is roundoff in the samples.


@logged("Variance")
def best_variance(
    A: Product,
    volumes: Callable[[], np.ndarray],
    effort: Effort = Effort(),  # noqa: B008 (frozen)
    samples: int | None = None,
    seed: int = 0,
) -> VarianceEstimate:
    """The best variance that the map can give, or an estimate if `samples` asks. Collective.

    `volumes` gives the share of the domain that each row stands for.
    """
    found = None if samples else A.inner.variance(A.outer, effort)
    if found is None:
        return _estimate(A, volumes(), samples or _DEFAULT_SAMPLES, seed)
    # Dense data on a smooth field leave less variance than the prior's error. Samples still see it.
    doubtful, rows = total(A.comm, [np.sum(found.errors > _DOUBTFUL * found.values), A.rows])
    if doubtful <= A.observed + rows // 100 + 1:
        return found
    estimate = _estimate(A, volumes(), _DEFAULT_SAMPLES, seed)
    better = (estimate.errors < found.errors) & (estimate.values > _PINNED * found.errors)
    return VarianceEstimate(
        *(np.where(better, *pair) for pair in zip(estimate, found, strict=True))
    )


def exact_if_small(A: RandomMap, reading: SparseMap) -> VarianceEstimate | None:
    """The diagonal of R C Rᵀ, column by column, if R has few rows or few columns. Collective."""
    rows, columns = row_starts(A.comm, reading.rows), reading.starts
    if min(rows[-1], columns[-1]) > EXACT_LIMIT:
        return None
    by_rows = rows[-1] < columns[-1]
    starts, magnitudes = rows if by_rows else columns, reading.absolute()
    mine = np.arange(starts[A.comm.rank], starts[A.comm.rank + 1])
    values, sizes = np.zeros((2, reading.rows))
    for chunk in chunks(starts[-1]):
        units = (mine[:, None] == np.arange(chunk.start, chunk.stop)).astype(float)
        loads, picks = (
            (reading.transpose(units), units) if by_rows else (units, reading.apply(units))
        )
        images = A.covariance(loads)
        values += np.einsum("ij,ij->i", picks, reading.apply(images))
        sizes += np.einsum("ij,ij->i", np.abs(picks), magnitudes.apply(np.abs(images)))
    return VarianceEstimate(without_roundoff(values, sizes), np.zeros_like(values))


def _estimate(A: RandomMap, volumes: np.ndarray, budget: int, seed: int) -> VarianceEstimate:
    """Treat the low modes exactly, and sample only what is left.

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
    for c in chunks(count):
        P[:, c] = np.sqrt(volumes)[:, None] * probes(c, 1)
    P = np.sqrt(volumes)[:, None] * (P @ _whitening(total(comm, P.T @ P)))
    images = images[:, : P.shape[1]]
    for c in chunks(P.shape[1]):
        images[:, c] = A.covariance(np.ascontiguousarray(P[:, c]))
    whitening = _whitening(total(comm, P.T @ images))
    P, images = P @ whitening, images @ whitening

    samples, remainder = budget - 3 * count, np.zeros(A.rows)
    for c in chunks(samples):
        X = probes(c, 2)
        X = X - images @ total(comm, P.T @ X)
        remainder += np.einsum("ij,ij->i", X, X) / samples
    values = np.einsum("ij,ij->i", images, images) + remainder
    return VarianceEstimate(values, remainder * np.sqrt(2 / samples))


def _whitening(gram: np.ndarray) -> np.ndarray:
    """W with Wᵀ gram W = I, without the directions that are too faint to trust."""
    if len(gram) == 0:
        return gram
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    keep = values > 1e-9 * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep])
