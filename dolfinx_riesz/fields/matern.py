"""The Matérn field, as the solution of Whittle's stochastic equation."""

import math
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, extremes, require_same, total, warn
from dolfinx_riesz.discretization.boundary import Dirichlet, Robin, as_conditions, resolve
from dolfinx_riesz.discretization.coefficients import Coefficient, as_expression, nodal_values
from dolfinx_riesz.discretization.diffusion import as_diffusion, tangential_determinant
from dolfinx_riesz.discretization.pencil import Pencil, Screening
from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.fields.description import describe
from dolfinx_riesz.fields.matern_walls import default_walls, variance_constant
from dolfinx_riesz.fields.operator_field import OperatorField, check_method
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine, Nodal
from dolfinx_riesz.geometry.cells import cell_boxes
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.methods.cim import CIM


class MaternField(OperatorField):
    """The field X = mean + sigma · Y, where (κ² - ∇·(D∇))^(ν/2 + d/4) Y = τ W.

    W is white noise and τ gives Y unit variance in free space. Away from walls the covariance is

        sigma² 2^(1-ν) / Γ(ν) (κr)^ν K_ν(κr),    κ = sqrt(8ν) / correlation_range,

    with r² = (x - y)·D⁻¹(x - y). The correlation is near 0.14 at the range. The source is Lindgren,
    Rue and Lindström (2011).

    Construction is collective, and numbers and settings must agree on all ranks.
    `correlation_range`, `sigma` and `mean` may each be a number, a Function, a UFL expression or a
    callable of x.

    Args:
        V: A continuous Lagrange space. The components of a blocked space are independent.
        nu: The smoothness ν > 0. At 1/2 the covariance is sigma² exp(-κr).
        correlation_range: In the mesh's units. A range below the cell size draws a warning.
        sigma: The standard deviation.
        mean: The expected value.
        bcs: As for `RieszField`, so `()` is Neumann, which doubles the variance at walls. By
            default a Robin condition keeps it near sigma².
        diffusion: D, a positive scalar or a symmetric positive definite tensor. It stretches the
            correlation and leaves the variance alone. See `anisotropy`.
        method: `CIM` or `Spectral`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        nu: float,
        correlation_range: Coefficient,
        *,
        sigma: Coefficient = 1.0,
        mean: Coefficient = 0.0,
        bcs: Iterable[Dirichlet | Robin | fem.DirichletBC] | None = None,
        diffusion: Any = None,
        method: Method = CIM(),  # noqa: B008 (frozen)
    ) -> None:
        space, d, comm = scalar_space(V), V.mesh.topology.dim, V.mesh.comm
        output, centre = Output(V), Profile(space, "mean", mean, V.value_shape)
        check_method(comm, method)
        with collective(comm):
            nu = checks.real("nu", nu, above=0)
        require_same(comm, nu=nu, bcs="None" if bcs is None else "given")
        reach = nodal_values(space, "correlation_range", correlation_range, above=0)
        deviation = Profile(space, "sigma", sigma, V.value_shape, above=0)
        D = as_diffusion(space, diffusion)
        det = 1.0 if D is None else tangential_determinant(V.mesh, D)
        stretch = np.sqrt(nodal_values(space, "diffusion", det))
        _warn_if_unresolved(space, reach * stretch ** (1 / d))

        shortest, longest = extremes(comm, reach)
        length = as_expression(space, "correlation_range", correlation_range)
        if shortest < longest:  # An interpolant can undershoot between its nodes.
            floor = as_expression(space, "floor", shortest / 2)
            length = ufl.max_value(ufl.real(length), ufl.real(floor))
        kappa = as_expression(space, "nu", math.sqrt(8 * nu)) / length
        bcs = None if bcs is None else as_conditions(comm, bcs)

        # Where the range or det D varies, the equation is posed in the metric κ² D⁻¹, in which the
        # range is the same everywhere. Its volume element, over the largest, weights the mass.
        kappa2, density = 8 * nu / longest**2, (longest / reach) ** d / stretch
        thinnest, densest = extremes(comm, density)
        screening = Screening(kappa2, 1, None)
        if thinnest < densest * (1 - 1e-9):
            relative = as_expression(space, "longest", longest) / length
            weight = relative ** (d - 2) / ufl.sqrt(det) / as_expression(space, "densest", densest)
            screening = Screening(kappa2, weight, density / densest)
        pencil = Pencil(
            space,
            resolve(default_walls(space, nu, kappa, D) if bcs is None else bcs, V, space),
            D,
            screening,
        )
        tau = math.sqrt(variance_constant(nu, d) / kappa2 ** (d / 2) / densest)
        source = OperatorMap(pencil, nu / 2 + d / 4, method)
        function = Affine(Nodal(source, space, output.count, factor=tau), deviation, centre)
        given = {"nu": nu, "correlation_range": correlation_range, "sigma": sigma, "mean": mean}
        description = describe(
            "MaternField", V, **given, bcs=bcs, diffusion=diffusion, method=method
        )
        super().__init__(function, output, description)


def _warn_if_unresolved(space: fem.FunctionSpace, reach: float | np.ndarray) -> None:
    lower, upper = cell_boxes(space.mesh)
    local = np.full(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, np.inf)
    local[: space.dofmap.index_map.size_local] = reach
    sizes, reach = (upper - lower).max(axis=1), local[space.dofmap.list[: len(lower)]].min(axis=1)
    comm = space.mesh.comm
    if largest := total(comm, sizes[sizes > reach].max(initial=0), MPI.MAX):
        warn(
            comm,
            f"correlation_range is below the mesh size, in cells up to {largest:.3g} wide. The "
            "field is unresolved there and its variance is wrong. Refine the mesh.",
        )
