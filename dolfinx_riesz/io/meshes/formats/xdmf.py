"""XDMF 2 and 3: one mesh, which may be a grid, in pieces, or the first step of a time series."""

import math
import re
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import (
    block_of,
    grid_blocks,
    grid_points,
    mixed_blocks,
)
from dolfinx_riesz.io.meshes.formats.cursor import record_starts, to_whole
from dolfinx_riesz.io.meshes.formats.pieces import Piece, choose_tags, join
from dolfinx_riesz.io.meshes.formats.xdmf_data import Document, heavy_files, kind_of, setting
from dolfinx_riesz.io.meshes.raw import CORNERS, Block, Names, RawMesh, UnusableMesh

__all__ = ["heavy_files", "read_xdmf"]

_NAMES = {"edge": "line", "tri": "triangle", "quad": "quad", "tet": "tetra", "hex": "hexahedron"}
_NAMES |= {name: name for name in ("pyramid", "wedge", "polyvertex", "polyline", "polygon")}
# The codes of a mixed topology, with their numbers of nodes. The first three state their own.
_MIXED = {
    "polyvertex": {1: 0},
    "polyline": {2: 0},
    "polygon": {3: 0},
    "line": {34: 3},
    "triangle": {4: 3, 36: 6},
    "quad": {5: 4, 35: 9, 37: 8},
    "tetra": {6: 4, 38: 10},
    "pyramid": {7: 5, 39: 13},
    "wedge": {8: 6, 40: 15, 41: 18},
    "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27, 51: 64, 52: 125},
}
_KINDS = {code: kind for kind, widths in _MIXED.items() for code in widths}
_WIDTHS = {code: width for widths in _MIXED.values() for code, width in widths.items()}


def read_xdmf(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The mesh of an XDMF file, with the tags on it and in grids that share its points."""
    file = Document(path)
    pieces: list[Piece] = []
    for grids in _meshes(file):
        borrowed = pieces[0].points if pieces else None
        pieces.append(join([_piece(file, grid, borrowed, notices) for grid in grids], notices))
    pieces = [piece for piece in pieces if piece.blocks] or [join([], notices)]
    if not all(np.array_equal(p.points, pieces[0].points, equal_nan=True) for p in pieces[1:]):
        raise UnusableMesh("holds several meshes with different points. Save one mesh in a file.")
    raw = RawMesh(pieces[0].points, [], repeats=len(pieces) > 1)
    choose_tags({name: a for piece in pieces for name, a in piece.arrays.items()}, tags, [])
    names = _names(file.root)
    for piece in pieces:
        first = len(raw.blocks)
        raw.blocks += piece.blocks
        if chosen := choose_tags(piece.arrays, tags if tags in piece.arrays else None, notices):
            dim = max(block.dim for block in piece.blocks)
            if any(group.dim == dim for group in raw.groups) and chosen != tags:
                notices.append(f"left out the further tags {chosen!r}. Choose with tags= (--tags).")
                continue
            raw.groups = {group: rows for group, rows in raw.groups.items() if group.dim != dim}
            for i, block in enumerate(piece.blocks, first):
                raw.tag(i, piece.arrays[chosen][block.rows], names)
    return raw


def _names(root: Element) -> Names:
    """The names of groups, as meshio stores them."""
    return {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in root.iter("Information")
        if (information.text or "").lstrip().startswith("<main")
        for entry in ElementTree.fromstring((information.text or "").strip())
    }


def _meshes(file: Document) -> list[list[Element]]:
    """The grids that make up each mesh. Time series count only if nothing stands alone."""
    if file.root.tag != "Xdmf":
        raise ValueError(f"its XML starts with <{file.root.tag}>")
    grids = [
        g for domain in file.children(file.root, "Domain") for g in file.children(domain, "Grid")
    ]
    series = [grid for grid in grids if setting(grid, "collectiontype") == "temporal"]
    alone = [grid for grid in grids if setting(grid, "collectiontype") != "temporal"]
    return [leaves for grid in alone or series[:1] if (leaves := _leaves(file, grid))]


def _leaves(file: Document, grid: Element) -> list[Element]:
    if kind_of(grid) == "subset":
        return []
    children = file.children(grid, "Grid")
    if setting(grid, "collectiontype") == "temporal":
        children = islice(children, 1)
    leaves = [leaf for child in children for leaf in _leaves(file, child)]
    return leaves or ([] if kind_of(grid) in ("collection", "tree") else [grid])


def _piece(file: Document, grid: Element, borrowed: np.ndarray | None, notices: list[str]) -> Piece:
    """A grid's cells and cell data, on its own points or else on those of the first mesh."""
    topology = next(file.children(grid, "Topology"), None)
    geometry = next(file.children(grid, "Geometry"), None)
    if topology is None or (kind_of(topology) == "notopology" and not len(topology)):
        return Piece(np.empty((0, 3)), [])
    shape = [int(n) for n in setting(topology, "numberofelements", "dimensions").split()]
    points = borrowed if geometry is None else _points(file, geometry, shape, notices)
    if points is None:
        raise ValueError("its grid has no Geometry")
    if kind_of(topology).endswith("mesh"):
        if len(points) != math.prod(shape):
            raise ValueError(f"its {len(points):,} points do not fit the dimensions {shape}")
        blocks = grid_blocks(shape)
    else:
        blocks = _blocks(file, topology, shape)
    count = max((block.rows.max(initial=-1) + 1 for block in blocks), default=0)
    return Piece(points, blocks, _cell_data(file, grid, count, notices))


def _points(file: Document, geometry: Element, shape: list[int], notices: list[str]) -> np.ndarray:
    kind = kind_of(geometry, "xyz")
    parts = [file.array(item).ravel() for item in file.children(geometry, "DataItem")]
    if kind in ("x", "xy", "xyz") and len(parts) == 1:
        points = parts[0].reshape(-1, len(kind))
    elif kind in ("x_y", "x_y_z") and len(parts) > 1:
        points = np.column_stack(parts)
    elif kind in ("vxvy", "vxvyvz") and [len(part) for part in parts[::-1]] == shape:
        points = grid_points(parts)
    elif kind.startswith("origin_") and len(parts) == 2:
        grid_blocks(shape)  # refuses one that is too large
        origin, steps = (part[: len(shape)] for part in parts)
        if np.ptp(origin) or np.ptp(steps):
            notices.append("took its origin and spacing in the order z, y, x, as ParaView does.")
        points = origin[::-1] + steps[::-1] * grid_points([np.arange(n) for n in shape[::-1]])
    else:
        raise ValueError(f"its arrays do not make a Geometry of the type {kind.upper()}")
    shift = np.array(setting(geometry, "origin").split(), float)[: points.shape[1]]
    return points + shift if shift.any() else points


def _blocks(file: Document, topology: Element, shape: list[int]) -> list[Block]:
    name, item = kind_of(topology), next(file.children(topology, "DataItem"), None)
    kind = next((kind for start, kind in _NAMES.items() if name.startswith(start)), None)
    if (kind is None and name != "mixed") or setting(topology, "order"):
        raise UnusableMesh(f"has the topology {name!r}, or its own order of nodes. Save it as VTU.")
    if item is None:
        return []
    data, base = to_whole(file.array(item)), int(setting(topology, "baseoffset", default="0"))
    if not data.size:
        return []
    if kind is None:
        return _mixed(data.ravel(), base)
    stated = re.sub(r"\D", "", name) or setting(topology, "nodesperelement")
    columns = data.shape[1] if data.ndim == 2 and len(data) > 1 and data.shape[1] > 1 else 0
    implied = data.size // shape[0] if shape and shape[0] and data.size % shape[0] == 0 else 0
    width = int(stated or 0) or columns or max(implied, CORNERS.get(kind, 0))
    if not width or data.size % width or columns not in (0, width):
        raise ValueError(f"its {data.size:,} nodes do not make whole cells of the type {name}")
    return [block_of(kind, data.reshape(-1, width) - base, np.arange(data.size // width))]


def _mixed(data: np.ndarray, base: int) -> list[Block]:
    def length(values: memoryview, at: int) -> int:
        if (width := _WIDTHS.get(values[at])) is None:
            kind = "polyhedra" if values[at] == 16 else f"cells of XDMF's type {values[at]}"
            raise UnusableMesh(f"has {kind}. Export the mesh with simplices.")
        return 1 + (width or 1 + values[at + 1])

    starts = record_starts(data, length)
    firsts = starts + 1 + (data[starts] <= 3)
    return mixed_blocks(
        _KINDS, data[starts], firsts, np.r_[starts[1:], len(data)] - firsts, data - base
    )


def _cell_data(
    file: Document, grid: Element, count: int, notices: list[str]
) -> dict[str, np.ndarray]:
    """The scalar arrays. One that cannot be read is no reason to refuse the mesh."""
    arrays = {}
    for attribute in file.children(grid, "Attribute"):
        item, name = next(file.children(attribute, "DataItem"), None), attribute.get("Name", "")
        if item is None or setting(attribute, "center") != "cell":
            continue
        try:
            values = file.array(item).ravel()
            if not count or len(values) % count:
                raise ValueError("it does not have one value for each cell")
        except (ValueError, UnusableMesh, FileNotFoundError) as error:
            notices.append(f"left out the cell data {name!r} ({str(error).split('. ')[0]}).")
            continue
        if len(values) == count and values.dtype.kind in "iuf":
            arrays[name] = values
    return arrays
