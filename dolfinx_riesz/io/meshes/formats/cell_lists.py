"""Make blocks from the ways that files list cells: of mixed types, or implied by a grid."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_riesz.io.meshes.formats.cursor import CUT_SHORT, to_whole
from dolfinx_riesz.io.meshes.limits import require_small_grid
from dolfinx_riesz.io.meshes.raw import (
    CORNERS,
    CellBlock,
    UnusableMesh,
    rows_by_value,
)

_VTK_CODES = {
    "polyvertex": (1, 2),
    "polyline": (4,),
    "strip": (6,),
    "polygon": (7,),
    "pixel": (8,),
    "voxel": (11,),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74),
}
_VTK_TYPES = {code: kind for kind, codes in _VTK_CODES.items() for code in codes}
# Bézier cells have control points, and the order of Lagrange hexahedra depends on VTK's version.
_VTK_UNORDERED = (72, *range(75, 81))
_VTK_WIDTHS = {3: 2, 5: 3, 8: 4, 9: 4, 10: 4, 11: 8, 12: 8, 13: 6, 14: 5}
_CHAINS = {"polyvertex": "vertex", "polyline": "line", "strip": "triangle"}
_BOXES = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


def block_of(kind: str, nodes: np.ndarray, rows: np.ndarray, ordered: bool = True) -> CellBlock:
    """Cells of one kind and width. Chains fall into their links, which share their row."""
    nodes = to_whole(nodes)
    if kind in _CHAINS:
        kind = _CHAINS[kind]
        links = np.arange(max(nodes.shape[1] - CORNERS[kind] + 1, 0))
        nodes = nodes[:, links[:, None] + np.arange(CORNERS[kind])].reshape(-1, CORNERS[kind])
        rows = rows.repeat(len(links))
    elif kind in _BOXES:
        kind, nodes = _BOXES[kind][0], nodes[:, _BOXES[kind][1]]
    elif kind == "polygon":
        kind = {3: "triangle", 4: "quad"}.get(nodes.shape[1], kind)
    if nodes.shape[1] < CORNERS.get(kind, 0):
        raise ValueError(f"it has a {kind} with {nodes.shape[1]} nodes")
    return CellBlock(kind, nodes, rows, ordered)


def mixed_blocks(
    kinds: Mapping[int, str],
    codes: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    nodes: np.ndarray,
) -> list[CellBlock]:
    """Blocks for cells that each have a code for their kind, and a stretch of `nodes`."""
    if not len(codes) == len(starts) == len(widths):
        raise ValueError("its lists of cells and of their types differ in length")
    if np.any((starts < 0) | (widths < 0) | (widths > len(nodes) - starts)):
        raise ValueError(CUT_SHORT)
    blocks = []
    for code, alike in rows_by_value(codes):
        for width, part in rows_by_value(widths[alike]):
            rows = alike[part]
            blocks.append(block_of(kinds[code], nodes[starts[rows, None] + np.arange(width)], rows))
    return [block for block in blocks if len(block.nodes)]


def listed_blocks(kind: str, widths: np.ndarray, nodes: np.ndarray) -> list[CellBlock]:
    """Blocks for cells of one kind, whose nodes follow one another."""
    return mixed_blocks({0: kind}, np.zeros_like(widths), np.cumsum(widths) - widths, widths, nodes)


def vtk_blocks(
    codes: np.ndarray, starts: np.ndarray, widths: np.ndarray, nodes: np.ndarray
) -> list[CellBlock]:
    """Blocks for cells with VTK's codes. Its empty cells hold nothing, and are passed over."""
    for code in set(np.unique(codes).tolist()) - {0, *_VTK_TYPES}:
        kind = "polyhedra" if code in (15, 16, 41, 42) else f"cells of VTK's type {code}"
        raise UnusableMesh(f"has {kind}. Apply ParaView's Tetrahedralize filter, and save that.")
    kinds = _VTK_TYPES | {0: "polyvertex"}
    blocks = mixed_blocks(kinds, codes, starts, widths, nodes)
    for code, width in _VTK_WIDTHS.items():
        if np.any(widths[codes == code] != width):
            raise ValueError(f"it has a {kinds[code]} that does not have {width} nodes")
    return [block._replace(ordered=codes[block.rows[0]] not in _VTK_UNORDERED) for block in blocks]


def grid_blocks(shape: Sequence[int]) -> list[CellBlock]:
    """The cells of a grid with so many points along each axis, the slowest axis first."""
    require_small_grid(shape)
    shape = [length for length in shape if length > 1]
    if not shape:
        return []
    index = np.arange(math.prod(shape)).reshape(shape)
    boxes = np.lib.stride_tricks.sliding_window_view(index, (2,) * len(shape))
    nodes = boxes.reshape(-1, 2 ** len(shape))
    return [block_of(("line", "pixel", "voxel")[len(shape) - 1], nodes, np.arange(len(nodes)))]


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The points of a grid with these values of x, y and z, with x changing fastest."""
    require_small_grid([len(axis) for axis in axes])
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))


class Numbering:
    """Finds nodes or elements by the numbers that a file gives them."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._numbers, self._rows = np.unique(numbers, return_index=True)

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """The first row with each of the numbers, or -1 if there is none."""
        if not len(self._rows):
            return np.full(numbers.shape, -1)
        places = np.searchsorted(self._numbers, numbers).clip(max=len(self._rows) - 1)
        return np.where(self._numbers[places] == numbers, self._rows[places], -1)
