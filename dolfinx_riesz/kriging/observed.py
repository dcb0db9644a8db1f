"""The covariance of P X, as a matrix or as a map. Each knows which solver suits it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, on_root
from dolfinx_riesz.kriging.dense import DenseSolver
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.iterative import IterativeSolver
from dolfinx_riesz.kriging.model import KrigingSolver
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.pinning import measure_magnitudes


class ObservedCovariance(ABC):
    """Collective throughout, with results that are equal on all ranks."""

    comm: MPI.Comm

    @abstractmethod
    def variances(self) -> np.ndarray:
        """Its diagonal, at least roughly."""

    @abstractmethod
    def with_solver[T](
        self, errors: Errors, basis: np.ndarray, task: Callable[[KrigingSolver], T]
    ) -> T:
        """What `task` gives for a solver. It runs on rank 0 alone if the solver does."""

    def solver(self, errors: Errors, basis: np.ndarray) -> KrigingSolver:
        """A solver that every rank can use."""
        return self.with_solver(errors, basis, lambda solver: solver)


class MatrixCovariance(ObservedCovariance):
    """A dense matrix on rank 0.

    Args:
        comm: The ranks.
        K: The matrix, on rank 0.
        least_variance: As for `DenseSolver`.
    """

    def __init__(self, comm: MPI.Comm, K: np.ndarray, least_variance: float = 1.0) -> None:
        self.comm, self._K, self._least_variance = comm, K, least_variance

    def variances(self) -> np.ndarray:
        """Exactly."""
        return on_root(self.comm, lambda: self._K.diagonal().copy())

    def with_solver[T](
        self, errors: Errors, basis: np.ndarray, task: Callable[[KrigingSolver], T]
    ) -> T:
        """A `DenseSolver`."""
        return on_root(
            self.comm,
            lambda: task(DenseSolver(errors.added_to(self._K), basis, self._least_variance)),
        )


class MapCovariance(ObservedCovariance):
    """That of a map with its rows on rank 0, at the points `x`. `seed` fixes its solver."""

    def __init__(self, A: RandomMap, x: np.ndarray, seed: int = 0) -> None:
        self.comm, self._A, self._x, self._seed = A.comm, A, x, seed

    def variances(self) -> np.ndarray:
        """From one block of samples."""
        return bulky(self.comm).bcast(measure_magnitudes(self._A).variances)

    def with_solver[T](
        self, errors: Errors, basis: np.ndarray, task: Callable[[KrigingSolver], T]
    ) -> T:
        """An `IterativeSolver`."""
        return task(IterativeSolver(self._A, self._x, errors, basis, self._seed))
