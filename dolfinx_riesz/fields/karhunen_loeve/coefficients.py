"""Give some linear functionals of a sample other values, and keep its law.

If c = Wᵀ X are independent standard normals, X - Cov(X, c) c is independent of them. So with any
other standard normals z, X + Cov(X, c) (z - c) has the law of X. That is kriging, and holds for any
W. Eigenvectors only make the first few c matter most.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.lanes import block_of, chunks, transpose_into
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.fields.karhunen_loeve.products import add_combination, times_block
from dolfinx_riesz.fields.view import Batch, View

# A functional is left out if the earlier ones fix all but this share of its variance: the errors
# of the covariance would be magnified in the rest. So is one that hardly varies.
_LEAST_NEW_SHARE, _LEAST_VARIANCE = 1e-2, 1e-8


class Remainder(NamedTuple):
    """A sample of a field's source, and the coefficients that it came with."""

    rows: np.ndarray  #: (copies, rows of the source)
    coefficients: np.ndarray


class Coefficients:
    """Functionals of a field, made independent standard normals one after another. Collective.

    Args:
        view: The field, in the space that the functionals act on.
        functionals: Weights on the values of the field, scaled so that each has a variance near 1.

    Attributes:
        variances: What was measured of each functional's, given the earlier ones. It is 0 for one
            that was left out, whose coefficient then has no effect.
    """

    def __init__(self, view: View, functionals: np.ndarray) -> None:
        source, matrix = view.function.source, view.reading.matrix
        count, copies = len(functionals), view.function.copies
        functionals = functionals.reshape(count, copies, matrix.rows)
        self._comm, self._matrix, self._mean = source.comm, matrix, view.reading.mean
        self._functionals = np.ascontiguousarray(functionals.transpose(1, 0, 2))  # by copy
        self._reads_source = matrix.diagonal is not None and bool(np.all(matrix.diagonal == 1))
        # These are kept for the source, so that they can be read in any space.
        responses, gram = np.empty((copies, count, source.rows)), np.zeros((count, count))
        blocks = [(copy, some) for copy in range(copies) for some in chunks(count)]
        with Task(f"Measuring {count} modes", steps=len(blocks)) as task:
            for copy, some in blocks:
                loads = matrix.transpose(block_of(functionals[some, copy]))
                response = source.covariance(loads)
                gram[:, some] += functionals[:, copy] @ matrix.apply(response)
                transpose_into(np.ascontiguousarray(response), responses[copy, some])
                task.advance()
        gram = total(self._comm, gram)
        self._whitening, self._mixing, self.variances = on_root(self._comm, lambda: _whiten(gram))
        self._responses = responses

    def of(self, values: np.ndarray) -> np.ndarray:
        """Those of a field's values, with its mean: (components, owned points)."""
        fluctuation = (values - self._mean).reshape(self._functionals.shape[::2])
        products = np.einsum("cki,ci->k", self._functionals, fluctuation)
        return self._whitening @ total(self._comm, products)

    def remainders(self, batch: Batch) -> Iterator[Remainder]:
        """One for each sample of a batch."""
        (copies, _, size), width = self._responses.shape, batch.blocks[0].shape[1]
        rows, values = work_array(copies, width, size), 0.0
        for copy, block in enumerate(batch.blocks):
            read = block if self._reads_source else self._matrix.apply(block)
            values = values + times_block(self._functionals[copy], read)
            transpose_into(np.ascontiguousarray(block), rows[copy])
        coefficients = self._whitening @ total(self._comm, values)
        return map(Remainder, rows.transpose(1, 0, 2), coefficients.T)

    def blocks(self, z: np.ndarray, remainder: Remainder | None = None) -> list[np.ndarray]:
        """The source for the coefficients z, as `View.values` takes it. Not collective."""
        change = z if remainder is None else z - remainder.coefficients
        weights, rows = self._mixing @ change, work_array(*self._responses.shape[::2])
        rows[:] = 0 if remainder is None else remainder.rows
        for responses, row in zip(self._responses, rows, strict=True):
            add_combination(weights, responses, row)
        return list(rows[:, :, None])


def _whiten(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse L⁻¹ of the Cholesky factor, G⁻¹ L, and the squares of the pivots.

    G⁻¹ L would be L⁻ᵀ, if inexact solves did not leave G slightly unsymmetric. As it is, the
    coefficients of a result are the given ones to roundoff.
    """
    factor, symmetric = np.zeros(gram.shape), (gram + gram.T) / 2
    for j in range(len(gram)):
        column = symmetric[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > max(_LEAST_NEW_SHARE * gram[j, j], _LEAST_VARIANCE):
            factor[j:, j] = column / np.sqrt(column[0])
    kept = np.ix_(*2 * [np.flatnonzero(factor.diagonal())])
    whitening, mixing = np.zeros((2, *gram.shape))
    whitening[kept] = np.linalg.inv(factor[kept])
    mixing[kept] = np.linalg.solve(gram[kept], factor[kept])
    return whitening, mixing, factor.diagonal() ** 2
