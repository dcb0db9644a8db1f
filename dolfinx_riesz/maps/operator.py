"""A power of an elliptic operator, applied to white noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import Loads, Operator, RandomMap, VarianceEstimate
from dolfinx_riesz.maps.lifetime import SolverOwner
from dolfinx_riesz.methods.base import Exponent, Method, Power
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.contour import ContourPower
from dolfinx_riesz.methods.pencil_solvers import PencilSolvers
from dolfinx_riesz.methods.precision import Precision
from dolfinx_riesz.methods.spectral import SpectralPower


class OperatorMap(RandomMap, SolverOwner):
    """X = T b at the owned nodes, where T = Σ λ^(-s) ψ ψᵀ and b is the white-noise load.

    Args:
        pencil: The eigenproblem.
        s: A number, or values at the owned nodes.
        method: How to compute T.
        anchors: What fixes the floating constants, if not their zero means.
        set_up: What takes the place of the method's `set_up`, to reuse another map's work.

    Attributes:
        spectral: The power, if it is made of eigenpairs.
    """

    def __init__(
        self,
        pencil: Pencil,
        s: float | np.ndarray,
        method: Method,
        anchors: Anchors | None = None,
        set_up: Callable[[Exponent, Anchors], Power] | None = None,
    ) -> None:
        super().__init__(pencil.comm, pencil.nodes, pencil.noise.columns)
        self.pencil, self.s, self.anchors = pencil, Exponent.of(pencil, s), anchors or pencil.means
        self._given = s, method
        self.power = (set_up or partial(method.set_up, pencil))(self.s, self.anchors)
        self._beside_modes: PencilSolvers | None = None
        self.spectral = self.power if isinstance(self.power, SpectralPower) else None
        self._precision = (
            None if self.s.varies else Precision(pencil, self.s.high, method, self.power)
        )
        self.block_width = self.power.block_width
        self.error, self.solve_error = (1 + self.power.error) ** 2 - 1, 2 * self.power.solve_error
        self.row_error = 2 * self.power.error if self.s.varies else 0.0
        self.coefficients = len(self.spectral.values) if self.spectral else None

    def replaced(
        self, pencil: Pencil, s: float | np.ndarray, method: Method, anchors: Anchors | None = None
    ) -> "OperatorMap":
        """A map for other arguments on the same space, which shares what they leave valid."""
        set_up = partial(method.set_up_after, self._given[1], self.power, pencil)
        return OperatorMap(pencil, s, method, anchors, set_up)

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """A normal for each node of each cell."""
        return self.pencil.noise.normals(draws, stream)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """T M^(1/2) times a block."""
        return self._respond(self.pencil.noise.apply(block))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        u = self.power.transpose(self.pencil.collect(block))
        return self.pencil.noise.transpose(self.pencil.weighted(self.pencil.extend(u)))

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples, whose normals are summed into the load as they are made."""
        return self._respond(self.pencil.noise.loads(draws, stream) if not loads else loads[stream])

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """T M Tᵀ times a block."""
        u = self.power.unrounded_transpose(self.pencil.collect(block))
        return self.pencil.extend(self.power.apply_to_smooth(self.pencil.true_mass(u)))

    def variance(
        self, reading: SparseMap, high_accuracy: bool = False, avoid_estimate: bool = False
    ) -> VarianceEstimate | None:
        """From the modes or from sparse factors, with the options of `Power.variance`."""
        free = reading.after(self.pencil.extension())
        found = self.power.variance(free, high_accuracy, avoid_estimate)
        return None if found is None else VarianceEstimate(*found)

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """The covariance matrix of the reading, if the method has a shortcut to it."""
        return self.power.gram(reading.after(self.pencil.extension()))

    def precision(self) -> Operator | None:
        """The operator's positive power, unless s varies or modes are missing."""
        return self._precision.set_up() if self._precision else None

    def with_tolerance(self, tol: float) -> RandomMap:
        """The same operator with more shifts, unless it is accurate enough."""
        s, method = self._given
        if not isinstance(method, CIM) or self.power.error <= tol:
            return self
        method = replace(method, tol=tol, nodes=None)
        set_up = partial(method.set_up_beside, self.solvers())
        return OperatorMap(self.pencil, s, method, self.anchors, set_up)

    def solvers(self) -> PencilSolvers:
        """The pencil's solvers and bounds. Take a `share` of them to build sums of your own.

        A power that is made of eigenpairs has none, so the first call sets up those of `CIM()`.
        """
        if isinstance(self.power, ContourPower):
            return self.power.solvers
        self._beside_modes = self._beside_modes or CIM().solvers(self.pencil, self.s)
        return self._beside_modes

    def expand(self, z: np.ndarray) -> np.ndarray:
        """Σ λ_k^(-s) ψ_k z_k."""
        assert self.spectral is not None
        return self.pencil.extend(self.spectral.amplitudes @ z)

    def info(self) -> dict[str, Any]:
        """The size, and what the method reports."""
        return {"unknowns": self.pencil.size, **self.power.info()}

    def free_solvers(self) -> None:
        """Free those of the power and of the precision."""
        self.power.destroy()
        if self._precision:
            self._precision.destroy()
        if self._beside_modes:
            self._beside_modes.destroy()

    def _respond(self, b: np.ndarray) -> np.ndarray:
        return self.pencil.extend(self.power.apply(self.pencil.free_loads(b)))
