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
    """

    trend: np.ndarray
    contrasts: np.ndarray
    solve: np.ndarray
    fixed: np.ndarray
    scale: np.ndarray
    faintest: float

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations whose values move a fixed contrast, so that no sample can meet them."""
        back = self.scale[:, None] * self.fixed
        misfit = back @ (self.fixed.T @ (values - mean))
        roundoff = 1e-9 * np.abs(back) @ (np.abs(self.fixed.T) @ np.maximum(abs(values), abs(mean)))
        return np.flatnonzero((np.abs(misfit) > 10 * np.sqrt(self.faintest) + roundoff).any(axis=1))


def krige(K: np.ndarray, typical: float, basis: np.ndarray) -> Kriging:
    """Decompose K.

    Args:
        K: The covariance of the observations, their errors included.
        typical: A typical variance of the field, by which to judge a point that has none.
        basis: The value of each unknown constant's function at the points.
    """
    scale = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), 1e-6 * typical))
    free = np.linalg.qr(basis / scale[:, None], mode="complete")[0][:, basis.shape[1] :]
    trend = np.linalg.pinv(basis / scale[:, None]) / scale
    free /= scale[:, None]
    reduced = free.T @ K @ free
    variances, axes = np.linalg.eigh((reduced + reduced.T) / 2)
    faintest = 2e-14 * max(1.0, variances.max(initial=0))
    seen = variances > faintest
    contrasts = free @ (axes[:, seen] / np.sqrt(variances[seen]))
    solve = np.linalg.solve(contrasts.T @ K @ contrasts, contrasts.T)
    return Kriging(trend, contrasts, solve, free @ axes[:, ~seen], scale, faintest)
