"""The one model of observations, and what a solver for it offers.

    y = P X + B β + e

X is a random map's output, β are factors without a prior, and e are Gaussian errors. What a mesh
misses is part of X: see `refined.py`. A bound becomes a value with an error: see `bounds.py`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.errors import Errors


class ObservationModel(NamedTuple):
    """How a map is observed. The arrays are equal on all ranks."""

    P: SparseMap  #: From its rows to the observations, which are all on rank 0.
    x: np.ndarray  #: Where each observation lies, roughly.
    errors: Errors
    basis: np.ndarray  #: B, the function of each unknown factor: (observations, factors).


class KrigingSolver(ABC):
    """Solves with K, the covariance of P X + e, bordered by the basis B.

    Blocks have a row for each observation or factor. A *contrast* is a combination of the
    observations that no factor changes.

    Attributes:
        basis: B.
        scale: The deviation of each observation, roughly.
        singular: Whether some contrast has no variance.
    """

    basis: np.ndarray
    scale: np.ndarray
    singular: bool

    @abstractmethod
    def solve(
        self, residuals: np.ndarray, on_factors: np.ndarray | None = None, transposed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The w and β with K w + B β = residuals and Bᵀ w = on_factors, which is 0 by default.

        Solvers on the mesh leave K slightly asymmetric, and `transposed` takes Kᵀ in its place.
        """

    @abstractmethod
    def log_determinant(self) -> tuple[float, float]:
        """That of the covariance of orthonormal contrasts, and its standard error."""

    @abstractmethod
    def precisions(self) -> np.ndarray:
        """The diagonal of the matrix that takes residuals to w.

        It leaves one out: given the others, an observation has the variance 1 / precision, and
        misses its mean by w / precision.
        """

    @abstractmethod
    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations that no sample can meet. For rank 0 alone."""

    @abstractmethod
    def standardized_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """By how many deviations each observation misses the fitted mean. For rank 0 alone."""
