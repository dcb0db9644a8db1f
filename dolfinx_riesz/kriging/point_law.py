"""What a law says about its values between the nodes of a mesh."""

import math
from abc import ABC, abstractmethod

import numpy as np
from dolfinx import fem
from scipy.spatial.distance import cdist

from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.models.families import Brownian, CovarianceModel, Matern, PowerLaw, Stable
from dolfinx_riesz.models.tables import fast_correlation


class PointLaw(ABC):
    """A covariance between any points, as a function of a row of *features* for each."""

    @abstractmethod
    def features(self, sites: Sites) -> np.ndarray:
        """A row for each site, or NaN where the law adds nothing to the mesh. Collective.

        The first three are coordinates in which the law has no grain.
        """

    @abstractmethod
    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The matrix between two sets of rows, or one for each of a stack. Not collective."""

    @abstractmethod
    def least_smoothness(self) -> float:
        """Its lowest ν or H: it has derivatives of any order below that. Collective."""


class ClosedForm(PointLaw):
    """The whole law, where a model states it. The nodes of `space` hold its values.

    Args:
        space: The scalar space.
        model: The model.
        D: The constant diffusion.
        origin: Where a `Brownian` field is 0.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        model: CovarianceModel,
        D: np.ndarray,
        origin: np.ndarray | float = 0.0,
    ) -> None:
        self.space, self._model, self._origin = space, model, origin
        values, vectors = np.linalg.eigh(D)
        self._frame = np.pad(vectors / np.sqrt(values) @ vectors.T, ((0, 0), (0, 3 - len(D))))

    def features(self, sites: Sites) -> np.ndarray:
        """The coordinates alone."""
        return (sites.x[:, : len(self._frame)] - self._origin) @ self._frame

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """By the model."""
        r = distances(a, b)
        if not isinstance(self._model, Brownian):
            return fast_correlation(self._model)(r)
        variances = self.variances(a)[..., :, None] + self.variances(b)[..., None, :]
        return (variances - r ** (2 * self._model.hurst)) / 2

    def least_smoothness(self) -> float:
        """Half the power of r with which the model first departs from an even series."""
        match self._model:
            case Matern(nu=nu):
                return nu
            case Stable(power=power) if power < 2:
                return power / 2
            case Brownian(hurst=hurst) | PowerLaw(hurst=hurst, shortest=0):
                return hurst
        return math.inf

    def variances(self, features: np.ndarray) -> np.ndarray:
        """One for each row. Not collective."""
        if isinstance(self._model, Brownian):
            return np.linalg.norm(features, axis=-1) ** (2 * self._model.hurst)
        return np.ones(features.shape[:-1])


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between the coordinates in two sets of rows, or in two stacks of such sets."""
    if a.ndim == 2:
        return cdist(a[:, :3], b[:, :3])
    squares = np.zeros((*a.shape[:-1], b.shape[-2]))
    for k in range(3):
        if a[..., k].any() or b[..., k].any():
            gaps = a[..., :, None, k] - b[..., None, :, k]
            squares += np.square(gaps, out=gaps)
    return np.sqrt(squares, out=squares)
