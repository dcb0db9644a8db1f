"""An ensemble as XDMF with a time step for each sample, and its data in HDF5."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from dolfinx_riesz._runtime.disk import begins_like, flush, is_damage, replacing
from dolfinx_riesz._runtime.hdf5 import import_h5py, opened_hdf5
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.formats.base import (
    AddSample,
    ArrayKey,
    SerialFormat,
    array_count,
    keys_of,
)
from dolfinx_riesz.io.results.nodes import MeshCounts, WholeMesh

_RECORD = "dolfinx_riesz"
_XML_START = b"<?xml version='1.0' encoding='UTF-8'?>\n<Xdmf Version=\"3.0\">"
_HDF5_START = b"\x89HDF\r\n\x1a\n"
_RECORD_START = b'{"format": '
_RECORD_OFFSET = 4096  # It begins within so many bytes of the HDF5 file.
_DATASET_BYTES = 300  # HDF5 takes a little more than this to describe a dataset.
_TOPOLOGIES = {  # by the number of nodes
    "interval": {2: "PolyLine", 3: "Edge_3"},
    "triangle": {3: "Triangle", 6: "Triangle_6"},
    "quadrilateral": {4: "Quadrilateral", 9: "Quadrilateral_9"},
    "tetrahedron": {4: "Tetrahedron", 10: "Tetrahedron_10"},
    "hexahedron": {8: "Hexahedron", 27: "Hexahedron_27"},
}


class XdmfFormat(SerialFormat):
    """An XML file and an HDF5 file beside it, each with a copy of the record."""

    @contextmanager
    def writer(self, file: Path, mesh: WholeMesh, record: dict[str, Any]) -> Iterator[AddSample]:
        """Write the HDF5 part, with a dataset for each sample. `publish` adds the XML."""
        h5py = import_h5py()
        with file.open("w+b", buffering=0) as raw:
            sink = _Sink(raw)
            with h5py.File(sink, "w") as heavy:

                def add(key: ArrayKey, values: np.ndarray) -> None:
                    heavy[_dataset(key)] = values
                    sink.check()

                heavy["record"] = json.dumps(record)
                heavy["mesh/geometry"] = mesh.points[:, : _dimension(mesh)]
                heavy["mesh/topology"] = mesh.cells
                yield add
            sink.check()

    def publish(self, folder: Path, path: Path, mesh: WholeMesh, record: dict[str, Any]) -> None:
        """Put the HDF5 file and its XML in place. At each step `path` names matching data."""
        heavy, final = folder / staging.DATA, path.with_suffix(".h5")
        interim = path.with_name(f"{path.stem}.{folder.name.split('.')[-2]}.h5")

        def stage_document(name: str, target: Path) -> None:
            _document(mesh, record, target.name).write(folder / name, "UTF-8", xml_declaration=True)
            flush(folder / name)

        stage_document("final", final)
        if not os.path.lexists(path):
            staging.publish(heavy, final)
            staging.publish(folder / "final", path)
            return
        # Two files cannot be replaced at once, so the new data first goes under a name of its own.
        stage_document("interim", interim)
        staging.publish(heavy, interim)
        staging.publish(folder / "interim", path)
        with suppress(OSError):  # Without hard links it keeps that name.
            final.unlink(missing_ok=True)
            os.link(interim, final)
            staging.publish(folder / "final", path)
            interim.unlink()

    def read_record(self, path: Path) -> dict[str, Any]:
        """The record, from the XML."""
        (entry,) = ElementTree.parse(path).findall(f"Domain/Information[@Name='{_RECORD}']")
        return json.loads(entry.attrib["Value"])

    def read_arrays(self, path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
        """The points, cells and values."""
        name = _heavy_name(path)
        with opened_hdf5(path.parent / name) as heavy:
            if json.loads(heavy["record"][()]) != record:
                raise ValueError(f"{name} belongs to another run")
            values = [heavy[_dataset(key)][()] for key in keys_of(record)]
            return _points(heavy), heavy["mesh/topology"][()], np.array(values)

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """Whether the HDF5 file belongs to the same run, and has every sample."""
        return _holds_run(path.parent / _heavy_name(path), record)

    def size(self, path: Path, counts: MeshCounts, record: dict[str, Any]) -> int:
        """The HDF5 file and the XML, which is there twice while it replaces another."""
        count = array_count(record)
        mesh = max(2, counts.dimension) * counts.nodes + counts.cells * counts.nodes_per_cell
        heavy = 8 * mesh + count * (8 * counts.nodes + _DATASET_BYTES)
        if "fields" in record:
            return heavy
        copies = 2 if os.path.lexists(path) else 1
        return heavy + copies * count * _xml_bytes_of_sample(path, record)

    def files(self, path: Path) -> list[Path]:
        """The XML file and the HDF5 file."""
        return [path, path.with_suffix(".h5")]

    def check_writable(self, path: Path, name: str) -> None:
        """Raise if the XML could not name the HDF5 file."""
        if ":" in path.name or not path.name.isprintable() or path.name[0] == " ":
            raise ValueError(
                f"XDMF cannot refer to a file called {path.name!r}. Use a plainer name."
            )

    def salvage_record(self, path: Path) -> dict[str, Any] | None:
        """The record in the HDF5 file, if the XML is missing or cut short."""
        if path.exists() and not self.is_fragment(path):
            return None
        return _heavy_record(path.with_suffix(".h5"))

    def is_fragment(self, file: Path) -> bool:
        """Whether it begins as our XML or as HDF5 does, and cannot be read."""
        is_heavy = file.suffix == ".h5"
        if not file.is_file() or not begins_like(file, _HDF5_START if is_heavy else _XML_START):
            return False
        try:
            if not is_heavy:
                ElementTree.parse(file)
                return False
            with opened_hdf5(file):
                return False
        except (OSError, ElementTree.ParseError) as error:
            if is_damage(error):
                return True
            raise

    def repair(self, path: Path, record: dict[str, Any]) -> bool:
        """Write the XML anew, if it is missing or cut short and the HDF5 file is whole."""
        heavy = path.with_suffix(".h5")
        if (path.exists() and not self.is_fragment(path)) or not _holds_run(heavy, record):
            return False
        with opened_hdf5(heavy) as file:
            mesh = WholeMesh(_points(file), file["mesh/topology"][()], record["cell_type"])
        with replacing(path) as file:
            _document(mesh, record, heavy.name).write(file, "UTF-8", xml_declaration=True)
        return True

    def foreign_file(self, path: Path, record: dict[str, Any]) -> Path | None:
        """The HDF5 file, unless it has this record or is cut short before the record's end."""
        heavy = path.with_suffix(".h5")
        if not heavy.exists():
            return None
        if (found := _heavy_record(heavy)) is not None:
            return None if found == record else heavy
        is_short = heavy.stat().st_size < _RECORD_OFFSET + len(json.dumps(record))
        return None if is_short and self.is_fragment(heavy) else heavy


class _Sink:
    """A file that holds back a failed write, after which HDF5 could not close without crashing."""

    def __init__(self, raw: Any) -> None:
        self._raw = raw
        self._error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    def write(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[self._raw.write(rest) :]
        except OSError as error:
            self._error = error

    def truncate(self, size: int) -> None:
        try:
            self._raw.truncate(size)
        except OSError as error:
            self._error = error

    def check(self) -> None:
        if self._error is not None:
            raise self._error


def _dataset(key: ArrayKey) -> str:
    return f"fields/{key}" if isinstance(key, str) else f"samples/{key}"


def _dimension(mesh: WholeMesh) -> int:
    return 3 if mesh.points[:, 2].any() else 2


def _document(mesh: WholeMesh, record: dict[str, Any], heavy: str) -> ElementTree.ElementTree:
    def data(parent: Element, dataset: str, shape: tuple[int, ...], kind: str = "Float") -> None:
        size = " ".join(map(str, shape))
        item = SubElement(parent, "DataItem", Dimensions=size, NumberType=kind, Precision="8")
        item.set("Format", "HDF")
        item.text = f"{heavy}:/{dataset}"

    def mesh_element(parent: Element, name: str) -> Element:
        (count, width), gdim = mesh.cells.shape, _dimension(mesh)
        node = SubElement(parent, "Grid", Name=name, GridType="Uniform")
        topology = SubElement(node, "Topology", TopologyType=_TOPOLOGIES[mesh.cell_type][width])
        topology.attrib |= {"NumberOfElements": str(count), "NodesPerElement": str(width)}
        data(topology, "mesh/topology", (count, width), "Int")
        geometry = SubElement(node, "Geometry", GeometryType="XYZ"[:gdim])
        data(geometry, "mesh/geometry", (len(mesh.points), gdim))
        return node

    def attribute(grid: Element, name: str, key: ArrayKey) -> None:
        element = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        data(element, _dataset(key), (len(mesh.points),))

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    if "fields" in record:
        grid = mesh_element(domain, "mesh")
        for name in record["fields"]:
            attribute(grid, name, name)
    else:
        series = SubElement(
            domain, "Grid", Name="samples", GridType="Collection", CollectionType="Temporal"
        )
        for index in keys_of(record):
            step = mesh_element(series, "mesh")
            SubElement(step, "Time", Value=str(index))
            attribute(step, record["name"], index)
    SubElement(domain, "Information", Name=_RECORD, Value=json.dumps(record))
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def _xml_bytes_of_sample(path: Path, record: dict[str, Any]) -> int:
    """What a second sample adds to the XML of the smallest mesh."""
    mesh = WholeMesh(np.zeros((2, 3)), np.zeros((1, 2), int), "interval")
    one, two = io.BytesIO(), io.BytesIO()
    _document(mesh, record | {"count": 1}, path.stem).write(one, "UTF-8")
    _document(mesh, record | {"count": 2}, path.stem).write(two, "UTF-8")
    return two.tell() - one.tell()


def _points(heavy: Any) -> np.ndarray:
    x = heavy["mesh/geometry"][()]
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def _holds_run(heavy: Path, record: dict[str, Any]) -> bool:
    """Whether an HDF5 file has this record, and every array. HDF5 itself checks its length."""
    with opened_hdf5(heavy) as file:
        shape = file["mesh/geometry"].shape[:1]
        return json.loads(file["record"][()]) == record and all(
            file[_dataset(key)].shape == shape for key in keys_of(record)
        )


def _heavy_record(heavy: Path) -> dict[str, Any] | None:
    """The copy of the record, from the first bytes of an HDF5 file that may not open."""
    with heavy.open("rb") as file:
        start = file.read(2**20)
    if (at := start.find(_RECORD_START)) >= 0:
        with suppress(ValueError):
            return json.JSONDecoder().raw_decode(start[at:].decode("ascii", "replace"))[0]
    return None


def _heavy_name(path: Path) -> str:
    return ElementTree.parse(path).findtext(".//DataItem", "").rpartition(":")[0]
