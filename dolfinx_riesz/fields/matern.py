"""The Matérn field, as the solution of Whittle's stochastic equation."""

import math
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz import _checks
from dolfinx_riesz._collective import collective, require_same, total, warn
from dolfinx_riesz.discretization.boundary import Dirichlet, Robin, resolve
from dolfinx_riesz.discretization.coefficients import Coefficient, as_expression, nodal_values
from dolfinx_riesz.discretization.diffusion import as_diffusion, tangential_determinant
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.fields.matern_walls import default_walls, variance_constant
from dolfinx_riesz.fields.operator import OperatorField, check_method
from dolfinx_riesz.geometry.cells import cell_boxes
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
        super().__init__(V, mean)
        space, d, comm = self._space, V.mesh.topology.dim, self._comm
        check_method(self, method)
        with collective(comm):
            nu = _checks.real("nu", nu, above=0)
        require_same(comm, nu=nu, bcs="None" if bcs is None else "given")
        reach = nodal_values(space, "correlation_range", correlation_range, above=0)
        deviation = nodal_values(space, "sigma", sigma, above=0)
        D = as_diffusion(space, diffusion)
        det = (
            1.0
            if D is None
            else nodal_values(space, "diffusion", tangential_determinant(V.mesh, D))
        )
        _warn_if_unresolved(space, reach * det ** (0.5 / d))

        # Dividing the operator by a typical κ² keeps its powers in range in any units.
        typical = float(total(comm, np.max(reach, initial=0), MPI.MAX))
        length = as_expression(space, "correlation_range", correlation_range)
        kappa = as_expression(space, "nu", math.sqrt(8 * nu)) / length
        if bcs is None:
            bcs = default_walls(space, nu, kappa, D, typical)
        pencil = Pencil(space, resolve(bcs, V, space), D, kappa**2)
        pencil.reference = 8 * nu / typical**2
        tau = np.sqrt(variance_constant(nu, d) * np.sqrt(det) / pencil.reference ** (d / 2))
        tau *= (typical / reach) ** nu
        highest = float(total(comm, np.max(tau, initial=0), MPI.MAX))
        uniform = total(comm, np.min(tau, initial=np.inf), MPI.MIN) > highest * (1 - 1e-9)
        gain = None if uniform else tau / highest
        self._set_up(pencil, nu / 2 + d / 4, method, scale=deviation * highest, gain=gain)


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
