"""Homogeneous boundary conditions, and the nodes and facets that they act on."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh, exterior_facet_indices, meshtags

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz.discretization.coefficients import Coefficient, as_expression, nodal_values
from dolfinx_riesz.discretization.components import ComponentMap
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.spaces import owned_count


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The field equals its mean on some facets or cells. It is checked when a field is built.

    Args:
        facets: Local facet indices, exterior or interior. With neither these nor `cells`, the
            whole exterior boundary.
        cells: Local indices of cells throughout which the condition holds.
    """

    facets: Any = None
    _: KW_ONLY
    cells: Any = None


@dataclass(frozen=True, eq=False)
class Robin:
    """∂u/∂n + coefficient·u = 0. It is checked when a field is built.

    With a `diffusion` D the normal derivative is the flux n·D∇u.

    Args:
        coefficient: At least 0, in 1/length: a number, Function, UFL expression or callable of x.
        facets: Local indices of exterior facets. By default the whole exterior boundary.
    """

    coefficient: Coefficient
    facets: Any = None


class Boundary(NamedTuple):
    """What a list of conditions does to a scalar space."""

    fixed: np.ndarray  #: For each owned node, whether it is zero.
    held: np.ndarray  #: For each owned node, whether any condition there rules out a constant.
    robin: list[tuple[ufl.core.expr.Expr, ufl.Measure]]


def as_conditions(comm: MPI.Comm, bcs: Any) -> list[Any]:
    """A user's `bcs` as a list whose kinds are known and agree on all ranks. Collective."""
    with collective(comm):
        conditions = list(bcs) if isinstance(bcs, Iterable) and not isinstance(bcs, str) else [bcs]
        for bc in conditions:
            if not isinstance(bc, Dirichlet | Robin | fem.DirichletBC):
                raise TypeError(
                    f"bcs holds {bc!r}. Use Dirichlet(), Robin(coefficient) or a homogeneous "
                    "dolfinx DirichletBC, and no entry at all for a Neumann boundary."
                )
    require_same(comm, bcs=[_describe(bc) for bc in conditions])
    return conditions


def resolve(conditions: list[Any], V: fem.FunctionSpace, space: fem.FunctionSpace) -> Boundary:
    """Check the conditions given for `V`, and apply them to its scalar space. Collective."""
    mesh = space.mesh
    fixed, held, robin = np.zeros(owned_count(space), bool), np.zeros(owned_count(space), bool), []
    facet_dim = mesh.topology.dim - 1
    for bc in conditions:
        if isinstance(bc, fem.DirichletBC):
            fixed |= _nodes_of_dolfinx_bc(bc, V, space)
        elif isinstance(bc, Dirichlet):
            if bc.cells is not None:
                fixed |= _nodes(space, facet_dim + 1, _entities(mesh, bc.cells, "cells"))
            if bc.cells is None or bc.facets is not None:
                fixed |= _nodes(space, facet_dim, _entities(mesh, bc.facets, "facets"))
        else:
            facets = _entities(mesh, bc.facets, "facets")
            held |= _robin_nodes(bc, space, facets)
            tags = meshtags(mesh, facet_dim, facets, np.ones(len(facets), np.int32))
            ds = ufl.Measure("ds", mesh, subdomain_data=tags, subdomain_id=1)
            robin.append((as_expression(space, "The Robin coefficient", bc.coefficient), ds))
    return Boundary(fixed, held | fixed, robin)


def exterior_facets(mesh: Mesh) -> np.ndarray:
    """The owned facets on the boundary. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def _describe(bc: Any) -> str:
    given = [name for name in ("facets", "cells") if getattr(bc, name, None) is not None]
    return f"{type(bc).__name__}({', '.join(given)})"


def _entities(mesh: Mesh, given: Any, name: str) -> np.ndarray:
    dim = mesh.topology.dim - (name == "facets")
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    indices = exterior_facets(mesh) if given is None else given
    with collective(mesh.comm):
        indices = np.asarray(indices).ravel()
        if len(indices) and indices.dtype.kind not in "iu":
            raise TypeError(
                f"{name} must be an array of local indices, such as tags.find(value) or the "
                f"result of dolfinx.mesh.locate_entities, not {type(given).__name__}."
            )
        index_map = mesh.topology.index_map(dim)
        count = index_map.size_local + index_map.num_ghosts
        if np.any((indices < 0) | (indices >= count)):
            raise ValueError(
                f"{name} must be local indices, 0 to {count - 1} on rank {mesh.comm.rank}, "
                f"but they run from {indices.min()} to {indices.max()}."
            )
    if total(mesh.comm, len(indices)) == 0:
        raise ValueError(
            "This mesh is closed and has no boundary. Name the facets, or drop the condition."
            if given is None
            else f"A boundary condition has no {name} on any rank. Check its marker or tag."
        )
    return np.unique(indices).astype(np.int32)


def _nodes(space: fem.FunctionSpace, dim: int, entities: np.ndarray) -> np.ndarray:
    return _owned_marks(space, fem.locate_dofs_topological(space, dim, entities, remote=False))


def _owned_marks(space: fem.FunctionSpace, local_nodes: np.ndarray) -> np.ndarray:
    halo = Halo(space.mesh.comm, owned_count(space), space.dofmap.index_map.ghosts)
    marks = np.zeros(halo.size, np.int32)
    marks[local_nodes] = 1
    halo.accumulate(marks)
    return marks[: owned_count(space)] > 0


def _robin_nodes(bc: Robin, space: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    mesh, dim = space.mesh, space.mesh.topology.dim - 1
    exterior, nodes = exterior_facets(mesh), _nodes(space, dim, facets)
    with collective(mesh.comm):
        if not np.isin(facets[facets < mesh.topology.index_map(dim).size_local], exterior).all():
            raise ValueError("A Robin condition lists interior facets. It needs exterior ones.")
    if isinstance(bc, WallRobin):
        return nodes
    values = np.where(nodes, nodal_values(space, "The Robin coefficient", bc.coefficient), 0)
    with collective(mesh.comm):
        checks.real("The Robin coefficient", values.min(initial=0), at_least=0)
    return values > 0


class WallRobin(Robin):
    """A law's own condition, positive by construction and defined on facets only."""


def _nodes_of_dolfinx_bc(
    bc: fem.DirichletBC, V: fem.FunctionSpace, space: fem.FunctionSpace
) -> np.ndarray:
    components = ComponentMap(V, space)
    with collective(V.mesh.comm):
        other = bc.function_space
        if not (
            other.mesh is V.mesh._cpp_object
            and other.element.signature == V.element.signature
            and np.array_equal(other.dofmap.map(), V.dofmap.list)
        ):
            raise ValueError(
                "A DirichletBC belongs to another space than V, or to a part of it. Define it on "
                "V, or use Dirichlet(facets). All components of a field share their conditions."
            )
        values = np.zeros(components.local_size * components.count, default_scalar_type)
        bc.set(values)
        if np.any(values != 0):
            raise ValueError(
                "A DirichletBC is not homogeneous. Set its value to zero, and give the boundary "
                "values through mean=."
            )
    nodes = bc.dof_indices()[0] // components.count
    if total(V.mesh.comm, len(nodes)) == 0:
        raise ValueError("A DirichletBC has no dofs on any rank. Check its marker or tag.")
    return _owned_marks(space, components.scalar_node[nodes])
