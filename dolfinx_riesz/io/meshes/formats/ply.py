"""Stanford polygon files, with any further elements and properties."""

import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import block_of, listed_blocks
from dolfinx_riesz.io.meshes.formats.cursor import CUT_SHORT, Cursor, to_whole
from dolfinx_riesz.io.meshes.formats.pieces import Piece, assemble
from dolfinx_riesz.io.meshes.raw import CellBlock, RawMesh, decode_name

_TYPES = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"}
_TYPES |= {"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
_TYPES |= {"int64": "q", "uint64": "Q", "float": "f", "double": "d", "float32": "f", "float64": "d"}
_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    type: str
    #: The type of the count, if this is a list.
    counter: str | None


class _Column(NamedTuple):
    values: np.ndarray
    #: How many of the values each record has, if they form lists.
    lengths: np.ndarray | None


type Element = tuple[str, int, list[_Property]]


def read_ply(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The faces, strips and edges, with an integer property of the faces as their tags."""
    data = path.read_bytes()
    order, elements, body = _header(data)
    # Text becomes a row of doubles, which then reads as a binary file does.
    file = Cursor(body if order else Cursor(body.rstrip(b"\0\x1a")).rest().tobytes(), order)
    tables = {name: _table(file, count, properties) for name, count, properties in elements}
    if not order and file.at < len(file.data):
        raise ValueError("it holds more numbers than its header announces")
    if rest := file.data[file.at :].strip(b"\0 \r\n"):
        notices.append(f"left out {len(rest):,} bytes that its header does not announce.")
    vertices, faces = tables.get("vertex", {}), tables.get("face", {})
    if not {"x", "y"} <= vertices.keys():
        raise ValueError("it has no vertices with x and y")
    points = np.column_stack([vertices[axis].values for axis in "xyz" if axis in vertices])
    blocks = listed_blocks("polygon", *_corners(faces)) if faces else []
    arrays = {name: column.values for name, column in faces.items() if column.lengths is None}
    return assemble([Piece(points, blocks + _others(tables), arrays)], tags, notices)


def _header(data: bytes) -> tuple[str | None, list[Element], bytes]:
    start = re.match(rb"(?i)(?:\xef\xbb\xbf)?\s*ply[ \t]*(\r\n|\n|\r)", data)
    if start is None:
        raise ValueError("it does not start with 'ply'")
    ending = rb"\r" if start[1] == b"\r" else rb"\r?\n"
    end = re.search(rb"[\r\n][ \t]*end_header[ \t]*%s" % ending, data)
    if end is None:
        raise ValueError("its header has no end")
    order = None
    elements: list[Element] = []
    for line in data[start.end() : end.start()].splitlines():
        match decode_name(line).split():
            case ["format", name, *_] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, count] if count.isdecimal():
                elements.append((name, int(count), []))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1][2].append(_Property(name, _TYPES[kind], None))
            case ["property", "list", n, kind, name] if elements and {n, kind} <= _TYPES.keys():
                elements[-1][2].append(_Property(name, _TYPES[kind], _TYPES[n]))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"its header has the line {decode_name(line[:60])!r}")
    return order, elements, data[end.end() :]


def _table(file: Cursor, count: int, properties: list[_Property]) -> dict[str, _Column]:
    """An element's values, by property."""
    if not count or not properties:
        return {}
    if count > len(file.data) - file.at:
        raise ValueError(CUT_SHORT)
    start = file.at
    places = _walk(file, 1, properties)
    size = file.at - start
    # Most files have lists of one length, so that all records are like the first.
    places = places + size * np.arange(count)[:, None]
    file.at = start + size * count
    if file.at > len(file.data) or any(
        np.ptp(_gather(file, p.counter, places[:, i]))
        for i, p in enumerate(properties)
        if p.counter
    ):
        file.at = start
        places = _walk(file, count, properties)
    return {p.name: _column(file, p, places[:, i]) for i, p in enumerate(properties)}


def _stored(file: Cursor, kind: str) -> struct.Struct:
    return struct.Struct(file.order + kind if file.order else "=d")


def _walk(file: Cursor, count: int, properties: list[_Property]) -> np.ndarray:
    """Pass over records one by one, and note where each of their properties starts."""
    steps = [
        (_stored(file, p.type).size, p.counter and _stored(file, p.counter)) for p in properties
    ]
    places, at, data = [], file.at, file.data
    for _ in range(count):
        for size, counter in steps:
            places.append(at)
            if counter:
                length = counter.unpack_from(data, at)[0] if at + counter.size <= len(data) else -1
                if not 0 <= length <= len(data):
                    raise ValueError(CUT_SHORT)
                at += counter.size + size * int(length)
            else:
                at += size
    if at > len(data):
        raise ValueError(CUT_SHORT)
    file.at = at
    return np.array(places).reshape(count, -1)


def _gather(file: Cursor, kind: str, places: np.ndarray) -> np.ndarray:
    stored = np.dtype(_stored(file, kind).format)
    length = len(file.data) - stored.itemsize + 1
    values = np.ndarray(length, stored, file.data, strides=(1,))[places]
    return values.astype(stored.newbyteorder("="))


def _column(file: Cursor, item: _Property, places: np.ndarray) -> _Column:
    lengths = None
    if item.counter:
        lengths, size = to_whole(_gather(file, item.counter, places)), _stored(file, item.type).size
        firsts = places + _stored(file, item.counter).size - size * (np.cumsum(lengths) - lengths)
        places = firsts.repeat(lengths) + size * np.arange(lengths.sum())
    values = _gather(file, item.type, places)
    whole = item.type not in "fd" and np.array_equal(values, np.round(values))
    return _Column(values.astype(np.int64) if whole else values, lengths)


def _corners(table: dict[str, _Column]) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and the values of the list that holds an element's vertices."""
    for name, (values, lengths) in table.items():
        if lengths is not None and name.lower().startswith("vert"):
            return lengths, to_whole(values)
    raise ValueError("its faces have no list of vertex_indices")


def _others(tables: dict[str, dict[str, _Column]]) -> list[CellBlock]:
    """Triangle strips and edges, which the faces' tags do not cover."""
    blocks, none = [], np.empty(0, np.int64)
    if strips := tables.get("tristrips"):
        lengths, nodes = _corners(strips)
        nodes = np.insert(nodes, np.cumsum(lengths), -1)  # which also ends a strip within a list
        widths = np.diff(np.flatnonzero(nodes == -1), prepend=-1) - 1
        blocks += [
            b._replace(rows=none) for b in listed_blocks("strip", widths, nodes[nodes != -1])
        ]
    edges = tables.get("edge", {})
    if {"vertex1", "vertex2"} <= edges.keys():
        blocks.append(block_of("line", np.c_[edges["vertex1"][0], edges["vertex2"][0]], none))
    return blocks
