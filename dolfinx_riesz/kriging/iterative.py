"""Conditioning on any number of observations, by conjugate gradients."""

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, on_root
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.conditioned import Conditioned, Design
from dolfinx_riesz.kriging.system import System
from dolfinx_riesz.maps.base import RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Product

VARIANCE_SAMPLES = 512  #: They leave 3% of a deviation as its standard error.
_ROUGH = 1e-4  # the accuracy of their solves
_IMPOSSIBLE = 100.0  # deviations of the jitter that a redundant observation keeps


class IterativelyConditioned(Conditioned):
    """Memory grows like observations plus unknowns, and each sample takes a solve with K."""

    def __init__(self, prior: RandomMap, design: Design) -> None:
        super().__init__(prior, design)
        error_covariance = sparse.diags_array(design.error_std**2, format="csr")
        self._system = System(Product(design.P, prior), design.x, error_covariance)
        self._rtol = self._system.rtol
        self._solved_basis = self._solve(design.basis)
        self._among_factors = design.basis.T @ self._solved_basis
        self.solve_error += self._rtol

    def weights(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors first, by generalised least squares."""
        return self._bordered(residuals, 0.0)

    def transposed_weights(self, on_weights: np.ndarray, on_factors: np.ndarray) -> np.ndarray:
        """The bordered system is symmetric."""
        return self._bordered(on_weights, on_factors)[0]

    def explained_axes(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenpairs of Hᵀ times the w of H, with a solve for each column."""
        gram = H.T @ self.weights(H)[0]
        shares, axes = on_root(self.comm, lambda: np.linalg.eigh((gram + gram.T) / 2))
        return axes, shares

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations that their neighbours predict exactly, and wrongly."""
        Z = self._system.whitening
        misses = np.abs(Z.apply(self._detrended(values - mean))).max(axis=1)
        return Z.order[Z.redundant & (misses > _IMPOSSIBLE)]

    def standardized_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """In deviations of the prior, as samples gave them."""
        return np.abs(self._detrended(residuals)).max(axis=1) / self._system.whitening.scale

    def sample_variance(self, reading: SparseMap) -> VarianceEstimate:
        """The mean square of `VARIANCE_SAMPLES` samples of each row, from rough solves."""
        squares, self._rtol = np.zeros(reading.rows), _ROUGH
        try:
            for c in chunks(VARIANCE_SAMPLES, max(LANES, self.block_width)):
                draws = consecutive_draws(0, VARIANCE_SAMPLES + c.start, c.stop - c.start)
                X = reading.apply(self.draw(draws, PROBE_STREAM))
                squares += np.einsum("ij,ij->i", X, X) / VARIANCE_SAMPLES
        finally:
            self._rtol = self._system.rtol
        return VarianceEstimate(squares, squares * np.sqrt(2 / VARIANCE_SAMPLES))

    def _bordered(
        self, residuals: np.ndarray, on_factors: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        factors = self._factors(residuals, on_factors)
        return self._solve(residuals - self.design.basis @ factors), factors

    def _factors(self, residuals: np.ndarray, on_factors: np.ndarray | float = 0.0) -> np.ndarray:
        return np.linalg.solve(self._among_factors.T, self._solved_basis.T @ residuals - on_factors)

    def _detrended(self, residuals: np.ndarray) -> np.ndarray:
        return residuals - self.design.basis @ self._factors(residuals)

    def _solve(self, b: np.ndarray) -> np.ndarray:
        return bulky(self.comm).bcast(self._system.solve(b[: self.design.P.rows], self._rtol))
