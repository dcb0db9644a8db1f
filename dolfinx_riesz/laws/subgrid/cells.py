"""The shapes of a mesh's cells, in the metric of a law."""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.evaluation import tabulate
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element, owned_cell_count
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.laws.subgrid.lattice import Lattice

_CHUNK = 1 << 16
_BISECTIONS = 40


class PointCells(NamedTuple):
    """The cell round each of some points, in the metric. Rows of points outside the mesh are 0."""

    x: np.ndarray  #: The points, in the mesh's own coordinates.
    nodes: np.ndarray  #: From the cell's first node: (points, nodes, 3).
    weights: np.ndarray  #: Of those nodes, in the interpolation at the point.
    edges: np.ndarray  #: From the cell's first corner, over the degree: (points, dimension, 3).
    stretch: np.ndarray  #: A distance in the metric over the plain one.


class MeshCells:
    """Nothing is computed before it is asked for. Collective throughout.

    Attributes:
        space: The scalar Lagrange space.
    """

    def __init__(self, metric: Metric) -> None:
        self._metric, self.space, self._mesh = metric, metric.space, metric.space.mesh

    def around(self, sites: Sites) -> PointCells:
        """The cells of this rank's sites."""
        placement = sites.placed_in(self._mesh)
        cells, frames = placement.cells, self._metric.frames(placement.cells)
        nodes = self.space.tabulate_dof_coordinates()[self.space.dofmap.list[cells]]
        plain = self._edges(cells)
        held = (
            (nodes - nodes[:, :1]) @ frames,
            tabulate(self.space.ufl_element(), placement.reference),
            plain @ frames,
            spacing(plain @ frames) / spacing(plain),
        )
        return PointCells(sites.x, *map(placement.bring, held))

    @property
    def frame(self) -> np.ndarray:
        """The mean over the cells of the matrix that takes a row of coordinates to the metric."""
        return self._averages[0]

    @property
    def stretch(self) -> float:
        """Likewise, of a distance in the metric over the plain one."""
        return self._averages[1]

    @cached_property
    def lattice(self) -> Lattice:
        """The endless mesh of copies of the cell of median quality."""
        comm, qualities = self._mesh.comm, self._averages[2]
        misses = np.abs(qualities - _median(comm, qualities))
        owner = int(np.argmin(comm.allgather(misses.min(initial=np.inf))))
        cell = np.argsort(misses)[:1]
        edges = comm.bcast(self._edges(cell) @ self._metric.frames(cell), owner)[0]
        kind = coordinate_element(self._mesh).cell_type
        return Lattice(kind, self.space.ufl_element().degree, edges)

    @cached_property
    def _averages(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The frame and the stretch; and the quality of each owned cell, which is least if best."""
        count = owned_cell_count(self._mesh)
        frame, stretch, qualities = np.zeros((3, 3)), 0.0, np.empty(count)
        for c in chunks(count, _CHUNK):
            cells = np.arange(c.start, c.stop)
            plain, frames = self._edges(cells), self._metric.frames(cells)
            edges = plain @ frames
            frame, size = frame + frames.sum(axis=0), spacing(edges)
            stretch += np.sum(size / spacing(plain))
            sides = edges[:, :, None] - edges[:, None]
            squares = np.sum(sides**2, axis=(1, 2, 3)) / 2 + np.sum(edges**2, axis=(1, 2))
            qualities[c] = np.log(squares / size**2)
        sums = total(self._mesh.comm, np.r_[frame.ravel(), stretch, count])
        return sums[:9].reshape(3, 3) / sums[10], float(sums[9] / sums[10]), qualities

    def _edges(self, cells: np.ndarray) -> np.ndarray:
        vertices = basix.geometry(coordinate_element(self._mesh).cell_type)
        corners = self._mesh.geometry.x[cell_nodes(self._mesh)[cells]]
        ends = np.flatnonzero(vertices.sum(axis=1) == 1)
        return (corners[:, ends] - corners[:, :1]) / self.space.ufl_element().degree


def spacing(edges: np.ndarray) -> np.ndarray:
    """The side of a cube with the volume that each cell's edges span. Not collective."""
    return np.linalg.det(edges @ edges.swapaxes(1, 2)) ** (0.5 / edges.shape[1])


def _median(comm: MPI.Comm, values: np.ndarray) -> float:
    """Of all ranks' values, by bisection, so that no rank holds them all."""
    (low, high), count = extremes(comm, values), total(comm, len(values))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if 2 * total(comm, np.sum(values <= middle)) >= count else (middle, high)
        )
    return float(high)
