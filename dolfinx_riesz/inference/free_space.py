"""The law of free space in closed form: that of open walls, and of any field at short distances."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.inference.family import Family, Shape
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.models.correlations import matern_correlation

_STEP, _NEAREST = 0.003, -22.0  # in log(κr), which leaves a spline the error 1e-12
_ROUGHEST = 0.02
_LONGEST_WAVE = 4.0  # κ times the diameter, which gives about the variance of a Neumann field


class FreeSpace:
    """The stationary law of amplitude 1. A Riesz field counts as a Matérn field of long range.

    Where a given parameter varies in space, a typical value stands in. Construction is collective,
    and nothing else is.

    Attributes:
        stretch: A typical distance in the metric of the given range and D, over the plain one.
    """

    def __init__(self, family: Family, stretch: float) -> None:
        self._family, self.stretch, self._diameter = family, stretch, diameter(family.V.mesh)
        self._nu = None if family.nu is None else float(np.mean(extremes(family.comm, family.nu)))

    def nu(self, shape: Shape) -> float:
        """The smoothness, which must be positive here."""
        return shape.smoothness or max(self._nu or 0, _ROUGHEST)

    def law(self, shape: Shape, nu: float) -> tuple[float, float]:
        """The variance, and κ in the metric of the given range and D."""
        if self._family.matern:
            return 1.0, math.sqrt(8 * nu) / (shape.reach or 1.0)
        kappa, d = _LONGEST_WAVE / (self._diameter * self.stretch), self._family.dimension
        return kappa ** (-2 * nu) / variance_constant(nu, d) * self.stretch**d, kappa

    def variogram(self, shape: Shape, distance: float) -> float:
        """At a plain distance, in a typical direction."""
        variance, kappa = self.law(shape, nu := self.nu(shape))
        return variance * float(1 - tabulated(nu)(np.array([kappa * self.stretch * distance]))[0])

    def covariance(self, shape: Shape) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the matrix among some points."""
        from scipy.spatial.distance import pdist, squareform

        family, (variance, kappa) = self._family, self.law(shape, self.nu(shape))
        frame, table = self.stretch * np.eye(3), tabulated(self.nu(shape))
        if family.tensor is not None and not isinstance(family.range, np.ndarray):
            frame = frame_of(shape.diffusion() if shape.grain else family.tensor) / (
                family.range or 1
            )
        elif shape.grain:
            frame = self.stretch * frame_of(shape.diffusion())

        def among(x: np.ndarray) -> np.ndarray:
            K = squareform(variance * table(pdist((x - x[0]) @ (kappa * frame))))
            K[np.diag_indices(len(K))] = variance
            return K

        return among


def frame_of(D: np.ndarray) -> np.ndarray:
    """The 3 by 3 matrix that takes the grain out of a row of coordinates."""
    values, vectors = np.linalg.eigh(D)
    return np.pad(vectors / np.sqrt(values) @ vectors.T, (0, 3 - len(D)))


@lru_cache(maxsize=16)
def tabulated(nu: float) -> Callable[[np.ndarray], np.ndarray]:
    """The Matérn correlation of κr, from a spline that is many times faster than K_ν."""
    from scipy.interpolate import CubicSpline

    grid = np.arange(_NEAREST, math.log(45 + 20 * math.sqrt(nu)), _STEP)
    pieces = CubicSpline(np.arange(len(grid)), matern_correlation(nu, np.exp(grid))).c

    def evaluate(z: np.ndarray) -> np.ndarray:
        t = (np.log(z.clip(math.exp(grid[0]), math.exp(grid[-2]))) - _NEAREST) / _STEP
        i = t.astype(np.intp)
        t -= i
        result = pieces[0].take(i)
        for piece in pieces[1:]:
            result *= t
            result += piece.take(i)
        result[z == 0] = 1
        return result

    return evaluate
