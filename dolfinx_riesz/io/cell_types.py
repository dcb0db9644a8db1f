"""Bring the cells of a file to one type that DOLFINx takes."""

import re
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.formats.raw import Block, UnusableMesh


class Shape(NamedTuple):
    """A cell shape under DOLFINx's name, with its node counts at first and second order."""

    name: str
    corners: int
    quadratic: int


TRIANGLE, QUADRILATERAL = Shape("triangle", 3, 6), Shape("quadrilateral", 4, 9)
HEXAHEDRON = Shape("hexahedron", 8, 27)
_SHAPES = {
    "line": Shape("interval", 2, 3),
    "curve": Shape("interval", 2, 3),
    "triangle": TRIANGLE,
    "quad": QUADRILATERAL,
    "quadrilateral": QUADRILATERAL,
    "tetra": Shape("tetrahedron", 4, 10),
    "tetrahedron": Shape("tetrahedron", 4, 10),
    "hexahedron": HEXAHEDRON,
}
# The six-node triangles on either side of a quadrilateral's diagonal 0-2, or of 1-3.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]]
)


class Cells(NamedTuple):
    """Cells of one shape in VTK's node order, and the row of the file that each came from."""

    shape: Shape
    nodes: np.ndarray
    origin: np.ndarray


def shape_of(block: Block) -> Shape | None:
    """The block's shape, if DOLFINx has it."""
    if block.type == "polygon":
        return {3: TRIANGLE, 4: QUADRILATERAL}.get(block.nodes.shape[1])
    return _SHAPES.get(re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower()))


def unify(x: np.ndarray, blocks: list[Block], notices: list[str]) -> tuple[np.ndarray, Cells]:
    """Join blocks of one dimension. Returns the points, with any that were added, and the cells."""
    shapes = [shape for block in blocks if (shape := shape_of(block))]
    if len(shapes) < len(blocks) or (blocks[0].dim == 3 and len(set(shapes)) > 1):
        kinds = " and ".join(sorted({block.type for block in blocks}))
        simplices = "tetrahedra" if blocks[0].dim == 3 else "triangles"
        raise UnusableMesh(
            f"has {kinds} cells, but DOLFINx needs one type: intervals, triangles, quadrilaterals, "
            f"tetrahedra or hexahedra. Mesh or export it with {simplices} only."
        )
    nodes = [block.nodes for block in blocks]
    for i, block in enumerate(blocks):
        if shapes[i] == QUADRILATERAL and block.nodes.shape[1] == 8:
            # This centre makes the nine-node map equal to the eight-node one.
            centres = np.einsum("n,cnx->cx", np.repeat([-0.25, 0.5], 4), x[block.nodes])
            nodes[i] = np.c_[block.nodes, len(x) + np.arange(len(centres))]
            x = np.vstack([x, centres])
    # The node order of Lagrange hexahedra depends on the version of VTK that wrote them.
    if any(
        rows.shape[1] != shape.quadratic or block.type == "VTK_LAGRANGE_HEXAHEDRON"
        for rows, shape, block in zip(nodes, shapes, blocks, strict=True)
    ):
        curved = {
            b.type for b, s in zip(blocks, shapes, strict=True) if b.nodes.shape[1] > s.corners
        }
        if curved:
            notices.append(f"kept only the corners of the {' and '.join(sorted(curved))} cells.")
        nodes = [rows[:, : shape.corners] for rows, shape in zip(nodes, shapes, strict=True)]
    origins = np.split(np.arange(sum(map(len, nodes))), np.cumsum([len(n) for n in nodes])[:-1])
    quads = [i for i, shape in enumerate(shapes) if shape == QUADRILATERAL]
    if quads and (len(quads) < len(blocks) or not all(_is_convex(x[nodes[i]]) for i in quads)):
        cause = "beside triangles" if len(quads) < len(blocks) else "that are collapsed or concave"
        notices.append(
            f"split {sum(len(nodes[i]) for i in quads):,} quadrilaterals into triangles, since "
            f"DOLFINx cannot take quadrilaterals {cause}."
        )
        for i in quads:
            nodes[i], origins[i], shapes[i] = _split(x, nodes[i]), origins[i].repeat(2), TRIANGLE
    return x, Cells(shapes[0], np.vstack(nodes), np.concatenate(origins))


def _corner_areas(x: np.ndarray) -> np.ndarray:
    """For quadrilaterals' nodes `x`, a multiple of the signed area at each of the four corners."""
    x = x[:, :4]
    normal = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    return np.einsum("cx,cnx->cn", normal, np.cross(np.roll(x, -1, 1) - x, np.roll(x, 1, 1) - x))


def _is_convex(x: np.ndarray) -> bool:
    return bool(np.all(_corner_areas(x) > 0))


def _split(x: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, along the diagonal that leaves the larger least one."""
    areas = _corner_areas(x[quads])
    least = np.c_[areas[:, [1, 3]].min(axis=1), areas[:, [0, 2]].min(axis=1)]
    if len(bad := np.flatnonzero((least.max(axis=1) < 0) | ~areas.any(axis=1))):
        raise UnusableMesh(
            f"has a crossed or flat quadrilateral at {x[quads[bad[0], 0]].tolist()}. "
            "List each cell's corners in order around it."
        )
    diagonal = least[:, 1] > least[:, 0] * (1 + 1e-6)  # round-off must not decide a tie
    halves = _HALVES[diagonal.astype(int), :, : 3 if quads.shape[1] == 4 else 6]
    return quads[np.arange(len(quads))[:, None, None], halves].reshape(2 * len(quads), -1)
