"""XDMF as DOLFINx and meshio write it. meshio's own reader takes one grid only, so no tags."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.io.formats.generic import choose_tags
from dolfinx_riesz.io.formats.raw import Block, RawMesh, UnusableMesh

MAX_VALUES = 500_000_000  # in one array; a small XML file can point to any amount of data


def read_xdmf(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The mesh of an XDMF file, with the tags on it and in grids that share its points."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iterfind("Domain/Grid") if grid.find("Topology") is not None]
    grids = grids or [grid for grid in root.iter("Grid") if grid.find("Topology") is not None][:1]
    geometries = [geometry for grid in grids for geometry in grid.iterfind("Geometry")]
    sources = {(geometry.findtext("DataItem") or "").strip() for geometry in geometries}
    if len(sources) != 1 or root.find(".//Grid[@CollectionType='Spatial']") is not None:
        raise UnusableMesh("holds several meshes or none. Save one mesh in a file.")
    if _kind(geometries[0], "XYZ") not in ("X", "XY", "XYZ"):
        raise UnusableMesh("does not list its points as XY or XYZ. Save it as VTU.")
    raw = RawMesh(_array(path, geometries[0]).reshape(-1, len(_kind(geometries[0], "XYZ"))), [])
    names = {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in root.iter("Information")
        if (information.text or "").lstrip().startswith("<main")
        for entry in ElementTree.fromstring((information.text or "").strip())
    }
    seen: dict[str, np.ndarray] = {}
    for grid in grids:
        first = len(raw.blocks)
        raw.blocks += _blocks(path, grid.findall("Topology")[0])
        arrays = {
            attribute.attrib["Name"]: _array(path, attribute)
            for attribute in grid.iterfind("Attribute[@Center='Cell']")
        }
        seen |= arrays
        if chosen := choose_tags(arrays, tags if tags in arrays else None, notices):
            dim = max(block.dim for block in raw.blocks[first:])
            if any(group.dim == dim for group in raw.groups) and chosen != tags:
                notices.append(f"left out the further tags {chosen!r}. Choose with tags= (--tags).")
                continue
            raw.groups = {group: rows for group, rows in raw.groups.items() if group.dim != dim}
            ends = np.cumsum([len(block.nodes) for block in raw.blocks[first:]])
            if arrays[chosen].size != ends[-1]:
                raise ValueError(f"{chosen!r} does not have one value for each cell")
            for block, values in enumerate(np.split(arrays[chosen].ravel(), ends[:-1]), first):
                raw.tag(block, values, names)
    choose_tags(seen, tags, [])
    return raw


def _kind(element: ElementTree.Element, default: str = "") -> str:
    return element.get(f"{element.tag}Type") or element.get("Type") or default


def _blocks(path: Path, topology: ElementTree.Element) -> list[Block]:
    from meshio import CellBlock
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    types = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
    name, data = _kind(topology).lower(), _array(path, topology)
    data = data.astype(np.int64) - int(topology.get("BaseOffset", 0))
    if name == "mixed":
        blocks = translate_mixed_cells(data.ravel())
    elif name in types:
        count = topology.get("NumberOfElements")
        blocks = [
            CellBlock(types[name], data.reshape(int(count), -1) if count and data.size else data)
        ]
    else:
        raise UnusableMesh(f"has the topology {_kind(topology)!r}. Save it as VTU.")
    return [Block(block.type, block.dim, block.data) for block in blocks]


def _array(path: Path, parent: ElementTree.Element) -> np.ndarray:
    (item,) = parent.findall("DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform" or storage == "Binary":
        raise UnusableMesh("uses references, slabs or raw data. Save it as VTU.")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if storage == "XML":
        kind = item.get("NumberType") or item.get("DataType")  # DOLFINx gives none for tags
        whole = "Int" in kind if kind else not re.search(r"[^-\d\s]", text)
        return np.array(text.split(), np.int64 if whole else np.float64).reshape(shape)
    h5py = import_h5py()
    name, _, dataset = text.rpartition(":")
    if not (heavy := path.parent / name).is_file():
        raise FileNotFoundError(f"{path} keeps its data in {heavy}, which is missing. Copy both.")
    with h5py.File(heavy, "r", locking=False) as file:
        if file[dataset].size > MAX_VALUES:
            raise UnusableMesh(
                f"has an array of over {MAX_VALUES:,} values. Read it with dolfinx.io.XDMFFile."
            )
        return file[dataset][()].reshape(shape)


def heavy_files(path: Path) -> list[Path]:
    """The HDF5 files that an XDMF file refers to, as far as it can be read."""
    try:
        items = ElementTree.parse(path).findall(".//DataItem[@Format='HDF']")
    except (OSError, ElementTree.ParseError):
        return []
    return list({path.parent / (item.text or "").strip().rpartition(":")[0] for item in items})
