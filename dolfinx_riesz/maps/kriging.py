"""The small dense algebra of kriging, among the observations alone."""

from typing import NamedTuple

import numpy as np


class Kriging(NamedTuple):
    """How residuals r at the observations correct a field.

    The unknown constants are first fitted as `trend @ r`. What that leaves is seen through
    contrasts, the combinations of observations that no constant changes.

    Attributes:
        trend: (constants, m).
        contrasts: (m, rank), scaled to be independent standard normals under the prior.
        solve: (rank, m). It is `contrasts.T`, corrected for the asymmetry that solvers leave in K,
            so that noise-free data are met to roundoff.
        fixed: (m, the rest), the contrasts that have no variance.
        scale: The observations' standard deviations.
        faintest: The variance below which a contrast counts as fixed.
        blur: About the norm of the error in K, once its diagonal is scaled to 1.
        basis: As given to `krige`.
        spread: The deviation of each residual, once the constants have been taken off.
    """

    trend: np.ndarray
    contrasts: np.ndarray
    solve: np.ndarray
    fixed: np.ndarray
    scale: np.ndarray
    faintest: float
    blur: float
    basis: np.ndarray
    spread: np.ndarray

    def surprises(self, residuals: np.ndarray) -> np.ndarray:
        """By how many of its own deviations each observation misses the fitted mean."""
        misses = np.abs(residuals - self.basis @ (self.trend @ residuals)).max(axis=1)
        varies = self.spread > 1e-6 * self.scale
        return np.divide(misses, self.spread, out=np.zeros_like(misses), where=varies)

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations whose values move a fixed contrast, so that no sample can meet them."""
        back = self.scale[:, None] * self.fixed
        misfit = back @ (self.fixed.T @ (values - mean))
        roundoff = 1e-9 * np.abs(back) @ (np.abs(self.fixed.T) @ np.maximum(abs(values), abs(mean)))
        return np.flatnonzero((np.abs(misfit) > 10 * np.sqrt(self.faintest) + roundoff).any(axis=1))


def krige(K: np.ndarray, least: float, basis: np.ndarray) -> Kriging:
    """Decompose K.

    Args:
        K: The covariance of the observations, their errors included.
        least: A faint variance of the field, by which to judge a point that has none.
        basis: The value of each unknown constant's function at the points.
    """
    scale = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), least))
    scaled = basis / scale[:, None]
    norms = np.linalg.norm(scaled, axis=0)  # which differ as much as the parts' variances do
    free = np.linalg.qr(scaled, mode="complete")[0][:, basis.shape[1] :]
    trend = np.linalg.pinv(scaled / norms) / norms[:, None] / scale
    free /= scale[:, None]
    reduced = free.T @ K @ free
    variances, axes = np.linalg.eigh((reduced + reduced.T) / 2)
    faintest = 2e-14 * max(1.0, variances.max(initial=0))
    seen = variances > faintest
    contrasts = free @ (axes[:, seen] / np.sqrt(variances[seen]))
    solve = np.linalg.solve(contrasts.T @ K @ contrasts, contrasts.T)
    blur = 5 * np.linalg.norm((K - K.T) / scale / scale[:, None]) + faintest
    image = K @ trend.T
    spread = np.diag(K) + np.sum(basis * (basis @ (trend @ image) - 2 * image), axis=1)
    fixed, spread = free @ axes[:, ~seen], np.sqrt(np.maximum(spread, 0))
    return Kriging(trend, contrasts, solve, fixed, scale, faintest, float(blur), basis, spread)
