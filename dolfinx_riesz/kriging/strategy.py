"""Which solver a posterior uses, and when.

The dense solver is dear to set up and cheap to use, and the iterative one is the reverse. With
some thousands of observations the iterative one serves until it has cost about as much as the
dense one would, or an exact variance is asked for. So few uses are never dear, nor are many.

On a large mesh the iterative solver's set-up, about 1,500 samples, is the dearer one. There the
dense solver serves at once, provided that the prior has a shortcut to its matrix.
"""

from contextlib import suppress

import numpy as np

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.kriging.covariance import (
    covariance_by_shortcut,
    covariance_matrix,
    lacking_room,
    stored_images,
)
from dolfinx_riesz.kriging.dense import DenseSolver
from dolfinx_riesz.kriging.iterative import IterativeSolver
from dolfinx_riesz.kriging.model import KrigingSolver, ObservationModel
from dolfinx_riesz.kriging.observed import MapCovariance, MatrixCovariance, ObservedCovariance
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.pinning import measure_readings

#: The most observations whose covariance is decomposed: at once, and ever.
DENSE_AT_ONCE, DENSE_LIMIT = 1_500, 5_000
# The mesh counts as large while K has at most this many entries for each unknown.
_ENTRIES_AN_UNKNOWN = 64
_DENSE_COST = 2  # in products with K, for each block of its columns


class Strategy:
    """Sets up a solver at its first use. Collective throughout.

    Args:
        prior: The map that is observed.
        model: How it is observed.
        at_nodes: Reads the field from the prior's first rows, which shows how faint it can be.

    Attributes:
        model: Its errors may be replaced before the first solve.
        may_be_dense: Whether the dense solver is an option.
        stored: This rank's rows of C Pᵀ, once they are stored.
        error: The relative error in K, beside the prior's own covariance.
    """

    def __init__(self, prior: RandomMap, model: ObservationModel, at_nodes: SparseMap) -> None:
        self.model, self._A, self._at_nodes = model, Product(model.P, prior), at_nodes
        self.may_be_dense = len(model.x) <= DENSE_LIMIT and not lacking_room(prior, len(model.x))
        self.stored: np.ndarray | None = None
        self.error = 0.0
        self._matrix: MatrixCovariance | None = None
        self._solver: KrigingSolver | None = None

    @property
    def solver(self) -> KrigingSolver:
        """The one that serves now."""
        if self._solver is None:
            with Task("Setting up the kriging"):
                self._solver = self._first_solver()
        return self._solver

    def covariance(self) -> ObservedCovariance:
        """That of the observations, for a great many solves."""
        if not self.may_be_dense:
            return MapCovariance(self._A, self.model.x)
        self._matrix = self._matrix or self._dense_matrix()
        return self._matrix

    def solve(
        self, residuals: np.ndarray, on_factors: np.ndarray | None = None, transposed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """As a solver does."""
        if isinstance(solver := self.solver, IterativeSolver) and self.may_be_dense:
            if solver.products < _DENSE_COST * len(self.model.x) / LANES:
                with suppress(ConvergenceError):  # Only the dense one copes with a singular K.
                    return solver.solve(residuals, on_factors, transposed)
            self.go_dense()
        return self.solver.solve(residuals, on_factors, transposed)

    def go_dense(self) -> None:
        """Use the dense solver from now on, if it is an option."""
        if self.may_be_dense and not isinstance(self._solver, DenseSolver):
            self._solver = self._set_up(self.covariance())

    def _first_solver(self) -> KrigingSolver:
        count = len(self.model.x)
        if self.may_be_dense and count > DENSE_AT_ONCE and not self._matrix:
            is_large = count**2 <= _ENTRIES_AN_UNKNOWN * total(self._A.comm, self._A.inner.rows)
            if is_large and (matrix := self._matrix_by_shortcut()):
                return self._set_up(matrix)
            with suppress(ConvergenceError):
                if not (solver := self._set_up(MapCovariance(self._A, self.model.x))).singular:
                    return solver
        return self._set_up(self.covariance())

    def _set_up(self, covariance: ObservedCovariance) -> KrigingSolver:
        self._matrix = None
        return covariance.solver(self.model.errors, self.model.basis)

    def _dense_matrix(self) -> MatrixCovariance:
        A, P = self._A, self.model.P
        pinned, least = self._measure()
        self.stored = stored_images(A.inner, P, pinned)
        if self.stored is None:
            K, self.error = covariance_matrix(A, self.model.errors.std, pinned)
        else:
            K = P.apply(self.stored)
            K[pinned] = 0
        return MatrixCovariance(A.comm, K, least)

    def _matrix_by_shortcut(self) -> MatrixCovariance | None:
        pinned, least = self._measure()
        if not (found := covariance_by_shortcut(self._A, self.model.errors.std, pinned)):
            return None
        K, self.error = found
        return MatrixCovariance(self._A.comm, K, least)

    def _measure(self) -> tuple[np.ndarray, float]:
        """The observations at which the field is pinned, and its least variance at other nodes."""
        at_nodes, at_points = measure_readings(self._A.inner, [self._at_nodes, self.model.P])
        least = float(extremes(self._A.comm, at_nodes.variances[~at_nodes.pinned])[0])
        return at_points.pinned, least if np.isfinite(least) else 1e-6
