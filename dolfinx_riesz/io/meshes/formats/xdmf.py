"""XDMF 2 and 3: one mesh, which may be a grid, in pieces, or the first step of a time series."""

import math
import re
from collections.abc import Iterator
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
from dolfinx_riesz.io.meshes.formats.cursor import Cursor, companion, record_starts, to_whole
from dolfinx_riesz.io.meshes.formats.hdf5_arrays import open_hdf5, read_dataset
from dolfinx_riesz.io.meshes.formats.pieces import Piece, choose_tags, join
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
_MAX_DEPTH = 16  # of references that lead to references
_NUMBER_TYPES = {"int": "i", "uint": "u", "float": "f", "char": "i1", "uchar": "u1"}


class Document:
    """An XDMF file, and those that it includes."""

    def __init__(self, path: Path) -> None:
        self._tops: dict[Path, Element] = {}
        self._files: dict[Element, Path] = {}
        self.root = self._top(path)[0]

    def children(self, parent: Element, tag: str, depth: int = 0) -> Iterator[Element]:
        """The children with a tag, with XIncludes and references replaced by what they mean."""
        return self._followed(list(parent), tag, depth)

    def array(self, item: Element) -> np.ndarray:
        """The values of a DataItem, in the shape that it states."""
        shape = [int(length) for length in _setting(item, "dimensions").split()]
        values = self._values(item, shape)
        if shape and values.size != math.prod(shape):
            raise ValueError(f"an array of {values.size:,} values has the dimensions {shape}")
        return values.reshape(shape or values.shape)

    def _top(self, path: Path) -> Element:
        """A parent for a file's root, from which absolute paths can be looked up."""
        if path not in self._tops:
            xml = path.read_bytes().lstrip()
            if b"xmlns:xi" not in xml:
                xml = xml.replace(b"<xi:include", b"<include").replace(
                    b"</xi:include", b"</include"
                )
            self._tops[path] = top = Element("top")
            top.append(ElementTree.fromstring(xml))
            self._files |= dict.fromkeys(top.iter(), path)
        return self._tops[path]

    def _followed(self, elements: list[Element], tag: str, depth: int) -> Iterator[Element]:
        if depth > _MAX_DEPTH:
            raise ValueError("its references form a circle")
        for element in elements:
            path = self._files[element]
            if element.tag.endswith("include"):
                yield from self._followed(self._included(element), tag, depth + 1)
            elif element.tag == tag and (target := element.get("Reference")):
                pointer = element.text or "" if target == "XML" else target
                yield from self._followed(_select(self._top(path), pointer)[:1], tag, depth + 1)
            elif element.tag == tag:
                yield element

    def _included(self, include: Element) -> list[Element]:
        path, pointer = self._files[include], include.get("xpointer", "/*")
        if href := include.get("href"):
            return _select(self._top(companion(path, href)), pointer)
        try:
            return _select(self._top(path), pointer)
        except ValueError:
            if "Geometry" not in pointer:
                raise
            return []  # grids of tags often misname the mesh whose points they share

    def _values(self, item: Element, shape: list[int]) -> np.ndarray:
        kind, text = (
            _setting(item, "itemtype", "type", default="uniform"),
            (item.text or "").strip(),
        )
        if kind == "hyperslab":
            ranges, source = self.children(item, "DataItem")
            start, stride, count = to_whole(self.array(ranges)).reshape(3, -1).tolist()
            if _setting(source, "format") == "hdf":
                return self._hdf(source, _slab(start, stride, count))
            return self.array(source)[_slab(start, stride, count)]
        if kind == "function" and re.fullmatch(
            r"join\((\s*\$\d+\s*,?)+\)", _setting(item, "function")
        ):
            columns = [self.array(part).ravel() for part in self.children(item, "DataItem")]
            chosen = re.findall(r"\d+", _setting(item, "function"))
            return np.column_stack([columns[int(i)] for i in chosen])
        if kind in ("function", "coordinates", "collection", "tree"):
            raise UnusableMesh(f"has an array of the type {kind!r}. Save it as VTU in ParaView.")
        number, storage = _setting(item, "numbertype", "datatype"), _setting(item, "format")
        if storage.startswith("h"):
            return self._hdf(item, ())
        if storage == "binary":
            order = ">" if _setting(item, "endian") == "big" else "<"
            file = Cursor(companion(self._files[item], text).read_bytes(), order)
            file.at = int(_setting(item, "seek", default="0"))
            stored = _NUMBER_TYPES[number or "float"] + _setting(item, "precision", default="4")
            return file.take(stored[:2], math.prod(shape))
        for include in item.iterfind("*[@parse='text']"):
            text += " " + companion(self._files[item], include.attrib["href"]).read_text()
        # DOLFINx gives no type for tags.
        whole = number != "float" if number else not re.search(r"[^-\d\s]", text)
        return Cursor(text.encode()).rest(whole and not re.search(r"[.eE]", text))

    def _hdf(self, item: Element, slab: tuple[slice, ...]) -> np.ndarray:
        name, dataset, ranges = _address(item)
        if ranges:  # start:stride:count:dimensions, as XDMF 3 and OpenGeoSys write a slab
            slab = _slab(*([int(n) for n in part.split()] for part in ranges.split(":")[:3]))
        heavy = companion(self._files[item], name)
        with open_hdf5(heavy) as file:
            if dataset not in file:
                raise ValueError(f"{heavy.name} has no array {dataset}")
            return read_dataset(file[dataset], slab)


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
    series = [grid for grid in grids if _setting(grid, "collectiontype") == "temporal"]
    alone = [grid for grid in grids if _setting(grid, "collectiontype") != "temporal"]
    return [leaves for grid in alone or series[:1] if (leaves := _leaves(file, grid))]


def _leaves(file: Document, grid: Element) -> list[Element]:
    if _kind_of(grid) == "subset":
        return []
    children = file.children(grid, "Grid")
    if _setting(grid, "collectiontype") == "temporal":
        children = islice(children, 1)
    leaves = [leaf for child in children for leaf in _leaves(file, child)]
    return leaves or ([] if _kind_of(grid) in ("collection", "tree") else [grid])


def _piece(file: Document, grid: Element, borrowed: np.ndarray | None, notices: list[str]) -> Piece:
    """A grid's cells and cell data, on its own points or else on those of the first mesh."""
    topology = next(file.children(grid, "Topology"), None)
    geometry = next(file.children(grid, "Geometry"), None)
    if topology is None or (_kind_of(topology) == "notopology" and not len(topology)):
        return Piece(np.empty((0, 3)), [])
    shape = [int(n) for n in _setting(topology, "numberofelements", "dimensions").split()]
    points = borrowed if geometry is None else _points(file, geometry, shape, notices)
    if points is None:
        raise ValueError("its grid has no Geometry")
    if _kind_of(topology).endswith("mesh"):
        if len(points) != math.prod(shape):
            raise ValueError(f"its {len(points):,} points do not fit the dimensions {shape}")
        blocks = grid_blocks(shape)
    else:
        blocks = _blocks(file, topology, shape)
    count = max((block.rows.max(initial=-1) + 1 for block in blocks), default=0)
    return Piece(points, blocks, _cell_data(file, grid, count, notices))


def _points(file: Document, geometry: Element, shape: list[int], notices: list[str]) -> np.ndarray:
    kind = _kind_of(geometry, "xyz")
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
    shift = np.array(_setting(geometry, "origin").split(), float)[: points.shape[1]]
    return points + shift if shift.any() else points


def _blocks(file: Document, topology: Element, shape: list[int]) -> list[CellBlock]:
    name, item = _kind_of(topology), next(file.children(topology, "DataItem"), None)
    kind = next((kind for start, kind in _NAMES.items() if name.startswith(start)), None)
    if (kind is None and name != "mixed") or _setting(topology, "order"):
        raise UnusableMesh(f"has the topology {name!r}, or its own order of nodes. Save it as VTU.")
    if item is None:
        return []
    data, base = to_whole(file.array(item)), int(_setting(topology, "baseoffset", default="0"))
    if not data.size:
        return []
    if kind is None:
        return _mixed(data.ravel(), base)
    stated = re.sub(r"\D", "", name) or _setting(topology, "nodesperelement")
    columns = data.shape[1] if data.ndim == 2 and len(data) > 1 and data.shape[1] > 1 else 0
    implied = data.size // shape[0] if shape and shape[0] and data.size % shape[0] == 0 else 0
    width = int(stated or 0) or columns or max(implied, CORNERS.get(kind, 0))
    if not width or data.size % width or columns not in (0, width):
        raise ValueError(f"its {data.size:,} nodes do not make whole cells of the type {name}")
    return [block_of(kind, data.reshape(-1, width) - base, np.arange(data.size // width))]


def _mixed(data: np.ndarray, base: int) -> list[CellBlock]:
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
        if item is None or _setting(attribute, "center") != "cell":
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


def _setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that is set, in lower case: XDMF ignores case."""
    given = {name.lower(): value.strip().lower() for name, value in element.items()}
    return next((given[name] for name in names if given.get(name)), default)


def _kind_of(element: Element, default: str = "") -> str:
    """The type of a grid, topology or geometry."""
    return _setting(element, f"{element.tag.lower()}type", "type", default=default)


def heavy_files(path: Path) -> list[Path]:
    """The HDF5 files that an XDMF file refers to, as far as it can be read."""
    try:
        items = Document(path).root.iter("DataItem")
    except (OSError, ElementTree.ParseError):
        return []
    names = {Path(_address(i)[0]) for i in items if _setting(i, "format").startswith("h")}
    return list({path.parent / place for name in names for place in (name, name.name)})


def _address(item: Element) -> tuple[str, str, str]:
    """The file, the array and the slab in `file:array|slab`."""
    place, _, ranges = (item.text or "").partition("|")
    name, _, dataset = place.rpartition(":")
    return name.strip(), dataset.strip(), ranges.strip()


def _slab(start: list[int], stride: list[int], count: list[int]) -> tuple[slice, ...]:
    return tuple(slice(a, a + b * n, b) for a, b, n in zip(start, stride, count, strict=True))


def _select(top: Element, pointer: str) -> list[Element]:
    """What an XPath or XPointer names, for the forms of them that writers use."""
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip(), flags=re.DOTALL).strip()
    found = [top]
    try:
        if steps := re.fullmatch(r"element\(([/\d]+)\)", path):
            for step in steps[1].split("/")[1:]:
                found = [found[0][int(step) - 1]]
        else:
            tags = re.findall(r"self::(\w+)", path)
            found = top.findall("." + re.sub(r"\[\s*self::[^]]*\]", "", path))
            found = [element for element in found if not tags or element.tag in tags]
    except (SyntaxError, LookupError, TypeError):
        found = []
    if not found:
        raise ValueError(f"its reference {pointer.strip()[:80]!r} cannot be followed")
    return found
