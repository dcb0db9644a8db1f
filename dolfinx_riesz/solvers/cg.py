"""Conjugate gradients on each column of a block, which share their products with the matrix.

A KSP would take the columns one by one, and a product costs as much for one as for sixteen.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.errors import ConvergenceError

_MOST_STEPS = 500


class Solution(NamedTuple):
    """A⁻¹ b, and the iteration's coefficients: a row for each step, and 0 once a column is done."""

    x: np.ndarray
    squares: np.ndarray  #: Of each column of b.
    lengths: np.ndarray  #: The step lengths α.
    betas: np.ndarray  #: How much of each direction the next one keeps.

    def log_forms(self) -> np.ndarray:
        """bᵀ log(A) b for each column, by Gauss quadrature on the iteration's Lanczos matrix."""
        from scipy.linalg import eigh_tridiagonal

        forms = np.zeros(len(self.squares))
        for column, (lengths, betas) in enumerate(zip(self.lengths.T, self.betas.T, strict=True)):
            if steps := np.count_nonzero(lengths):
                a, b = lengths[:steps], betas[: steps - 1]
                values, vectors = eigh_tridiagonal(1 / a + np.r_[0, b / a[:-1]], b**0.5 / a[:-1])
                forms[column] = vectors[0] ** 2 @ np.log(values)
        return self.squares * forms


def conjugate_gradients(
    comm: MPI.Comm, apply: Callable[[np.ndarray], np.ndarray], b: np.ndarray, rtol: float, why: str
) -> Solution:
    """Solve until each column's residual has fallen by `rtol`, or raise with `why`. Collective."""

    def inner(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return total(comm, np.einsum("ij,ij->j", u, v))

    x, residual, direction = np.zeros(b.shape), b.copy(), b.copy()
    first = squares = inner(b, b)
    steps: list[tuple[np.ndarray, np.ndarray]] = []
    while (active := ~(squares <= rtol**2 * first)).any():
        image = apply(direction)
        curvature = inner(direction, image)
        if len(steps) == _MOST_STEPS or not np.all(curvature[active] > 0):
            left = np.sqrt(np.max(squares[active] / first[active]))
            raise ConvergenceError(
                f"After {len(steps)} steps, {left:.0e} of a solve's residual was left. {why}"
            )
        length = np.divide(squares, curvature, out=np.zeros(len(first)), where=active)
        x += length * direction
        residual -= length * image
        previous, squares = squares, inner(residual, residual)
        beta = np.divide(squares, previous, out=np.zeros(len(first)), where=active)
        direction = residual + beta * direction
        steps.append((length, beta))
    lengths, betas = np.reshape(steps, (len(steps), 2, len(first))).transpose(1, 0, 2)
    return Solution(x, first, lengths, betas)
