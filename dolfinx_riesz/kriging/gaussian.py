"""The dense algebra of a Gaussian likelihood. Nothing here communicates."""

from typing import NamedTuple

import numpy as np


class Whitened(NamedTuple):
    """The inverse of a Cholesky factor of K."""

    U: np.ndarray  #: Lower triangular, with Uᵀ U = K⁻¹.
    log_determinants: np.ndarray  #: Of each observation given the earlier ones. They sum to K's.


def whitened(K: np.ndarray) -> Whitened | None:
    """Decompose K, or give None if it is not positive definite."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(K, lower=True)
    pivots = factor.diagonal() ** 2
    if failed or not np.all(pivots > 1e-14 * K.diagonal()):
        return None
    return Whitened(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], np.log(pivots))


def log_density(count: float, log_determinant: float, squares: float) -> float:
    """That of `count` values whose whitened residuals have the given sum of squares."""
    return -float(count * np.log(2 * np.pi) + log_determinant + squares) / 2
