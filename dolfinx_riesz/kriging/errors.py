"""The errors of observations. Nothing here communicates."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

_JITTER = 1e-11  # of each variance, so that a semidefinite matrix has a factor too
_DENSE = 0.1  # the share of its entries from which a matrix is factorised as a dense one
_INDEFINITE = (
    "error_covariance is not positive semidefinite, so no errors have it. Check its signs and "
    "units, and do not round it or cut off its small entries."
)


class Errors:
    """Gaussian errors of mean 0.

    Attributes:
        covariance: Their covariance matrix.
        std: The deviation of each.
        independent: Whether that matrix is diagonal.
    """

    def __init__(self, covariance: sparse.csr_array) -> None:
        self.covariance, variances = covariance, covariance.diagonal()
        self.std = np.sqrt(variances)
        self.independent = covariance.count_nonzero() == np.count_nonzero(variances)

    @classmethod
    def of_variances(cls, variances: np.ndarray) -> Errors:
        """Independent errors."""
        return cls(sparse.diags_array(variances, format="csr"))

    def plus(self, variances: np.ndarray) -> Errors:
        """These errors, with further independent ones added."""
        return Errors(sparse.csr_array(self.covariance + sparse.diags_array(variances)))

    def added_to(self, K: np.ndarray) -> np.ndarray:
        """A new dense matrix: K plus the covariance."""
        entries, result = self.covariance.tocoo(), K.copy()
        result[entries.row, entries.col] += entries.data
        return result

    @cached_property
    def root(self) -> sparse.csr_array | np.ndarray:
        """A square matrix that turns standard normals into these errors."""
        if self.independent:
            return sparse.diags_array(self.std, format="csr")
        if self.covariance[self.std == 0].count_nonzero():
            raise ValueError(_INDEFINITE)
        inverse = sparse.diags_array(1 / np.where(self.std > 0, self.std, 1))
        diagonal = sparse.diags_array(_JITTER + (self.std == 0))
        correlation = sparse.csc_array(inverse @ self.covariance @ inverse + diagonal)
        try:
            if correlation.nnz > _DENSE * len(self.std) ** 2:
                return self.std[:, None] * np.linalg.cholesky(correlation.toarray())
            return sparse.csr_array(sparse.diags_array(self.std) @ _sparse_root(correlation))
        except (np.linalg.LinAlgError, RuntimeError):
            raise ValueError(_INDEFINITE) from None


def _sparse_root(matrix: sparse.csc_array) -> sparse.csr_array:
    """A Cholesky factor with its rows and columns permuted: SuperLU's, when it does not pivot."""
    from scipy.sparse.linalg import splu

    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    pivots, order = factors.U.diagonal(), factors.perm_c
    if np.any(pivots <= 0) or not np.array_equal(factors.perm_r, order):
        raise np.linalg.LinAlgError
    return sparse.csr_array(factors.L @ sparse.diags_array(np.sqrt(pivots)))[order][:, order]
