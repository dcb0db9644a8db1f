"""Conditioning on up to a few thousand observations, whose covariance is decomposed."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.conditioned import WIDE, Conditioned, Design
from dolfinx_riesz.kriging.covariance import covariance_matrix, unit_blocks
from dolfinx_riesz.kriging.gaussian import whitened
from dolfinx_riesz.maps.base import RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Product

_ROUNDOFF = 1e-11  # of the prior variance, left by subtracting the explained part
# Up to this many observations, or entries, C Pᵀ is stored. That spares each sample two thirds of
# its solves.
_FEW, _STORED = 128, 1e8
_CUTOFF = 2e-14  # of the largest variance of a contrast
_FEW_CONTRASTS = 200  # up to which an eigendecomposition costs next to nothing


class DenselyConditioned(Conditioned):
    """Each rank holds a few dense matrices of the size of K, and maybe its rows of C Pᵀ.

    Args:
        prior: The map that is observed.
        design: How it is observed.
        least_variance: About the least variance that the field has where it is not pinned.
        pinned: On rank 0, whether the field is pinned at each observation.

    Attributes:
        stores_images: Whether C Pᵀ is stored.
    """

    def __init__(
        self, prior: RandomMap, design: Design, least_variance: float, pinned: np.ndarray
    ) -> None:
        super().__init__(prior, design)
        error_std = design.error_std
        self._images: np.ndarray | None = None
        self.stores_images = self._can_store()
        if self.stores_images:
            K = self._store(self.comm.bcast(pinned))
        else:
            K, error = covariance_matrix(Product(design.P, prior), error_std, pinned)
            self.solve_error += error
        self._kriging: _Decomposition = on_root(
            self.comm, lambda: _decompose(_with_errors(K, error_std), least_variance, design.basis)
        )

    def weights(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors are first fitted by least squares, and then corrected."""
        kriging = self._kriging
        weights = kriging.contrasts @ (kriging.solve @ residuals)
        return weights, kriging.trend @ residuals - kriging.trend_covariance @ weights

    def transposed_weights(self, on_weights: np.ndarray, on_factors: np.ndarray) -> np.ndarray:
        """The transpose of `weights`."""
        kriging = self._kriging
        on_contrasts = kriging.contrasts.T @ (on_weights - kriging.trend_covariance.T @ on_factors)
        return kriging.trend.T @ on_factors + kriging.solve.T @ on_contrasts

    def explained_axes(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenpairs of Hᵀ times the w of H, from a singular value decomposition."""
        axes, s, _ = on_root(
            self.comm, lambda: np.linalg.svd(H.T @ self._kriging.contrasts, full_matrices=False)
        )
        return axes, s**2

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations that move a contrast which has no variance."""
        return self._kriging.conflicts(values, mean)

    def standardized_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """In each observation's own deviation, once the factors are fitted."""
        return self._kriging.standardized_residuals(residuals)

    def images(self, weights: np.ndarray) -> np.ndarray:
        """C Pᵀ times any number of columns, from the stored matrix if there is one."""
        return super().images(weights) if self._images is None else self._images @ weights

    def transposed_images(self, loads: np.ndarray) -> np.ndarray:
        """P C times a block, from the stored matrix if there is one."""
        if self._images is None:
            return super().transposed_images(loads)
        return total(self.comm, self._images.T @ loads)

    def variance_from_prior(self, reading: SparseMap, prior: VarianceEstimate) -> VarianceEstimate:
        """The variance of the prior less its fitted factors, less what the contrasts explain.

        `prior` is the variance of the reading's first columns under the prior.
        """
        kriging, contrasts = self._kriging, self._kriging.contrasts
        on_prior, on_factors = reading.split([self.prior.rows, self.factor_rows])
        among_factors = (kriging.trend_covariance @ kriging.trend.T)[: self.factor_rows]
        across = on_prior.apply(self.images(kriging.trend.T)) - on_factors.apply(among_factors) / 2
        values = prior.values - 2 * (on_factors.matrix * across).sum(axis=1)
        errors = prior.errors + (_ROUNDOFF + self.solve_error) * np.maximum(values, prior.values)
        # The kriging weights magnify the errors in K. Their norm shows in a few random residuals.
        normals = self.error_normals(consecutive_draws(0, 0, LANES), PROBE_STREAM)
        corrections = reading.apply(self.correction(kriging.scale[:, None] * normals))
        errors += kriging.matrix_error * np.mean(corrections**2, axis=1)
        trend_covariance = kriging.trend_covariance[: self.factor_rows]
        for c in chunks(contrasts.shape[1], WIDE):
            explained = on_prior.apply(self.images(contrasts[:, c]))
            explained -= on_factors.apply(trend_covariance @ contrasts[:, c])
            values -= np.einsum("ij,ij->i", explained, explained)
        return VarianceEstimate(np.maximum(values, 0), errors)

    def _can_store(self) -> bool:
        count, rows = len(self.design.error_std), int(total(self.comm, self.prior.rows))
        if count > _FEW and count * rows > _STORED:
            return False
        return not lacking_room(self.prior, count, rows)

    def _store(self, pinned: np.ndarray) -> np.ndarray:
        """Keep C Pᵀ, and give P C Pᵀ on rank 0."""
        count, P = len(self.design.error_std), self.design.P
        images = np.empty((self.prior.rows, count))
        for c, units in unit_blocks(P.rows, np.arange(count)):
            images[:, c] = self.prior.covariance(P.transpose(units))
        # Where the field is pinned its variance is roundoff, which must not pass for information.
        images[:, pinned] = 0
        self._images, K = images, P.apply(images)
        K[pinned[: P.rows]] = 0
        return K


def lacking_room(prior: RandomMap, count: int, stored_rows: int = 0) -> str | None:
    """Words for a message, unless the matrices of `count` observations fit. Collective."""
    room = free_memory(prior.comm)
    on_rank, on_root_only = 8 * count * (stored_rows / prior.comm.size + 3 * count), 48 * count**2
    return room.shortfall(on_rank * room.ranks + on_root_only, on_rank + on_root_only)


def _with_errors(K: np.ndarray, error_std: np.ndarray) -> np.ndarray:
    K[np.diag_indices(len(K))] += error_std**2
    return K


class _Decomposition(NamedTuple):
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
        basis: As given to `_decompose`.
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


def _decompose(K: np.ndarray, least_variance: float, basis: np.ndarray) -> _Decomposition:
    """Decompose K, on one rank.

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
    return _Decomposition(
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
    # The trace of the inverse bounds the least variance, at a fraction of the cost of finding it.
    found = len(reduced) > _FEW_CONTRASTS and whitened(reduced, reduced[:, :0])
    if found and cutoff * np.einsum("ij,ij", found.U, found.U) < 1:
        return free @ found.U.T, free[:, :0].copy(), cutoff
    variances, axes = np.linalg.eigh(reduced)
    seen = variances > (cutoff := _CUTOFF * max(1.0, variances.max(initial=0)))
    return free @ (axes[:, seen] / np.sqrt(variances[seen])), free @ axes[:, ~seen], cutoff
