"""Gmsh's formats 1, 2, 4.0 and 4.1, in text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import Numbering
from dolfinx_riesz.io.meshes.formats.cursor import Cursor, record_starts, to_whole
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.raw import (
    CellBlock,
    Names,
    RawMesh,
    UnusableMesh,
    decode_name,
    rows_by_value,
)

_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
# Gmsh's codes for elements, and their numbers of nodes.
_CODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
    | {42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}
    | {47: 49, 48: 64, 49: 81, 50: 100, 51: 121},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16}
    | {71: 84, 72: 120, 73: 165, 74: 220, 75: 286},
    "hexahedron": {5: 8, 12: 27, 17: 20, 99: 32}
    | {92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 111: 24},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 125: 21},
}
_KINDS = {code: kind for kind, widths in _CODES.items() for code in widths}
_WIDTHS = {code: width for widths in _CODES.values() for code, width in widths.items()}
_TO_VTK = {
    11: [*range(8), 9, 8],
    12: [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26],
}

#: Cells, and for each its entity or, before format 4, its physical tag.
type Elements = tuple[CellBlock, np.ndarray]


class MeshFormat(NamedTuple):
    """The $MeshFormat section: the version, the byte order if binary, and the type of counts."""

    version: float
    order: str | None
    size: str


def read_msh(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """A Gmsh mesh with its physical groups."""
    choose_tags({}, tags, notices)
    mesh_format = MeshFormat(1, None, "i4")
    names: Names = {}
    physical: dict[tuple[int, int], list[int]] = {}
    points: list[tuple[np.ndarray, np.ndarray]] = []
    cells: list[Elements] = []
    for name, body in _sections(path.read_bytes()):
        section = Cursor(body, mesh_format.order)
        if name == "MeshFormat":
            mesh_format = _mesh_format(section)
        elif name == "PhysicalNames":
            for dim, tag, text in re.findall(rb'(?:(\d)[ \t]+)?(\d+)[ \t]+"(.*)"', body):
                names |= {
                    (d, int(tag)): decode_name(text) for d in ([int(dim)] if dim else range(4))
                }
        elif name in ("Entities", "PartitionedEntities") and mesh_format.version >= 4:
            physical |= _physical_tags(section, mesh_format, partitioned=name != "Entities")
        elif name in ("NOD", "Nodes", "ParametricNodes"):
            points += _nodes(section, mesh_format, parametric=name == "ParametricNodes")
        elif name in ("ELM", "Elements"):
            cells += _elements(section, mesh_format)
    if not points and mesh_format.version == 1:
        raise ValueError("it has no $MeshFormat section")
    raw = _numbered(points, cells)
    if mesh_format.version < 4:
        for block, (_, values) in enumerate(cells):
            raw.tag(block, values, names)
        raw.groups = {group: rows for group, rows in raw.groups.items() if group.tag != 0}
        raw.repeats = bool(raw.groups)
        return raw
    for block, (listed, entities) in enumerate(cells):
        for tag in physical.get((listed.dim, entities[0]), []):
            raw.add(block, np.arange(len(entities)), tag, names.get((listed.dim, tag)))
    top = max((block.dim for block in raw.blocks), default=0)
    if any(dim > top for dim, _ in physical):
        notices.append(
            f"its geometry has parts of more than {top} dimensions, but its elements do not. Once "
            "any physical group exists, Gmsh saves only the elements that are in one."
        )
    return raw


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while start := _START.search(data, at):
        name = start[1].decode()
        end = re.compile(rb"\$(?:End|END)%s" % start[1]).search(data, start.end())
        if end is None:
            if name in ("MeshFormat", "Entities", "NOD", "Nodes", "ELM", "Elements"):
                raise ValueError(f"its ${name} section has no end")
            at = start.end()
            continue
        yield name, data[start.end() : end.start()]
        at = end.end()


def _mesh_format(section: Cursor) -> MeshFormat:
    version, binary, size = section.line().split()[:3]
    if not re.fullmatch(r"2(\.\d*)?|4(\.[01]0*)?", version):
        raise UnusableMesh(f"is in Gmsh's format {version}. Save it as 4.1.")
    order = None if binary == "0" else "<" if section.skip(b"\x01") else ">"
    return MeshFormat(float(version), order, "u4" if size == "4" else "u8")


def _numbered(points: list[tuple[np.ndarray, np.ndarray]], cells: list[Elements]) -> RawMesh:
    """The mesh, with rows of its points in place of the numbers of nodes."""
    numbers = np.concatenate([np.empty(0, np.int64), *(numbers for numbers, _ in points)])
    x = np.vstack([np.empty((0, 3)), *(x for _, x in points)])
    numbering = Numbering(numbers)
    if not np.array_equal(x[numbering.rows(numbers)], x, equal_nan=True):
        raise UnusableMesh("gives one number to nodes at different places. Export it again.")
    blocks = [block._replace(nodes=numbering.rows(block.nodes)) for block, _ in cells]
    return RawMesh(x, blocks, skeleton=True)


def _physical_tags(
    section: Cursor, mesh_format: MeshFormat, partitioned: bool
) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity)."""

    def counted(width: int = 1) -> list[int]:
        return section.take("i4", width * section.one(mesh_format.size)).tolist()

    if partitioned:
        if mesh_format.version == 4:
            raise UnusableMesh("is partitioned, in Gmsh's format 4.0. Save it as 4.1.")
        section.one(mesh_format.size)
        counted(2)  # ghost entities
    physical = {}
    for dim, count in enumerate(section.take(mesh_format.size, 4)):
        for _ in range(count):
            entity, parent_dim = section.one("i4"), dim
            if partitioned:
                parent_dim = section.take("i4", 2)[0]
                counted()
            section.take("f8", 6 if dim or mesh_format.version == 4 else 3)
            tags = counted()
            # A cut between partitions carries the tags of the entity that it cuts.
            physical[dim, entity] = [abs(tag) for tag in tags] if parent_dim == dim else []
            if dim:
                counted()  # its boundary
    return physical


def _nodes(
    section: Cursor, mesh_format: MeshFormat, parametric: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers and places of the nodes, block by block."""
    if mesh_format.version < 4:
        count = int(section.line())
        yield _parametric(section, count) if parametric else _numbered_rows(section, count, 3)
    else:
        for dim, _, parameters, count in _block_headers(section, mesh_format):
            width = 3 + (dim if parameters else 0)
            if mesh_format.version == 4:
                yield _numbered_rows(section, count, width)
            else:
                numbers = section.take(mesh_format.size, count)
                yield numbers, section.take("f8", count * width).reshape(-1, width)[:, :3]
    _require_end(section, "nodes")


def _elements(section: Cursor, mesh_format: MeshFormat) -> Iterator[Elements]:
    """The elements, with the file's numbers for their nodes."""
    if mesh_format.version >= 4:
        for _, entity, code, count in _block_headers(section, mesh_format):
            width = 1 + _width(code)
            table = section.take(
                "i4" if mesh_format.version == 4 else mesh_format.size, count * width
            )
            if count:
                yield _block(code, table.reshape(count, width)[:, 1:]), np.full(count, entity)
    else:
        count = int(section.line())
        if mesh_format.order:
            values = section.take("i4", (len(section.data) - section.at) // 4)
        else:
            values = section.rest(whole=True)
        codes, tags, starts = (_binary_rows if mesh_format.order else _text_rows)(
            values, mesh_format
        )
        if len(codes) != count:
            raise ValueError(f"it lists {len(codes):,} elements where it announces {count:,}")
        for code, rows in rows_by_value(codes):
            yield _block(code, values[starts[rows, None] + np.arange(_width(code))]), tags[rows]
    _require_end(section, "elements")


def _block_headers(section: Cursor, mesh_format: MeshFormat) -> Iterator[tuple[int, int, int, int]]:
    """For each block in format 4: its dimension, entity, kind and length."""
    for _ in range(section.take(mesh_format.size, 2 if mesh_format.version == 4 else 4)[0]):
        first, second, kind = section.take("i4", 3).tolist()
        dim, entity = (second, first) if mesh_format.version == 4 else (first, second)
        yield dim, entity, kind, section.one(mesh_format.size)


def _numbered_rows(section: Cursor, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    if not section.order:
        table = section.take("f8", count * (1 + width)).reshape(count, 1 + width)
        return to_whole(table[:, 0]), table[:, 1:4]
    row = np.dtype([("number", f"{section.order}i4"), ("x", f"{section.order}f8", width)])
    table = section.take(f"V{row.itemsize}", count).view(row)
    return table["number"].astype(np.int64), table["x"][:, :3]


def _parametric(section: Cursor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Format 2 follows a node with its entity, and on a curve or surface with its parameters."""
    rows = [_numbered_rows(section, 0, 3)]
    for _ in range(count):
        rows.append(_numbered_rows(section, 1, 3))
        section.take("f8", section.take("i4", 2)[0] % 3)
    return np.concatenate([numbers for numbers, _ in rows]), np.vstack([x for _, x in rows])


def _text_rows(values: np.ndarray, mesh_format: MeshFormat) -> tuple[np.ndarray, ...]:
    """Each element's code, physical tag and first node, from rows that start with its number."""
    if mesh_format.version == 1:
        starts = record_starts(values, lambda v, at: 5 + _width(v[at + 1]))
        return values[starts + 1], values[starts + 2], starts + 5
    starts = record_starts(values, lambda v, at: 3 + abs(v[at + 2]) + _width(v[at + 1]))
    labels = values[starts + 2]
    return values[starts + 1], np.where(labels > 0, values[starts + 3], 0), starts + 3 + labels


def _binary_rows(values: np.ndarray, mesh_format: MeshFormat) -> tuple[np.ndarray, ...]:
    """As `_text_rows`, from runs of elements that share a header: code, length and tag count."""
    runs = record_starts(values, lambda v, at: 3 + v[at + 1] * (1 + v[at + 2] + _width(v[at])))
    counts = values[runs + 1]
    run = np.repeat(np.arange(len(runs)), counts)
    strides = (np.diff(runs, append=len(values)) - 3)[run] // counts[run]
    starts = runs[run] + 3 + strides * (np.arange(len(run)) - (np.cumsum(counts) - counts)[run])
    labels = values[runs + 2][run]
    return values[runs][run], np.where(labels > 0, values[starts + 1], 0), starts + 1 + labels


def _width(code: int) -> int:
    if code not in _WIDTHS:
        raise UnusableMesh(f"has elements of Gmsh's type {code}. Mesh it at first or second order.")
    return _WIDTHS[code]


def _block(code: int, table: np.ndarray) -> CellBlock:
    return CellBlock(_KINDS[code], table[:, _TO_VTK[code]] if code in _TO_VTK else table)


def _require_end(section: Cursor, what: str) -> None:
    if not section.skip(rb"\s*\Z"):
        raise ValueError(f"it lists more {what} than it announces")
