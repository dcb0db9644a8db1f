"""Whittle's equation under each kind of wall, and the check of its solution."""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import betainc

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.boundary import (
    Boundary,
    with_robin,
)
from dolfinx_riesz.discretization.coefficients import (
    as_expression,
)
from dolfinx_riesz.discretization.diffusion import (
    tangential_determinant,
)
from dolfinx_riesz.discretization.facets import nodes_on
from dolfinx_riesz.discretization.frozen import frozen, frozen_boundary
from dolfinx_riesz.discretization.pencil import Pencil, Screening
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.fields.derived.normalized import divided_pointwise
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Nodal, RandomFunction, Stated
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.kriging.point_law import ClosedForm
from dolfinx_riesz.laws.matern.arguments import Scales, Walls
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.laws.matern.increments import measure_increments
from dolfinx_riesz.laws.matern.junctions import lowered_at_junctions
from dolfinx_riesz.laws.matern.open_walls import OpenMap
from dolfinx_riesz.laws.matern.probes import NEAR, Probes, measure, place_probes, variograms_round
from dolfinx_riesz.laws.matern.reflecting_walls import (
    dirichlet_walls,
    undone_robin,
    variances_at_reflecting_walls,
)
from dolfinx_riesz.laws.matern.robin_walls import wall_coefficient
from dolfinx_riesz.laws.matern.statement import (
    KEEP_MORE_MODES,
    Setting,
    lowered_by_reflection,
    misstated,
    misstated_increments,
    unresolved,
)
from dolfinx_riesz.laws.subgrid.cells import MeshCells
from dolfinx_riesz.laws.subgrid.fading import Fading
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.lifetime import hold, let_go
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.models.families import Matern


class UnitField(NamedTuple):
    """The field Y, and what another equation on the space may keep of it."""

    unit: RandomFunction
    operator: "PosedOperator | None"  #: None under open walls, whose box follows ν and the range.


class PosedOperator(NamedTuple):
    """An operator's power, and what its matrices were made from."""

    source: OperatorMap
    nu: float
    scales: Scales
    boundary: Boundary
    robin: bool  #: Whether some walls have the law's own Robin condition.


class Equation:
    """Whittle's equation for checked arguments. Collective throughout.

    It keeps what is still valid of `earlier`, a solution in the same space.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        nu: float,
        scales: Scales,
        method: Method,
        earlier: UnitField | None,
    ) -> None:
        self._space, self._nu, self._scales, self._method = space, nu, scales, method
        self._metric, self._tensor = scales.metric, scales.tensor
        self._longest, self._earlier = scales.range.longest, earlier.operator if earlier else None

    def solve(
        self,
        output: Output,
        kind: str | None,
        walls: Walls | None,
        samples: int | None,
        stack: ExitStack,
    ) -> tuple[UnitField, str | None]:
        """The solution, and a warning if one is due. Its solvers are held until `stack` closes.

        `kind` is the user's `walls`, and `walls` is None if they are open. `samples` is the
        budget for an estimate of the variance at reflecting walls.
        """
        space, comm = self._space, self._space.mesh.comm
        sizes = self._scales.sizes
        warning = unresolved(comm, sizes)
        if walls is None:
            _hold_until(stack, window := self._open())
            assert self._tensor is not None
            law = ClosedForm(space, Matern(self._nu, self._longest), self._tensor)
            stationary = Stated(Nodal(window, space, output.count), law)
            return UnitField(stationary, None), self._check_open(window, sizes, warning)

        boundary = walls.boundary
        if kind == "reflecting" and not self._needs_rescaling(boundary):
            kind = None
        robin = kind == "robin" or (kind is None and walls.bcs is None)
        operator, tau = self._operator(boundary, robin)
        _hold_until(stack, source := operator.source)
        missed = Subgrid(MeshCells(self._metric), self._nu, has_range=True)
        nodal = Nodal(source, space, output.count, factor=tau)
        unit = Stated(nodal, missed, Fading(space, boundary.fixed))
        setting = self._setting(source, kind, walls.bcs or [], boundary)
        probes = self._probes(source, sizes, walls)
        warning = warning or misstated(probes, measure(source, tau, self._metric, probes), setting)
        if kind != "reflecting":
            findings = filter(None, [lowered_at_junctions(space, boundary.fixed), warning])
            return UnitField(unit, operator), " ".join(findings) or None

        def solve_under(other: Boundary) -> RandomFunction:
            operator, tau = self._operator(other, False)
            return Nodal(operator.source, space, output.count, factor=tau)

        view = View(unit, output)
        variance, divisor = variances_at_reflecting_walls(view, boundary, solve_under, samples)
        warning = undone_robin(comm, boundary, divisor) or warning
        if warning is None and probes.share @ (probes.wall < NEAR) > 0.5:
            rings = variograms_round(source, variance.values[0], self._metric, probes)
            warning = lowered_by_reflection(comm, probes, rings, setting)
        divided = divided_pointwise(view, variance, divisor, samples=samples)
        return UnitField(divided, operator), warning

    def _needs_rescaling(self, boundary: Boundary) -> bool:
        """Whether anything but Dirichlet conditions changes the variance."""
        branches = lowered_at_junctions(self._space, boundary.fixed) is not None
        return branches or not _is_pinned_all_round(self._space, boundary)

    def _setting(
        self, source: OperatorMap, walls: str | None, bcs: list[Any], boundary: Boundary
    ) -> Setting:
        bare, pinned = total(source.comm, [len(boundary.bare), boundary.fixed.sum()]) > 0
        return Setting(
            self._nu,
            self._space.mesh.topology.dim,
            walls,
            _is_truncated(source),
            neumann_by_omission=walls is None and bool(bcs) and bool(bare),
            robin=bool(boundary.robin),
            pinned=bool(pinned),
            periodic=boundary.merging is not None,
            stationary=self._tensor is not None,
            dropped=_dropped_share(source, self._nu, self._space.mesh.topology.dim),
            embedded=self._space.mesh.topology.dim < self._space.mesh.geometry.dim,
        )

    def _probes(self, source: RandomMap, sizes: np.ndarray, walls: Walls) -> Probes:
        space, x, boundary = self._space, SpaceSites(self._space).x, walls.boundary
        on_walls = nodes_on(space, space.mesh.topology.dim - 1, boundary.walls)
        pins = x[boundary.fixed]
        for shift in walls.periods:  # A pin is felt across a seam too.
            pins = np.vstack([pins - shift, pins, pins + shift])
        return place_probes(source, self._metric, sizes, x[on_walls & ~boundary.fixed], pins)

    def _open(self) -> OpenMap:
        if self._tensor is None:
            raise ValueError(
                'walls="open" is a window on a stationary field, so correlation_range and '
                'diffusion must be constant. Use walls="reflecting", or join fields with piecewise.'
            )
        return OpenMap(self._space, self._nu, self._longest, self._tensor, self._method)

    def _check_open(self, window: OpenMap, sizes: np.ndarray, warning: str | None) -> str | None:
        """The warning so far, with what is wrong with open walls."""
        truncated = _is_truncated(window)
        if warning is None and window.coefficients:  # Modes alone miss the finest scales.
            probes = place_probes(window, self._metric, sizes, *np.empty((2, 0, 3)))
            setting = Setting(self._nu, self._space.mesh.topology.dim, "open", truncated)
            warning = misstated(probes, measure(window, 1.0, self._metric, probes), setting)
        increments = measure_increments(window, self._space, self._nu, self._longest)
        findings = [text for text in (misstated_increments(increments), window.shortfall) if text]
        if findings and truncated and warning is None:
            findings.append(KEEP_MORE_MODES)
        if findings:
            findings.append("FreeSpaceField has the right variogram at every lag.")
        return " ".join(filter(None, [warning, *findings])) or None

    def _operator(self, boundary: Boundary, robin: bool) -> tuple[PosedOperator, float]:
        """The map to the nodal values, and the factor τ that it lacks."""
        nu, earlier, mesh = self._nu, self._earlier, self._space.mesh
        d, kappa2 = mesh.topology.dim, 8 * nu / self._longest**2
        robin = robin and bool(total(mesh.comm, len(boundary.bare)))
        pencil = self._kept_pencil(boundary, robin, kappa2) or self._assemble(
            boundary, robin, kappa2
        )
        set_up = earlier.source.replaced if earlier else OperatorMap
        source = set_up(pencil, nu / 2 + d / 4, self._method)
        tau = math.sqrt(variance_constant(nu, d) / kappa2 ** (d / 2) / self._scales.densest)
        return PosedOperator(source, nu, self._scales, boundary, robin), tau

    def _kept_pencil(self, boundary: Boundary, robin: bool, kappa2: float) -> Pencil | None:
        """The earlier pencil with this κ², if nothing else in the matrices has changed."""
        earlier, scales = self._earlier, self._scales
        if earlier is None or earlier.boundary is not boundary or earlier.robin != robin:
            return None
        if robin:  # Its coefficient follows ν and the range.
            kept = earlier.scales is scales and earlier.nu == self._nu
        else:
            kept = scales.is_multiple_of(earlier.scales)
        return earlier.source.pencil.with_kappa2(kappa2) if kept else None

    def _assemble(self, boundary: Boundary, robin: bool, kappa2: float) -> Pencil:
        space, nu, scales, mesh = self._space, self._nu, self._scales, self._space.mesh
        D, boundary = frozen(mesh, scales.D), frozen_boundary(mesh, boundary)
        length = frozen(mesh, scales.range.expression)
        if scales.range.shortest < self._longest:  # An interpolant can undershoot between nodes.
            floor = as_expression(space, "floor", scales.range.shortest / 2)
            length = ufl.max_value(ufl.real(length), ufl.real(floor))
        if robin:
            kappa = as_expression(space, "nu", math.sqrt(8 * nu)) / length
            boundary = with_robin(boundary, space, wall_coefficient(space, nu, kappa, D, boundary))
        screening = Screening(kappa2, 1, None)
        if scales.density is not None:
            det = 1.0 if D is None else tangential_determinant(mesh, D)
            relative = as_expression(space, "longest", self._longest) / length
            densest = as_expression(space, "densest", scales.densest)
            weight = relative ** (mesh.topology.dim - 2) / ufl.sqrt(det) / densest
            screening = Screening(kappa2, weight, scales.density)
        noise = self._earlier.source.pencil.noise if self._earlier else None
        return Pencil(space, boundary, D, screening, noise=noise)


def _hold_until(stack: ExitStack, source: RandomMap) -> None:
    hold(source)
    stack.callback(let_go, source)


def _is_pinned_all_round(space: fem.FunctionSpace, boundary: Boundary) -> bool:
    """Whether there are walls, and Dirichlet conditions fix them all."""
    pinned = dirichlet_walls(space, boundary)
    count, walls = total(space.mesh.comm, [pinned.sum(), len(pinned)])
    return bool(0 < count == walls)


def _is_truncated(source: RandomMap) -> bool:
    """Whether `Spectral` keeps fewer modes than there are unknowns."""
    unknowns = next(source.leaves()).info()["unknowns"]
    return bool((source.coefficients or unknowns) < unknowns)


def _dropped_share(source: OperatorMap, nu: float, d: int) -> float:
    """The share of free space's variance that lies beyond the last mode which `Spectral` keeps."""
    if source.spectral is None or not _is_truncated(source):
        return 0.0
    ratio = min(source.pencil.kappa2 / source.spectral.values.max(), 1)
    return float(betainc(nu, d / 2, ratio))
