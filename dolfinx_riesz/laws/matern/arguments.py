"""A Matérn field's range, grain and conditions, checked and kept as they were when given."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.boundary import (
    Boundary,
    periodic_shifts,
    resolve,
)
from dolfinx_riesz.discretization.coefficients import (
    Expression,
    as_expression,
    nodal_values,
)
from dolfinx_riesz.discretization.diffusion import (
    constant_tensor,
    tangential_determinant,
)
from dolfinx_riesz.discretization.frozen import frozen, frozen_boundary
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.laws.matern.metric import Metric


class Range(NamedTuple):
    """The correlation range."""

    values: float | np.ndarray  #: One number, or one for each owned node.
    expression: Expression
    shortest: float
    longest: float

    @classmethod
    def of(cls, space: fem.FunctionSpace, given: Any) -> "Range":
        """From a user's `correlation_range`. Collective."""
        values = nodal_values(space, "correlation_range", given, above=0)
        expression = frozen(space.mesh, as_expression(space, "correlation_range", given))
        return cls(values, expression, *map(float, extremes(space.mesh.comm, values)))


class Scales(NamedTuple):
    """What follows from the range and the grain together.

    Where the range or det D varies, the equation is posed in the metric κ² D⁻¹, in which the range
    is the same everywhere. Its volume element, over the largest, weights the mass.
    """

    range: Range
    D: Expression | None
    metric: Metric
    sizes: np.ndarray  #: Of the owned cells, in ranges.
    tensor: np.ndarray | None  #: D as one matrix, if neither it nor the range varies.
    density: np.ndarray | None  #: That weight at the owned nodes, unless it is 1 everywhere.
    densest: float  #: The largest volume element, over that of the longest range without a grain.

    @classmethod
    def of(cls, space: fem.FunctionSpace, length: Range, D: Expression | None) -> "Scales":
        """Collective."""
        mesh, metric = space.mesh, Metric(space, length.values, D)
        uniform = length.shortest >= length.longest * (1 - 1e-12)
        tensor = constant_tensor(mesh, D) if uniform else None
        with logged("Check"):
            sizes = metric.sizes()
        det = 1.0 if D is None else tangential_determinant(mesh, D)
        stretch = np.sqrt(nodal_values(space, "diffusion", det))
        volumes = (length.longest / length.values) ** mesh.topology.dim / stretch
        thinnest, densest = map(float, extremes(mesh.comm, volumes))
        density = volumes / densest if thinnest < densest * (1 - 1e-9) else None
        return cls(length, D, metric, sizes, tensor, density, densest)

    def is_multiple_of(self, other: "Scales") -> bool:
        """Whether the two are known to differ at most by a constant factor on the range."""
        ranges = self.range, other.range
        numbers = not any(isinstance(each.values, np.ndarray) for each in ranges)
        return self.D is other.D and (numbers or self.range is other.range)


class Walls(NamedTuple):
    """A user's `bcs`, and what they do."""

    bcs: list[Any] | None
    boundary: Boundary
    periods: list[np.ndarray]  #: The shift of each `Periodic` condition.

    @classmethod
    def of(cls, bcs: list[Any] | None, V: fem.FunctionSpace) -> "Walls":
        """From checked conditions. Collective."""
        boundary = frozen_boundary(V.mesh, resolve(bcs or [], V, scalar_space(V)))
        return cls(bcs, boundary, periodic_shifts(V.mesh, bcs or []))
