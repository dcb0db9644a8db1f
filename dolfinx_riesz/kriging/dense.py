"""Conditioning on up to a few thousand observations, whose covariance is decomposed."""

import numpy as np

from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.algebra import Kriging, krige
from dolfinx_riesz.kriging.conditioned import WIDE, Conditioned, Design
from dolfinx_riesz.kriging.covariance import covariance_matrix, unit_blocks
from dolfinx_riesz.maps.base import Effort, RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.pinning import measure_magnitudes
from dolfinx_riesz.maps.variance import exact_if_small

_ROUNDOFF = 1e-11  # of the prior variance, left by subtracting the explained part
# Up to this many observations, or entries, C Pᵀ is stored. That spares each sample two thirds of
# its solves.
_FEW, _STORED = 128, 1e8


class DenselyConditioned(Conditioned):
    """Each rank holds a few dense matrices of the size of K, and maybe its rows of C Pᵀ.

    Args:
        prior: The map that is observed.
        design: How it is observed.
        least_variance: About the least variance that the field has where it is not pinned.
    """

    def __init__(self, prior: RandomMap, design: Design, least_variance: float) -> None:
        super().__init__(prior, design)
        observed, error_std = Product(design.P, prior), design.error_std
        self._images: np.ndarray | None = None
        if self._can_store():
            K = self._store(observed)
        else:
            K, error = covariance_matrix(observed, error_std)
            self.solve_error += error
        self._kriging: Kriging = on_root(
            self.comm, lambda: krige(_with_errors(K, error_std), least_variance, design.basis)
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
        """From a singular value decomposition."""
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
        """From the stored matrix, if there is one."""
        return super().images(weights) if self._images is None else self._images @ weights

    def transposed_images(self, loads: np.ndarray) -> np.ndarray:
        """P C times a block, from the stored matrix if there is one."""
        if self._images is None:
            return super().transposed_images(loads)
        return total(self.comm, self._images.T @ loads)

    def variance(self, reading: SparseMap, effort: Effort) -> VarianceEstimate | None:
        """That of the prior less its fitted factors, less what the contrasts explain."""
        kriging, contrasts = self._kriging, self._kriging.contrasts
        if self._images is None and 3 * total(self.comm, reading.rows) < len(contrasts):
            return exact_if_small(self, reading)
        on_prior, on_factors = reading.split([self.prior.rows, self.factor_rows])
        if (prior := self.prior.variance(on_prior, effort._replace(high_accuracy=True))) is None:
            return None
        among_factors = (kriging.trend_covariance @ kriging.trend.T)[: self.factor_rows]
        across = on_prior.apply(self.images(kriging.trend.T)) - on_factors.apply(among_factors) / 2
        values = prior.values - 2 * (on_factors.matrix * across).sum(axis=1)
        errors = prior.errors + (_ROUNDOFF + self.solve_error) * np.maximum(values, prior.values)
        # The kriging weights magnify the errors in K. Their norm shows in a few random residuals.
        residuals = kriging.scale[:, None] * self.error_normals(
            consecutive_draws(0, 0, LANES), PROBE_STREAM
        )
        errors += kriging.matrix_error * np.mean(
            reading.apply(self.correction(residuals)) ** 2, axis=1
        )
        for c in chunks(contrasts.shape[1], WIDE):
            explained = on_prior.apply(self.images(contrasts[:, c]))
            explained -= on_factors.apply(
                kriging.trend_covariance[: self.factor_rows] @ contrasts[:, c]
            )
            values -= np.einsum("ij,ij->i", explained, explained)
        return VarianceEstimate(np.maximum(values, 0), errors)

    def _can_store(self) -> bool:
        count, rows = len(self.design.error_std), int(total(self.comm, self.prior.rows))
        if count > _FEW and count * rows > _STORED:
            return False
        return not lacking_room(self.prior, count, rows)

    def _store(self, observed: Product) -> np.ndarray:
        """Keep C Pᵀ, and give P C Pᵀ on rank 0."""
        count, P = len(self.design.error_std), self.design.P
        images = np.empty((self.prior.rows, count))
        for c, units in unit_blocks(P.rows, np.arange(count)):
            images[:, c] = self.prior.covariance(P.transpose(units))
        # Where the field is pinned its variance is roundoff, which must not pass for information.
        pinned = self.comm.bcast(measure_magnitudes(observed).pinned)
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
