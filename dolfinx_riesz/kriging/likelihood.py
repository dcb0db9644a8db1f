"""The log-density of observations of a map."""

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.kriging.conditioned import Design
from dolfinx_riesz.kriging.covariance import covariance_matrix
from dolfinx_riesz.kriging.gaussian import contrasted, log_density, whitened
from dolfinx_riesz.kriging.system import System
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.lifetime import holding

#: The most observations whose likelihood is computed rather than estimated.
DENSE_LIMIT = 10_000
_TOL = 1e-8  # Every mode's error adds to the sum, so a field's own `tol` would show.
_MATRICES = 4  # of the size of K, that rank 0 then holds at once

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
    prior: RandomMap, design: Design, constants: int, residuals: np.ndarray, seed: int
) -> LogLikelihood:
    """The log-density of observations, at the best factors of the trend. Collective.

    Args:
        prior: The map that is observed.
        design: How it is observed.
        constants: How many of the basis's first columns are floating constants.
        residuals: The values less their mean, a column for each independent copy of the map.
        seed: Seeds the estimate that very many observations need.
    """
    P, x, error_std, basis = design
    A, copies = Product(P, prior), residuals.shape[1]
    indicators, functions = np.split(basis, [constants], axis=1)
    columns, error = np.c_[_detrended(residuals, basis), functions], 0.0
    room = free_memory(A.comm)
    if len(x) <= DENSE_LIMIT and not room.shortfall(*[8 * _MATRICES * len(x) ** 2] * 2):
        accurate = A.with_tolerance(_TOL)
        with holding(accurate):
            K = covariance_matrix(accurate, error_std)[0]
        gram, logarithm = on_root(A.comm, lambda: _exactly(K, error_std, indicators, columns))
    else:
        system = System(A, x, sparse.diags_array(error_std**2, format="csr"), seed)
        if A.comm.bcast(system.whitening.redundant.any()):
            raise ValueError(SINGULAR)
        logarithm, error = system.determinant()[:2]
        solved = system.solve(np.c_[indicators, columns][: A.rows])
        images, extra = on_root(A.comm, lambda: contrasted(indicators, solved)[:2])
        gram, logarithm = columns.T @ images, logarithm + extra
    along = gram[copies:, :copies]
    squares = np.trace(
        gram[:copies, :copies] - along.T @ np.linalg.solve(gram[copies:, copies:], along)
    )
    value = log_density(copies * (len(x) - constants), copies * logarithm, squares)
    return LogLikelihood(A.comm.bcast(value), copies * error / 2)


def _detrended(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A large mean would cost digits. The basis is orthogonal."""
    return values - basis @ (basis.T @ values / np.sum(basis**2, axis=0)[:, None])


def _exactly(
    K: np.ndarray, error_std: np.ndarray, indicators: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, float]:
    """The columns' products in the metric of K⁻¹, and log det K."""
    K += K.T
    K /= 2
    K[np.diag_indices(len(K))] += error_std**2
    if (found := whitened(K, indicators)) is None:
        raise ValueError(SINGULAR)
    z = found.U @ columns
    return z.T @ z, found.log_determinants.sum()
