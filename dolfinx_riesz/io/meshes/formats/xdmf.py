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
from dolfinx_riesz.io.meshes.formats.pieces import GHOSTS, Piece, choose_tags, join
from dolfinx_riesz.io.meshes.formats.xdmf_document import Document, address, setting
from dolfinx_riesz.io.meshes.limits import require_few, require_small_grid
from dolfinx_riesz.io.meshes.raw import CORNERS, CellBlock, Names, RawMesh, UnusableMesh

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
_LONGEST_RECORD = 28  # in a mixed list of at most second order: a hexahedron's code and nodes


def read_xdmf(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The mesh of an XDMF file, with the tags on it and in grids that share its points."""
    file = Document(path)
    pieces: list[Piece] = []
    for grids in _meshes(file):
        sizes = [_stated_size(file, grid) for grid in grids]
        require_few(sum(cells for cells, _ in sizes), min((n for c, n in sizes if c), default=1))
        borrowed = pieces[0].points if pieces else None
        pieces.append(join([_piece(file, grid, borrowed, notices) for grid in grids], notices))
    pieces = [piece for piece in pieces if piece.blocks] or [join([], notices)]
    if not all(np.array_equal(p.points, pieces[0].points, equal_nan=True) for p in pieces[1:]):
        raise UnusableMesh("holds several meshes with different points. Save one mesh in a file.")
    raw = RawMesh(pieces[0].points, [], repeats=len(pieces) > 1)
    choose_tags({name: a for piece in pieces for name, a in piece.arrays.items()}, tags, [])
    tagged: dict[int, list[tuple[str, Piece, int]]] = {}  # with each piece's first block
    for piece in pieces:
        if name := choose_tags(piece.arrays, tags if tags in piece.arrays else None, notices):
            dim = max(block.dim for block in piece.blocks)
            tagged.setdefault(dim, []).append((name, piece, len(raw.blocks)))
        raw.blocks += piece.blocks
    for found in tagged.values():
        name, piece, first = next((f for f in found[::-1] if f[0] == tags), found[0])
        for i, block in enumerate(piece.blocks, first):
            raw.tag(i, piece.arrays[name][block.rows], _names(file.root))
        for other in (f[0] for f in found if f[1] is not piece):
            advice = f" To take them in place of {name!r}, pass tags={other!r} (--tags)."
            offered = tags is None and other != name
            notices.append(f"left out the further tags {other!r}.{advice if offered else ''}")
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
    if _kind_of(grid) == "subset":
        return []
    children = file.children(grid, "Grid")
    if setting(grid, "collectiontype") == "temporal":
        children = islice(children, 1)
    leaves = [leaf for child in children for leaf in _leaves(file, child)]
    return leaves or ([] if _kind_of(grid) in ("collection", "tree") else [grid])


def _stated_size(file: Document, grid: Element) -> tuple[int, int]:
    """At least how many cells a grid has and how many corners each, by its dimensions alone."""
    topology = next(file.children(grid, "Topology"), None)
    if topology is None:
        return 0, 0
    name, shape = _kind_of(topology), _dimensions(topology)
    if name.endswith("mesh"):
        lengths = [length - 1 for length in shape if length > 1]
        return math.prod(lengths), 2 ** len(lengths)
    if (item := next(file.children(topology, "DataItem"), None)) is None:
        return 0, 0
    size, kind = math.prod(listed := file.shape(item)), _cell_kind(topology)
    if kind is None:  # Some writers state the length of a mixed list, and not its cells.
        return (shape[0], 2) if shape and 0 < shape[0] < size else (size // _LONGEST_RECORD, 8)
    return size // _width(topology, kind, listed) if size else 0, CORNERS.get(kind, 2)


def _piece(file: Document, grid: Element, borrowed: np.ndarray | None, notices: list[str]) -> Piece:
    """A grid's cells and cell data, on its own points or else on those of the first mesh."""
    topology = next(file.children(grid, "Topology"), None)
    geometry = next(file.children(grid, "Geometry"), None)
    if topology is None or (_kind_of(topology) == "notopology" and not len(topology)):
        return Piece(np.empty((0, 3)), [])
    points, shape = borrowed, _dimensions(topology)
    if geometry is not None:
        points, shape = _points(file, geometry, shape, notices)
    if points is None:
        raise ValueError("its grid has no Geometry")
    if _kind_of(topology).endswith("mesh"):
        if len(points) != math.prod(shape):
            raise ValueError(f"its {len(points):,} points do not fit the dimensions {shape}")
        blocks = grid_blocks(shape)
    else:
        blocks = _blocks(file, topology)
    count = max((block.rows.max(initial=-1) + 1 for block in blocks), default=0)
    ghosts = _attributes(file, grid, "node", len(points), notices).get(GHOSTS)
    arrays = _attributes(file, grid, "cell", count, notices)
    return Piece(points, blocks, arrays, point_ghosts=ghosts)


def _points(
    file: Document, geometry: Element, shape: list[int], notices: list[str]
) -> tuple[np.ndarray, list[int]]:
    """The points, and the dimensions of the topology with the slowest axis first."""
    kind = _kind_of(geometry, "xyz")
    parts = [file.array(item).ravel() for item in file.children(geometry, "DataItem")]
    lengths = [len(part) for part in parts]
    if kind in ("x", "xy", "xyz") and len(parts) == 1:
        points = parts[0].reshape(-1, len(kind))
    elif kind in ("x_y", "x_y_z") and len(parts) > 1:
        points = np.column_stack(parts)
    elif kind in ("vxvy", "vxvyvz") and shape in (lengths, lengths[::-1]):
        # Only for this kind of grid, XDMF 3 states x first. Its values still have x fastest.
        points, shape = grid_points(parts), lengths[::-1]
    elif kind.startswith("origin_") and len(parts) == 2:
        require_small_grid(shape)
        origin, steps = (part[: len(shape)] for part in parts)
        if np.ptp(origin) or np.ptp(steps):
            notices.append("took its origin and spacing in the order z, y, x, as ParaView does.")
        points = origin[::-1] + steps[::-1] * grid_points([np.arange(n) for n in shape[::-1]])
    else:
        raise ValueError(f"its arrays do not make a Geometry of the type {kind.upper()}")
    shift = np.array(setting(geometry, "origin").split(), float)[: points.shape[1]]
    return points + shift if shift.any() else points, shape


def _blocks(file: Document, topology: Element) -> list[CellBlock]:
    kind, item = _cell_kind(topology), next(file.children(topology, "DataItem"), None)
    if item is None:
        return []
    data, base = to_whole(file.array(item)), int(setting(topology, "baseoffset", default="0"))
    if not data.size:
        return []
    if kind is None:
        return _mixed(data.ravel(), base)
    nodes = data.reshape(-1, _width(topology, kind, list(data.shape))) - base
    return [block_of(kind, nodes, np.arange(len(nodes)))]


def _cell_kind(topology: Element) -> str | None:
    """The kind of a topology's cells, or None if they are mixed."""
    name = _kind_of(topology)
    kind = next((kind for start, kind in _NAMES.items() if name.startswith(start)), None)
    if (kind is None and name != "mixed") or setting(topology, "order"):
        raise UnusableMesh(f"has the topology {name!r}, or its own order of nodes. Save it as VTU.")
    return kind


def _width(topology: Element, kind: str, listed: list[int]) -> int:
    """How many nodes each cell has, given the shape of their list."""
    name, shape, size = _kind_of(topology), _dimensions(topology), math.prod(listed)
    stated = re.sub(r"\D", "", name) or setting(topology, "nodesperelement")
    columns = listed[1] if len(listed) == 2 and min(listed) > 1 else 0
    implied = size // shape[0] if shape and shape[0] and size % shape[0] == 0 else 0
    width = int(stated or 0) or columns or max(implied, CORNERS.get(kind, 0))
    if not width or size % width or columns not in (0, width):
        raise ValueError(f"its {size:,} nodes do not make whole cells of the type {name}")
    return width


def _mixed(data: np.ndarray, base: int) -> list[CellBlock]:
    def length(values: memoryview, at: int) -> int:
        if (width := _WIDTHS.get(values[at])) is None:
            kind = "polyhedra" if values[at] == 16 else f"cells of XDMF's type {values[at]}"
            raise UnusableMesh(f"has {kind}. Export the mesh with simplices.")
        return 1 + (width or 1 + values[at + 1])

    starts = record_starts(data, length)
    require_few(len(starts))
    firsts = starts + 1 + (data[starts] <= 3)
    return mixed_blocks(
        _KINDS, data[starts], firsts, np.r_[starts[1:], len(data)] - firsts, data - base
    )


def _attributes(
    file: Document, grid: Element, center: str, count: int, notices: list[str]
) -> dict[str, np.ndarray]:
    """The cells' scalar arrays, or the nodes' ghosts. A faulty one does not refuse the mesh."""
    arrays, noun = {}, "cell" if center == "cell" else "point"
    for attribute in file.children(grid, "Attribute"):
        name = attribute.get("Name", "")
        wanted = center == "cell" or name == GHOSTS
        if not wanted or setting(attribute, "center", default="node") != center:
            continue
        if (item := next(file.children(attribute, "DataItem"), None)) is None:
            continue
        try:
            size = math.prod(file.shape(item))
            if not count or not size or size % count:
                raise ValueError(f"it does not have one value for each {noun}")
            if size == count and (values := file.array(item).ravel()).dtype.kind in "iuf":
                arrays[name] = values
        except (ValueError, UnusableMesh, FileNotFoundError) as error:
            notices.append(f"left out the {noun} data {name!r} ({str(error).split('. ')[0]}).")
    return arrays


def _dimensions(topology: Element) -> list[int]:
    return [int(n) for n in setting(topology, "numberofelements", "dimensions").split()]


def _kind_of(element: Element, default: str = "") -> str:
    """The type of a grid, topology or geometry."""
    return setting(element, f"{element.tag.lower()}type", "type", default=default)


def heavy_files(path: Path) -> list[Path]:
    """The HDF5 files that an XDMF file refers to, as far as it can be read."""
    try:
        items = Document(path).root.iter("DataItem")
    except (OSError, ElementTree.ParseError):
        return []
    names = {Path(address(i)[0]) for i in items if setting(i, "format").startswith("h")}
    return list({path.parent / place for name in names for place in (name, name.name)})
