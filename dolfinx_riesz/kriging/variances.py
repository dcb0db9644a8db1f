"""The variance of a conditioned map, in a way for each solver. Collective throughout."""

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.conditioned import WIDE, Conditioned
from dolfinx_riesz.kriging.dense import DenseSolver
from dolfinx_riesz.kriging.iterative import IterativeSolver
from dolfinx_riesz.maps.base import VarianceEstimate
from dolfinx_riesz.maps.variance import relative_error

VARIANCE_SAMPLES = 512  #: They leave 3% of a deviation as its standard error.
_ROUGH = 1e-4  # the accuracy of their solves
_ROUNDOFF = 1e-11  # of the prior variance, left by subtracting the explained part


def variance_from_prior(
    A: Conditioned, solver: DenseSolver, reading: SparseMap, prior: VarianceEstimate
) -> VarianceEstimate:
    """The variance of the prior less its fitted factors, less what the contrasts explain.

    `prior` is the variance of the reading's first columns under the prior.
    """
    on_prior, on_factors = reading.split([A.prior.rows, A.factor_rows])
    among_factors = (solver.trend_covariance @ solver.trend.T)[: A.factor_rows]
    across = on_prior.apply(A.images(solver.trend.T)) - on_factors.apply(among_factors) / 2
    values = prior.values - 2 * (on_factors.matrix * across).sum(axis=1)
    errors = prior.errors + (_ROUNDOFF + A.solve_error + A.strategy.error) * np.maximum(
        values, prior.values
    )
    # The kriging weights magnify the errors in K. Their norm shows in a few random residuals.
    normals = A.error_normals(consecutive_draws(0, 0, LANES), PROBE_STREAM)
    corrections = reading.apply(A.correction(solver.scale[:, None] * normals))
    errors += solver.matrix_error * np.mean(corrections**2, axis=1)
    trend_covariance, contrasts = solver.trend_covariance[: A.factor_rows], solver.contrasts
    stored, read = A.strategy.stored, None
    if stored is not None and 2 * total(A.comm, reading.rows) < total(A.comm, A.prior.rows):
        read = on_prior.apply(stored)  # Few rows are better read before the product than after.
    with tracked(
        "Computing the variance that the data explain", chunks(contrasts.shape[1], WIDE)
    ) as blocks:
        for c in blocks:
            explained = (
                on_prior.apply(A.images(contrasts[:, c]))
                if read is None
                else read @ contrasts[:, c]
            )
            explained -= on_factors.apply(trend_covariance @ contrasts[:, c])
            values -= np.einsum("ij,ij->i", explained, explained)
    return VarianceEstimate(np.maximum(values, 0), errors)


def variance_from_samples(
    A: Conditioned, solver: IterativeSolver, reading: SparseMap
) -> VarianceEstimate:
    """The mean square of `VARIANCE_SAMPLES` samples of each row, from rough solves."""
    squares, rtol, solver.rtol = np.zeros(reading.rows), solver.rtol, _ROUGH
    try:
        with tracked(
            "Estimating the variance", chunks(VARIANCE_SAMPLES, max(LANES, A.block_width))
        ) as blocks:
            for c in blocks:
                draws = consecutive_draws(0, VARIANCE_SAMPLES + c.start, c.stop - c.start)
                X = reading.apply(A.draw(draws, PROBE_STREAM))
                squares += np.einsum("ij,ij->i", X, X) / VARIANCE_SAMPLES
    finally:
        solver.rtol = rtol
    return VarianceEstimate(squares, squares * relative_error(VARIANCE_SAMPLES))
