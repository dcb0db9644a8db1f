"""Exodus II, stored as classic netCDF or as netCDF-4, which is HDF5."""

import re
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.domain import Group
from dolfinx_riesz.io.meshes.formats.cell_lists import block_of, listed_blocks
from dolfinx_riesz.io.meshes.formats.hdf5_arrays import open_hdf5, read_dataset
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.formats.polyhedra import ordinary_solids, padded_faces
from dolfinx_riesz.io.meshes.limits import Allowance, require_few
from dolfinx_riesz.io.meshes.raw import (
    DIMENSIONS,
    FACES,
    CellBlock,
    NodeSet,
    RawMesh,
    UnusableMesh,
    decode_name,
    rows_by_value,
)

_WANTED = re.compile(
    r"coord[xyz]?|(?:eb|ss|ns)_(?:prop1|names)|(?:elem|side|node)_[sn]s\d+"
    r"|(?:connect|facconn|fbconn|[ef]bepecnt)\d+"
)
_KINDS = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid"}
_KINDS |= {"WED": "wedge", "HEX": "hexahedron", "SPH": "vertex", "CIR": "vertex"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line")
_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]

type Arrays = dict[str, np.ndarray]


class _BlockPart(NamedTuple):
    """The cells of one type in an element block. Their `rows` count all elements of the file."""

    block: int
    name: str
    cells: CellBlock
    #: For polyhedra, the place in `FACES` of each face that they list.
    sides: np.ndarray | None = None


def read_exodus(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """Element blocks become groups of cells, and side sets and node sets groups of facets."""
    choose_tags({}, tags, notices)
    arrays, types = _contents(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    if not axes and "coord" not in arrays:
        raise UnusableMesh("holds netCDF or HDF5 data, but no Exodus mesh. Export one.")
    parts = _elements(arrays, types)
    raw = RawMesh(np.column_stack(axes) if axes else arrays["coord"].T, [p.cells for p in parts])
    labels = _Labels(arrays)
    _add_side_sets(raw, arrays, parts, labels)
    top = max((part.cells.dim for part in parts), default=0)
    blocks = {
        number: labels.of("eb", number) if dim == top else labels.free("eb", number)
        for number, dim in {part.block: part.cells.dim for part in parts}.items()
    }
    for i, part in enumerate(parts):
        name, tag = blocks[part.block]
        raw.add(i, np.arange(len(part.cells.nodes)), tag, name)
    sides = {labels.of("ss", number) for number in _numbers(arrays, "elem_ss")}
    for number in _numbers(arrays, "node_ns"):
        name, tag = labels.of("ns", number)
        if name == str(tag) or (name, tag) not in sides:  # MOOSE repeats its side sets
            raw.node_sets.append(
                NodeSet(*labels.free("ns", number), arrays[f"node_ns{number}"] - 1)
            )
    return raw


def _contents(path: Path) -> tuple[Arrays, dict[str, str]]:
    """The arrays that describe the mesh, and the type of element in each list of nodes."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise UnusableMesh("is stored as CDF-5. Convert it with `nccopy -k netCDF-4 old new`.")
    try:
        found = _classic(path) if magic.startswith(b"CDF") else _hdf5(path)
    except (ValueError, LookupError, TypeError, RuntimeError) as error:
        raise ValueError("it is no netCDF file, or a damaged one") from error
    types = {name: _word(kind).upper() for name, _, kind in found}
    return {name: values for name, values, _ in found}, types


def _classic(path: Path) -> list[tuple[str, np.ndarray, object]]:
    from scipy.io import netcdf_file

    with netcdf_file(BytesIO(path.read_bytes()), mmap=False) as file:
        found = [(name, file.variables[name]) for name in filter(_WANTED.fullmatch, file.variables)]
        return [(name, item.data, getattr(item, "elem_type", "")) for name, item in found]


def _hdf5(path: Path) -> list[tuple[str, np.ndarray, object]]:
    with open_hdf5(path) as file:
        found = [(name, file[name]) for name in filter(_WANTED.fullmatch, file)]
        # An ordinary block has a row for each element, and one of polygons or polyhedra a count.
        tables = [item for name, item in found if name.startswith("connect") and item.ndim == 2]
        counts = [item for name, item in found if name.startswith("ebepecnt")]
        require_few(sum(len(item) for item in tables + counts))
        allowance = Allowance()
        return [(n, read_dataset(i, allowance), i.attrs.get("elem_type", "")) for n, i in found]


def _word(letters: object) -> str:
    data = letters.encode() if isinstance(letters, str) else np.asarray(letters).tobytes()
    return decode_name(data.partition(b"\0")[0]).strip()


def _numbers(arrays: Arrays, start: str) -> list[int]:
    return sorted(int(name.removeprefix(start)) for name in arrays if name.startswith(start))


def _elements(arrays: Arrays, types: dict[str, str]) -> list[_BlockPart]:
    parts, first, faces = [], 0, None
    for number in sorted({*_numbers(arrays, "connect"), *_numbers(arrays, "facconn")}):
        key = f"connect{number}" if f"connect{number}" in arrays else f"facconn{number}"
        found: list[tuple[CellBlock, np.ndarray | None]] = []
        if key.startswith("facconn"):
            faces = _faces(arrays) if faces is None else faces
            name = f"the block {_Labels(arrays).of('eb', number)[0]!r}"
            found += ordinary_solids(faces, *_lists(arrays, key, f"ebepecnt{number}"), name)
        elif types[key] == "NSIDED":
            polygons = listed_blocks("polygon", *_lists(arrays, key, f"ebepecnt{number}"))
            found += [(cells, None) for cells in polygons]
        else:
            found.append((_block(types[key], arrays[key]), None))
        for cells, sides in found:
            parts.append(
                _BlockPart(number, types[key], cells._replace(rows=first + cells.rows), sides)
            )
        first += sum(len(cells.nodes) for cells, _ in found)
    return parts


def _lists(arrays: Arrays, key: str, counts: str) -> tuple[np.ndarray, np.ndarray]:
    """How many entries each entity of a block has, and all those entries, counted from zero."""
    entries = arrays[key].astype(np.int64) - 1
    if entries.ndim == 2:
        return np.full(len(entries), entries.shape[1]), entries.ravel()
    lengths = arrays[counts].astype(np.int64)
    if np.any(lengths < 1) or lengths.sum() != len(entries):
        raise ValueError(f"its {key} does not have the entries that {counts} counts")
    return lengths, entries


def _faces(arrays: Arrays) -> np.ndarray:
    """The faces of all face blocks, through which polyhedra number theirs."""
    lists = [_lists(arrays, f"fbconn{n}", f"fbepecnt{n}") for n in _numbers(arrays, "fbconn")]
    return np.vstack([np.empty((0, 4), np.int64), *(padded_faces(*each) for each in lists)])


def _block(name: str, nodes: np.ndarray) -> CellBlock:
    kind = _KINDS.get(name[:3])
    if kind is None or nodes.ndim != 2:
        raise UnusableMesh(f"has elements of type {name!r}. Export the mesh with simplices.")
    width = nodes.shape[1]
    if name.startswith("SHE") and width in (2, 3, 6):
        kind = "line" if width == 2 else "triangle"
    if kind == "hexahedron" and width == 27:
        nodes = nodes[:, _HEXAHEDRON]
    return block_of(kind, nodes - 1, np.arange(len(nodes)))


class _Labels:
    """Names and tags. Blocks, side sets and node sets are numbered apart, and so may clash."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._taken: set[int] = set()
        ids = [int(a.max(initial=0)) for name, a in arrays.items() if name.endswith("prop1")]
        self._spare = max(ids, default=0)

    def of(self, family: str, number: int) -> tuple[str, int]:
        """The name and id in the file."""
        ids = self._arrays.get(f"{family}_prop1")
        names = self._arrays.get(f"{family}_names", np.empty(0))
        tag = number if ids is None else int(ids[number - 1])
        return (_word(names[number - 1]) if number <= len(names) else "") or str(tag), tag

    def free(self, family: str, number: int) -> tuple[str, int]:
        """A name and tag that no other group of facets has."""
        name, tag = self.of(family, number)
        if tag in self._taken:
            name = f"{'nodeset' if family == 'ns' else 'block'}_{tag}" if name == str(tag) else name
            self._spare = tag = max(self._spare, len(self._taken)) + 1
        self._taken.add(tag)
        return name, tag


def _add_side_sets(raw: RawMesh, arrays: Arrays, parts: list[_BlockPart], labels: _Labels) -> None:
    owner, place = np.empty((2, sum(len(block.rows) for block in raw.blocks)), np.int64)
    for i, block in enumerate(raw.blocks):
        owner[block.rows], place[block.rows] = i, np.arange(len(block.rows))
    top = max((block.dim for block in raw.blocks), default=0)
    found = []
    for number in _numbers(arrays, "elem_ss"):
        cells, sides = arrays[f"elem_ss{number}"] - 1, arrays[f"side_ss{number}"]
        if np.any((cells < 0) | (cells >= len(owner))):
            raise ValueError("a side set has elements that it does not list")
        label = labels.free("ss", number)
        for i, rows in rows_by_value(owner[cells]):
            for side, part in rows_by_value(sides[rows]):
                found.append((label, i, side, place[cells[rows[part]]]))
    # In space a triangle is a shell, whose sides 1 and 2 are its faces. libMesh counts edges only.
    used = {side for _, i, side, _ in found if _is_triangle(parts[i])}
    flat = raw.points.shape[1] < 3 or (not np.ptp(raw.points[:, 2]) and {1, 2, 3} >= used != {3})
    for (name, tag), i, side, rows in found:
        block, order = parts[i].cells, parts[i].sides
        table = _sides(block, "SHELL" in parts[i].name or (_is_triangle(parts[i]) and not flat))
        if not 1 <= side <= len(table):
            raise ValueError(f"the side set {name!r} has side {side} of a {block.type}")
        faces = np.full(len(rows), side - 1) if order is None else order[rows, side - 1]
        for face, alike in rows_by_value(faces):
            corners = block.nodes[rows[alike]][:, table[face]]
            kind = ("vertex", "line", "triangle", "quad")[corners.shape[1] - 1]
            if DIMENSIONS[kind] == top:  # a shell's face is no facet: the group is reported empty
                raw.groups.setdefault(Group(name, top - 1, tag), [])
            else:
                raw.blocks.append(CellBlock(kind, corners))
                raw.add(len(raw.blocks) - 1, np.arange(len(corners)), tag, name)


def _is_triangle(part: _BlockPart) -> bool:
    """A polygon has only its edges as sides, even if it has three."""
    return part.cells.type == "triangle" and part.name != "NSIDED"


def _sides(block: CellBlock, shell: bool) -> list[list[int]]:
    if block.type in FACES:
        return FACES[block.type]
    corners = list(range(block.corners.shape[1]))
    if len(corners) < 3:
        return [[corner] for corner in corners]
    return [corners, corners][: 2 * shell] + [[i, (i + 1) % len(corners)] for i in corners]
