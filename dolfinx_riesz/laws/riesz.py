"""The Riesz field: fractional Brownian motion on a bounded domain."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import require_same
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.boundary import (
    Boundary,
    Condition,
    as_conditions,
    no_conditions,
    resolve,
)
from dolfinx_riesz.discretization.coefficients import Coefficient, nodal_values
from dolfinx_riesz.discretization.diffusion import as_diffusion
from dolfinx_riesz.discretization.frozen import frozen, frozen_boundary
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.discretization.sites import point_load
from dolfinx_riesz.discretization.spaces import owned_count, scalar_space
from dolfinx_riesz.fields.construction import Construction
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine, Nodal, Stated
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.laws.operator_field import OperatorField, check_method
from dolfinx_riesz.laws.parameters import fitted_by
from dolfinx_riesz.laws.riesz_parameters import HIGHEST_SMOOTHNESS, RieszParametrization
from dolfinx_riesz.laws.subgrid.cells import MeshCells
from dolfinx_riesz.laws.subgrid.fading import Fading
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.methods.cim import CIM


@fitted_by(RieszParametrization)
class RieszField(OperatorField):
    """The power-law field X = mean + scale · Σ λ_k^(-s) ψ_k Z_k, with s = d/4 + H/2.

    (λ_k, ψ_k) are the eigenpairs of -∇·(D∇) under the boundary conditions, the Z_k are independent
    standard normals, and d is the mesh's topological dimension. The spectrum falls like
    |ξ|^-(2H + d), and X has the units of scale · length^H. The source is van Wyk, Gunzburger,
    Burkardt and Stoyanov, *Power-Law Noises over General Spatial Domains and on Non-Standard
    Meshes*.

    Construction is collective, and numbers and settings must agree on all ranks. `hurst`, `scale`
    and `mean` may each be a number, a Function, a UFL expression or a callable of x.

    Args:
        V: A continuous Lagrange space. The components of a blocked space are independent.
        hurst: H, above -d/2. For H <= 0 point values have no limit under refinement. If H varies,
            the value at x is that of the constant-H field with H = H(x), from the same noise.
        scale: A positive factor on the fluctuations, or one for each component.
        mean: The expected value.
        bcs: `Dirichlet`, `Robin`, `Periodic` or homogeneous `DirichletBC` conditions. The rest of
            the boundary is Neumann, and a connected part that nothing holds has zero spatial mean.
        origin: A point where the field equals its mean. On the part that holds it, this replaces
            the zero spatial mean.
        diffusion: D, a positive scalar or a symmetric positive definite tensor. See `anisotropy`.
        method: `CIM` or `Spectral`.
    """

    @guarded
    def __init__(
        self,
        V: fem.FunctionSpace,
        hurst: Coefficient,
        *,
        scale: Coefficient = 1.0,
        mean: Coefficient = 0.0,
        bcs: Iterable[Condition] = (),
        origin: Any = None,
        diffusion: Any = None,
        method: Method = CIM(),  # noqa: B008 (frozen)
    ) -> None:
        scalar_space(V)  # which refuses an unfit V
        given = {"hurst": hurst, "scale": scale, "mean": mean, "bcs": bcs, "origin": origin}
        given |= {"diffusion": diffusion, "method": method}
        self._build(Construction("RieszField", Output(V), given))

    def _build(self, construction: Construction) -> None:
        argument, step, output = construction.argument, construction.step, construction.output
        V, space, mesh = output.V, scalar_space(output.V), output.V.mesh
        d, comm = mesh.topology.dim, mesh.comm
        centre = argument("mean", lambda mean: as_profile(space, "mean", mean, V))
        method = argument("method", partial(check_method, comm))
        limits = {"above": -d / 2, "below": HIGHEST_SMOOTHNESS}
        H = argument("hurst", partial(nodal_values, space, "hurst", **limits))
        factor = argument("scale", lambda scale: Profile(space, "scale", scale, V, above=0))
        at_origin = argument("origin", partial(_origin_load, space))
        conditions = argument("bcs", lambda bcs: as_conditions(comm, () if bcs is None else bcs))
        boundary = step("boundary", ("bcs",), lambda: _boundary(conditions, V, space))
        D = argument("diffusion", lambda diffusion: frozen(mesh, as_diffusion(space, diffusion)))
        earlier: OperatorMap | None = construction.earlier("source")

        def assemble() -> Pencil:
            noise = earlier.pencil.noise if earlier else None
            return Pencil(space, frozen_boundary(mesh, boundary), frozen(mesh, D), noise=noise)

        def set_up() -> OperatorMap:
            anchors = _anchors(pencil, at_origin)
            return (earlier.replaced if earlier else OperatorMap)(
                pencil, d / 4 + H / 2, method, anchors
            )

        pencil = step("pencil", ("boundary", "diffusion"), assemble)
        source = step("source", ("pencil", "hurst", "origin", "method"), set_up)
        floating = pencil.floating_constants() if at_origin is None else None
        cells = step("cells", ("diffusion",), lambda: MeshCells(Metric(space, 1.0, D)))
        nodal = Nodal(source, space, output.count, floating)
        missed = Subgrid(cells, H, has_range=False)
        unit = Stated(nodal, missed, Fading(space, boundary.fixed, at_origin))
        description = construction.finish("bcs")
        super().__init__(Affine(unit, factor, centre), output, description, construction)


def _origin_load(space: fem.FunctionSpace, origin: Any) -> np.ndarray | None:
    require_same(space.mesh.comm, origin="None" if origin is None else "a point")
    return None if origin is None else point_load(space, origin, "origin")


def _boundary(conditions: list[Any], V: fem.FunctionSpace, space: fem.FunctionSpace) -> Boundary:
    if not conditions:
        return no_conditions(owned_count(space))
    return frozen_boundary(space.mesh, resolve(conditions, V, space))


def _anchors(pencil: Pencil, at_origin: np.ndarray | None) -> Anchors:
    anchors = pencil.means if at_origin is None else pencil.pinned_at(at_origin)
    if anchors is None:
        raise ValueError(
            "origin pins the free constant of a pure Neumann field, but a Dirichlet or Robin "
            "condition already holds that part of the mesh. Drop origin, or use "
            "field.condition([origin], [value])."
        )
    return anchors
