"""A distributed mesh of intervals, rectangles or bricks between given grid lines."""

from collections.abc import Sequence
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.discretization.sparse_map import SparseMap

_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
_ON_LINE = 1e-9  # of a cell


class BoxSpace(fem.FunctionSpace):
    """The multilinear space on a grid. No rank ever holds all of it. Collective throughout.

    Attributes:
        lines: For each axis, the ascending coordinates of the grid.
    """

    def __init__(self, comm: MPI.Comm, lines: Sequence[np.ndarray]) -> None:
        self.lines, self._shape = list(lines), np.array([len(line) for line in lines])
        self._share = _share(comm, self._shape)
        places = np.unravel_index(self._share, self._shape)
        x = np.stack([line[i] for line, i in zip(lines, places, strict=True)], axis=1)
        firsts = np.unravel_index(_share(comm, self._shape - 1), self._shape - 1)
        element = basix.ufl.element("Lagrange", _CELLS[len(lines)], 1, shape=(len(lines),))
        grid = compat.create_mesh(
            comm, self._corners(np.stack(firsts, axis=1)), ufl.Mesh(element), x
        )
        space = fem.functionspace(grid, ("Lagrange", 1))
        super().__init__(grid, space.ufl_element(), space._cpp_object)

    def locate(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell along each axis, and the fraction of it. Not collective."""
        cells, fractions = np.empty(y.shape, np.int64), np.empty(y.shape)
        for axis, line in enumerate(self.lines):
            i = cells[:, axis] = (line.searchsorted(y[:, axis]) - 1).clip(0, len(line) - 2)
            fractions[:, axis] = (y[:, axis] - line[i]) / (line[i + 1] - line[i])
        whole = fractions.round()
        return cells, np.where(np.abs(fractions - whole) < _ON_LINE, whole, fractions)

    def interpolation(self, y: np.ndarray) -> SparseMap:
        """From the owned nodes to values at each rank's own rows of coordinates."""
        comm, (cells, fractions) = self.mesh.comm, self.locate(y)
        weights = [np.where(c, fractions, 1 - fractions).prod(axis=1) for c in self._offsets()]
        on_grid = SparseMap.of_rows(
            comm, self._corners(cells), np.stack(weights, 1), len(self._share)
        )
        return on_grid.after(self._in_grid_order())

    def nodes(self) -> np.ndarray:
        """The coordinates of the owned nodes. Not collective."""
        return SpaceSites(self).x[:, : len(self.lines)]

    def _offsets(self) -> np.ndarray:
        """A cell's corners in DOLFINx's order, in which the first axis runs fastest."""
        return np.array(list(product((0, 1), repeat=len(self.lines))))[:, ::-1]

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        corners = np.moveaxis(cells[:, None] + self._offsets(), 2, 0)
        return np.ravel_multi_index(tuple(corners), self._shape).astype(np.int64)

    def _in_grid_order(self) -> SparseMap:
        """From the owned nodes to this rank's share of the grid's points."""
        comm, (cells, fractions) = self.mesh.comm, self.locate(self.nodes())
        places = np.ravel_multi_index(tuple((cells + fractions.round().astype(int)).T), self._shape)
        owned, share = len(places), len(self._share)
        shuffle = SparseMap.of_rows(comm, places[:, None], np.ones((owned, 1)), share)
        numbers = shuffle.transpose(
            np.arange(*self.dofmap.index_map.local_range, dtype=float)[:, None]
        )
        return SparseMap.of_rows(comm, numbers.astype(np.int64), np.ones((share, 1)), owned)


def _share(comm: MPI.Comm, shape: np.ndarray) -> np.ndarray:
    count = int(shape.prod())
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
