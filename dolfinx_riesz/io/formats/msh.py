"""Gmsh 2.2 and 4.1, text or binary.

meshio reads the nodes and elements. The groups are read here, because meshio keeps one group of an
entity, fails where some entities have none, and confuses equal names in different dimensions.
"""

import mmap
import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.formats.generic import choose_tags, quietly, untagged
from dolfinx_riesz.io.formats.raw import RawMesh, UnusableMesh, decode_name

type Take = Callable[[str, int], list[int]]


def read_msh(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """A Gmsh mesh with its physical groups."""
    import meshio

    choose_tags({}, tags, notices)
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        tempfile.NamedTemporaryFile(suffix=".msh") as bare,
    ):
        version, binary, size = _section(data, b"MeshFormat").split()[:3]
        if not (version.startswith(b"2") or version == b"4.1"):
            raise UnusableMesh(f"is in Gmsh's format {version.decode()}. Save it as 4.1.")
        for name in (b"MeshFormat", b"Nodes", b"Elements"):
            bare.writelines([b"$%s\n" % name, _section(data, name), b"$End%s\n" % name])
        bare.flush()
        mesh = quietly(meshio.gmsh.read, bare.name, [])
        lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', _section(data, b"PhysicalNames", b""))
        names = {(int(dim), int(tag)): decode_name(name) for dim, tag, name in lines}
        physical: dict[tuple[int, int], list[int]] = {}
        for name in (b"Entities", b"PartitionedEntities"):
            if version == b"4.1" and (body := _section(data, name, b"")):
                take = _binary(body, int(size)) if int(binary) else _text(body)
                physical |= _physical_tags(take, partitioned=name != b"Entities")
    raw = untagged(mesh)
    if version != b"4.1":
        for block, values in enumerate(mesh.cell_data.get("gmsh:physical", [])):
            raw.tag(block, values, names)
        raw.groups = {group: rows for group, rows in raw.groups.items() if group.tag != 0}
        return raw
    for block, entities in enumerate(mesh.cell_data["gmsh:geometrical"]):
        dim = raw.blocks[block].dim
        for tag in physical.get((dim, entities[0]), []) if len(entities) else []:
            raw.add(block, np.arange(len(entities)), tag, names.get((dim, tag)))
    top = max((block.dim for block in raw.blocks), default=0)
    if any(dim > top for dim, _ in physical):
        notices.append(
            f"its geometry has parts of more than {top} dimensions, but its elements do not. Once "
            "any physical group exists, Gmsh saves only the elements that are in one."
        )
    return raw


def _section(data: mmap.mmap, name: bytes, default: bytes | None = None) -> bytes:
    start = re.search(rb"\$%s[ \t\r]*\n" % name, data)
    if start is None and default is not None:
        return default
    if start is None or (end := data.find(b"$End%s" % name, start.end())) < 0:
        raise ValueError(f"its ${name.decode()} section is missing or cut short")
    return data[start.end() : end]


def _text(body: bytes) -> Take:
    words = iter(body.split())
    return lambda kind, count: [
        0 if kind == "real" else int(word) for word in [next(words) for _ in range(count)]
    ]


def _binary(body: bytes, size_bytes: int) -> Take:
    codes = {"int": "i", "real": "d", "size": "Q" if size_bytes == 8 else "I"}
    offset = 0

    def take(kind: str, count: int) -> list[int]:
        nonlocal offset
        layout = struct.Struct(f"={count}{codes[kind]}")
        offset += layout.size
        return list(layout.unpack_from(body, offset - layout.size))

    return take


def _physical_tags(take: Take, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity) in an entities section."""

    def counted(width: int = 1) -> list[int]:
        return take("int", width * take("size", 1)[0])

    if partitioned:
        take("size", 1)
        counted(2)  # ghost entities
    physical = {}
    for dim, count in enumerate(take("size", 4)):
        for _ in range(count):
            entity, parent_dim = take("int", 1)[0], dim
            if partitioned:
                parent_dim = take("int", 2)[0]
                counted()
            take("real", 6 if dim else 3)
            tags = counted()
            # A cut between partitions carries the tags of the entity that it cuts.
            physical[dim, entity] = [abs(tag) for tag in tags] if parent_dim == dim else []
            if dim:
                counted()  # its boundary
    return physical
