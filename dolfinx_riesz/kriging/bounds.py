"""Measurements that are known only to lie between bounds.

Each becomes a Gaussian *pseudo-observation*: a value, and an extra error. `propagation.py` finds
them.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.model import KrigingSolver
from dolfinx_riesz.kriging.observed import ObservedCovariance
from dolfinx_riesz.kriging.propagation import Propagation, Quadratic

# Shares of a measurement's prior variance: the least error that it has, so that crowded ones stay
# apart, and the inverse of the most that its pseudo-observation has.
_LEAST_ERROR, _WEAKEST = 1e-7, 1e-7


class Bounds(NamedTuple):
    """Of the censored observations alone."""

    rows: np.ndarray
    lower: np.ndarray  #: On the residual; it may be infinite.
    upper: np.ndarray


class PseudoObservations(NamedTuple):
    """All observations, with Gaussian ones in place of those that were censored."""

    residuals: np.ndarray
    variances: np.ndarray  #: Of the errors that are added to the given ones.
    log_factor: float  #: The log-likelihood of the bounds, less that of these observations.
    conflicts: np.ndarray  #: The observations whose bounds no sample can meet.


def pseudo_observations(
    covariance: ObservedCovariance,
    errors: Errors,
    basis: np.ndarray,
    residuals: np.ndarray,
    bounds: Bounds,
    fitted: np.ndarray | None = None,
    start: PseudoObservations | None = None,
    for_posterior: bool = False,
) -> PseudoObservations:
    """Replace the bounds. Collective.

    Args:
        covariance: That of the observations, without their errors.
        errors: Those errors.
        basis: The functions whose factors have no prior.
        residuals: One for each observation. Those of the censored ones are ignored.
        bounds: Theirs.
        fitted: Further functions, whose factors take their likeliest values.
        start: The result for a nearby covariance, which saves sweeps.
        for_posterior: Whether to correct the means and variances that they give. Then nothing may
            be `fitted`, and `log_factor` is NaN.
    """
    rows, fitted = bounds.rows, basis[:, :0] if fitted is None else fitted
    on_root(covariance.comm, lambda: _require_settled(np.c_[basis, fitted], bounds))
    variances = covariance.variances() + errors.std**2
    variances = np.where(variances > 0, variances, variances.max() or 1.0)[rows]
    extra, residuals = np.zeros(len(residuals)), residuals.copy()
    extra[rows] = np.maximum(_LEAST_ERROR * variances - errors.std[rows] ** 2, 0)
    # Measuring from a bound keeps the digits.
    residuals[rows] = origin = np.where(np.isfinite(bounds.upper), bounds.upper, bounds.lower)
    prior = covariance.with_solver(
        errors.plus(extra), basis, lambda solver: _given_the_rest(solver, residuals, rows, fitted)
    )
    precisions, values = 1 / variances, np.zeros(len(rows))
    if start is not None:
        precisions, values = 1 / start.variances[rows], start.residuals[rows] - origin
    lower, upper, weakest = bounds.lower - origin, bounds.upper - origin, _WEAKEST / variances

    def propagate() -> PseudoObservations:
        found = Propagation(prior, lower, upper, precisions, values, weakest)
        weights, shifts = found.corrected() if for_posterior else (found.precisions, found.values)
        residuals[rows] += shifts
        extra[rows] += 1 / weights
        log_factor = np.nan if for_posterior else found.log_factor()
        conflicts = rows[found.contradicted(100 * _LEAST_ERROR * variances)]
        return PseudoObservations(residuals, extra, log_factor, conflicts)

    return on_root(covariance.comm, propagate)


def _given_the_rest(
    solver: KrigingSolver, residuals: np.ndarray, rows: np.ndarray, fitted: np.ndarray
) -> Quadratic:
    """The law of the censored measurements, given the others."""
    images = solver.solve(np.c_[residuals, -fitted])[0]
    products = np.vstack([images[rows], -fitted.T @ images])
    matrix, count = np.empty((len(products),) * 2), len(rows)
    matrix[:, count:], matrix[count:] = products[:, 1:], products[:, 1:].T
    for c in chunks(count, 512):
        units = 1.0 * (np.arange(len(residuals))[:, None] == rows[c])
        matrix[:count, c] = solver.solve(units)[0][rows]
    return Quadratic((matrix + matrix.T) / 2, products[:, 0])


def _require_settled(basis: np.ndarray, bounds: Bounds) -> None:
    """Raise if some factors can grow without end, and meet the bounds ever better."""
    from scipy.optimize import linprog

    signs = np.zeros(len(basis))
    signs[bounds.rows] = 1.0 * np.isinf(bounds.upper) - np.isinf(bounds.lower)
    axes = np.linalg.qr(basis)[0]
    shares, directions = np.linalg.eigh(axes[signs == 0].T @ axes[signs == 0])
    if (free := directions[:, shares < 1e-14]).size:
        gains = signs[:, None] * axes @ free
        best = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
        if best.fun < -1e-6:
            raise ValueError(
                "Bounds from one side alone cannot settle the unknown mean, trend or covariates' "
                "factors. Give some measured values too, or a known mean."
            )
