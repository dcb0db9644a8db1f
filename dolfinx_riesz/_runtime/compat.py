"""The differences between versions of DOLFINx from 0.9 on and of PETSc, each told by a feature."""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, graph, mesh
from petsc4py import PETSc


def geometry_dofmap(domain: mesh.Mesh) -> np.ndarray:
    """For each cell, ghosts included, its rows of `geometry.x`."""
    geometry = domain.geometry
    return geometry.dofmaps[0] if _is_property(geometry, "dofmaps") else geometry.dofmap


def coordinate_map(domain: mesh.Mesh) -> fem.CoordinateElement:
    """The element of the mesh's geometry."""
    geometry = domain.geometry
    return geometry.cmaps[0] if _is_property(geometry, "cmaps") else geometry.cmap


def entity_nodes(domain: mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """For each entity its rows of `geometry.x`. Asked for none, 0.9 would divide by zero."""
    if len(entities) == 0:
        return np.empty((0, 1), np.int32)
    return mesh.entities_to_geometry(domain, dim, entities.astype(np.int32))


def interpolation_points(space: fem.FunctionSpace) -> np.ndarray:
    """The element's points in the reference cell."""
    return _value(space.element.interpolation_points)


def signature(element: Any) -> str:
    """A description that is equal for equal elements of function spaces."""
    return _value(element.signature)


def compiled_space(bc: fem.DirichletBC) -> Any:
    """The C++ space of a condition. After 0.11, `function_space` gives its Python wrapper."""
    return getattr(bc.function_space, "_cpp_object", bc.function_space)


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    element: Any,
    x: np.ndarray,
    ghosts: mesh.GhostMode = mesh.GhostMode.none,
    links: int = 2,
) -> mesh.Mesh:
    """A mesh in which at most `links` cells share a facet. Collective."""
    known = inspect.signature(mesh.create_mesh).parameters
    options = {"max_facet_to_cell_links": links, "ghost_mode": ghosts}
    options = {name: value for name, value in options.items() if name in known}
    spread = partitioner(comm, ghosts, links)
    if spread is not None and links > 2 and "max_facet_to_cell_links" not in known:
        # DOLFINx 0.9 tears a junction apart where it lies between ranks, so the cells stay put.
        stay = graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))
        return mesh.create_mesh(comm, cells, e=element, x=x, partitioner=lambda *_: stay)
    return mesh.create_mesh(comm, cells, e=element, x=x, partitioner=spread, **options)


def partitioner(
    comm: MPI.Comm, ghosts: mesh.GhostMode, links: int = 2
) -> Callable[..., Any] | None:
    """What spreads a mesh over the ranks, if there are several."""
    if comm.size == 1:
        return None
    # ParMETIS, the default where it is built in, hangs if no cell has a neighbour. A branching
    # mesh has neighbours, and DOLFINx 0.10 takes its `links` only with the default.
    both = hasattr(graph, "partitioner_parmetis") and hasattr(graph, "partitioner_scotch")
    chosen = [graph.partitioner_scotch()] if both and links <= 2 else []
    if not hasattr(mesh, "create_cell_partitioner"):  # after 0.11, `create_mesh` takes the rest
        return chosen[0] if chosen else graph.partitioner()
    try:
        return mesh.create_cell_partitioner(*chosen, ghosts, links)
    except TypeError:  # It is compiled, so it has no signature to ask.
        return mesh.create_cell_partitioner(*chosen, ghosts)


def option_was_used(name: str) -> bool:
    """Whether PETSc has read an option. Before 3.23, petsc4py leaves the question to C."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    used = ctypes.c_int()
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def _is_property(holder: object, name: str) -> bool:
    return isinstance(getattr(type(holder), name, None), property)


def _value(member: Any) -> Any:
    """Several methods have become properties."""
    return member() if callable(member) else member
