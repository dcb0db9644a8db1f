"""The log-density of observations."""

import numpy as np

from dolfinx_riesz.kriging.bounds import Bounds, pseudo_observations
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.gaussian import log_density
from dolfinx_riesz.kriging.model import KrigingSolver
from dolfinx_riesz.kriging.observed import ObservedCovariance

SINGULAR = (
    "The observations have no density, as some of them follow exactly from the others: they "
    "repeat a point, crowd one cell or lie where the field is pinned. Give noise > 0, or drop some."
)


class LogLikelihood(float):
    """A float that knows its accuracy.

    Attributes:
        error: About how far it is from the exact value, if it was estimated; otherwise 0.
    """

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "LogLikelihood":
        """From both numbers."""
        result = super().__new__(cls, value)
        result.error = float(error)
        return result


def log_likelihood(
    covariance: ObservedCovariance,
    errors: Errors,
    constants: np.ndarray,
    functions: np.ndarray,
    residuals: np.ndarray,
    bounds: Bounds | None = None,
) -> LogLikelihood:
    """The log-density of observations, at the best factors of the trend. Collective.

    Args:
        covariance: That of the observations, without their errors.
        errors: Those errors.
        constants: A column for each floating constant. The density is that of their contrasts.
        functions: A column for each factor of the trend.
        residuals: The values less their mean, a column for each independent copy.
        bounds: Those of the censored observations, if there is only one copy.
    """
    log_factor = 0.0
    if bounds is not None:
        found, variances, log_factor, _ = pseudo_observations(
            covariance, errors, constants, residuals[:, 0], bounds, functions
        )
        residuals, errors = found[:, None], errors.plus(variances)
    value, error = covariance.with_solver(
        errors, constants, lambda solver: _gaussian(solver, functions, residuals)
    )
    return LogLikelihood(covariance.comm.bcast(value + log_factor), error)


def _gaussian(
    solver: KrigingSolver, functions: np.ndarray, residuals: np.ndarray
) -> tuple[float, float]:
    if solver.singular:
        raise ValueError(SINGULAR)
    (count, copies), (logarithm, error) = residuals.shape, solver.log_determinant()
    # A large mean would cost digits, so a first fit is taken off.
    basis, scale = np.c_[solver.basis, functions], solver.scale[:, None]
    axes = np.linalg.qr(basis / scale)[0]
    columns = np.c_[residuals - scale * (axes @ (axes.T @ (residuals / scale))), functions]
    gram = columns.T @ solver.solve(columns)[0]
    along = gram[copies:, :copies]
    squares = np.trace(
        gram[:copies, :copies] - along.T @ np.linalg.solve(gram[copies:, copies:], along)
    )
    contrasts = count - solver.basis.shape[1]
    return log_density(copies * contrasts, copies * logarithm, squares), copies * error / 2
