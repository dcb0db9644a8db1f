"""Cut a solid with a plane, into small triangles that can be drawn.

Each cell near the plane is divided into tetrahedra that are small enough to count as straight, and
these are cut. All of this happens in the reference cell, where the Function is then read.

A point on the plane counts as above it, so a face in the plane is drawn by the cell below. On the
boundary there may be no such cell, and the one above draws it.
"""

from itertools import permutations

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz.diagnostics.planes import Plane
from dolfinx_riesz.diagnostics.tessellation import (
    CellValues,
    Tessellation,
    divide_reference_cell,
    gathered,
    tabulate,
    visible_patches,
)
from dolfinx_riesz.geometry.cells import bounding_box, cell_nodes, is_affine

# Cells that are not affine are divided until the cut has about this many tetrahedra across, but an
# edge into no more than so many parts.
_TETRAHEDRA_ACROSS, _MOST_PARTS = 96, 16
# A node this near the plane, relative to the solid's thickness across it, lies on it.
_ON_PLANE = 1e-10
# For a tetrahedron whose lowest 1, 2 or 3 corners are below: each triangle as three crossed edges.
_CROSSINGS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}

type Triangles = tuple[np.ndarray, np.ndarray]  # a cell for each, and its reference corners


def gather_cut(function: fem.Function, plane: Plane) -> Tessellation | None:
    """The Function on a plane through its solid, on rank 0. Collective.

    Raises:
        ValueError: If the plane misses the mesh, or only touches an edge or a corner.
    """
    values, mesh = CellValues(function), function.function_space.mesh
    heights, tolerance = _heights(mesh, plane)
    lowest, highest = heights.min(axis=1), heights.max(axis=1)
    count = max(1, int(total(mesh.comm, np.count_nonzero((lowest <= 0) & (highest >= 0)))))
    # A curved cell may bulge beyond its nodes.
    bulge = (highest - lowest) * (values.geometry.degree > 1)
    near = np.flatnonzero((lowest - bulge < 0) & (highest + bulge >= 0))
    parts = max(values.geometry.degree, min(int(_TETRAHEDRA_ACROSS / count**0.5), _MOST_PARTS))
    parts = 1 if is_affine(mesh) else parts

    inside = _crossings(values.geometry, near, heights[near], parts, tolerance / 16)
    outside = _boundary_faces(mesh, values.geometry, heights, parts)
    cells, corners = map(np.concatenate, zip(inside, *outside, strict=True))
    if total(mesh.comm, len(cells)) == 0:
        raise ValueError(_miss_message(plane, *bounding_box(mesh)))
    points, simplices = divide_reference_cell(3, -(-values.cuts(count, 2) // parts))
    reference = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    return gathered(mesh.comm, [values.tessellate(cells, reference, simplices)])


def _miss_message(plane: Plane, lower: np.ndarray, upper: np.ndarray) -> str:
    spans = ", ".join(f"{n} from {lower[i]:.10g} to {upper[i]:.10g}" for i, n in enumerate("xyz"))
    return f"The plane {plane} misses the mesh, which has {spans}. Give a slice through its cells."


def _heights(mesh: Mesh, plane: Plane) -> tuple[np.ndarray, float]:
    """The heights of each owned cell's nodes above the plane, and what counts as 0. Collective."""
    x = mesh.geometry.x
    heights = (x - plane.point) @ plane.normal
    (lowest, _), (highest, size) = extremes(mesh.comm, np.c_[heights, abs(x) @ abs(plane.normal)])
    tolerance = _ON_PLANE * (highest - lowest) + 8 * np.finfo(x.dtype).eps * size
    heights[abs(heights) <= tolerance] = 0
    return heights[cell_nodes(mesh)], tolerance


def _crossings(
    geometry: basix.finite_element.FiniteElement,
    cells: np.ndarray,
    node_heights: np.ndarray,
    parts: int,
    tolerance: float,
) -> Triangles:
    """Where the plane meets `cells`, from below."""
    points, tetrahedra = _tetrahedra(geometry.cell_type, parts)
    heights = node_heights @ tabulate(geometry, points).T
    heights[abs(heights) <= tolerance] = 0
    below = (heights < 0)[:, tetrahedra].sum(axis=2, dtype=np.int8)
    owners, triangles = [], []
    for count, edges in _CROSSINGS.items():
        rows, which = np.nonzero(below == count)
        corners = tetrahedra[which]
        corners = np.take_along_axis(corners, heights[rows[:, None], corners].argsort(axis=1), 1)
        for triangle in np.array(edges):
            low, high = corners[:, triangle[:, 0]], corners[:, triangle[:, 1]]
            depth, height = -heights[rows[:, None], low], heights[rows[:, None], high]
            share = (height / (height + depth))[..., None]
            owners.append(cells[rows])
            triangles.append(points[high] + share * (points[low] - points[high]))
    found = np.concatenate(triangles)
    has_area = np.cross(found[:, 1] - found[:, 0], found[:, 2] - found[:, 0]).any(axis=1)
    return np.concatenate(owners)[has_area], found[has_area]


def _boundary_faces(
    mesh: Mesh, geometry: basix.finite_element.FiniteElement, heights: np.ndarray, parts: int
) -> list[Triangles]:
    """The boundary's faces that lie in the plane with their cells above it. Collective."""
    if not total(mesh.comm, np.count_nonzero(heights == 0)):
        return []
    found = []
    for (cells, corners), nodes in zip(
        visible_patches(mesh), geometry.entity_closure_dofs[2], strict=True
    ):
        cells = cells[~heights[cells][:, nodes].any(axis=1) & (heights[cells].sum(axis=1) > 0)]
        points, simplices = divide_reference_cell(len(corners), parts)
        triangles = (corners[0] + points @ (corners[1:3] - corners[0]))[simplices]
        found.append((np.repeat(cells, len(triangles)), np.tile(triangles, (len(cells), 1, 1))))
    return found


def _tetrahedra(cell: basix.CellType, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and tetrahedra that divide the reference tetrahedron or cube, by Kuhn's rule."""
    row = parts + 1
    steps = np.indices((row, row, row)).reshape(3, -1).T
    first = np.arange(row**3).reshape(row, row, row)[:-1, :-1, :-1].reshape(-1, 1, 1)
    paths = np.cumsum([(0, *order) for order in permutations((1, row, row**2))], axis=1)
    tetrahedra = (first + paths).reshape(-1, 4)
    if cell == basix.CellType.hexahedron:
        return steps / parts, tetrahedra
    # The sixth of the cube where x ≥ y ≥ z is a union of these, and shears into the tetrahedron.
    steps = -np.diff(steps, axis=1, append=0)
    inside = (steps >= 0).all(axis=1)
    numbers = np.cumsum(inside) - 1
    return steps[inside] / parts, numbers[tetrahedra[inside[tetrahedra].all(axis=1)]]
