"""A regular grid over a box, as fine as the mesh there."""

import math
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.geometry.cells import bounding_box, cell_boxes
from dolfinx_riesz.geometry.points import Location, as_points, locate

# Every rank holds a few arrays of this size, 134 MB each.
_MOST_POINTS = 2**24
# Locating a point tries dozens of cells, so work in batches to bound the memory.
_BATCH = 2**14


class Grid:
    """Points from one corner of a box to the other. Construction is collective.

    The spacing follows the mesh, because a coarser grid would alias the field's fine detail.

    Attributes:
        shape: The number of points along each axis.
        spacing: Their distance along each axis.
        node_spacing: The root mean square distance of the space's nodes along each axis.
        location: Where the points lie in the mesh, in C order.
    """

    def __init__(self, V: fem.FunctionSpace, box: Any) -> None:
        mesh = V.mesh
        if mesh.topology.dim != mesh.geometry.dim:
            raise ValueError(
                f"A box cannot lie in a mesh of dimension {mesh.topology.dim} with "
                f"{mesh.geometry.dim} coordinates. On surfaces and curves, use variogram()."
            )
        lower, upper = _corners(mesh, box)
        density, width = _cell_widths(mesh, lower, upper)
        degree = max(V.element.basix_element.degree, 1)
        steps = np.maximum(np.rint((upper - lower) * density * degree), 1)
        if math.prod(steps + 1) > _MOST_POINTS:
            raise ValueError(
                f"A grid as fine as the mesh needs {math.prod(steps + 1):.3g} points in this box, "
                f"and the limit is {_MOST_POINTS:,}. Pass a smaller box=(lower, upper)."
            )
        self.shape = tuple(int(n) + 1 for n in steps)
        self.spacing = (upper - lower) / steps
        self.node_spacing = width / degree
        self._lower = lower
        self.location = self._locate(mesh)

    def points(self, rows: np.ndarray) -> np.ndarray:
        """The given points, with three coordinates."""
        x = self._lower + np.transpose(np.unravel_index(rows, self.shape)) * self.spacing
        return np.pad(x, ((0, 0), (0, 3 - len(self.shape))))

    def _locate(self, mesh: Mesh) -> Location:
        count, parts = math.prod(self.shape), []
        for start in range(0, count, _BATCH):
            part = locate(mesh, self.points(np.arange(start, min(start + _BATCH, count))))
            parts.append(part._replace(rows=part.rows + start))
        return Location(*map(np.concatenate, zip(*parts, strict=True)))


def _corners(mesh: Mesh, box: Any) -> tuple[np.ndarray, np.ndarray]:
    dim = mesh.geometry.dim
    if box is None:
        lower, upper = bounding_box(mesh)
        return lower[:dim], upper[:dim]
    corners = as_points(mesh, box, "box")[:, :dim]
    if len(corners) != 2 or np.any(corners[0] >= corners[1]):
        raise ValueError(
            f"box must be two corners (lower, upper), the second larger in every coordinate, "
            f"got {box!r}."
        )
    return corners[0], corners[1]


def _cell_widths(mesh: Mesh, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of 1/width and the root mean square width over the box, along each axis."""
    first, last = (corner[:, : len(lower)] for corner in cell_boxes(mesh))
    overlap = np.minimum(last, upper) - np.maximum(first, lower)
    share = np.prod(np.maximum(overlap, 0) / (upper - lower), axis=1)
    if (covered := total(mesh.comm, share.sum())) == 0:
        raise ValueError("box lies outside the mesh. Check its corners and their units.")
    share, width = share[share > 0], (last - first)[share > 0]
    density, square = total(mesh.comm, [share @ (1 / width), share @ width**2]) / covered
    return density, np.sqrt(square)
