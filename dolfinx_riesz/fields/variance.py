"""The choice of how a variance is computed. The maps only offer ways, and choose nothing."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.progress import Task, one_task, tracked
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.random_function import Reading
from dolfinx_riesz.kriging.conditioned import Conditioned
from dolfinx_riesz.kriging.dense import DenseSolver
from dolfinx_riesz.kriging.iterative import IterativeSolver
from dolfinx_riesz.kriging.refined import Innovations, Refined
from dolfinx_riesz.kriging.variances import (
    VARIANCE_SAMPLES,
    variance_from_prior,
    variance_from_samples,
)
from dolfinx_riesz.maps.base import RandomMap, VarianceEstimate, all_maps
from dolfinx_riesz.maps.composed import Independent, Product
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.maps.pinning import measure_magnitudes
from dolfinx_riesz.maps.probing import probed_variance
from dolfinx_riesz.maps.variance import COLUMN_LIMIT, by_columns, estimate

_DEFAULT_SAMPLES = 500
# So many rows cost no more, column by column, than an estimate.
_FEW_ROWS = _DEFAULT_SAMPLES // 2
# A computed variance with a larger relative error is worked out again in another way.
_TOLERATED_ERROR = 0.01


@logged("Variance")
@one_task("The variance")
def best_variance(
    source: RandomMap,
    reading: Reading,
    volumes: Callable[[], np.ndarray],
    *,
    high_accuracy: bool = False,
    avoid_estimate: bool = False,
    samples: int | None = None,
    seed: int = 0,
    advice: str = "",
) -> VarianceEstimate:
    """The variance of each row of a reading, which is 0 where the row is pinned. Collective.

    Args:
        source: The map that is read.
        reading: How it is read.
        volumes: Gives the share of the domain that each row stands for.
        high_accuracy: The result must bear the subtraction of a nearly equal number.
        avoid_estimate: A computed result is worth much time, and a direct solver of its own.
        samples: Estimate it at the cost of so many samples, even if it could be computed.
        seed: Seeds an estimate.
        advice: How to ask for an estimate, for the notice of a long computation.
    """
    comm, R = source.comm, reading.matrix
    A = Product(R, source)

    def inaccurate(found: VarianceEstimate) -> np.ndarray:
        return found.errors > max(_TOLERATED_ERROR, 3 * A.error) * found.values

    # 1. A field that was normalised knows its variance, though perhaps only as an estimate.
    known = None if samples else reading.known
    if known and not (avoid_estimate and total(comm, inaccurate(known).sum())):
        return known

    # 2. Compute it, where that is affordable.
    found = None
    if not samples:
        with Task("Computing the variance", advice=advice):
            found = _computed(source, R, high_accuracy, avoid_estimate)
    if found is not None and not total(comm, inaccurate(found).sum()):
        return found
    magnitudes = measure_magnitudes(A)

    # 3. Otherwise estimate it. The magnitudes have taken one block of the budget.
    if found is None:
        budget = max((samples or _DEFAULT_SAMPLES) - LANES, LANES)
        if can_be_probed(source):
            found = _probed(source, R, budget, seed)
        else:
            found = estimate(A, volumes(), budget, seed)

    # 4. Redo the rows that are too faint for what was computed, as in a small pond or between dense
    # data. Samples and columns are accurate at each row's own magnitude. After iterative kriging
    # they are too dear to draw again.
    elif not any(map(_is_iterative, all_maps(source))):
        rows, use_columns = np.flatnonzero(inaccurate(found) & ~magnitudes.pinned), True
        if total(comm, A.rows) > COLUMN_LIMIT and total(comm, len(rows)) > _FEW_ROWS:
            weights = volumes()[rows] / magnitudes.variances[rows]
            values, errors = estimate(
                Product(R.take(rows), source), weights, _DEFAULT_SAMPLES, seed
            )
            better = errors < found.errors[rows]
            found.values[rows[better]], found.errors[rows[better]] = values[better], errors[better]
            rows = rows[inaccurate(found)[rows]]
            use_columns = avoid_estimate or int(total(comm, len(rows))) <= _FEW_ROWS
        if use_columns and (exact := by_columns(source, R.take(rows))):
            found.values[rows], found.errors[rows] = exact

    errors = np.maximum(found.errors, magnitudes.roundoff)
    return VarianceEstimate(*(np.where(magnitudes.pinned, 0, x) for x in (found.values, errors)))


def _computed(
    A: RandomMap, R: SparseMap, high_accuracy: bool, avoid_estimate: bool
) -> VarianceEstimate | None:
    """Step 2, for R A and in turn for the parts of A. None if any of them has no affordable way."""
    rows = total(A.comm, R.rows)
    match A:
        case Product():
            return _computed(A.inner, R.after(A.outer), high_accuracy, avoid_estimate)

        case Independent():  # The parts' variances add up.
            sums = np.zeros((2, R.rows))
            for part, piece in A.split_reading(R):
                used = np.flatnonzero(np.diff(piece.matrix.indptr))
                if total(A.comm, len(used)):
                    found = _computed(part, piece.take(used), high_accuracy, avoid_estimate)
                    if found is None:
                        return None
                    sums[:, used] += found
            return VarianceEstimate(*sums)

        case Refined():  # The prior's variance, plus that of what the mesh misses.
            on_prior, on_points = R.split([A.prior.rows, A.rows - A.prior.rows])
            if not total(A.comm, on_points.matrix.nnz):
                return _computed(A.prior, on_prior, high_accuracy, avoid_estimate)
            if not A.independent:
                return by_columns(A, R)
            if (missed := by_columns(Innovations(A), on_points)) is None:
                return None
            prior = _computed(A.prior, on_prior, high_accuracy, avoid_estimate)
            return prior and VarianceEstimate(*np.add(prior, missed))

        case Conditioned():
            return _of_posterior(A, R, avoid_estimate)

        case OperatorMap(spectral=None):  # Columns on a small mesh, or else selected inversion.
            inversion_first = high_accuracy and A.pencil.size > COLUMN_LIMIT and rows > _FEW_ROWS
            if inversion_first:
                return A.variance(R, high_accuracy, avoid_estimate) or by_columns(A, R)
            return by_columns(A, R) or A.variance(R, high_accuracy, avoid_estimate)

        case _:  # The map's own formula, such as a sum over modes, if it has one.
            return A.variance(R) or by_columns(A, R)


def _of_posterior(A: Conditioned, R: SparseMap, avoid_estimate: bool) -> VarianceEstimate | None:
    rows, strategy = total(A.comm, R.rows), A.strategy
    if rows > VARIANCE_SAMPLES // 2:
        strategy.go_dense()
    if isinstance(solver := strategy.solver, IterativeSolver):
        if rows <= VARIANCE_SAMPLES // 2:
            return by_columns(A, R)
        # Dense data leave no smooth modes for `estimate` to use.
        return variance_from_samples(A, solver, R)
    assert isinstance(solver, DenseSolver)
    if strategy.stored is None and 3 * rows < len(A.model.x):
        return by_columns(A, R)
    on_prior = R.split([A.prior.rows])[0]
    prior = _computed(A.prior, on_prior, high_accuracy=True, avoid_estimate=avoid_estimate)
    return None if prior is None else variance_from_prior(A, solver, R, prior)


def takes_solves(source: RandomMap) -> bool:
    """Whether a map's variance needs factors or solves, as it has no formula of its own."""
    return any(isinstance(A, OperatorMap) and A.spectral is None for A in source.leaves())


def can_be_probed(A: RandomMap) -> bool:
    """Whether a map's variance is estimated from probes, which do far better than samples."""
    if isinstance(A, OperatorMap):  # The box of open walls keeps no positions of its nodes.
        return isinstance(A.pencil.basis, fem.FunctionSpace)
    return isinstance(A, Product | Independent) and all(map(can_be_probed, A.parts))


def _probed(A: RandomMap, R: SparseMap, budget: int, seed: int) -> VarianceEstimate:
    """Step 3, for R A. Each part takes the whole budget, as a sample needs all of them too."""
    match A:
        case Product():
            return _probed(A.inner, R.after(A.outer), budget, seed)
        case Independent():
            with tracked("Estimating the variance", A.split_reading(R)) as parts:
                found = [_probed(part, piece, budget, seed) for part, piece in parts]
            return VarianceEstimate(*np.sum(found, axis=0))
        case _:
            assert isinstance(A, OperatorMap)
            return probed_variance(A, R, budget, seed)


def _is_iterative(A: RandomMap) -> bool:
    return isinstance(A, Conditioned) and not A.strategy.may_be_dense
