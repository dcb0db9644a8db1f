"""The solver for up to some thousands of observations. Nothing here communicates."""

import math
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.kriging.model import KrigingSolver

_CUTOFF = 2e-14  # of the largest variance of a contrast
_TILE = 128


class DenseSolver(KrigingSolver):
    """It decomposes the covariance of the contrasts, and leaves out those that have no variance.

    The factors are first fitted by least squares. So K may have any variance along B, or none.

    Args:
        K: The covariance of the observations, their errors included.
        basis: B, of full rank.
        least_variance: A faint variance of the field, by which to judge a row that has none.

    Attributes:
        trend: The least-squares fit of the factors: (factors, observations).
        trend_covariance: `trend @ K`, the covariance of that fit with the observations.
        matrix_error: About the norm of the error in K, once its diagonal is scaled to 1.
    """

    def __init__(self, K: np.ndarray, basis: np.ndarray, least_variance: float = 1.0) -> None:
        self.basis, variances = basis, K.diagonal().copy()
        self.scale = scale = np.sqrt(np.where(variances > 0, variances, least_variance))
        self._axes, triangle = np.linalg.qr(basis / scale[:, None])
        self.trend = np.linalg.solve(triangle, self._axes.T) / scale
        self.trend_covariance, self._trend_images = self.trend @ K, K @ self.trend.T
        self._residual_variances = variances + np.sum(
            basis * (basis @ (self.trend @ self._trend_images) - 2 * self._trend_images), axis=1
        )

        M = np.divide(K, scale, order="C")
        M /= scale[:, None]
        asymmetry = _asymmetry(_projected(M, self._axes))
        norm = max(1.0, float(lapack.dlange("1", M.T)))
        symmetric = asymmetry <= _CUTOFF * norm
        variances = self._decompose(M if symmetric else (M + M.T) / 2, norm)
        self.singular = bool(self._fixed.shape[1])
        self.matrix_error = 5 * asymmetry + self._cutoff
        # The last two terms turn contrasts that are orthonormal after scaling into plain ones.
        self._log_determinant = np.log(variances).sum() + 2 * np.log(scale).sum()
        self._log_determinant += _log_gram(triangle) - _log_gram(np.linalg.qr(basis, mode="r"))

        # Exact data are met to roundoff only if the solve is with K itself, asymmetry and all.
        self._axes, self._lu = np.c_[self._axes, self._fixed], None
        if not symmetric or self._cholesky is None:
            self._lu = linalg.lu_factor(_projected(M, self._fixed).T, True, check_finite=False)

    def solve(
        self, residuals: np.ndarray, on_factors: np.ndarray | None = None, transposed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the least-squares fit leaves is kriged, and then the factors are corrected."""
        images, covariance = self._trend_images, self.trend_covariance
        if transposed:
            images, covariance = covariance.T, images.T
        if on_factors is None:
            weights = self._inverse(residuals, transposed)
        else:
            weights = self._inverse(residuals - images @ on_factors, transposed)
            weights += self.trend.T @ on_factors
        return weights, self.trend @ residuals - covariance @ weights

    def log_determinant(self) -> tuple[float, float]:
        """It is exact."""
        return float(self._log_determinant), 0.0

    def precisions(self) -> np.ndarray:
        """From the whitened contrasts."""
        return np.einsum("ij,ij->i", self.contrasts, self.contrasts)

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations whose values move a contrast that has no variance."""
        back, fixed = self._fixed, self._fixed / self.scale[:, None]
        misfit = back @ (fixed.T @ (values - mean))
        roundoff = 1e-9 * np.abs(back) @ (np.abs(fixed.T) @ np.maximum(abs(values), abs(mean)))
        return np.flatnonzero((np.abs(misfit) > 10 * np.sqrt(self._cutoff) + roundoff).any(axis=1))

    def standardized_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """In each observation's own deviation, once the factors are fitted."""
        misses = np.abs(residuals - self.basis @ (self.trend @ residuals)).max(axis=1)
        std = np.sqrt(np.maximum(self._residual_variances, 0))
        return np.divide(misses, std, out=np.zeros_like(misses), where=std > 1e-6 * self.scale)

    @cached_property
    def contrasts(self) -> np.ndarray:
        """Z, whose columns are contrasts, such that Z Zᵀ takes residuals to w."""
        Z = self._modes if self._cholesky is None else lapack.dtrtri(self._cholesky, True)[0].T
        Z = self._across(Z)
        Z /= self.scale[:, None]
        return Z

    def _decompose(self, M: np.ndarray, norm: float) -> np.ndarray:
        """Keep a root of M and its null space. The product of the result is its determinant."""
        factor, failed = lapack.dpotrf(M.T, lower=True)
        self._cutoff, self._fixed, self._modes = _CUTOFF * norm, M[:, :0].copy(), M[:, :0].copy()
        # The condition number bounds the least variance, at a fraction of the cost of finding it.
        if not failed and lapack.dpocon(factor, norm, "L")[0] > _CUTOFF:
            self._cholesky: np.ndarray | None = factor
            return factor.diagonal() ** 2
        variances, axes = np.linalg.eigh(M)
        self._cholesky, self._cutoff = None, _CUTOFF * max(1.0, variances.max())
        seen = variances > self._cutoff
        self._modes, self._fixed = axes[:, seen] / np.sqrt(variances[seen]), axes[:, ~seen]
        return variances[seen]

    def _inverse(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        b = self._across(block / self.scale[:, None])
        if self._lu is None:
            x = linalg.cho_solve((self._cholesky, True), b, check_finite=False)
        else:
            # The factors are those of the transpose, which LAPACK takes without a copy.
            x = linalg.lu_solve(self._lu, b, int(not transposed), check_finite=False)
        return self._across(x) / self.scale[:, None]

    def _across(self, block: np.ndarray) -> np.ndarray:
        """A scaled block without its part along the basis and the fixed contrasts."""
        return block - self._axes @ (self._axes.T @ block)


def _projected(M: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """M across some orthonormal axes, and the identity along them. It is changed in place."""
    if axes.shape[1]:
        above = axes.T @ M
        for c in chunks(len(M), _TILE):
            M[c] -= axes[c] @ above
            M[c] -= (M[c] @ axes - axes[c]) @ axes.T
    return M


def _asymmetry(M: np.ndarray) -> float:
    """The Frobenius norm of M - Mᵀ, from tiles that stay in cache."""
    pairs = combinations_with_replacement(chunks(len(M), _TILE), 2)
    return math.sqrt(sum((2 - (a == b)) * np.sum((M[a, b] - M[b, a].T) ** 2) for a, b in pairs))


def _log_gram(triangle: np.ndarray) -> float:
    return 2 * float(np.log(np.abs(triangle.diagonal())).sum())
