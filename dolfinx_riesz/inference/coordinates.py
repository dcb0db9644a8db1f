"""The coordinates in which a fit searches, chosen so that their errors are nearly independent.

They are the logarithms of the smoothness and the range, the matrix logarithm of D, the logarithm of
the variogram at the observations' spacing, the noise's variance, and last the *share* that is put
back of the variance which the mesh misses. That stays at 1 until `free_the_share`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family, Shape
from dolfinx_riesz.inference.subgrid import Subgrid

_SMOOTHNESS = {"nu": (0.02, 10.0), "hurst": (0.02, 4.0)}
_SHORTEST, LONGEST = 0.1, 20.0  # ranges: in spacings of the observations, and in diameters
_GRAIN = 2.0  # The ratio of two lengths is up to about exp(2 _GRAIN).
_AMPLITUDES = 1e-8, 1e8  # times the data's roughness


class Trial(NamedTuple):
    """The observations' covariance: `variance` times that of a shape, and two kinds of errors."""

    shape: Shape
    variance: float
    missed: np.ndarray  #: The variances that are put back at the points.
    noise: np.ndarray  #: Variances too.
    mixture: tuple[float, float]  #: As from `Subgrid.mixture`.


class Coordinates:
    """Collective throughout.

    Args:
        family, data, subgrid: The problem.
        meshed: Whether the covariance is that of the mesh, and so misses some variance.

    Attributes:
        names: The law's argument, or "noise", behind each coordinate. That of the share is "".
        lower, upper: Their bounds.
    """

    def __init__(self, family: Family, data: Data, subgrid: Subgrid, meshed: bool) -> None:
        self._family, self._data, self._subgrid, self._meshed = family, data, subgrid, meshed
        self._stretch, self._diameter = subgrid.free_space.stretch, diameter(family.V.mesh)
        d, bounds = family.dimension, []
        if family.nu is None:
            bounds.append((family.smoothness, *np.log(_SMOOTHNESS[family.smoothness])))
        if family.matern and family.range is None:
            lengths = _SHORTEST * data.spacing, LONGEST * self._diameter
            bounds.append((family.reach, *np.log(self._stretch * np.array(lengths))))
        if family.estimates_grain:
            bounds += [("diffusion", -_GRAIN, _GRAIN)] * (d * (d + 1) // 2 - 1)
        if family.amplitude not in family.fixed:
            bounds.append((family.amplitude, *np.log(_AMPLITUDES)))
        bounds += [("noise", 0, np.inf)] * (data.noise is None) + [("", 1, 1)]
        self.names = [name for name, _, _ in bounds]
        self.lower, self.upper = np.array([limits for _, *limits in bounds], float).T

    def starts(self) -> list[np.ndarray]:
        """A few points that span the likely ranges and shares of noise."""
        family, points = self._family, {}
        extent = self._stretch * np.linalg.norm(np.ptp(self._data.x, axis=0))
        for reach in np.geomspace(3 * self._stretch * self._data.spacing, extent, 4):
            for noisy in (0.1, 0.8) if self._data.noise is None else (0.1,):
                start = {family.smoothness: math.log(0.7), family.reach: math.log(reach)}
                start |= {family.amplitude: math.log(1 - noisy), "noise": noisy, "diffusion": 0}
                u = np.clip(
                    [start[name] if name else 1 for name in self.names], self.lower, self.upper
                )
                points[u.tobytes()] = u
        return list(points.values())

    def free_the_share(self, free: bool = True) -> None:
        """Let it vary from now on, or no longer."""
        self.lower[-1] = 1 - free

    def strides(self, u: np.ndarray) -> np.ndarray:
        """How far one step may go in each coordinate."""
        return 1 + u * [name == "noise" for name in self.names]

    def trial(self, u: np.ndarray) -> Trial:
        """The covariance at a point."""
        data, shape = self._data, self._shape(u)
        missed = u[-1] * self.missed(u) if self._meshed else np.zeros(len(data.x))
        noise = (
            np.full(len(missed), u[-2] * data.roughness) if data.noise is None else data.noise**2
        )
        return Trial(shape, self._variance(u), missed, noise, self._subgrid.mixture(shape))

    def missed(self, u: np.ndarray) -> np.ndarray:
        """All the variance that the mesh misses at each point."""
        return self._variance(u) * self._data.scale**2 * self._subgrid.missed(self._shape(u))

    def crowding(self, u: np.ndarray) -> np.ndarray:
        """As from `Subgrid.crowding`."""
        return self._subgrid.crowding(self._shape(u))

    def estimates(self, u: np.ndarray) -> dict[str, Any]:
        """The parameters by name. "noise" is a variance."""
        family = self._family
        found = family.arguments(self._shape(u)) | {family.amplitude: math.sqrt(self._variance(u))}
        found["noise"] = self._of("noise", u).sum() * self._data.roughness
        return {name: found[name] for name in self.names if name}

    def _of(self, name: str, u: np.ndarray) -> np.ndarray:
        return u[[bool(name) and name == other for other in self.names]]

    def _shape(self, u: np.ndarray) -> Shape:
        family, d, grain = self._family, self._family.dimension, None
        if len(entries := self._of("diffusion", u)):
            S = np.zeros((d, d))
            S[np.tril_indices(d)] = *entries, 0
            S[-1, -1] = -np.trace(S)
            values, vectors = np.linalg.eigh(S)  # which reads the lower triangle
            D = vectors * np.exp(2 * values) @ vectors.T
            grain = tuple(family.comm.bcast((D + D.T) / 2).ravel().tolist())
        nu, reach = (
            next(map(math.exp, self._of(n, u)), None) for n in (family.smoothness, family.reach)
        )
        return Shape(nu, reach, grain)

    def _variance(self, u: np.ndarray) -> float:
        if not len(level := self._of(self._family.amplitude, u)):
            return 1.0
        unit = self._subgrid.free_space.variogram(self._shape(u), self._data.spacing)
        return math.exp(level[0]) * self._data.roughness / max(unit, 1e-300)
