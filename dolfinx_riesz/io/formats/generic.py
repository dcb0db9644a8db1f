"""VTU, Medit, STL, OBJ and PLY through meshio, guarded where it would drop data silently."""

import mmap
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.formats.raw import Block, RawMesh, UnusableMesh, decode_name

# What meshers call the array of tags, in lower case.
_TAG_ARRAYS = (
    *("gmsh:physical", "medit:ref", "materialids", "material_id", "materialid", "cellentityids"),
    *("cell_tags", "facet_tags", "name_to_read", "subdomains", "markers", "tags", "region"),
)
_BOOKKEEPING = ("vtk", "gmsh:geometrical")


def quietly(read: Callable[[Any], Any], source: Any, notices: list[str]) -> Any:
    """Call one of meshio's readers, and keep what it prints as a notice."""
    printed = StringIO()
    with redirect_stdout(printed), redirect_stderr(printed), np.errstate(over="ignore"):
        mesh = read(source)
    if text := " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split()):
        notices.append(f"meshio says: {text}")
    return mesh


def untagged(mesh: Any) -> RawMesh:
    """The points and cells of a meshio mesh."""
    blocks = [Block(block.type, block.dim, np.asarray(block.data)) for block in mesh.cells]
    return RawMesh(np.asarray(mesh.points), blocks)


def choose_tags(
    arrays: dict[str, np.ndarray], wanted: str | None, notices: list[str]
) -> str | None:
    """Which of the arrays of cell data holds the tags."""
    whole = [n for n, a in arrays.items() if a.size == len(a) and np.array_equal(a, np.round(a))]
    if wanted is not None:
        if wanted not in whole:
            raise UnusableMesh(
                f"has no integer cell array {wanted!r}. Choose from: {', '.join(whole) or 'none'}."
            )
        return wanted
    known = [name for name in whole if name.lower() in _TAG_ARRAYS]
    found = known or [
        name
        for name in whole
        if arrays[name].dtype.kind in "iu" and not name.startswith(_BOOKKEEPING)
    ]
    if len(found) > 1:
        notices.append(
            f"read no tags, as they could be {' or '.join(found)}. Choose with tags= (--tags)."
        )
    return found[0] if len(found) == 1 else None


def tagged(mesh: Any, tags: str | None, notices: list[str]) -> RawMesh:
    """A meshio mesh with the groups that its cell data gives."""
    raw = untagged(mesh)
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    if (chosen := choose_tags(arrays, tags, notices)) is not None:
        names = {
            (int(pair[1]), int(pair[0])): name
            for name, pair in mesh.field_data.items()
            if np.shape(pair) == (2,) and np.asarray(pair).dtype.kind in "iu"
        }
        for block, values in enumerate(mesh.cell_data[chosen]):
            raw.tag(block, np.ravel(values), names)
    return raw


def read_vtu(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """An unstructured grid in VTK's XML format."""
    import meshio

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
    if len(pieces) > 1:  # meshio would keep the cells of the last only
        raise UnusableMesh(f"has {len(pieces)} pieces. Merge them into one in ParaView.")
    with path.open("rb") as file, tempfile.NamedTemporaryFile(suffix=".vtu") as copy:
        # meshio refuses version 2, which changed only node orders that are not used here.
        head, newer = re.subn(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", file.read(4096))
        if newer:
            copy.write(head)
            shutil.copyfileobj(file, copy)
            copy.flush()
        mesh = quietly(meshio.vtu.read, copy.name if newer else str(path), notices)
    raw = tagged(mesh, tags, notices)
    if pieces and (lost := int(pieces[0]) - sum(len(block.nodes) for block in raw.blocks)):
        raise UnusableMesh(f"has {lost} cells of an unknown type. Convert them to simplices.")
    return raw


def read_medit(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """Medit's text or binary format, with its references as tags."""
    import meshio

    return tagged(quietly(meshio.medit.read, str(path), notices), tags, notices)


def read_ply(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """A Stanford polygon file."""
    import meshio

    with path.open("rb") as file:
        head = file.read(2**16)
    if b"end_header" not in head:  # meshio would look for it for ever
        raise ValueError("its header has no end")
    raw = tagged(quietly(meshio.ply.read, str(path), notices), tags, notices)
    faces = re.search(rb"element face (\d+)", head)
    if faces and int(faces[1]) != sum(len(block.nodes) for block in raw.blocks):
        raise ValueError("it has fewer faces than its header says")
    return raw


def read_stl(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """Text or binary STL."""
    import meshio

    size = path.stat().st_size
    with path.open("rb") as file:
        binary = size == 84 + 50 * int.from_bytes(file.read(84)[80:], "little")
        file.seek(max(size - 1024, 0))
        if not binary and b"endsolid" not in file.read():
            raise ValueError("it is cut short")
    return tagged(quietly(meshio.stl.read, str(path), notices), tags, notices)


def read_obj(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """Wavefront OBJ, with its named groups."""
    import meshio

    # meshio fails on textures and normals, misreads colours and relative indices, and drops names.
    kept, vertices = [], 0
    numbers: dict[str, int] = {}
    faces: list[int] = []
    current = 0
    for line in path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines():
        word, *rest = decode_name(line.partition(b"#")[0]).split() or [""]
        if word == "v":
            vertices += 1
            kept.append(f"v {' '.join(rest[:3])}")
        elif word == "f":
            corners = (int(corner.partition("/")[0]) for corner in rest)
            kept.append(f"f {' '.join(str(i if i >= 0 else vertices + 1 + i) for i in corners)}")
            faces.append(current)
        elif word in ("g", "o"):
            name = " ".join(rest)
            numbers[name] = current = numbers.get(name, len(numbers) + 1) if name else 0
    choose_tags({}, tags, notices)
    raw = untagged(quietly(meshio.obj.read, StringIO("\n".join(kept)), notices))
    names = {(2, number): name for name, number in numbers.items()}
    ends = np.cumsum([len(block.nodes) for block in raw.blocks])
    for block, values in enumerate(np.split(np.array(faces), ends[:-1]) if any(faces) else []):
        raw.tag(block, values, names)
    return raw
