"""An approximate inverse root of the covariance of many observations, learnt from the map itself.

A few observations, spread over the domain, are treated exactly. What they leave of each other one
is regressed on its nearest earlier neighbours (Vecchia's approximation). The regression uses
samples, so it needs no formula for the covariance, and serves every law and derived field alike.
"""

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.kriging.covariance import unit_blocks
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.gaussian import whitened
from dolfinx_riesz.kriging.ordering import by_position, earlier_neighbours
from dolfinx_riesz.maps.base import RandomMap

_EXACT, _SAMPLES, _NEIGHBOURS = 256, 1024, 20
_JITTER = 1e-12  # of a variance, which redundant observations keep
_CHUNK = 256

#: Bytes for each observation on rank 0, while it is set up.
BYTES_EACH = 8 * (2 * _EXACT + _SAMPLES + 10 * _NEIGHBOURS)


class Whitening:
    """A Z, triangular in some order, with Z K Zᵀ ≈ I for K = A Aᵀ + the errors' covariance.

    Construction is collective, and nothing else is. Rank 0 has all rows, and the others none.

    Args:
        A: The map.
        x: The point of each row.
        errors: Those of the rows.
        seed: Chooses the order and the samples.

    Attributes:
        scale: The deviation of each row, roughly.
        log_determinant: That of (Zᵀ Z)⁻¹.
        redundant: For each row of the result, whether it has no variance of its own.
        order: The observation behind each row of the result.
    """

    def __init__(self, A: RandomMap, x: np.ndarray, errors: Errors, seed: int) -> None:
        rng, count = np.random.default_rng(seed), len(x)
        order, first = rng.permutation(count), min(count, _EXACT)
        columns, X = np.empty((A.rows, first)), np.empty((A.rows, _SAMPLES))
        self.order, self._first = order[: A.rows], min(first, A.rows)
        with unit_blocks(A.rows, order[:first]) as blocks:
            for c, units in blocks:
                columns[:, c] = A.covariance(units)[self.order]
        with tracked(
            "Sampling the field at the observations", chunks(_SAMPLES, A.block_width)
        ) as blocks:
            for c in blocks:
                draws = consecutive_draws(seed, c.start, c.stop - c.start)
                X[:, c] = A.draw(draws, PROBE_STREAM)[self.order]
        with collective(A.comm):
            error_std = errors.std
            if A.rows and not errors.independent:  # Then they are learnt like the map.
                columns += errors.covariance[order[:first]].toarray().T[order]
                for c in chunks(_SAMPLES, _CHUNK):
                    X[:, c] += (errors.root @ rng.standard_normal(X[:, c].shape))[order]
                error_std = np.zeros(count)
            variances = np.einsum("ij,ij->i", X, X) / _SAMPLES + error_std[self.order] ** 2
            typical = np.median(variances[variances > 0]) if variances.any() else 1.0
            # A pinned row holds roundoff, or nothing.
            variances = np.where(variances > 1e-28 * typical, variances, typical)
            self.scale = np.sqrt(variances)[np.argsort(self.order)]
            self._learn(columns, X, x[self.order], error_std[self.order] ** 2, variances, rng)
            del columns, X
            self._keep_neighbours_close(x)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """Z times a block."""
        first, rest = np.split(block.take(self.order, axis=0), [self._first])
        z = self._U @ first
        return np.vstack([z, self._regression @ (rest - self._explained @ z)])

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """Zᵀ times a block."""
        z, rest = np.split(block, [self._first])
        rest, result = self._regression.T @ rest, np.empty(block.shape)
        result[self.order] = np.vstack([self._U.T @ (z - self._explained.T @ rest), rest])
        return result

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of Zᵀ Z."""
        mixed = self._regression @ (self._explained @ self._U)
        first = np.sum(self._U**2, axis=0) + np.einsum("ij,ij->j", mixed, mixed)
        return np.r_[first, self._regression.power(2).sum(axis=0)][np.argsort(self.order)]

    def _learn(
        self,
        columns: np.ndarray,
        X: np.ndarray,
        x: np.ndarray,
        error_variance: np.ndarray,
        variances: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        k, floor = self._first, _JITTER * variances
        self._U = _inverse_root(columns[:k], error_variance[:k], floor[:k])
        self._explained = columns[k:, :k] @ self._U.T
        z = self._U @ (X[:k] + np.sqrt(error_variance[:k, None]) * rng.standard_normal(X[:k].shape))
        for c in chunks(len(X) - k, _CHUNK):
            X[k:][c] -= self._explained[c] @ z
        self._regression = _regress(X[k:], x[k:], error_variance[k:] + floor[k:])
        pivots = np.r_[self._U.diagonal(), self._regression.diagonal()] ** -2.0
        self.log_determinant, self.redundant = float(np.log(pivots).sum()), pivots < 100 * floor

    def _keep_neighbours_close(self, x: np.ndarray) -> None:
        """In a random order every entry of a product would miss the cache."""
        k, near = self._first, by_position(x[self.order[self._first :]])
        self._explained, self._regression = self._explained[near], self._regression[near][:, near]
        self.order[k:], self.redundant[k:] = self.order[k:][near], self.redundant[k:][near]


def _inverse_root(K: np.ndarray, error_variance: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """With as little added to the diagonal as the solvers' errors allow."""
    if not len(K):
        return K[:, :0]
    for factor in 10.0 ** np.arange(0, 13, 2):
        if found := whitened((K + K.T) / 2 + np.diag(error_variance + factor * floor)):
            return found.U
    raise ValueError("The covariance is not finite. Check the field's parameters and units.")


def _regress(X: np.ndarray, x: np.ndarray, error_variance: np.ndarray) -> sparse.csr_array:
    """Each row of the samples X less its prediction from earlier ones, at unit variance."""
    each = np.arange(len(X))
    rows = np.c_[earlier_neighbours(x, _NEIGHBOURS, each), each]
    weights, own = np.empty(rows.shape), np.arange(_NEIGHBOURS + 1)
    with tracked(
        "Regressing the observations on their neighbours", chunks(len(X), _CHUNK)
    ) as blocks:
        for c in blocks:
            present = rows[c] >= 0
            local = X[rows[c]]
            grams = (
                local @ local.swapaxes(1, 2) / X.shape[1] * (present[:, None] & present[..., None])
            )
            grams[:, own, own] += error_variance[rows[c]]
            last = np.linalg.solve(grams, np.eye(len(own))[None, :, -1:])[..., 0]
            weights[c] = last / np.sqrt(last[:, -1:])
    kept = rows >= 0
    pointers = np.r_[0, np.cumsum(kept.sum(axis=1))]
    return sparse.csr_array((weights[kept], rows[kept], pointers), (len(X), len(X)))
