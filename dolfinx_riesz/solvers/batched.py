"""Shifted solves on one rank, with one ordering for all shifts and sixteen loads at a time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.lanes import LANES, take_rows
from dolfinx_riesz.solvers.accuracy import Accuracy
from dolfinx_riesz.solvers.cholesky.factor import factorise
from dolfinx_riesz.solvers.cholesky.fronts import lay_out
from dolfinx_riesz.solvers.cholesky.gram import Paths
from dolfinx_riesz.solvers.cholesky.inversion import selected_inverse
from dolfinx_riesz.solvers.cholesky.pattern import Pattern, slots_of
from dolfinx_riesz.solvers.cholesky.rounding import rounding_error
from dolfinx_riesz.solvers.cholesky.solve import solve_in_place
from dolfinx_riesz.solvers.cholesky.tree import inverse

#: The unknowns from which single precision and solves for one load are worth their kernels.
LARGE = 15_000


class BatchedSolver:
    """Direct solves whose rows are in elimination order. Nothing here communicates.

    A large factor is stored in single precision for as long as `Accuracy.rounding` allows that in
    every solve. A solve's result depends on its own demand alone, not on how the factor is kept.

    Args:
        pattern: The elimination order and the structure of the factors.
        L, M: The whole matrices, in one pattern.
        grounded: From `Pencil.grounded`: for each row, up to which shift 1 is added to its
            diagonal entry, because the shift is too small to make the matrix definite.
    """

    def __init__(
        self, pattern: Pattern, L: sparse.csr_array, M: sparse.csr_array, grounded: np.ndarray
    ) -> None:
        self._pattern, self._fronts = pattern, lay_out(pattern)
        self._position, self._is_large = inverse(pattern.order), len(grounded) >= LARGE
        self._L, self._M = L.data[pattern.entries], M.data[pattern.entries]
        self._L_diagonal, self._M_diagonal = self._L[pattern.diagonal], self._M[pattern.diagonal]
        self._grounded = pattern.diagonal[self._position[grounded >= 0]]
        self._negligible_shifts = grounded[grounded >= 0]
        self._factors: dict[complex, np.ndarray] = {}
        self._rounding_errors: dict[complex, float] = {}
        self.iterations: dict[complex, int] = {}

    def enter(self, block: np.ndarray) -> np.ndarray:
        """A vector or block with its rows in elimination order."""
        return take_rows(block, self._pattern.order)

    def leave(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `enter`."""
        return take_rows(block, self._position)

    def prepare(self, shift: complex, accuracy: Accuracy) -> None:
        """Factorise L + shift M, unless a factor that is accurate enough is at hand."""
        factor = self._factors.get(shift)
        if factor is None or (factor.itemsize < 8 and not self._may_round(shift, accuracy)):
            factor = self._factors[shift] = self._factorise(shift)
            if self._may_round(shift, accuracy):
                self._factors[shift] = factor.astype(np.float32)

    def solve(self, shift: complex, b: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """(L + shift M)⁻¹ b."""
        self.prepare(shift, accuracy)
        factor = self._factors[shift]
        if factor.itemsize == 8 and self._may_round(shift, accuracy):
            rounded = work_array(len(factor) // 2 + 1).view(np.float32)[: len(factor)]
            rounded[:] = factor
            factor = rounded
        return self._solve(factor, b)

    def can_invert(self, pairs: np.ndarray) -> bool:
        """Whether `inverter` gives all the entries (i, j) in `pairs`."""
        return bool(np.all(slots_of(self._pattern.panels, self._position[pairs]) >= 0))

    def inverter(
        self, pairs: np.ndarray, b: np.ndarray
    ) -> Callable[[float], tuple[np.ndarray, ...]]:
        """For any shift, entries of (L + shift M)⁻¹ and its product with a vector.

        No factor is kept. `pairs` has the matrix's own numbers, while the vector is in elimination
        order.
        """
        panels = self._pattern.panels
        slots = slots_of(panels, self._position[pairs])

        def invert(shift: float) -> tuple[np.ndarray, ...]:
            factor = self._factorise(shift)
            image = self._solve(factor, b[:, None])[:, 0] if b.any() else np.zeros(len(b))
            return selected_inverse(panels, self._fronts, factor)[slots], image

        return invert

    def enter_columns(self, P: sparse.csr_array) -> sparse.csr_array:
        """A matrix with its columns in elimination order."""
        return sparse.csr_array((P.data, self._position[P.indices], P.indptr), P.shape)

    def paths(self, P: sparse.csr_array) -> Paths:
        """What `gram` needs for a P whose columns are in elimination order."""
        return Paths(self._pattern, P)

    def gram(
        self, shift: float, paths: Paths, b: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """P (L + shift M)⁻¹ Pᵀ, and the solution for a vector if one is given. It keeps nothing."""
        factor = self._factorise(shift)
        return paths.gram(factor), None if b is None else self._solve(factor, b[:, None])[:, 0]

    def release(self, shift: complex) -> None:
        """Free a factor."""
        self._factors.pop(shift, None)
        self._rounding_errors.pop(shift, None)

    def destroy(self) -> None:
        """Free all factors."""
        for shift in list(self._factors):
            self.release(shift)

    def _factorise(self, shift: complex) -> np.ndarray:
        entries = np.multiply(shift, self._M, out=work_array(len(self._M)))
        entries += self._L
        entries[self._grounded] += abs(shift) <= self._negligible_shifts
        return factorise(self._pattern, self._fronts, entries)

    def _may_round(self, shift: complex, accuracy: Accuracy) -> bool:
        if not (self._is_large and accuracy.rounding):
            return False
        if shift not in self._rounding_errors:  # Then the factor is still in double precision.
            diagonal = self._L_diagonal + shift * self._M_diagonal
            error = rounding_error(diagonal, partial(self._solve, self._factors[shift]))
            is_grounded = np.any(abs(shift) <= self._negligible_shifts)
            self._rounding_errors[shift] = math.inf if is_grounded else error
        return bool(self._rounding_errors[shift] <= accuracy.rounding)

    def _solve(self, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        width = b.shape[1]
        x = work_array(len(b), 1 if width == 1 and self._is_large else LANES)
        x[:, :width], x[:, width:] = b, 0
        solve_in_place(self._pattern.panels, factor, x)
        return np.ascontiguousarray(x[:, :width])
