"""A map conditioned on observations of its output."""

from functools import cached_property

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, on_root, total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.discretization.philox import (
    OBSERVATION_STREAM,
    PROBE_STREAM,
    consecutive_draws,
    standard_normals,
)
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import Effort, Loads, RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.kriging import Kriging, krige
from dolfinx_riesz.maps.pinning import measure_levels

_ROUNDOFF = 1e-11  # of the prior variance, left by subtracting the explained part
_WIDE = 64  # columns that are worth a dense product


class Conditioned(RandomMap):
    """A prior sample, corrected by kriging its misfit to the data (Matheron's rule).

    Its rows are the prior's and then, on rank 0, the unknown constants; F picks those out. With C
    the prior covariance, K = P C Pᵀ + noise² and R the fit of the constants, a residual r makes
    the correction F R r + G K⁺ r, where G = C Pᵀ - F R K. Each rank holds its rows of G and a few
    dense matrices of the size of K.

    Args:
        prior: The map that is observed.
        P: From its rows to the observations, which are all on rank 0.
        noise: The standard deviation of each observation's error.
        basis: Which constant each observation includes, as 0 or 1: (observations, constants).
        faintest: About the least variance that the field has where it is not pinned.
    """

    def __init__(
        self, prior: RandomMap, P: SparseMap, noise: np.ndarray, basis: np.ndarray, faintest: float
    ) -> None:
        count, constants = basis.shape
        self._held = constants if prior.comm.rank == 0 else 0
        super().__init__(prior.comm, prior.rows + self._held, prior.columns + P.rows, (prior,))
        self._prior, self._P, self._noise, self._basis = prior, P, noise, basis
        # Errors of observations that the prior already knows have taken the first keys.
        self._keys = prior.observed + np.arange(count)
        self.observed += count
        if self.coefficients is not None:
            self.coefficients += self._uncertain_constants.shape[1]

        G, K = self._covariances()
        self.kriging: Kriging = on_root(self.comm, lambda: krige(K, faintest, basis))
        R = self.kriging.trend
        # The covariance of the prior less its fitted constants is C - F Eᵀ - E Fᵀ.
        self._E = G @ R.T
        self._E[prior.rows :] -= (R @ K @ R.T)[: self._held] / 2
        G[prior.rows :] -= (R @ K)[: self._held]
        self._G = G

    def correction(self, residuals: np.ndarray) -> np.ndarray:
        """What a block of residuals at the observations adds to the rows."""
        result = self._G @ (self.kriging.contrasts @ (self.kriging.solve @ residuals))
        result[self._prior.rows :] += (self.kriging.trend @ residuals)[: self._held]
        return result

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The prior's, and then on rank 0 the observations' errors."""
        errors = self._errors(draws, stream)[: self._P.rows]
        return np.vstack([self._prior.normals(draws, stream), errors])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The corrected prior sample."""
        normals, errors = np.split(block, [self._prior.columns])
        return self._corrected(self._prior.apply(normals), self.comm.bcast(errors))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        loads, errors = self._contrasted(block)
        return np.vstack([self._prior.transpose(loads), errors[: self._P.rows]])

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples of the prior, corrected."""
        return self._corrected(self._prior.draw(draws, stream, loads), self._errors(draws, stream))

    def traced(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """The terms are the prior's and the correction."""
        X, sizes = self._prior.traced(draws, stream)
        result = self._corrected(X, self._errors(draws, stream))
        return result, np.vstack([sizes + np.abs(result[: len(X)] - X), np.abs(result[len(X) :])])

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """A Aᵀ times a block. Unlike C - G K⁺ Gᵀ, it loses no digits where the data are dense."""
        loads, errors = self._contrasted(block)
        return self._corrected(self._prior.covariance(loads), errors)

    def variance(self, reading: SparseMap, effort: Effort) -> VarianceEstimate | None:
        """The prior's, plus that of the constants, less what the data explain."""
        on_prior, on_constants = reading.split([self._prior.rows, self._held])
        if (prior := self._prior.variance(on_prior, effort._replace(tight=True))) is None:
            return None
        values = prior.values - 2 * (on_constants.matrix * reading.apply(self._E)).sum(axis=1)
        errors = prior.errors + (_ROUNDOFF + self.blur) * np.maximum(values, prior.values)
        # The kriging weights magnify the errors in K. Their norm shows in a few random residuals.
        residuals = self.kriging.scale[:, None] * self._errors(
            consecutive_draws(0, 0, LANES), PROBE_STREAM
        )
        errors += self.kriging.blur * np.mean(
            reading.apply(self.correction(residuals)) ** 2, axis=1
        )
        contrasts = self.kriging.contrasts
        for columns in chunks(contrasts.shape[1], _WIDE):
            explained = reading.apply(self._G @ contrasts[:, columns])
            values -= np.einsum("ij,ij->i", explained, explained)
        return VarianceEstimate(np.maximum(values, 0), errors)

    def expand(self, z: np.ndarray) -> np.ndarray:
        """The prior's coefficients, stretched to make up for errors that are not drawn.

        The errors that a constant absorbs cannot be made up for, so each takes a coefficient.
        """
        axes, stretch = self._stretch
        z, extra = np.split(z, [len(axes)])
        z = z + axes @ (stretch[:, None] * (axes.T @ z))
        return self._corrected(self._prior.expand(z), self._uncertain_constants @ extra)

    def _covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """C Pᵀ, with zeros for the constants, and K."""
        count, prior = len(self._noise), self._prior
        G = np.zeros((self.rows, count))
        for c in chunks(count):
            units = np.eye(self._P.rows, c.stop - c.start, -c.start)
            G[: prior.rows, c] = prior.covariance(self._P.transpose(units))
        K = self._observe(G[: prior.rows])
        # Where the field is pinned its variance is roundoff, which must not pass for information.
        pinned = self.comm.bcast(measure_levels(Product(self._P, prior)).pinned)
        G[:, pinned] = K[:, pinned] = K[pinned] = 0
        return G, K + np.diag(self._noise**2)

    def _contrasted(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `_corrected`: loads on the prior, and on the observations' errors."""
        kriging = self.kriging
        on_G = kriging.contrasts.T @ total(self.comm, self._G.T @ block)
        weights = kriging.trend.T @ self._constants_of(block) + kriging.solve.T @ on_G
        loads = block[: self._prior.rows] - self._P.transpose(weights[: self._P.rows])
        return loads, -self._noise[:, None] * weights

    def _observe(self, block: np.ndarray) -> np.ndarray:
        return bulky(self.comm).bcast(self._P.apply(block))

    def _constants_of(self, block: np.ndarray) -> np.ndarray:
        return self.comm.bcast(block[self._prior.rows :])

    def _errors(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return standard_normals(self._keys, draws, OBSERVATION_STREAM + stream)

    def _corrected(self, X: np.ndarray, errors: np.ndarray) -> np.ndarray:
        result = self.correction(-self._observe(X) - self._noise[:, None] * errors)
        result[: len(X)] += X
        return result

    @cached_property
    def _uncertain_constants(self) -> np.ndarray:
        """For each constant that no exact observation settles, the unit error that mimics it."""
        noisy = self._noise > 0
        basis = self._basis[:, ~self._basis[~noisy].any(axis=0)]
        errors = (
            basis[:, np.argsort(basis.argmax(axis=0))] / np.where(noisy, self._noise, 1)[:, None]
        )
        return errors / np.linalg.norm(errors, axis=0)

    @cached_property
    def _stretch(self) -> tuple[np.ndarray, np.ndarray]:
        """Axes among the prior's coefficients, and by how much each is lengthened.

        The data explain a share s² of an axis. Without errors the rule leaves 1 - s² of its
        amplitude, and the posterior has the square root of that.
        """
        count = self._prior.coefficients or 0
        units = (np.eye(count, c.stop - c.start, -c.start) for c in chunks(count, _WIDE))
        H = np.hstack([self._observe(self._prior.expand(z)) for z in units])
        axes, s, _ = on_root(
            self.comm, lambda: np.linalg.svd(H.T @ self.kriging.contrasts, full_matrices=False)
        )
        left = 1 - s**2
        return axes, np.where((left > 1e-10) & self._noise.any(), left, 1) ** -0.5 - 1
