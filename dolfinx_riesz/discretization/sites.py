"""The points at which a field is read: those of a function space, or bare ones."""

import zlib
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz.discretization.evaluation import basis_values
from dolfinx_riesz.discretization.matrices import assemble_rows, mass_form
from dolfinx_riesz.discretization.spaces import is_discontinuous, owned_count, same_mesh
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.geometry.cells import (
    cell_centres,
    cell_nodes,
    owned_cell_count,
    volume_factors,
)
from dolfinx_riesz.geometry.placement import Offers, Placement, place, settle
from dolfinx_riesz.geometry.points import (
    GENERIC_DIRECTION,
    as_point,
    format_point,
    outside_message,
    require_found,
)
from dolfinx_riesz.geometry.submeshes import Embedding

# In cell diameters, how far another mesh may stick out: it may follow a curved boundary better.
_OVERHANG = 0.1


class Sites:
    """Points shared among the ranks. All methods are collective.

    A point counts as inside a mesh up to `slack` cell diameters from it.

    Attributes:
        count: How many this rank has.
        space: The scalar space whose owned degrees of freedom they are, if any.
    """

    space: fem.FunctionSpace | None = None

    def __init__(self, comm: MPI.Comm, x: np.ndarray, slack: float = 0.0) -> None:
        self.comm, self.count, self._x, self._slack = comm, len(x), x, slack
        self._placements: WeakKeyDictionary[Mesh, tuple[int, Placement]] = WeakKeyDictionary()

    @property
    def x(self) -> np.ndarray:
        """This rank's points, as rows of three coordinates."""
        return self._x

    def placed_in(self, mesh: Mesh) -> Placement:
        """Where the sites lie in a mesh. That is kept until the mesh moves or is dropped."""
        checksum, known = zlib.crc32(mesh.geometry.x), self._placements.get(mesh)
        if total(self.comm, int(known is None or known[0] != checksum)):
            self._placements[mesh] = checksum, self._place(mesh)
        return self._placements[mesh][1]

    def inside(self, mesh: Mesh) -> np.ndarray:
        """For each site, whether it lies in the mesh."""
        if self.space is not None and same_mesh(self.space.mesh, mesh):
            return np.ones(self.count, bool)
        return self.placed_in(mesh).found

    def whereabouts(self, inside: np.ndarray, mesh: Mesh, name: str = "the mesh") -> str:
        """For a message: where the sites lie at which a field on `mesh` is not defined."""
        if total(self.comm, np.sum(~inside & ~self.inside(mesh))):
            return outside_message(mesh, name)
        return "outside the mesh of a part that the field is made from"

    def interpolation(self, source: fem.FunctionSpace) -> SparseMap:
        """From a scalar space's owned nodes to values at the sites; 0 outside its mesh."""
        if source is self.space:
            return SparseMap.identity(self.comm, self.count)
        placement = self.placed_in(source.mesh)
        nodes, weights = basis_values(source, placement.cells, placement.reference)
        nodes, weights = placement.bring(nodes), placement.bring(weights)
        return SparseMap.of_rows(self.comm, nodes, weights, owned_count(source))

    def _place(self, mesh: Mesh) -> Placement:
        return place(mesh, self.x, slack=self._slack)


class SpaceSites(Sites):
    """The points of a scalar space whose degrees of freedom are values at points."""

    space: fem.FunctionSpace

    def __init__(self, space: fem.FunctionSpace) -> None:
        super().__init__(space.mesh.comm, np.empty((0, 3)))
        self.space, self.count = space, owned_count(space)

    @property
    def x(self) -> np.ndarray:
        """This rank's points, where the mesh now has them."""
        return self.space.tabulate_dof_coordinates()[: self.count]

    def placed_in(self, mesh: Mesh) -> Placement:
        """In their own mesh, the sites move with their cells."""
        return self._home if same_mesh(self.space.mesh, mesh) else super().placed_in(mesh)

    def mass(self) -> SparseMap:
        """The mass matrix, which is diagonal in a quadrature space."""
        space, mesh = self.space, self.space.mesh
        if not space.ufl_element().is_quadrature:
            return SparseMap(self.comm, assemble_rows([mass_form(space)])[0], self.count)
        points, weights = space.ufl_element().custom_quadrature()
        volumes = np.empty(self.count)
        volumes[self._dofs] = volume_factors(mesh, cell_nodes(mesh), points) * weights
        return SparseMap.identity(self.comm, self.count).scaled(volumes)

    def volumes(self) -> np.ndarray:
        """The diagonal of the mass matrix: a positive measure of what each site stands for."""
        mass = self.mass().absolute()  # A quadrature rule may have negative weights.
        return mass.matrix.diagonal(mass.starts[self.comm.rank])

    def require_inside(
        self, inside: np.ndarray, meshes: tuple[Mesh, ...], name: str, parents: bool = True
    ) -> None:
        """Raise unless all sites are `inside`, or with `parents`, unless a mesh is a submesh."""
        if total(self.comm, np.sum(~inside)) == 0:
            return
        if parents and any(is_submesh(mesh, self.space.mesh) for mesh in meshes):
            return
        where = self.whereabouts(inside, meshes[0], f"the mesh of {name}")
        with collective(self.comm):
            for x in self.x[~inside][:1]:
                raise ValueError(
                    f"The space has a point at {format_point(self.space.mesh, x)}, {where}. Build "
                    "the field on a mesh that covers it, and check the units."
                )

    @property
    def _dofs(self) -> np.ndarray:
        return self.space.dofmap.list[: owned_cell_count(self.space.mesh)]

    @cached_property
    def _home(self) -> Placement:
        """A node that several cells share goes to the same one on any number of ranks."""
        dofs, index_map = self._dofs, self.space.dofmap.index_map
        position = cell_centres(self.space.mesh) @ GENERIC_DIRECTION
        order = np.argsort(position)
        nodes, first = np.unique(dofs[order], return_index=True)
        cells, points = order[first // dofs.shape[1]], first % dofs.shape[1]
        numbers, reference = (
            index_map.local_to_global(nodes),
            compat.interpolation_points(self.space),
        )
        offers = Offers(numbers, position[cells, None], cells, reference[points])
        return settle(self.comm, self.count, offers)

    def _place(self, mesh: Mesh) -> Placement:
        own = self.space.mesh
        hints = self._home.bring(cell_centres(own)[self._home.cells])
        if not is_submesh(mesh, own):
            return place(mesh, self.x, hints, _OVERHANG)
        whole = is_discontinuous(self.space) and mesh.topology.dim == own.topology.dim
        return place(mesh, self.x, hints, exact=True, whole=whole)


def sites_on_root(comm: MPI.Comm, x: np.ndarray) -> Sites:
    """Points that are equal on all ranks, as the sites of rank 0."""
    return Sites(comm, x if comm.rank == 0 else x[:0])


def point_load(space: fem.FunctionSpace, point: Any, name: str) -> np.ndarray:
    """Check a user's point, and give the owned basis functions' values there. Collective."""
    mesh, x = space.mesh, as_point(space.mesh, point, name)
    sites = sites_on_root(mesh.comm, x)
    require_found(mesh, x, mesh.comm.bcast(sites.inside(mesh)), name)
    return sites.interpolation(space).transpose(np.ones((sites.count, 1)))[:, 0]


def require_same_ranks(mesh: Mesh, other: Mesh, name: str) -> None:
    """Raise unless two meshes are shared among the same ranks. Not collective."""
    if MPI.Comm.Compare(mesh.comm, other.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} is on another communicator. The meshes must share one.")


def is_submesh(mesh: Mesh, parent: Mesh) -> bool:
    """Whether `mesh` is some, but not all, of the cells or facets of `parent`. Collective."""
    dim = mesh.topology.dim
    counts = (
        [m.topology.index_map(dim) for m in (mesh, parent)] if dim == parent.topology.dim else []
    )
    if dim > parent.topology.dim or (counts and counts[0].size_global >= counts[1].size_global):
        return False
    return Embedding(mesh, parent).matched
