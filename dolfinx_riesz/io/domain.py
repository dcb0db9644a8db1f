"""A partitioned mesh with its named groups."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_riesz._runtime.collective import warn
from dolfinx_riesz.io.projection import Projection


class Group(NamedTuple):
    """A set of cells or facets. One that the file leaves unnamed is named by its tag."""

    name: str
    dim: int
    tag: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Domain:
    """A partitioned mesh with what its file says about it. No method communicates.

    Attributes:
        mesh: The mesh, with a layer of ghost cells.
        cell_tags: Each cell's group, or None if the file has no groups of cells. An entity in
            several groups has the lowest of their tags here; `cells` and `facets` know them all.
        facet_tags: Each facet's group, or None if the file has no groups of facets.
        groups: All groups of cells and of facets.
        projection: The map from longitude and latitude to the mesh's plane, if there is one.
        cell_size: The edge length that an outline was meshed with, or None for a mesh file.
        axes: Which of the file's coordinates the mesh keeps: (0, 2) if y was constant.
        offset: The values of the constant coordinates, with zero for those that are kept.
        members: The local entities of each group. It is internal: use `cells` and `facets`.
        aliases: The tags that further names stand for. It is internal too.
    """

    mesh: Mesh
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    groups: tuple[Group, ...] = ()
    projection: Projection | None = None
    cell_size: float | None = None
    axes: tuple[int, ...] = (0, 1)
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    members: dict[Group, np.ndarray] = field(default_factory=dict, repr=False)
    aliases: dict[str, list[int]] = field(default_factory=dict, repr=False)

    def facets(self, *groups: str | int) -> np.ndarray:
        """The local facets in any of the groups, by name or tag: what `Dirichlet` takes."""
        return self._entities(self.mesh.topology.dim - 1, "facets", groups)

    def cells(self, *groups: str | int) -> np.ndarray:
        """The local cells, ghosts included, in any of the groups, given by name or tag."""
        return self._entities(self.mesh.topology.dim, "cells", groups)

    def project(self, lonlat: Any) -> np.ndarray:
        """Mesh coordinates of one (longitude, latitude) pair in degrees, or of rows of pairs."""
        if self.projection is None:
            raise ValueError(
                "This mesh has no map projection, so longitude and latitude cannot be placed on "
                "it. Give points in the mesh's own coordinates."
            )
        return self.projection.project(lonlat)

    def _entities(self, dim: int, kind: str, wanted: tuple[str | int, ...]) -> np.ndarray:
        groups = [group for group in self.groups if group.dim == dim]
        known = ", ".join(repr(group.name) for group in groups)
        known = f"Choose from {known}." if known else f"The file tags no {kind}."
        if not wanted:
            raise ValueError(f"Name at least one group of {kind}. {known}")
        members = []
        for key in wanted:
            tags = set(self.aliases.get(key, ())) if isinstance(key, str) else set()
            found = [group for group in groups if group.name == key or group.tag in tags]
            if len(names := [repr(group.name) for group in found if group.tag in tags]) > 1:
                warn(
                    self.mesh.comm,
                    f"{key!r} is the name of several sets, so it gives the {kind} of them all: "
                    f"{', '.join(names)}. Use those names to choose.",
                )
            found = found or [group for group in groups if str(group.tag) == str(key)]
            if not found:
                raise ValueError(f"The mesh has no group of {kind} called {key!r}. {known}")
            members += [self.members[group] for group in found]
        return np.unique(np.concatenate(members))
