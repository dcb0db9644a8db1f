"""Values at points, each regressed on a few known ones nearby (Vecchia's approximation).

Any choice of neighbours gives a valid covariance. Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.kriging.point_law import PointLaw
from dolfinx_riesz.models.tables import JITTER

_ENTRIES = 1 << 18  # of the matrices that are held at once


class Autoregression(NamedTuple):
    """u = earlier · u + known · (values that are given) + std · ξ."""

    known: sparse.csr_array
    earlier: sparse.csr_array  #: Strictly lower triangular.
    std: np.ndarray

    def respond(self, block: np.ndarray) -> np.ndarray:
        """(I - earlier)⁻¹ times a block."""
        result, B = np.array(block, float, order="C"), self.earlier
        _forward(B.indptr.astype(np.intp), B.indices.astype(np.intp), B.data, result)
        return result

    def respond_transposed(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `respond`."""
        result, B = np.array(block, float, order="C"), self.earlier
        _backward(B.indptr.astype(np.intp), B.indices.astype(np.intp), B.data, result)
        return result

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """That of u given the known values, times a block."""
        return self.respond(self.std[:, None] ** 2 * self.respond_transposed(block))


def regress(
    law: PointLaw, features: np.ndarray, earlier: np.ndarray, known: np.ndarray, near: np.ndarray
) -> Autoregression:
    """Krige each point from its neighbours.

    Args:
        law: The covariance.
        features: A row for each point.
        earlier: For each point, some earlier ones. -1 fills a short row.
        known: The features of the values that are given.
        near: For each point, some of those, likewise.
    """
    count, pool = len(features), np.vstack([features, known])
    table = np.c_[earlier, np.where(near < 0, -1, count + near), np.arange(count)]
    table = table[:, (table >= 0).any(axis=0)] if count else table
    weights, std = np.empty((count, table.shape[1] - 1)), np.empty(count)
    each = np.arange(table.shape[1])
    with tracked(
        "Regressing points on their neighbours", chunks(count, 1 + _ENTRIES // len(each) ** 2)
    ) as blocks:
        for c in blocks:
            present = table[c] >= 0
            local = pool[np.where(present, table[c], table[c, -1:])]
            K = law.covariance(local, local) * (present[:, None] & present[..., None])
            own = K[:, -1, -1].copy()
            variances = K[:, each, each]
            K[:, each, each] = np.where(variances > 0, variances * (1 + JITTER), 1)
            weights[c] = np.linalg.solve(K[:, :-1, :-1], K[:, :-1, -1:])[..., 0]
            left = own * (1 + JITTER) - np.sum(weights[c] * K[:, -1, :-1], axis=1)
            std[c] = np.sqrt(np.maximum(left, JITTER * own))
    kept = table[:, :-1] >= 0
    pointers = np.r_[0, np.cumsum(kept.sum(axis=1))]
    matrix = sparse.csr_array((weights[kept], table[:, :-1][kept], pointers), (count, len(pool)))
    return Autoregression(matrix[:, count:], matrix[:, :count], std)


@kernel
def _forward(pointers: np.ndarray, columns: np.ndarray, B: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        for k in range(pointers[i], pointers[i + 1]):
            for lane in range(x.shape[1]):
                x[i, lane] += B[k] * x[columns[k], lane]


@kernel
def _backward(pointers: np.ndarray, columns: np.ndarray, B: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x) - 1, -1, -1):
        for k in range(pointers[i], pointers[i + 1]):
            for lane in range(x.shape[1]):
                x[columns[k], lane] += B[k] * x[i, lane]
