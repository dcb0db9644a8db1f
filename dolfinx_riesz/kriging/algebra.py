"""The small dense algebra of kriging, among the observations alone."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz.kriging.gaussian import whitened

_CUTOFF = 2e-14  # of the largest variance of a contrast
_FEW = 200


class Kriging(NamedTuple):
    """How residuals r at the observations correct a field.

    The unknown factors are first fitted as `trend @ r`. What that leaves is seen through
    contrasts, the combinations of observations that no factor changes.

    Attributes:
        trend: (factors, m).
        trend_covariance: `trend @ K`, the covariance of the fitted factors with the observations.
        contrasts: (m, rank), scaled to be independent standard normals under the prior.
        solve: (rank, m). It is `contrasts.T`, corrected for the asymmetry that solvers leave in K,
            so that exact data are met to roundoff.
        fixed: (m, the rest), the contrasts that have no variance.
        scale: The observations' standard deviations.
        cutoff: The variance below which a contrast counts as fixed.
        matrix_error: About the norm of the error in K, once its diagonal is scaled to 1.
        basis: As given to `krige`.
        residual_std: The deviation of each residual, once the factors have been taken off.
    """

    trend: np.ndarray
    trend_covariance: np.ndarray
    contrasts: np.ndarray
    solve: np.ndarray
    fixed: np.ndarray
    scale: np.ndarray
    cutoff: float
    matrix_error: float
    basis: np.ndarray
    residual_std: np.ndarray

    def standardized_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """By how many of its own deviations each observation misses the fitted mean."""
        misses = np.abs(residuals - self.basis @ (self.trend @ residuals)).max(axis=1)
        varies = self.residual_std > 1e-6 * self.scale
        return np.divide(misses, self.residual_std, out=np.zeros_like(misses), where=varies)

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations whose values move a fixed contrast, so that no sample can meet them."""
        back = self.scale[:, None] * self.fixed
        misfit = back @ (self.fixed.T @ (values - mean))
        roundoff = 1e-9 * np.abs(back) @ (np.abs(self.fixed.T) @ np.maximum(abs(values), abs(mean)))
        return np.flatnonzero((np.abs(misfit) > 10 * np.sqrt(self.cutoff) + roundoff).any(axis=1))


def krige(K: np.ndarray, least_variance: float, basis: np.ndarray) -> Kriging:
    """Decompose K.

    Args:
        K: The covariance of the observations, their errors included.
        least_variance: A faint variance of the field, by which to judge a point that has none.
        basis: The value of each unknown factor's function at the points.
    """
    scale = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), least_variance))
    scaled = basis / scale[:, None]
    norms = np.linalg.norm(scaled, axis=0)  # which differ as much as the parts' variances do
    free = np.linalg.qr(scaled, mode="complete")[0][:, basis.shape[1] :]
    trend = np.linalg.pinv(scaled / norms) / norms[:, None] / scale
    free /= scale[:, None]
    contrasts, fixed, cutoff = _split(free, free.T @ K @ free)
    del free
    solve = np.linalg.solve(contrasts.T @ K @ contrasts, contrasts.T)
    matrix_error = 5 * np.linalg.norm((K - K.T) / scale / scale[:, None]) + cutoff
    image = K @ trend.T
    variances = np.diag(K) + np.sum(basis * (basis @ (trend @ image) - 2 * image), axis=1)
    residual_std = np.sqrt(np.maximum(variances, 0))
    return Kriging(
        trend,
        trend @ K,
        contrasts,
        solve,
        fixed,
        scale,
        cutoff,
        float(matrix_error),
        basis,
        residual_std,
    )


def _split(free: np.ndarray, reduced: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The contrasts that vary, whitened; those that do not; and the variance that parts them."""
    reduced += reduced.T
    reduced /= 2
    cutoff = _CUTOFF * max(1.0, np.trace(reduced))
    # The trace of the inverse bounds the least_variance variance, at a fraction of the cost of finding it.
    found = len(reduced) > _FEW and whitened(reduced, reduced[:, :0])
    if found and cutoff * np.einsum("ij,ij", found.U, found.U) < 1:
        return free @ found.U.T, free[:, :0].copy(), cutoff
    variances, axes = np.linalg.eigh(reduced)
    seen = variances > (cutoff := _CUTOFF * max(1.0, variances.max(initial=0)))
    return free @ (axes[:, seen] / np.sqrt(variances[seen])), free @ axes[:, ~seen], cutoff
