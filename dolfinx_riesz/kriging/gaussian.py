"""The dense algebra of a Gaussian likelihood. Nothing here communicates."""

from typing import NamedTuple

import numpy as np


class Whitened(NamedTuple):
    """U with Uᵀ U = K⁻¹; or, where there are floating constants, the precision of the contrasts.

    Attributes:
        U: Lower triangular, if there are no floating constants.
        log_determinants: Their sum is log det K, or that of orthonormal contrasts. Without
            floating constants, each belongs to one observation given the earlier ones.
        constants: The least-squares estimate of the constants is this times the values.
    """

    U: np.ndarray
    log_determinants: np.ndarray
    constants: np.ndarray


def whitened(K: np.ndarray, indicators: np.ndarray) -> Whitened | None:
    """Decompose K, or give None if it is not positive definite.

    `indicators` has a column of 0 and 1 for each floating constant.
    """
    from scipy.linalg import lapack

    if indicators.shape[1]:
        # This changes no contrast, and K may have no variance along a constant.
        K = K + indicators * (K.diagonal() @ indicators / indicators.sum(axis=0)) @ indicators.T
    factor, failed = lapack.dpotrf(K, lower=True)
    pivots = factor.diagonal() ** 2
    if failed or not np.all(pivots > 1e-14 * K.diagonal()):
        return None
    U, logs = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], np.log(pivots)
    if not indicators.shape[1]:
        return Whitened(U, logs, np.empty((0, len(K))))
    axes, triangle = np.linalg.qr(U @ indicators)
    along = axes.T @ U
    U -= axes @ along
    logs[-1] += np.sum(np.log(triangle.diagonal() ** 2 / indicators.sum(axis=0)))
    return Whitened(U, logs, np.linalg.solve(triangle, along))


def log_density(count: float, log_determinant: float, squares: float) -> float:
    """That of `count` values whose whitened residuals have the given sum of squares."""
    return -float(count * np.log(2 * np.pi) + log_determinant + squares) / 2


def contrasted(indicators: np.ndarray, solved: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """From K⁻¹ [indicators, D], what `whitened` would give for the floating constants.

    That is the contrasts' precision times D, what they add to log det K, and the constants of D.
    """
    on_indicators, images = np.split(solved, [indicators.shape[1]], axis=1)
    gram = indicators.T @ on_indicators
    constants = np.linalg.solve(gram, indicators.T @ images)
    extra = np.linalg.slogdet(gram)[1] - np.log(indicators.sum(axis=0)).sum()
    return images - on_indicators @ constants, float(extra), constants
