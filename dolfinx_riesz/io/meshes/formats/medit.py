"""Medit's text and binary formats, as mmg, FreeFEM and Gmsh write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import block_of
from dolfinx_riesz.io.meshes.formats.cursor import Cursor, plain_text, to_whole
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.raw import RawMesh, UnusableMesh

# Each keyword's code in a binary file, its cells' type, and their number of nodes.
_CELLS = {
    "edges": (5, "line", 2),
    "triangles": (6, "triangle", 3),
    "quadrilaterals": (7, "quad", 4),
    "tetrahedra": (8, "tetra", 4),
    "prisms": (9, "wedge", 6),
    "hexahedra": (10, "hexahedron", 8),
    "pyramids": (49, "pyramid", 5),
    "edgesp2": (25, "line", 3),
    "trianglesp2": (24, "triangle", 6),
    "quadrilateralsq2": (27, "quad", 9),
    "tetrahedrap2": (30, "tetra", 10),
    "hexahedraq2": (33, "hexahedron", 27),
    "prismsp2": (86, "wedge", 18),
    "pyramidsp2": (87, "pyramid", 14),
}
# Gmsh writes second-order cells under the first-order keyword where it knows no other.
_UNDECLARED = {"edges": [3], "triangles": [6], "quadrilaterals": [8, 9]}
_UNDECLARED |= {"tetrahedra": [10], "hexahedra": [20, 27]}
_KEYWORDS = {code: keyword for keyword, (code, _, _) in _CELLS.items()} | {4: "vertices"}
_SPELLINGS = {"hexaedra": "hexahedra", "pentahedra": "prisms", "quadrangles": "quadrilaterals"}
# Polygons, polyhedra, higher orders, and nodes in an order of the file's own.
_UNREAD = re.compile(r"poly(?:gons|hedra).*|(?!hosol)[a-z]+[pq](?:[34]|2ordering)")
_UNREAD_CODES = {46, 47, *range(88, 94), *range(96, 104), *range(127, 141)}
_WORD = re.compile(rb"[A-Za-z](?<!\S[A-Za-z])\w{2,}(?<![nN][aA][nN])(?<![iI][nN][fF])")

type Section = tuple[str, np.ndarray, np.ndarray]  # keyword, coordinates or nodes, references


def read_medit(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """A Medit mesh, with its references as tags."""
    choose_tags({"medit:ref": np.zeros(1, int)}, tags, notices)
    data = path.read_bytes()
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    sections = list(_binary(Cursor(data, order)) if order else _text(plain_text(data), notices))
    points = [table for keyword, table, _ in sections if keyword == "vertices"]
    if len(points) != 1:
        raise ValueError(f"it has {len(points) or 'no'} lists of Vertices")
    raw = RawMesh(points[0], [])
    for keyword, table, references in sections:
        if keyword in _CELLS:
            _, kind, width = _CELLS[keyword]
            ordered = table.shape[1] == width and kind != "hexahedron"
            raw.blocks.append(block_of(kind, table - 1, np.empty(0), ordered))
            raw.tag(len(raw.blocks) - 1, to_whole(references), {})
    return raw


def _text(data: bytes, notices: list[str]) -> Iterator[Section]:
    data = re.sub(rb'#[^\n]*|"[^"\n]*"', b" ", data)
    words = list(_WORD.finditer(data))
    dim = 3
    for word, end in zip(words, [*(word.start() for word in words[1:]), None], strict=False):
        keyword, body = word[0].decode().lower(), Cursor(data[word.end() : end])
        keyword = _SPELLINGS.get(keyword, keyword)
        if keyword == "end":
            return
        if keyword == "dimension":
            dim = body.one("i4")
        elif _UNREAD.fullmatch(keyword):
            raise _unread(word[0].decode())
        elif keyword == "vertices" or keyword in _CELLS:
            width = 1 + (dim if keyword == "vertices" else _CELLS[keyword][2])
            count, values = body.one("i4"), body.rest(whole=keyword != "vertices")
            if count and len(values) / count - 1 in _UNDECLARED.get(keyword, ()):
                width = len(values) // count
            if len(values) != count * width:
                raise ValueError(
                    f"its {count:,} {keyword} have {len(values):,} numbers, not {width} each"
                )
            table = values.reshape(count, width)
            yield keyword, table[:, :-1], table[:, -1]
    notices.append("has no End, so more cells may have followed. Check that it is whole.")


def _binary(file: Cursor) -> Iterator[Section]:
    version, dim = file.take("i4", 2)[1], 3
    if not 1 <= version <= 4:
        raise ValueError(f"its version is {version}")
    real, whole = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    while (code := file.one("i4")) != 54:
        following = file.one("i8" if version > 2 else "i4")
        if code == 3:
            dim = file.one("i4")
        elif code in _UNREAD_CODES:
            raise _unread(f"the keyword {code}")
        elif keyword := _KEYWORDS.get(code):
            kind, width = (real, dim) if code == 4 else (whole, _CELLS[keyword][2])
            row = np.dtype([("", f"{file.order}{kind}", (width,)), ("", f"{file.order}{whole}")])
            table = file.take(f"V{row.itemsize}", file.one(whole)).view(row)
            yield keyword, table["f0"].astype(kind), table["f1"]
            following = following and file.at  # some writers miscount it
        if following == 0:
            return
        if following < file.at:
            raise ValueError("its sections overlap")
        file.at = following


def _unread(what: str) -> UnusableMesh:
    return UnusableMesh(f"has {what}, which is not read. Export the mesh with first-order cells.")
