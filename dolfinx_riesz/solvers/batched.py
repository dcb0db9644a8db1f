"""Shifted solves on one rank, with one ordering for all shifts and sixteen loads at a time."""

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.lanes import empty_block, take_rows
from dolfinx_riesz.solvers.accuracy import Accuracy
from dolfinx_riesz.solvers.cholesky.factor import factorise, selected_inverse
from dolfinx_riesz.solvers.cholesky.gram import Paths
from dolfinx_riesz.solvers.cholesky.pattern import Pattern, inverse, slots_of
from dolfinx_riesz.solvers.cholesky.solve import solve_in_place


class BatchedSolver:
    """Direct solves whose rows are in elimination order. Nothing here communicates.

    Args:
        pattern: The elimination order and the structure of the factors.
        L, M: The whole matrices, in one pattern.
        grounded: From `Pencil.grounded`: for each row, up to which shift 1 is added to its
            diagonal entry, because the shift is too small to make the matrix definite.
    """

    def __init__(
        self, pattern: Pattern, L: sparse.csr_array, M: sparse.csr_array, grounded: np.ndarray
    ) -> None:
        self._pattern, self._position = pattern, inverse(pattern.order)
        self._L, self._M = L.data[pattern.entries], M.data[pattern.entries]
        columns, _, _, offsets, of_column = pattern.panels
        ground = self._position[grounded >= 0]
        panel = of_column[ground]
        slots = offsets[panel] + (ground - columns[panel]) * (np.diff(columns)[panel] + 1)
        self._grounded = np.flatnonzero(np.isin(pattern.slots, slots))
        order = slots.argsort()
        places = order[slots.searchsorted(pattern.slots[self._grounded], sorter=order)]
        self._negligible_shifts = grounded[grounded >= 0][places]
        self._factors: dict[complex, np.ndarray] = {}
        self._work = empty_block(len(pattern.order))
        self.iterations: dict[complex, int] = {}

    def enter(self, block: np.ndarray) -> np.ndarray:
        """A vector or block with its rows in elimination order."""
        return take_rows(block, self._pattern.order)

    def leave(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `enter`."""
        return take_rows(block, self._position)

    def prepare(self, shift: complex) -> None:
        """Factorise L + shift M, unless that has been done."""
        if shift not in self._factors:
            self._factors[shift] = factorise(self._pattern, self._entries(shift))

    def solve(self, shift: complex, b: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """(L + shift M)⁻¹ b, which is valid until the next solve."""
        x, width = self._work, b.shape[1]
        x[:, :width], x[:, width:] = b, 0
        solve_in_place(self._pattern.panels, self._factors[shift], x)
        return np.ascontiguousarray(x[:, :width])

    def can_invert(self, pairs: np.ndarray) -> bool:
        """Whether `invert` gives all the entries (i, j) in `pairs`."""
        return bool(np.all(slots_of(self._pattern.panels, self._position[pairs]) >= 0))

    def invert(self, shift: float, b: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Entries of (L + shift M)⁻¹ and its product with a vector, keeping no factor.

        `pairs` has the matrix's own numbers, while the vector is in elimination order.
        """
        panels, factor = self._pattern.panels, factorise(self._pattern, self._entries(shift))
        image = self._solve_vector(factor, b)
        return selected_inverse(panels, factor)[slots_of(panels, self._position[pairs])], image

    def enter_columns(self, P: sparse.csr_array) -> sparse.csr_array:
        """A matrix with its columns in elimination order."""
        return sparse.csr_array((P.data, self._position[P.indices], P.indptr), P.shape)

    def paths(self, P: sparse.csr_array) -> Paths:
        """What `gram` needs for a P whose columns are in elimination order."""
        return Paths(self._pattern.panels, P)

    def gram(
        self, shift: float, paths: Paths, b: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """P (L + shift M)⁻¹ Pᵀ, and the solution for a vector if one is given. It keeps nothing."""
        factor = factorise(self._pattern, self._entries(shift))
        return paths.gram(factor), None if b is None else self._solve_vector(factor, b)

    def release(self, shift: complex) -> None:
        """Free a factor."""
        self._factors.pop(shift, None)

    def destroy(self) -> None:
        """Free all factors."""
        self._factors.clear()

    def _solve_vector(self, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        self._work[:] = b[:, None]
        solve_in_place(self._pattern.panels, factor, self._work)
        return self._work[:, 0].copy()

    def _entries(self, shift: complex) -> np.ndarray:
        entries = self._L + shift * self._M
        entries[self._grounded] += abs(shift) <= self._negligible_shifts
        return entries
