"""Homogeneous boundary conditions, and the nodes and facets that they act on."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh, meshtags

from dolfinx_riesz._runtime import checks, compat
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz.discretization.coefficients import (
    Coefficient,
    Expression,
    as_expression,
    is_sequence,
    nodal_values,
)
from dolfinx_riesz.discretization.components import ComponentMap
from dolfinx_riesz.discretization.facets import (
    exterior_facets,
    nodes_on,
    owned_marks,
    wholly_marked,
)
from dolfinx_riesz.discretization.seams import find_seams
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.discretization.sparse_map import SparseMap


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The field equals its mean on some facets or cells. It is checked when a field is built.

    Args:
        facets: Local facet indices, exterior or interior. With neither these nor `cells`, the
            whole exterior boundary that is not periodic.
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
        facets: Local indices of exterior facets. By default all that are not periodic.
    """

    coefficient: Coefficient
    facets: Any = None


@dataclass(frozen=True, eq=False)
class Periodic:
    """x and x + shift are one point. It is checked when a field is built.

    Give one for each periodic direction. The two faces must have matching nodes, and no longer
    count as boundary. A `mean`, `scale` or `sigma` that is not periodic stays as it is given.

    Args:
        shift: The vector from one face to the opposite one; in 1D it may be a number.
    """

    shift: Any


type Condition = Dirichlet | Robin | Periodic | fem.DirichletBC


class Boundary(NamedTuple):
    """What a list of conditions does to a scalar space."""

    fixed: np.ndarray  #: For each owned node, whether it is zero.
    held: np.ndarray  #: For each owned node, whether any condition there rules out a constant.
    robin: list[tuple[ufl.core.expr.Expr, ufl.Measure]]
    merging: SparseMap | None  #: From distinct points to the owned nodes, if some are one point.
    walls: np.ndarray  #: The owned exterior facets that are not periodic.
    bare: np.ndarray  #: Those of them that no condition names.
    periods: tuple[np.ndarray, ...] = ()  #: The shift of each periodic condition.


def no_conditions(nodes: int) -> Boundary:
    """A Neumann boundary, without the cost of finding its facets."""
    free, none = np.zeros(nodes, bool), np.empty(0, np.int32)
    return Boundary(free, free, [], None, none, none)


def as_conditions(comm: MPI.Comm, bcs: Any) -> list[Any]:
    """A user's `bcs` as a list whose kinds are known and agree on all ranks. Collective."""
    with collective(comm):
        conditions = list(bcs) if isinstance(bcs, Iterable) and not isinstance(bcs, str) else [bcs]
        for bc in conditions:
            if not isinstance(bc, Dirichlet | Robin | Periodic | fem.DirichletBC):
                raise TypeError(
                    f"bcs holds {bc!r}. Use Dirichlet(), Robin(coefficient), Periodic(shift) or "
                    "a homogeneous dolfinx DirichletBC, and no entry at all for a Neumann boundary."
                )
    require_same(comm, bcs=[_describe(bc) for bc in conditions])
    return conditions


def resolve(conditions: list[Any], V: fem.FunctionSpace, space: fem.FunctionSpace) -> Boundary:
    """Check the conditions given for `V`, and apply them to its scalar space. Collective."""
    mesh = space.mesh
    walls, merging, facet_dim = exterior_facets(mesh), None, mesh.topology.dim - 1
    if shifts := periodic_shifts(mesh, conditions):
        merging, joined = find_seams(space, shifts)
        walls = np.setdiff1d(walls, joined)
    fixed, held, robin = np.zeros(owned_count(space), bool), np.zeros(owned_count(space), bool), []
    bare = walls
    for bc in conditions:
        if isinstance(bc, fem.DirichletBC):
            fixed |= _nodes_of_dolfinx_bc(bc, V, space)
        elif isinstance(bc, Dirichlet):
            if bc.cells is not None:
                fixed |= nodes_on(space, facet_dim + 1, _entities(mesh, bc.cells, "cells", walls))
            if bc.cells is None or bc.facets is not None:
                fixed |= nodes_on(space, facet_dim, _entities(mesh, bc.facets, "facets", walls))
        elif isinstance(bc, Robin):
            facets = _entities(mesh, bc.facets, "facets", walls)
            held |= _robin_nodes(bc, space, facets)
            coefficient = as_expression(space, "The Robin coefficient", bc.coefficient)
            robin.append((coefficient, facet_measure(mesh, facets)))
            bare = np.setdiff1d(bare, facets)
    if conditions:
        bare = bare[~wholly_marked(space, bare, fixed)]
    return Boundary(fixed, held | fixed, robin, merging, walls, bare, tuple(shifts))


def periodic_shifts(mesh: Mesh, conditions: list[Any]) -> list[np.ndarray]:
    """The checked shift of each `Periodic` condition, with three coordinates. Collective."""
    return [_shift(mesh, bc) for bc in conditions if isinstance(bc, Periodic)]


def with_robin(boundary: Boundary, space: fem.FunctionSpace, coefficient: Expression) -> Boundary:
    """The same, with a law's own Robin condition on the bare facets."""
    term = coefficient, facet_measure(space.mesh, boundary.bare)
    return boundary._replace(robin=[*boundary.robin, term], bare=boundary.bare[:0])


def facet_measure(mesh: Mesh, facets: np.ndarray) -> ufl.Measure:
    """The measure of some exterior facets, given in ascending order."""
    tags = meshtags(mesh, mesh.topology.dim - 1, facets, np.ones(len(facets), np.int32))
    return ufl.Measure("ds", mesh, subdomain_data=tags, subdomain_id=1)


def _shift(mesh: Mesh, bc: Periodic) -> np.ndarray:
    gdim = mesh.geometry.dim
    with collective(mesh.comm):
        given = list(bc.shift) if is_sequence(bc.shift) else [bc.shift]
        if len(given) not in (gdim, 3) or not all(map(checks.is_number, given)):
            raise ValueError(
                f"Periodic takes one vector of {gdim} numbers, got {bc.shift!r}. For several "
                "directions, list several conditions."
            )
        shift = np.array(
            [checks.real("Periodic's shift", x) for x in given] + [0.0] * (3 - len(given))
        )
        if not shift.any():
            raise ValueError("Periodic's shift is zero. Give the vector to the opposite face.")
    require_same(mesh.comm, shift=shift)
    return shift


def _describe(bc: Any) -> str:
    given = [name for name in ("facets", "cells") if getattr(bc, name, None) is not None]
    return f"{type(bc).__name__}({', '.join(given)})"


def _entities(mesh: Mesh, given: Any, name: str, walls: np.ndarray) -> np.ndarray:
    dim = mesh.topology.dim - (name == "facets")
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    indices = walls if given is None else given
    with collective(mesh.comm):
        if checks.is_number(given):
            raise TypeError(
                f"{name} is the single number {given}, but must list local indices. For a tag pass "
                f"tags.find({given}), and for one index a list. The condition itself is "
                "homogeneous: give boundary values through mean=."
            )
        indices = as_array(name, indices).ravel()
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
            "This mesh has no boundary, or a periodic one. Name the facets, or drop the condition."
            if given is None
            else f"A boundary condition has no {name} on any rank. Check its marker or tag."
        )
    return np.unique(indices).astype(np.int32)


def _robin_nodes(bc: Robin, space: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    mesh, dim = space.mesh, space.mesh.topology.dim - 1
    exterior, nodes = exterior_facets(mesh), nodes_on(space, dim, facets)
    with collective(mesh.comm):
        if not np.isin(facets[facets < mesh.topology.index_map(dim).size_local], exterior).all():
            raise ValueError("A Robin condition lists interior facets. It needs exterior ones.")
    values = np.where(nodes, nodal_values(space, "The Robin coefficient", bc.coefficient), 0)
    with collective(mesh.comm):
        checks.real("The Robin coefficient", values.min(initial=0), at_least=0)
    return values > 0


def _nodes_of_dolfinx_bc(
    bc: fem.DirichletBC, V: fem.FunctionSpace, space: fem.FunctionSpace
) -> np.ndarray:
    components = ComponentMap(V, space)
    with collective(V.mesh.comm):
        other = compat.compiled_space(bc)
        if not (
            other.mesh is V.mesh._cpp_object
            and compat.signature(other.element) == compat.signature(V.element)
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
    return owned_marks(space, components.scalar_node[nodes])
