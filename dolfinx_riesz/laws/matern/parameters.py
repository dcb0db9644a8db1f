"""What the Matérn law tells `fit`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, extremes, require_same, total
from dolfinx_riesz.discretization.facets import exterior_facets
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Scale, Shape
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.models.families import Matern
from dolfinx_riesz.models.parameters import parameters_of

WALLS = "robin", "reflecting", "open"
_RANGE = "correlation_range"
_PILOT_NU, _PILOT_RANGE = 0.5, 10.0  # the latter in diameters
_NEAR_WALLS = 0.3  # diameters of range
_ROBIN = 'At this range Robin walls shape the law. For that of free space, pass walls="open".'


class MaternParametrization(OperatorParametrization):
    """`nu`, `correlation_range` and `sigma`."""

    without_sill = "Try RieszField, or a richer trend."

    def __init__(
        self, law: type, V: fem.FunctionSpace, fixed: Mapping[str, Any], anisotropy: bool
    ) -> None:
        super().__init__(law, V, fixed, anisotropy)
        fixed, typical, uniform = self.fixed, {}, self.uniform_grain
        with collective(self.comm):
            if "nu" in fixed:
                typical["nu"] = checks.real("nu", fixed["nu"], above=0)
            if "walls" in fixed:
                checks.choice("walls", fixed["walls"], WALLS)
        self._walls = walls = fixed.get("walls", None if "bcs" in fixed else "robin")
        require_same(self.comm, nu=typical.get("nu"), walls=walls)
        self._unit_length = self.at_nodes(_RANGE, 0) if _RANGE in fixed else 1.0
        if _RANGE in fixed:
            shortest, longest = map(float, extremes(self.comm, self._unit_length))
            typical[_RANGE] = longest * math.sqrt(shortest / longest)
            uniform = uniform and shortest >= longest * (1 - 1e-12)

        given, parameters = self.given("nu", _RANGE, "sigma"), parameters_of(Matern, typical)
        scale = Scale(Matern, parameters, "sigma", given, typical, self.frame, self.sides)
        self.scales = [scale]
        self.title = law.__name__ + (f" with {walls} walls" if walls else "")
        self.exact, self.stationary = walls == "open", uniform and "bcs" not in fixed
        self.rescales_nodes = walls == "reflecting"
        depends_on_range = walls == "robin" and _has_walls(V)
        self.one_operator = bool(scale.unknown) and not (anisotropy or depends_on_range)
        start = {"nu": _PILOT_NU, _RANGE: _PILOT_RANGE * scale.diameter(Shape())}
        self._pilot = Shape().with_values({p.name: start[p.name] for p in scale.unknown})
        if self.exact and not self.stationary:  # The law may have an objection.
            self.unit_field(Shape(((_RANGE, scale.diameter(Shape())), ("nu", 1.0))), 1e-3).destroy()

    def pilot(self) -> Field:
        """With plain Neumann walls, whose operator depends on the range only by a shift."""
        plain = {"walls": None, "bcs": self.fixed.get("bcs", ()), "variance_samples": None}
        return self.trial_field(self._pilot, method=self.cheap_method(), **plain)

    def spectrum(self, shape: Shape, eigenvalues: np.ndarray, pencil: Pencil) -> np.ndarray:
        """Whittle's, for the κ² of the shape in place of the pilot's."""
        d = self.V.mesh.topology.dim
        new, old = (self.scales[0].numbers(each) for each in (shape, self._pilot))
        growth = new["nu"] / old["nu"] * (old[_RANGE] / new[_RANGE]) ** 2
        gain = variance_constant(new["nu"], d) / variance_constant(old["nu"], d) / growth ** (d / 2)
        return gain * (1 + (eigenvalues / pencil.kappa2 - 1) / growth) ** -(new["nu"] + d / 2)

    def subgrid(self, anchor: Shape) -> Callable[[Shape], Subgrid]:
        """In the metric of the shape's range."""
        cells, frame_of = self.cells(anchor, self._unit_length)

        def missed(shape: Shape) -> Subgrid:
            frame = frame_of(shape) / dict(shape.numbers).get(_RANGE, 1.0)
            return Subgrid(cells, self.scales[0].numbers(shape)["nu"], has_range=True, frame=frame)

        return missed

    def remarks(self, shapes: Sequence[Shape]) -> list[str]:
        """Whether the walls matter."""
        scale, shape = self.scales[0], shapes[0]
        long = scale.numbers(shape)[_RANGE] > _NEAR_WALLS * scale.diameter(shape)
        return [_ROBIN] if self._walls == "robin" and long else []


def _has_walls(V: fem.FunctionSpace) -> bool:
    return bool(total(V.mesh.comm, len(exterior_facets(V.mesh))))
