"""VTK's legacy format, in text or binary, with any of its five kinds of data set."""

import math
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import grid_blocks, grid_points, vtk_blocks
from dolfinx_riesz.io.meshes.formats.cursor import (
    CUT_SHORT,
    Cursor,
    record_starts,
    to_numbers,
    to_whole,
)
from dolfinx_riesz.io.meshes.formats.pieces import GHOSTS, HIDDEN_POINT, Piece, assemble, unfit_data
from dolfinx_riesz.io.meshes.limits import require_small_grid
from dolfinx_riesz.io.meshes.raw import CellBlock, RawMesh

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": f"u{kind[1]}" for name, kind in _TYPES.items()}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_TYPES |= {"signed_char": "i1", "vtkidtype": "i4", "float": "f4", "double": "f8"}
_TYPES |= {"vtktypefloat32": "f4", "vtktypefloat64": "f8"}
# The lists of POLYDATA, in the order that cell data follow, with VTK's codes for their cells.
_LISTS = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
# It ends at a blank line, but so may the name of each of the array's components be.
_METADATA = rb"\s*METADATA\s*\n(?:COMPONENT_NAMES.*\n(?:.*\n){%d})?(?:[ \t]*\S.*\n?)*"

type CellList = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, widths and nodes


def read_vtk(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """A data set's cells, with integer cell data as their tags."""
    file = Cursor(path.read_bytes())
    if not file.skip(rb"(?i)(?:\xef\xbb\xbf)?\s*#\s*vtk[^\n]*\n"):
        raise ValueError("it does not start with '# vtk DataFile'")
    if file.skip(rb"(?i)(?:[^\n]*\n)?\s*BINARY\s*\n"):
        file.order = ">"
    elif not file.skip(rb"(?i)(?:[^\n]*\n)?\s*ASCII\b"):
        raise ValueError("its third line is neither ASCII nor BINARY")
    shape: dict[str, np.ndarray] = {}
    lists: dict[str, CellList] = {}
    arrays: dict[str, np.ndarray] = {}
    section, size, point_ghosts = "", 0, None
    while words := _heading(file):
        keyword = words[0].upper()
        if keyword in ("POINT_DATA", "CELL_DATA"):
            section, size = keyword, int(words[1])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            shape[keyword] = to_numbers([word.encode() for word in words[1:4]])
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            width = 3 if keyword == "POINTS" else 1
            shape[keyword] = _values(file, words[2], int(words[1]), width)
        elif keyword == "CELL_TYPES":
            shape[keyword] = file.take("i4", int(words[1]))
        elif keyword in ("CELLS", *_LISTS):
            lists[keyword] = _cell_list(file, int(words[1]), int(words[2]))
        elif keyword == "BLANKING":  # how older files hide the points of a grid
            point_ghosts = HIDDEN_POINT * (_values(file, words[2], int(words[1])) == 0)
        elif keyword != "DATASET":
            found = _attribute(file, keyword, words, size)
            arrays |= found if section == "CELL_DATA" else {}
            if section == "POINT_DATA":
                point_ghosts = found.get(GHOSTS, point_ghosts)
    points = _points(shape)
    blocks, count = _cells(shape, lists)
    notices += [unfit_data(name) for name, v in arrays.items() if len(v) not in (0, count)]
    arrays = {unquote(name): values for name, values in arrays.items() if len(values) == count}
    return assemble([Piece(points, blocks, arrays, point_ghosts=point_ghosts)], tags, notices)


def _heading(file: Cursor) -> list[str]:
    """The words of the next line. In text, the values may start on it, and are left there."""
    words = file.line().split()
    width = {"POINTS": 3, "CELLS": 3, "CELL_TYPES": 2}.get(words[0].upper()) if words else None
    if width and len(words) > width and not file.order:
        file.at = file.data.rindex(words[0].encode(), 0, file.at)
        file.skip(rb"(?:\s*\S+){%d}" % width)
    return words


def _values(file: Cursor, kind: str, rows: int, width: int = 1) -> np.ndarray:
    """An array of numbers. One of bits or strings is passed over, and comes back empty."""
    kind, count, values = kind.lower(), rows * width, np.empty(0)
    if kind in _TYPES:
        values = file.take(_TYPES[kind], count)
    elif kind == "bit":
        file.take("u1", (count + 7) // 8 if file.order else count)
    elif kind in ("string", "utf8_string", "variant"):
        for _ in range(count):
            _skip_string(file, binary=bool(file.order) and kind != "variant")
    else:
        raise ValueError(f"it has an array of the unknown type {kind[:30]!r}")
    file.skip(_METADATA % width)
    return values


def _skip_string(file: Cursor, binary: bool) -> None:
    if binary:  # two bits tell how many bytes the length takes
        first = file.one("u1")
        rest = file.take("u1", (7, 3, 1, 0)[first >> 6])
        file.take("u1", int.from_bytes(bytes([first & 63, *rest])))
    elif not file.skip(rb"[^\n]*\n"):
        raise ValueError(CUT_SHORT)


def _cell_list(file: Cursor, count: int, size: int) -> CellList:
    if file.skip(rb"\s*OFFSETS\b"):  # since version 5
        offsets = to_whole(_values(file, file.line(), count))
        nodes = _values(file, _heading(file)[1], size)
        return offsets[:-1], np.diff(offsets), nodes
    nodes = file.take("i4", size)
    starts = record_starts(nodes, lambda values, at: values[at] + 1)
    if len(starts) != count:
        raise ValueError(f"it lists {len(starts):,} cells where it announces {count:,}")
    return starts + 1, nodes[starts], nodes


def _attribute(file: Cursor, keyword: str, words: list[str], size: int) -> dict[str, np.ndarray]:
    """Read point, cell or field data, and return those of one component."""
    if keyword == "SCALARS":
        width = int(words[3]) if len(words) > 3 else 1
        file.skip(rb"(?i)\s*LOOKUP_TABLE[^\n]*\n")
        values = _values(file, words[2], size, width)
        return {words[1]: values} if width == 1 else {}
    arrays: dict[str, np.ndarray] = {}
    if keyword == "FIELD":
        for _ in range(int(words[2])):
            if (array := _heading(file)) != ["NULL_ARRAY"]:
                values = _values(file, array[3], int(array[2]), int(array[1]))
                arrays |= {array[0]: values} if int(array[1]) == 1 else {}
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        count = int(words[2]) * (size if keyword == "COLOR_SCALARS" else 4)
        values = _values(file, "unsigned_char" if file.order else "float", count)
        if keyword == "COLOR_SCALARS" and words[1] == GHOSTS:  # VTK takes active bytes for colours
            arrays[GHOSTS] = values if file.order else np.round(255 * values)
    elif keyword == "TEXTURE_COORDINATES":
        _values(file, words[3], size, int(words[2]))
    elif keyword in _WIDTHS:
        _values(file, words[2], size, _WIDTHS[keyword])
    else:
        raise ValueError(f"it has {words[0][:30]!r} where a keyword belongs")
    return arrays


def _cells(shape: dict[str, np.ndarray], lists: dict[str, CellList]) -> tuple[list[CellBlock], int]:
    """The blocks, and the number of cells that cell data must match."""
    if "DIMENSIONS" in shape:
        blocks = grid_blocks(to_whole(shape["DIMENSIONS"]).tolist()[::-1])
        return blocks, sum(len(block.nodes) for block in blocks)
    if "CELLS" in lists:
        if "CELL_TYPES" not in shape:
            raise ValueError("it has CELLS but no CELL_TYPES")
        return vtk_blocks(shape["CELL_TYPES"], *lists["CELLS"]), len(shape["CELL_TYPES"])
    blocks, count = [], 0
    for keyword in filter(lists.__contains__, _LISTS):
        codes = np.full(len(lists[keyword][0]), _LISTS[keyword])
        blocks += [b._replace(rows=b.rows + count) for b in vtk_blocks(codes, *lists[keyword])]
        count += len(codes)
    return blocks, count


def _points(shape: dict[str, np.ndarray]) -> np.ndarray:
    if "DIMENSIONS" not in shape:
        return shape.get("POINTS", np.empty(0)).reshape(-1, 3)
    lengths = to_whole(shape["DIMENSIONS"]).tolist()
    require_small_grid(lengths)
    if "POINTS" in shape:
        points = shape["POINTS"].reshape(-1, 3)
    elif "X_COORDINATES" in shape:
        points = grid_points([shape[f"{axis}_COORDINATES"] for axis in "XYZ"])
    else:
        steps = shape["ASPECT_RATIO" if "ASPECT_RATIO" in shape else "SPACING"]
        points = shape.get("ORIGIN", 0) + steps * grid_points([np.arange(n) for n in lengths])
    if len(points) != math.prod(lengths):
        raise ValueError("its points do not fit its DIMENSIONS")
    return points
