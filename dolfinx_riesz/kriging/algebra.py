"""The small dense algebra of kriging, among the observations alone."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz.kriging.gaussian import whitened

_FAINT = 2e-14  # of the largest variance of a contrast
_FEW = 200


class Kriging(NamedTuple):
    """How residuals r at the observations correct a field.

    The unknown factors are first fitted as `trend @ r`. What that leaves is seen through
    contrasts, the combinations of observations that no factor changes.

    Attributes:
        trend: (factors, m).
        leak: `trend @ K`: what the field's own correction adds to that fit, for each weight.
        contrasts: (m, rank), scaled to be independent standard normals under the prior.
        solve: (rank, m). It is `contrasts.T`, corrected for the asymmetry that solvers leave in K,
            so that noise-free data are met to roundoff.
        fixed: (m, the rest), the contrasts that have no variance.
        scale: The observations' standard deviations.
        faintest: The variance below which a contrast counts as fixed.
        blur: About the norm of the error in K, once its diagonal is scaled to 1.
        basis: As given to `krige`.
        spread: The deviation of each residual, once the factors have been taken off.
    """

    trend: np.ndarray
    leak: np.ndarray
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
        basis: The value of each unknown factor's function at the points.
    """
    scale = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), least))
    scaled = basis / scale[:, None]
    norms = np.linalg.norm(scaled, axis=0)  # which differ as much as the parts' variances do
    free = np.linalg.qr(scaled, mode="complete")[0][:, basis.shape[1] :]
    trend = np.linalg.pinv(scaled / norms) / norms[:, None] / scale
    free /= scale[:, None]
    contrasts, fixed, faintest = _split(free, free.T @ K @ free)
    del free
    solve = np.linalg.solve(contrasts.T @ K @ contrasts, contrasts.T)
    blur = 5 * np.linalg.norm((K - K.T) / scale / scale[:, None]) + faintest
    image = K @ trend.T
    spread = np.diag(K) + np.sum(basis * (basis @ (trend @ image) - 2 * image), axis=1)
    spread = np.sqrt(np.maximum(spread, 0))
    return Kriging(
        trend, trend @ K, contrasts, solve, fixed, scale, faintest, float(blur), basis, spread
    )


def _split(free: np.ndarray, reduced: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The contrasts that vary, whitened; those that do not; and the variance that parts them."""
    reduced += reduced.T
    reduced /= 2
    faintest = _FAINT * max(1.0, np.trace(reduced))
    # The trace of the inverse bounds the least variance, at a fraction of the cost of finding it.
    found = len(reduced) > _FEW and whitened(reduced, reduced[:, :0])
    if found and faintest * np.einsum("ij,ij", found.U, found.U) < 1:
        return free @ found.U.T, free[:, :0].copy(), faintest
    variances, axes = np.linalg.eigh(reduced)
    seen = variances > (faintest := _FAINT * max(1.0, variances.max(initial=0)))
    return free @ (axes[:, seen] / np.sqrt(variances[seen])), free @ axes[:, ~seen], faintest
