"""The Matérn field, as the solution of Whittle's stochastic equation."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same, warn
from dolfinx_riesz._runtime.failure import guarded, together
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.boundary import (
    Condition,
    as_conditions,
)
from dolfinx_riesz.discretization.coefficients import (
    Coefficient,
)
from dolfinx_riesz.discretization.diffusion import (
    as_diffusion,
)
from dolfinx_riesz.discretization.frozen import frozen
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.fields.construction import Construction
from dolfinx_riesz.fields.derived.normalized import check_budget
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine
from dolfinx_riesz.laws.matern.arguments import Range, Scales, Walls
from dolfinx_riesz.laws.matern.equation import Equation, UnitField
from dolfinx_riesz.laws.matern.parameters import WALLS, MaternParametrization
from dolfinx_riesz.laws.operator_field import OperatorField, check_method
from dolfinx_riesz.laws.parameters import fitted_by
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.methods.cim import CIM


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
        variance_samples: With reflecting walls, estimate the variance that is divided out, at the
            cost of at most this many samples. 1,000 leave the deviation within about 3%, and are
            far quicker than the exact variance of a large solid.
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
        variance_samples: int | None = None,
    ) -> None:
        scalar_space(V)  # which refuses an unfit V
        given = {"nu": nu, "correlation_range": correlation_range, "sigma": sigma, "mean": mean}
        given |= {"walls": walls, "bcs": bcs, "diffusion": diffusion, "method": method}
        given |= {"variance_samples": variance_samples}
        self._build(Construction("MaternField", Output(V), given))

    def _build(self, construction: Construction) -> None:
        argument, step, output = construction.argument, construction.step, construction.output
        V, space, mesh = output.V, scalar_space(output.V), output.V.mesh
        comm = mesh.comm
        centre = argument("mean", lambda mean: as_profile(space, "mean", mean, V))
        method = argument("method", partial(check_method, comm))
        nu = argument("nu", partial(_checked_nu, comm))
        kind = argument("walls", partial(_checked_walls, comm))
        samples = argument("variance_samples", partial(check_budget, comm, "variance_samples"))
        if samples and kind != "reflecting":
            raise ValueError(
                'variance_samples applies only to walls="reflecting", as no other walls need a '
                "variance. Leave it as None, or pass samples to normalized."
            )
        bcs = argument("bcs", partial(_checked_conditions, comm))
        D = argument("diffusion", lambda diffusion: frozen(mesh, as_diffusion(space, diffusion)))
        length = argument("correlation_range", partial(Range.of, space))
        deviation = argument("sigma", lambda sigma: Profile(space, "sigma", sigma, V, above=0))
        scales = step(
            "scales", ("correlation_range", "diffusion"), lambda: Scales.of(space, length, D)
        )
        walls = None if kind == "open" else step("boundary", ("bcs",), lambda: Walls.of(bcs, V))
        if kind == "open" and bcs:
            raise ValueError('walls="open" has no walls for bcs to act on. Drop one of the two.')

        def solve() -> UnitField:
            earlier: UnitField | None = construction.earlier("solution")
            equation = Equation(space, nu, scales, method, earlier)
            solution, warning = equation.solve(output, kind, walls, samples, stack)
            if warning:
                warn(comm, warning)
            return solution

        # A warning that is turned into an error must leave no solver behind.
        with ExitStack() as stack, together(comm):
            needs = "nu", "scales", "walls", "bcs", "method", "variance_samples"
            with Task("Building the field"):
                unit = step("solution", needs, solve).unit
            description = construction.finish("nu", "walls", "bcs")
            super().__init__(Affine(unit, deviation, centre), output, description, construction)


def _checked_nu(comm: MPI.Comm, nu: Any) -> float:
    with collective(comm):
        checked = checks.real("nu", nu, above=0)
    require_same(comm, nu=checked)
    return checked


def _checked_walls(comm: MPI.Comm, walls: Any) -> str | None:
    with collective(comm):
        checked = None if walls is None else checks.choice("walls", walls, WALLS)
    require_same(comm, walls=checked)
    return checked


def _checked_conditions(comm: MPI.Comm, bcs: Any) -> list[Any] | None:
    require_same(comm, bcs="None" if bcs is None else "given")
    return None if bcs is None else as_conditions(comm, bcs)
