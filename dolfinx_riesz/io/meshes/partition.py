"""Spread a mesh that rank 0 holds as arrays over all ranks."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data

from dolfinx_riesz._runtime import compat
from dolfinx_riesz.io.domain import Domain, Group
from dolfinx_riesz.io.meshes.groups import label_rows


@dataclass
class MeshArrays:
    """A whole mesh of one cell type, with nodes in DOLFINx's order."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: str
    degree: int = 1
    #: For each group, the vertices of each of its entities.
    groups: dict[Group, np.ndarray] = field(default_factory=dict)
    #: Further names, each for the groups with certain tags.
    aliases: dict[str, list[int]] = field(default_factory=dict)
    axes: tuple[int, ...] = (0, 1)
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: The most cells that share one facet: over 2 in a network or a branching surface.
    links: int = 2


def partition(comm: MPI.Comm, arrays: MeshArrays | None) -> Domain:
    """Partition the mesh that rank 0 passes, with its groups. Collective."""
    shell = None
    if arrays is not None:
        groups = {group: rows[:0] for group, rows in sorted(arrays.groups.items(), key=_by_tag)}
        shell = replace(arrays, points=arrays.points[:0], cells=arrays.cells[:0], groups=groups)
    shell = comm.bcast(shell)
    assert shell is not None
    mine = arrays or shell
    element = basix.ufl.element(
        "Lagrange",
        mine.cell_type,
        mine.degree,
        basix.LagrangeVariant.equispaced,
        shape=(mine.points.shape[1],),
    )
    ghosts = mesh.GhostMode.shared_facet
    domain = compat.create_mesh(
        comm, mine.cells, ufl.Mesh(element), mine.points, ghosts, mine.links
    )
    tdim = domain.topology.dim
    domain.topology.create_connectivity(tdim - 1, tdim)
    members: dict[Group, np.ndarray] = {}
    for dim in (tdim - 1, tdim):
        members |= _members(domain, dim, {g: mine.groups[g] for g in shell.groups if g.dim == dim})
    return Domain(
        mesh=domain,
        cell_tags=_tags(domain, tdim, members, "cell_tags"),
        facet_tags=_tags(domain, tdim - 1, members, "facet_tags"),
        groups=tuple(members),
        axes=mine.axes,
        offset=mine.offset,
        members=members,
        aliases=mine.aliases,
    )


def _by_tag(item: tuple[Group, np.ndarray]) -> tuple[int, int]:
    return item[0].dim, item[0].tag


def _members(
    domain: mesh.Mesh, dim: int, groups: dict[Group, np.ndarray]
) -> dict[Group, np.ndarray]:
    """The local entities of each group, which rank 0 lists by their vertices. Collective."""
    if not groups:
        return {}
    # Groups can overlap, so each entity travels with a number for its combination of groups.
    vertices = np.vstack(list(groups.values())).astype(np.int64)
    entity, first = label_rows(vertices)
    combination = np.zeros(len(first), np.int32)
    combinations: list[tuple[Group, ...]] = [()]
    ends = np.cumsum([len(rows) for rows in groups.values()])
    for group, rows in zip(groups, np.split(entity, ends[:-1]), strict=True):
        old, new = np.unique(combination[rows], return_inverse=True)
        combination[rows] = len(combinations) + new
        combinations += [(*combinations[number], group) for number in old]
    combinations = domain.comm.bcast(combinations)

    entities, values = distribute_entity_data(domain, dim, vertices[first], combination)
    domain.topology.create_connectivity(dim, domain.topology.dim)
    tags = mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(entities), values)
    order = np.argsort(tags.values, kind="stable")
    bounds = np.searchsorted(tags.values[order], np.arange(1, len(combinations)))
    parts: dict[Group, list[np.ndarray]] = {group: [] for group in groups}
    for owners, rows in zip(combinations, np.split(tags.indices[order], bounds), strict=True):
        for group in owners:
            parts[group].append(rows)
    return {group: np.concatenate(rows) for group, rows in parts.items()}


def _tags(
    domain: mesh.Mesh, dim: int, members: dict[Group, np.ndarray], name: str
) -> mesh.MeshTags | None:
    groups = [group for group in members if group.dim == dim]
    if not groups:
        return None
    values = np.repeat([group.tag for group in groups], [len(members[group]) for group in groups])
    entities, first = np.unique(np.concatenate([members[g] for g in groups]), return_index=True)
    tags = mesh.meshtags(domain, dim, entities, values[first].astype(np.int32))
    tags.name = name
    return tags
