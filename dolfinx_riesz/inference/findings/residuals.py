"""Residuals and their covariance, to compare a fit with the data's variogram. Not collective."""

import numpy as np

from dolfinx_riesz.inference.likelihoods.closed_form import closed_forms
from dolfinx_riesz.inference.likelihoods.score import Request
from dolfinx_riesz.inference.problem import FitProblem, Outcome
from dolfinx_riesz.kriging.trend import span_of


def stated_matrix(problem: FitProblem, outcome: Outcome, rows: np.ndarray) -> np.ndarray:
    """The covariance of some observations under the closed form, without their errors."""
    units = closed_forms(problem.law.scales, problem.data.amplitudes, problem.data)
    return next(Request(outcome.trial).changes(lambda k, shape: units(k, shape)(rows)))


def detrended(
    problem: FitProblem, outcome: Outcome, rows: np.ndarray, K: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some values less their least-squares trend, and their covariance, from the field's K."""
    data, trend = problem.data, problem.data.trend[rows]
    K = K + np.diag(outcome.trial.error_variance + data.error_variances[rows])
    values = outcome.gaussian.residuals[rows]
    if data.censored is not None:
        extra = (outcome.gaussian.error_variances - data.error_variances)[rows]
        values = _imputed(K, values[:, 0] - trend @ outcome.factors[0], extra)[:, None]
    axes = span_of(trend, trend[:, :0]).basis(trend, trend[:, :0])
    projector = np.eye(len(rows)) - axes @ axes.T
    return projector @ values, projector @ K @ projector


def _imputed(K: np.ndarray, pseudo: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """One fixed draw of the measurements, given pseudo-observations with `extra` variances."""
    variances, axes = np.linalg.eigh(K)
    first, second = np.random.default_rng(0).standard_normal((2, len(K)))
    errors = np.sqrt(extra) * second
    misfit = pseudo - axes @ (np.sqrt(variances.clip(0)) * first) - errors
    return pseudo - errors - extra * np.linalg.solve(K + np.diag(extra), misfit)
