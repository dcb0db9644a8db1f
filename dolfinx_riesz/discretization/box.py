"""A distributed mesh of intervals, rectangles or bricks between given grid lines.

A DOLFINx mesh and its space hold six communicators, and MPICH has about 2,000. So the space of a
box serves only to assemble on. What a field keeps is a `Box`, which holds none.
"""

from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.discretization.sparse_map import SparseMap

_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
_ON_LINE = 1e-9  # of a cell


class PaddedGrid(NamedTuple):
    """Grid lines round a mesh, in the coordinates y = x @ frame. Equal on all ranks."""

    frame: np.ndarray  #: (3, axes)
    lines: list[np.ndarray]  #: For each axis, the ascending coordinates.
    h: np.ndarray  #: The cell size along each axis, in the core that covers the mesh.
    corners: np.ndarray  #: Those of the core, as rows of x.

    @property
    def shape(self) -> np.ndarray:
        """The number of lines along each axis."""
        return np.array([len(line) for line in self.lines])

    def relative(self, x: np.ndarray) -> np.ndarray:
        """Where rows of x lie along each axis, from 0 at its first line to 1 at its last."""
        first, last = np.array([line[[0, -1]] for line in self.lines]).T
        return (x @ self.frame - first) / (last - first)

    def locate(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell along each axis, and the fraction of it."""
        cells, fractions = np.empty(y.shape, np.int64), np.empty(y.shape)
        for axis, line in enumerate(self.lines):
            i = cells[:, axis] = (line.searchsorted(y[:, axis]) - 1).clip(0, len(line) - 2)
            fractions[:, axis] = (y[:, axis] - line[i]) / (line[i + 1] - line[i])
        whole = fractions.round()
        return cells, np.where(np.abs(fractions - whole) < _ON_LINE, whole, fractions)


def box_space(comm: MPI.Comm, grid: PaddedGrid) -> fem.FunctionSpace:
    """The multilinear space on a grid, of which no rank holds all. Collective."""
    shape, d = grid.shape, len(grid.lines)
    places = np.unravel_index(_share(comm, shape), shape)
    x = np.stack([line[i] for line, i in zip(grid.lines, places, strict=True)], axis=1)
    cells = np.stack(np.unravel_index(_share(comm, shape - 1), shape - 1), axis=1)
    element = basix.ufl.element("Lagrange", _CELLS[d], 1, shape=(d,))
    mesh = compat.create_mesh(comm, _points(cells, _corners(d), shape), ufl.Mesh(element), x)
    return fem.functionspace(_MeshOn(comm, mesh), ("Lagrange", 1))


class _MeshOn(Mesh):
    """A mesh that hands out the communicator it was built on.

    Its own copy would keep the mesh alive for as long as any matrix or halo used that.
    """

    def __init__(self, comm: MPI.Comm, mesh: Mesh) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self._given_comm = comm

    @property
    def comm(self) -> MPI.Comm:
        """The given communicator."""
        return self._given_comm


class Box:
    """The basis of a `box_space`, in that space's numbering. Collective throughout."""

    def __init__(self, space: fem.FunctionSpace, grid: PaddedGrid) -> None:
        self.comm, self.grid = space.mesh.comm, grid
        cells, fractions = grid.locate(SpaceSites(space).x[:, : len(grid.lines)])
        self._places = cells + fractions.round().astype(int)
        self._in_grid_order = self._reordering(np.arange(*space.dofmap.index_map.local_range))

    def nodes(self) -> np.ndarray:
        """The coordinates of the owned nodes. Not collective."""
        pairs = zip(self.grid.lines, self._places.T, strict=True)
        return np.stack([line[places] for line, places in pairs], axis=1)

    def interpolation(self, y: np.ndarray) -> SparseMap:
        """From the owned nodes to values at each rank's own rows of coordinates."""
        (cells, fractions), corners = self.grid.locate(y), _corners(len(self.grid.lines))
        weights = [np.where(c, fractions, 1 - fractions).prod(axis=1) for c in corners]
        return self._stencil(cells, corners, weights)

    def mass(self) -> SparseMap:
        """The mass matrix, which is the product of those of the axes."""
        rows = []  # for each axis: a node with the one before it, itself, and the one after it
        for line, places in zip(self.grid.lines, self._places.T, strict=True):
            before, after = np.diff(line, prepend=line[0]), np.diff(line, append=line[-1])
            rows.append(np.array([before / 6, (before + after) / 3, after / 6])[:, places])
        steps = np.array(list(product((-1, 0, 1), repeat=len(rows))))
        weights = [
            np.prod([row[k + 1] for row, k in zip(rows, step, strict=True)], axis=0)
            for step in steps
        ]
        return self._stencil(self._places, steps, weights)

    def _stencil(self, places: np.ndarray, steps: np.ndarray, weights: list) -> SparseMap:
        """From the owned nodes to a weighted sum of the points some steps from each place."""
        points, order = _points(places, steps, self.grid.shape), self._in_grid_order
        return SparseMap.of_rows(self.comm, points, np.stack(weights, 1), order.rows).after(order)

    def _reordering(self, numbers: np.ndarray) -> SparseMap:
        """From the owned nodes, with these global numbers, to this rank's share of the points."""
        comm, shape = self.comm, self.grid.shape
        points = np.ravel_multi_index(tuple(self._places.T), shape)
        owned, share = len(points), len(_share(comm, shape))
        shuffle = SparseMap.of_rows(comm, points[:, None], np.ones((owned, 1)), share)
        nodes = shuffle.transpose(1.0 * numbers[:, None]).astype(np.int64)
        return SparseMap.of_rows(comm, nodes, np.ones((share, 1)), owned)


def _corners(d: int) -> np.ndarray:
    """A cell's corners in DOLFINx's order, in which the first axis runs fastest."""
    return np.array(list(product((0, 1), repeat=d)))[:, ::-1]


def _points(places: np.ndarray, steps: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """For each place, the numbers of the grid's points some steps away, or of the nearest ones."""
    indices = np.moveaxis(places[:, None] + steps, 2, 0)
    return np.ravel_multi_index(tuple(indices), shape, mode="clip").astype(np.int64)


def _share(comm: MPI.Comm, shape: np.ndarray) -> np.ndarray:
    count = int(shape.prod())
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
