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
from dolfinx_riesz.maps.pinning import Magnitudes, measure_magnitudes
from dolfinx_riesz.methods.base import without_roundoff

# Up to this many nodes, every column of the covariance matrix is computed.
EXACT_LIMIT = 5_000
_DEFAULT_SAMPLES = 500
_MOST_MODES = 256
# A computed variance with a larger relative error is worked out again in another way.
_DOUBTFUL = 0.01
# So many rows cost no more, one by one, than an estimate.
FEW_ROWS = _DEFAULT_SAMPLES // 2


@logged("Variance")
def best_variance(
    A: Product,
    volumes: Callable[[], np.ndarray],
    effort: Effort = Effort(),  # noqa: B008 (frozen)
    samples: int | None = None,
    seed: int = 0,
) -> VarianceEstimate:
    """The best variance that the map can give, or an estimate if `samples` asks. Collective.

    It is 0 at the rows that are pinned. `volumes` gives the share of the domain that each row
    stands for.
    """
    found = None if samples else A.inner.variance(A.outer, effort)
    if found is not None and not total(A.comm, _doubtful(A, found).sum()):
        return found
    levels = measure_magnitudes(A)
    if found is None:
        found = _estimate(A, volumes(), samples or _DEFAULT_SAMPLES, seed)
    elif not A.sampled:
        _refine(A, found, levels, volumes, effort, seed)
    errors = np.maximum(found.errors, levels.roundoff)
    return VarianceEstimate(*(np.where(levels.pinned, 0, x) for x in (found.values, errors)))


def _doubtful(A: RandomMap, found: VarianceEstimate) -> np.ndarray:
    return found.errors > max(_DOUBTFUL, 3 * A.error) * found.values


def _refine(
    A: Product,
    found: VarianceEstimate,
    levels: Magnitudes,
    volumes: Callable[[], np.ndarray],
    effort: Effort,
    seed: int,
) -> None:
    """Mend the rows that are too faint for `found`, as in a small pond or between dense data.

    Samples and columns of the covariance are accurate at each row's own level.
    """
    rows = np.flatnonzero(_doubtful(A, found) & ~levels.pinned)
    if total(A.comm, A.rows) > EXACT_LIMIT and total(A.comm, len(rows)) > FEW_ROWS:
        weights = volumes()[rows] / levels.variances[rows]
        estimate = _estimate(Product(A.outer.take(rows), A.inner), weights, _DEFAULT_SAMPLES, seed)
        better = estimate.errors < found.errors[rows]
        for target, source in zip(found, estimate, strict=True):
            target[rows[better]] = source[better]
        rows = rows[_doubtful(A, found)[rows]]
        if not effort.avoid_estimate and total(A.comm, len(rows)) > FEW_ROWS:
            return
    if exact := exact_if_small(A.inner, A.outer.take(rows)):
        found.values[rows], found.errors[rows] = exact


def exact_if_small(A: RandomMap, reading: SparseMap) -> VarianceEstimate | None:
    """The diagonal of R C Rᵀ, column by column, if R has few rows or few columns. Collective."""
    rows, columns = row_starts(A.comm, reading.rows), reading.starts
    if min(rows[-1], columns[-1]) > EXACT_LIMIT:
        return None
    by_rows = rows[-1] <= columns[-1]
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
