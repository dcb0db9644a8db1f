"""A map on a mesh, together with what the mesh misses at some points."""

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.philox import OBSERVATION_STREAM, standard_normals
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.vecchia import Autoregression
from dolfinx_riesz.maps.base import Loads, RandomMap, all_maps

_FIRST_KEY = 1 << 62  # The errors of observations take the keys from 0, in the same stream.


class Refined(RandomMap):
    """Its rows are the prior's X and then, on rank 0, the u of an autoregression on X.

    X keeps its samples.

    Args:
        prior: The map on the mesh.
        regression: On rank 0, with `known` in the global numbers of the prior's rows. The other
            ranks have one without rows.

    Attributes:
        independent: Whether u does not depend on X.
    """

    def __init__(self, prior: RandomMap, regression: Autoregression) -> None:
        comm, count = prior.comm, len(regression.std)
        super().__init__(comm, prior.rows + count, lambda: prior.columns + count, (prior,))
        self.prior, self.regression, self._std = prior, regression, regression.std[:, None]
        self._known = SparseMap(comm, regression.known, prior.rows)
        self.independent = not total(comm, regression.known.nnz)
        taken = sum(len(A.regression.std) for A in all_maps(prior) if isinstance(A, Refined))
        self._keys = _FIRST_KEY + taken + np.arange(count)
        if self.coefficients is not None:
            self.coefficients += int(total(comm, count))

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The prior's, and one for each point."""
        return np.vstack([self.prior.normals(draws, stream), self._normals(draws, stream)])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """X, and the response to it and to the points' normals."""
        normals, own = np.split(block, [self.prior.columns])
        return self._extended(self.prior.apply(normals), own)

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        loads, own = self._folded(block)
        return np.vstack([self.prior.transpose(loads), own])

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples of the prior, extended."""
        return self._extended(self.prior.draw(draws, stream, loads), self._normals(draws, stream))

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """Nothing cancels in u."""
        X, magnitudes = self.prior.draw_with_magnitudes(draws, stream)
        result = self._extended(X, self._normals(draws, stream))
        return result, np.vstack([magnitudes, np.abs(result[len(X) :])])

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """Through the prior's own covariance."""
        loads, own = self._folded(block)
        return self._extended(self.prior.covariance(loads), own)

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """The prior's plus that of u, if the two are independent."""
        on_prior, on_points = reading.split([self.prior.rows, len(self._std)])
        if not self.independent or (K := self.prior.gram(on_prior)) is None:
            return None
        R = on_points.matrix
        for c in chunks(reading.rows):
            K[:, c] += R @ self.regression.covariance(R[c].T.toarray())
        return K

    def with_tolerance(self, tol: float) -> RandomMap:
        """The same points beside the more accurate prior."""
        return Refined(self.prior.with_tolerance(tol), self.regression)

    def expand(self, z: np.ndarray) -> np.ndarray:
        """Each point takes a coefficient, after the prior's."""
        z, own = np.split(z, [self.prior.coefficients or 0])
        return self._extended(self.prior.expand(z), own[: len(self._std)])

    def _normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return standard_normals(self._keys, draws, OBSERVATION_STREAM + stream)

    def _extended(self, X: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.vstack([X, self.regression.respond(self._known.apply(X) + self._std * normals)])

    def _folded(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `_extended`."""
        loads, own = np.split(block, [self.prior.rows])
        own = self.regression.respond_transposed(own)
        return loads + self._known.transpose(own), self._std * own


class Innovations(RandomMap):
    """What an autoregression adds to its known values. Only rank 0 has rows."""

    def __init__(self, refined: Refined) -> None:
        count, self._regression = len(refined.regression.std), refined.regression
        super().__init__(refined.comm, count, count)

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """One for each point."""
        return standard_normals(np.arange(self.rows), draws, stream)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The response to the normals."""
        return self._regression.respond(self._regression.std[:, None] * block)

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        return self._regression.std[:, None] * self._regression.respond_transposed(block)
