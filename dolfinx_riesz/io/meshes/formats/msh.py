"""Gmsh's formats 1, 2, 4.0 and 4.1, in text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import Numbering
from dolfinx_riesz.io.meshes.formats.cursor import Cursor
from dolfinx_riesz.io.meshes.formats.msh_sections import (
    Elements,
    Layout,
    elements,
    nodes,
    physical_tags,
)
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.raw import Names, RawMesh, UnusableMesh, decode_name

_START = re.compile(rb"\$(\w+)[ \t\r]*\n")


def read_msh(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """A Gmsh mesh with its physical groups."""
    choose_tags({}, tags, notices)
    layout = Layout(1, None, "i4")
    names: Names = {}
    physical: dict[tuple[int, int], list[int]] = {}
    points: list[tuple[np.ndarray, np.ndarray]] = []
    cells: list[Elements] = []
    for name, body in _sections(path.read_bytes()):
        section = Cursor(body, layout.order)
        if name == "MeshFormat":
            layout = _layout(section)
        elif name == "PhysicalNames":
            for dim, tag, text in re.findall(rb'(?:(\d)[ \t]+)?(\d+)[ \t]+"(.*)"', body):
                names |= {
                    (d, int(tag)): decode_name(text) for d in ([int(dim)] if dim else range(4))
                }
        elif name in ("Entities", "PartitionedEntities") and layout.version >= 4:
            physical |= physical_tags(section, layout, partitioned=name != "Entities")
        elif name in ("NOD", "Nodes", "ParametricNodes"):
            points += nodes(section, layout, parametric=name == "ParametricNodes")
        elif name in ("ELM", "Elements"):
            cells += elements(section, layout)
    if not points and layout.version == 1:
        raise ValueError("it has no $MeshFormat section")
    raw = _numbered(points, cells)
    if layout.version < 4:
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


def _layout(section: Cursor) -> Layout:
    version, binary, size = section.line().split()[:3]
    if not re.fullmatch(r"2(\.\d*)?|4(\.[01]0*)?", version):
        raise UnusableMesh(f"is in Gmsh's format {version}. Save it as 4.1.")
    order = None if binary == "0" else "<" if section.skip(b"\x01") else ">"
    return Layout(float(version), order, "u4" if size == "4" else "u8")


def _numbered(points: list[tuple[np.ndarray, np.ndarray]], cells: list[Elements]) -> RawMesh:
    """The mesh, with rows of its points in place of the numbers of nodes."""
    numbers = np.concatenate([np.empty(0, np.int64), *(numbers for numbers, _ in points)])
    x = np.vstack([np.empty((0, 3)), *(x for _, x in points)])
    numbering = Numbering(numbers)
    if not np.array_equal(x[numbering.rows(numbers)], x, equal_nan=True):
        raise UnusableMesh("gives one number to nodes at different places. Export it again.")
    return RawMesh(x, [block._replace(nodes=numbering.rows(block.nodes)) for block, _ in cells])
