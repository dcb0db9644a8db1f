"""Bring the cells of a file to one type and one order that DOLFINx takes."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.meshes.polygons import (
    are_convex,
    split_polygons,
    split_quadrilaterals,
    with_flat_as_fans,
)
from dolfinx_riesz.io.meshes.raw import CORNERS, CellBlock, distinct_rows
from dolfinx_riesz.io.meshes.solids import has_repeats, quadrilateral_faces, split_solids

_NAMES = {"line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
# The numbers of nodes with which cells stay curved.
_QUADRATIC = {"line": (3,), "triangle": (6,), "quad": (8, 9), "tetra": (10,), "hexahedron": (27,)}
_PLURALS = {"tetra": "tetrahedra", "hexahedron": "hexahedra"}


class Cells(NamedTuple):
    """Cells of one type, and the row of the file that each came from, in rising order."""

    type: str
    nodes: np.ndarray
    origin: np.ndarray
    #: The four-cornered faces of solids that were split.
    split_faces: np.ndarray = np.empty((0, 4), np.int64)

    @property
    def name(self) -> str:
        """What DOLFINx calls the type."""
        return _NAMES.get(self.type, self.type)

    @property
    def corners(self) -> np.ndarray:
        """The nodes at the corners."""
        return self.nodes[:, : CORNERS[self.type]]


def one_order(blocks: list[CellBlock], notices: list[str]) -> list[CellBlock]:
    """The blocks as they are if all can stay curved, and otherwise their corners."""
    if all(b.ordered and b.nodes.shape[1] in _QUADRATIC.get(b.type, ()) for b in blocks):
        return blocks
    return _straightened(blocks, notices)


def one_type(
    x: np.ndarray, blocks: list[CellBlock], notices: list[str]
) -> tuple[np.ndarray, Cells]:
    """Join blocks of one dimension and order. Returns the points too, as some may be added."""
    types, faces = {block.type for block in blocks}, np.empty((0, 4), np.int64)
    count = sum(len(block.nodes) for block in blocks)
    if blocks[0].dim == 2:
        x, blocks = _with_centres(x, blocks)
        if types != {"quad"} or not all(are_convex(x[block.corners]) for block in blocks):
            blocks = _triangles(x, blocks, notices)
    elif blocks[0].dim == 3 and types != {"tetra"} and not all(map(_are_hexahedra, blocks)):
        blocks = _straightened(blocks, notices)
        notices.append(
            f"split {_type_counts(blocks)} into tetrahedra, since DOLFINx needs tetrahedra only or "
            "six-sided hexahedra only."
        )
        faces = quadrilateral_faces(blocks)
        x, blocks = split_solids(x, blocks)
    nodes, origin = np.vstack([b.nodes for b in blocks]), np.concatenate([b.rows for b in blocks])
    order = np.argsort(origin, kind="stable")
    cells = Cells(blocks[0].type, nodes[order], origin[order], faces)
    return x, _without_collapsed(cells, count, notices)


def _are_hexahedra(block: CellBlock) -> bool:
    return block.type == "hexahedron" and not has_repeats(block.corners).any()


def _straightened(blocks: list[CellBlock], notices: list[str]) -> list[CellBlock]:
    curved = {f"{b.type}{b.nodes.shape[1]}" for b in blocks if b.nodes.shape != b.corners.shape}
    if curved:
        notices.append(f"kept only the corners of the {' and '.join(sorted(curved))} cells.")
    return [block._replace(nodes=block.corners) for block in blocks]


def _type_counts(blocks: list[CellBlock]) -> str:
    return " and ".join(
        f"{sum(len(b.nodes) for b in blocks if b.type == kind):,} {_PLURALS.get(kind, kind + 's')}"
        for kind in sorted({block.type for block in blocks} - {"tetra"})
    )


def _with_centres(x: np.ndarray, blocks: list[CellBlock]) -> tuple[np.ndarray, list[CellBlock]]:
    """Give eight-node quadrilaterals the centre that makes the nine-node map equal to theirs."""
    chosen = [i for i, b in enumerate(blocks) if b.type == "quad" and b.nodes.shape[1] == 8]
    if not chosen:
        return x, blocks
    nodes = np.vstack([blocks[i].nodes for i in chosen])
    label, first = distinct_rows(np.sort(nodes))  # a repeated cell gets the same centre
    kept = np.sort(first)
    centres = np.einsum("n,cnx->cx", np.repeat([-0.25, 0.5], 4), x[nodes[kept]])
    nodes = np.c_[nodes, len(x) + np.searchsorted(kept, first)[label]]
    ends = np.cumsum([len(blocks[i].nodes) for i in chosen])
    widened = dict(zip(chosen, np.split(nodes, ends), strict=False))
    blocks = [block._replace(nodes=widened.get(i, block.nodes)) for i, block in enumerate(blocks)]
    return np.vstack([x, centres]), blocks


def _triangles(x: np.ndarray, blocks: list[CellBlock], notices: list[str]) -> list[CellBlock]:
    types = {block.type for block in blocks}
    if quads := sum(len(block.nodes) for block in blocks if block.type == "quad"):
        cause = "beside triangles" if len(types) > 1 else "that are collapsed or concave"
        notices.append(
            f"split {quads:,} quadrilaterals into triangles, since DOLFINx cannot take "
            f"quadrilaterals {cause}."
        )
    if many := sum(len(b.nodes) for b in blocks if b.type == "polygon" and b.nodes.shape[1] > 2):
        notices.append(f"split {many:,} polygons into triangles.")
    split = {"quad": split_quadrilaterals, "polygon": split_polygons}
    blocks = [part for block in blocks for part in with_flat_as_fans(x, block)]
    return [split[b.type](x, b) if b.type in split else b for b in blocks]


def _without_collapsed(cells: Cells, count: int, notices: list[str]) -> Cells:
    """Drop simplices with a repeated corner, which cover nothing and join nothing."""
    keep = ~has_repeats(cells.corners)
    origin = cells.origin[keep]
    if lost := count - np.count_nonzero(np.diff(origin, prepend=-1)):
        kind = "triangles" if cells.type == "triangle" else "cells"
        notices.append(f"left out {lost:,} {kind} with a repeated corner, which cover nothing.")
    return cells._replace(nodes=cells.nodes[keep], origin=origin)
