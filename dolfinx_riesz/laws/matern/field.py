"""The Matérn field, as the solution of Whittle's stochastic equation."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import betainc

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, extremes, require_same, total, warn
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.failure import guarded, together
from dolfinx_riesz.discretization.boundary import (
    Boundary,
    Condition,
    as_conditions,
    periodic_shifts,
    resolve,
    with_robin,
)
from dolfinx_riesz.discretization.coefficients import (
    Coefficient,
    Expression,
    as_expression,
    nodal_values,
)
from dolfinx_riesz.discretization.diffusion import (
    as_diffusion,
    constant_tensor,
    tangential_determinant,
)
from dolfinx_riesz.discretization.facets import nodes_on
from dolfinx_riesz.discretization.pencil import Pencil, Screening
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.fields.derived.normalized import divided_pointwise
from dolfinx_riesz.fields.description import describe
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine, Nodal, RandomFunction, Stated
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.kriging.point_law import ClosedForm
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.laws.matern.increments import measure_increments
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.laws.matern.open_walls import OpenMap
from dolfinx_riesz.laws.matern.parameters import WALLS, MaternParametrization
from dolfinx_riesz.laws.matern.probes import NEAR, Probes, measure, place_probes, variograms_round
from dolfinx_riesz.laws.matern.reflecting_walls import (
    dirichlet_walls,
    undone_robin,
    variance_without_dirichlet,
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
from dolfinx_riesz.laws.operator_field import OperatorField, check_method
from dolfinx_riesz.laws.parameters import fitted_by
from dolfinx_riesz.laws.subgrid.cells import MeshCells
from dolfinx_riesz.laws.subgrid.fading import Fading
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.lifetime import hold, let_go
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.models.families import Matern


@fitted_by(MaternParametrization)
class MaternField(OperatorField):
    """The field X = mean + sigma · Y, where (κ² - ∇·(D∇))^(ν/2 + d/4) Y = τ W.

    W is white noise, and τ² = (4π)^(d/2) κ^(2ν) sqrt(det D) Γ(ν + d/2) / Γ(ν) gives Y unit variance
    in free space. Away from walls the covariance is

        sigma² 2^(1-ν) / Γ(ν) (κr)^ν K_ν(κr),    κ = sqrt(8ν) / correlation_range,

    with r² = (x - y)·D⁻¹(x - y). The correlation is near 0.14 at the range. The source is Lindgren,
    Rue and Lindström (2011). Where the walls or the mesh put the deviation or the correlation more
    than about 15% off over a good part of the domain, a warning gives the figure and the remedy.
    The boundary layer of a Dirichlet condition is meant, and draws none.

    Construction is collective, and numbers and settings must agree on all ranks.
    `correlation_range`, `sigma` and `mean` may each be a number, a Function, a UFL expression or a
    callable of x.

    Args:
        V: A continuous Lagrange space. The components of a blocked space are independent.
        nu: The smoothness ν > 0. At 1/2 the covariance is sigma² exp(-κr).
        correlation_range: In the mesh's units. It should span 8 cells or more.
        sigma: The standard deviation, or one for each component.
        mean: The expected value.
        walls: What happens at the boundary that `bcs` leaves. "robin" keeps the variance near
            sigma² at a straight wall. "reflecting" is Neumann, with the variance restored at every
            node, but for its fall towards a Dirichlet condition. "open" has no walls: the mesh is
            a window on the stationary field of free space, which takes a constant range and D, and
            no `bcs`. It warns if its increments are off; `FreeSpaceField` has them right. None
            means "robin" without `bcs`, and plain Neumann with them, which doubles the variance at
            a wall.
        bcs: As for `RieszField`.
        diffusion: D, a positive scalar or a symmetric positive definite tensor. It stretches the
            correlation and leaves the variance alone. See `anisotropy`.
        method: `CIM` or `Spectral`.
    """

    @guarded
    def __init__(
        self,
        V: fem.FunctionSpace,
        nu: float,
        correlation_range: Coefficient,
        *,
        sigma: Coefficient = 1.0,
        mean: Coefficient = 0.0,
        walls: str | None = None,
        bcs: Iterable[Condition] | None = None,
        diffusion: Any = None,
        method: Method = CIM(),  # noqa: B008 (frozen)
    ) -> None:
        space, comm = scalar_space(V), V.mesh.comm
        output, centre = Output(V), as_profile(space, "mean", mean, V)
        check_method(comm, method)
        with collective(comm):
            nu = checks.real("nu", nu, above=0)
            walls = None if walls is None else checks.choice("walls", walls, WALLS)
        require_same(comm, nu=nu, walls=walls, bcs="None" if bcs is None else "given")
        bcs = None if bcs is None else as_conditions(comm, bcs)
        equation = _Equation(space, nu, correlation_range, as_diffusion(space, diffusion))
        deviation = Profile(space, "sigma", sigma, V, above=0)

        # A warning that is turned into an error must leave no solver behind.
        with ExitStack() as stack, together(comm):
            unit, warning = equation.solve(output, walls, bcs, method, stack)
            if warning:
                warn(comm, warning)
            given = {"nu": nu, "correlation_range": correlation_range, "sigma": sigma, "mean": mean}
            given |= {"walls": walls, "bcs": bcs, "diffusion": diffusion, "method": method}
            super().__init__(
                Affine(unit, deviation, centre), output, describe("MaternField", V, **given)
            )


class _Equation:
    """Whittle's equation for a checked range and grain. Collective throughout."""

    def __init__(
        self, space: fem.FunctionSpace, nu: float, correlation_range: Any, D: Expression | None
    ) -> None:
        self._space, self._nu, self._given_range, self._D = space, nu, correlation_range, D
        self._range = nodal_values(space, "correlation_range", correlation_range, above=0)
        self._shortest, self._longest = map(float, extremes(space.mesh.comm, self._range))
        self._metric = Metric(space, self._range, D)
        uniform = self._shortest >= self._longest * (1 - 1e-12)
        self._tensor = constant_tensor(space.mesh, D) if uniform else None

    def solve(
        self,
        output: Output,
        walls: str | None,
        bcs: list[Any] | None,
        method: Method,
        stack: ExitStack,
    ) -> tuple[RandomFunction, str | None]:
        """The field Y, and a warning if one is due. Its solvers are held until `stack` closes."""
        space, comm = self._space, self._space.mesh.comm
        with logged("Check"):
            sizes = self._metric.sizes()
            warning = unresolved(comm, sizes)
        if walls == "open":
            _hold_until(stack, window := self._open(bcs, method))
            assert self._tensor is not None
            law = ClosedForm(space, Matern(self._nu, self._longest), self._tensor)
            stationary = Stated(Nodal(window, space, output.count), law)
            return stationary, self._check_open(window, sizes, warning)

        boundary = resolve(bcs or [], output.V, space)
        if walls == "reflecting" and _is_pinned_all_round(space, boundary):
            walls = None
        robin = walls == "robin" or (walls is None and bcs is None)
        source, tau = self._operator(boundary, robin, method)
        _hold_until(stack, source)
        missed = Subgrid(MeshCells(self._metric), self._nu, has_range=True)
        nodal = Nodal(source, space, output.count, factor=tau)
        unit = Stated(nodal, missed, Fading(space, boundary.fixed))
        setting = self._setting(source, walls, bcs or [], boundary)
        probes = self._probes(source, sizes, bcs or [], boundary)
        warning = warning or misstated(probes, measure(source, tau, self._metric, probes), setting)
        if walls != "reflecting":
            return unit, warning

        def solve_under(other: Boundary) -> RandomFunction:
            source, tau = self._operator(other, False, method)
            return Nodal(source, space, output.count, factor=tau)

        view = View(unit, output)
        variance = view.variance(avoid_estimate=True)
        divisor = variance_without_dirichlet(view, variance, boundary, solve_under)
        warning = undone_robin(comm, boundary, divisor) or warning
        if warning is None and probes.share @ (probes.wall < NEAR) > 0.5:
            rings = variograms_round(source, variance.values[0], self._metric, probes)
            warning = lowered_by_reflection(comm, probes, rings, setting)
        return divided_pointwise(view, variance, divisor), warning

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
        )

    def _probes(
        self, source: RandomMap, sizes: np.ndarray, bcs: list[Any], boundary: Boundary
    ) -> Probes:
        space, x = self._space, SpaceSites(self._space).x
        on_walls = nodes_on(space, space.mesh.topology.dim - 1, boundary.walls)
        pins = x[boundary.fixed]
        for shift in periodic_shifts(space.mesh, bcs):  # A pin is felt across a seam too.
            pins = np.vstack([pins - shift, pins, pins + shift])
        return place_probes(source, self._metric, sizes, x[on_walls & ~boundary.fixed], pins)

    def _open(self, bcs: list[Any] | None, method: Method) -> OpenMap:
        if bcs:
            raise ValueError('walls="open" has no walls for bcs to act on. Drop one of the two.')
        if self._tensor is None:
            raise ValueError(
                'walls="open" is a window on a stationary field, so correlation_range and '
                'diffusion must be constant. Use walls="reflecting", or join fields with piecewise.'
            )
        return OpenMap(self._space, self._nu, self._longest, self._tensor, method)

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

    def _operator(
        self, boundary: Boundary, robin: bool, method: Method
    ) -> tuple[OperatorMap, float]:
        """The map to the nodal values, and the factor τ that it lacks."""
        space, nu, D, longest = self._space, self._nu, self._D, self._longest
        d = space.mesh.topology.dim
        length = as_expression(space, "correlation_range", self._given_range)
        if self._shortest < longest:  # An interpolant can undershoot between its nodes.
            floor = as_expression(space, "floor", self._shortest / 2)
            length = ufl.max_value(ufl.real(length), ufl.real(floor))
        if robin and total(space.mesh.comm, len(boundary.bare)):
            kappa = as_expression(space, "nu", math.sqrt(8 * nu)) / length
            boundary = with_robin(boundary, space, wall_coefficient(space, nu, kappa, D, boundary))

        # Where the range or det D varies, the equation is posed in the metric κ² D⁻¹, in which the
        # range is the same everywhere. Its volume element, over the largest, weights the mass.
        det = 1.0 if D is None else tangential_determinant(space.mesh, D)
        stretch = np.sqrt(nodal_values(space, "diffusion", det))
        kappa2, density = 8 * nu / longest**2, (longest / self._range) ** d / stretch
        thinnest, densest = map(float, extremes(space.mesh.comm, density))
        screening = Screening(kappa2, 1, None)
        if thinnest < densest * (1 - 1e-9):
            relative = as_expression(space, "longest", longest) / length
            weight = relative ** (d - 2) / ufl.sqrt(det) / as_expression(space, "densest", densest)
            screening = Screening(kappa2, weight, density / densest)
        tau = math.sqrt(variance_constant(nu, d) / kappa2 ** (d / 2) / densest)
        return OperatorMap(Pencil(space, boundary, D, screening), nu / 2 + d / 4, method), tau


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
