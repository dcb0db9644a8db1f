"""Periodic seams: find the nodes that are one point, and merge their rows and columns."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, collective, total
from dolfinx_riesz.discretization.facets import exterior_facets, nodes_on, wholly_marked
from dolfinx_riesz.discretization.matrices import first_row, localised, with_data
from dolfinx_riesz.discretization.sites import Sites, SpaceSites
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.geometry.cells import cell_boxes
from dolfinx_riesz.geometry.points import format_point

# In cell diameters, how far from its place a partner may be. Files round their coordinates.
_SLACK = 1e-3
_REMEDY = "Mesh the two faces alike, as gmsh's setPeriodic does, and check the shift."


class Seams(NamedTuple):
    """What periodic conditions do to a scalar space."""

    merging: SparseMap  #: From the distinct points to the owned nodes.
    facets: np.ndarray  #: The owned facets that are no longer boundary.


def find_seams(space: fem.FunctionSpace, shifts: list[np.ndarray]) -> Seams:
    """Join each boundary node to the one that lies a shift away. Collective."""
    mesh, x = space.mesh, SpaceSites(space).x
    comm, exterior = mesh.comm, exterior_facets(mesh)
    outer = nodes_on(space, mesh.topology.dim - 1, exterior)
    first, pairs, faces = first_row(comm, len(x)), [], []
    joined = np.zeros(len(exterior), bool)
    for shift in (sign * shift for shift in shifts for sign in (1, -1)):
        nodes, partners = _partners(space, x, outer, shift)
        face = wholly_marked(space, exterior, np.isin(np.arange(len(x)), nodes))
        if total(comm, face.sum()) == 0:
            raise ValueError(
                f"Periodic: the shift {format_point(mesh, shift)} carries no part of the boundary "
                "onto another. It must be the vector from one face to the opposite one."
            )
        pairs.append(np.c_[first + nodes, partners])
        faces.append((x[nodes], shift))
        joined |= face
    for points, shift in faces:
        _require_whole_face(space, x, points, exterior[~joined], shift)
    pairs = comm.allgather(np.concatenate(pairs))
    return Seams(_merging(space, len(x), np.concatenate(pairs)), exterior[joined])


def merged(merging: SparseMap, *matrices: sparse.csr_array) -> list[sparse.csr_array]:
    """Qᵀ A Q for two matrices that have one pattern, and keep one. Collective."""
    comm, starts, (a, b) = merging.comm, merging.starts, matrices
    local, halo = localised(comm, a)
    numbers = merging.matrix.indices.astype(np.int64)
    rows, columns = np.repeat(numbers, np.diff(a.indptr)), halo.extended(numbers)[local.indices]
    owner, data = np.searchsorted(starts, rows, "right") - 1, a.data + 1j * b.data
    order = np.argsort(owner, kind="stable")
    pieces = np.split(order, owner[order].searchsorted(np.arange(1, comm.size)))
    arrived = bulky(comm).alltoall([(data[p], rows[p], columns[p]) for p in pieces])
    data, rows, columns = map(np.concatenate, zip(*arrived, strict=True))
    both = sparse.csr_array(
        (data, (rows - starts[comm.rank], columns)), (merging.columns, starts[-1])
    )
    return [with_data(both, part.copy()) for part in (both.data.real, both.data.imag)]


def _partners(
    space: fem.FunctionSpace, x: np.ndarray, outer: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The owned boundary nodes that the shift carries into the mesh, and their global partners."""
    mesh, nodes = space.mesh, np.flatnonzero(outer)
    images = Sites(mesh.comm, x[nodes] + shift, _SLACK)
    placement, weights = images.placed_in(mesh), images.interpolation(space).matrix
    lower, upper = cell_boxes(mesh)
    found = placement.found
    sizes = placement.bring(np.linalg.norm(upper - lower, axis=1)[placement.cells])[found]
    nodes = nodes[found]
    partners = weights[found].argmax(axis=1).ravel() if found.any() else nodes
    picks = SparseMap.of_rows(mesh.comm, partners[:, None], np.ones((len(nodes), 1)), len(x))
    theirs = picks.apply(np.c_[x, outer])
    gaps = np.linalg.norm(theirs[:, :3] - x[nodes] - shift, axis=1)
    with collective(mesh.comm):
        for point in x[nodes[gaps > _SLACK * sizes]][:1]:
            raise _no_partner(space, point, shift)
        for point in x[nodes[theirs[:, 3] == 0]][:1]:
            raise ValueError(
                f"Periodic: the node at {format_point(mesh, point)} is carried to "
                f"{format_point(mesh, point + shift)}, inside the mesh. The shift must span it."
            )
    return nodes, partners


def _require_whole_face(
    space: fem.FunctionSpace, x: np.ndarray, face: np.ndarray, walls: np.ndarray, shift: np.ndarray
) -> None:
    """Raise if one of the facets `walls` lies in the plane of a flat face that is periodic."""
    mesh, dim = space.mesh, space.mesh.topology.dim
    if dim == 1 or dim < mesh.geometry.dim:
        return
    centre = total(mesh.comm, face.sum(axis=0)) / total(mesh.comm, len(face))
    offsets = (face - centre)[:, :dim]
    spreads, axes = mesh.comm.bcast(np.linalg.eigh(total(mesh.comm, offsets.T @ offsets)))
    if spreads[0] > 1e-10 * spreads[-1]:
        return
    in_plane = np.abs((x - centre)[:, :dim] @ axes[:, 0]) < 1e-6 * np.linalg.norm(shift)
    unmatched = walls[wholly_marked(space, walls, in_plane)]
    with collective(mesh.comm):
        for point in compute_midpoints(mesh, dim - 1, unmatched[:1]):
            raise _no_partner(space, point, shift)


def _no_partner(space: fem.FunctionSpace, point: np.ndarray, shift: np.ndarray) -> ValueError:
    here, there = (format_point(space.mesh, x) for x in (point, point + shift))
    return ValueError(f"Periodic: the boundary at {here} has no partner at {there}. {_REMEDY}")


def _merging(space: fem.FunctionSpace, owned: int, pairs: np.ndarray) -> SparseMap:
    """Of the nodes that `pairs` join, the lowest stands for all."""
    from scipy.sparse.csgraph import connected_components

    comm = space.mesh.comm
    nodes, links = np.unique(pairs, return_inverse=True)
    graph = sparse.coo_array((np.ones(len(pairs)), links.reshape(-1, 2).T), (len(nodes),) * 2)
    classes = connected_components(graph, directed=False)[1]
    leaders = nodes[np.unique(classes, return_index=True)[1]][classes]
    dropped, own = nodes[leaders != nodes], first_row(comm, owned) + np.arange(owned)
    places = nodes.searchsorted(own).clip(max=len(nodes) - 1)
    leader = np.where(nodes[places] == own, leaders[places], own)
    numbers = leader - dropped.searchsorted(leader)
    return SparseMap.of_rows(
        comm, numbers[:, None], np.ones((owned, 1)), int(np.sum(leader == own))
    )
