"""What the Riesz law tells `fit`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Scale, Shape
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.models.families import CovarianceModel, Matern
from dolfinx_riesz.models.parameters import Parameter

# Amplitudes of higher powers leave the range of double precision in ordinary units.
HIGHEST_SMOOTHNESS = 20.0
_HURST = Parameter("hurst", "smoothness", (0.02, 4.0), 0.7)
_LONGEST_WAVE = 4.0  # κ times the diameter, which gives about the variance of a Neumann field


@dataclass(frozen=True, eq=False)
class _RieszScale(Scale):
    """At short lags a Riesz field is a Matérn field of long range."""

    dimension: int = 2

    def closed_form(self, shape: Shape) -> tuple[CovarianceModel, float]:
        nu, frame = max(self.numbers(shape)["hurst"], _HURST.bounds[0]), self.frame(shape)
        kappa = _LONGEST_WAVE / self.diameter(shape)
        density = abs(np.linalg.det(frame)) ** (self.dimension / len(frame))
        variance = density * kappa ** (-2 * nu) / variance_constant(nu, self.dimension)
        return Matern(nu, math.sqrt(8 * nu) / kappa), variance


class RieszParametrization(OperatorParametrization):
    """`hurst` and `scale`."""

    def __init__(
        self, law: type, V: fem.FunctionSpace, fixed: Mapping[str, Any], anisotropy: bool
    ) -> None:
        super().__init__(law, V, fixed, anisotropy)
        self.title, d, typical = law.__name__, V.mesh.topology.dim, {}
        if "hurst" in self.fixed:
            self._hurst = self.at_nodes("hurst", -d / 2, HIGHEST_SMOOTHNESS)
            typical["hurst"] = float(np.mean(extremes(self.comm, self._hurst)))
        given = self.given("hurst", "scale")
        self.scales = [
            _RieszScale(
                Matern, (_HURST,), "scale", given, typical, self.frame, self.sides, dimension=d
            )
        ]
        self.one_operator = not anisotropy and "hurst" not in self.fixed

    def pilot(self) -> Field:
        """Any H has the same operator."""
        return self.trial_field(Shape((("hurst", 0.5),)), method=self.cheap_method())

    def spectrum(self, shape: Shape, eigenvalues: np.ndarray, pencil: Pencil) -> np.ndarray:
        """λ^-(H + d/2)."""
        return eigenvalues ** -(shape.value("hurst") + self.V.mesh.topology.dim / 2)

    def subgrid(self, anchor: Shape) -> Callable[[Shape], Subgrid]:
        """That of a power law."""
        cells, frame_of = self.cells(anchor, 1.0)

        def missed(shape: Shape) -> Subgrid:
            hurst = self._hurst if "hurst" in self.fixed else shape.value("hurst")
            return Subgrid(cells, hurst, has_range=False, frame=frame_of(shape))

        return missed
