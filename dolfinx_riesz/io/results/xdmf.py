"""An ensemble as XDMF with a time step for each sample, and its data in HDF5."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from dolfinx_riesz._runtime.disk import flush
from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.nodes import Grid

_RECORD = "dolfinx_riesz"
_TOPOLOGIES = {  # by the number of nodes
    "interval": {2: "PolyLine", 3: "Edge_3"},
    "triangle": {3: "Triangle", 6: "Triangle_6"},
    "quadrilateral": {4: "Quadrilateral", 9: "Quadrilateral_9"},
    "tetrahedron": {4: "Tetrahedron", 10: "Tetrahedron_10"},
    "hexahedron": {8: "Hexahedron", 27: "Hexahedron_27"},
}


@contextmanager
def writer(file: Path, grid: Grid, record: dict[str, Any]) -> Iterator[Callable[..., object]]:
    """Yields a function that takes each sample's index and values. `file` gets the HDF5 part."""
    h5py = import_h5py()
    with file.open("w+b", buffering=0) as raw:
        sink = _Sink(raw)
        with h5py.File(sink, "w") as heavy:

            def add(index: int, values: np.ndarray) -> None:
                heavy[f"samples/{index}"] = values
                sink.check()

            heavy["record"] = json.dumps(record)
            heavy["mesh/geometry"] = grid.points[:, : _dimension(grid)]
            heavy["mesh/topology"] = grid.cells
            yield add
        sink.check()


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


def publish(folder: Path, path: Path, grid: Grid, record: dict[str, Any]) -> None:
    """Put the staged HDF5 file and its XML in place. At each step `path` names matching data."""
    heavy, final = folder / staging.DATA, path.with_suffix(".h5")
    interim = path.with_name(f"{path.stem}.{folder.name.split('.')[-2]}.h5")
    for name, target in (("interim", interim), ("final", final)):
        _document(grid, record, target.name).write(folder / name, "UTF-8", xml_declaration=True)
        flush(folder / name)
    if not os.path.lexists(path):
        staging.publish(heavy, final)
        staging.publish(folder / "final", path)
        return
    # Two files cannot be replaced at once, so the new data first goes under a name of its own.
    staging.publish(heavy, interim)
    staging.publish(folder / "interim", path)
    with suppress(OSError):  # Without hard links it keeps that name.
        final.unlink(missing_ok=True)
        os.link(interim, final)
        staging.publish(folder / "final", path)
        interim.unlink()


def _dimension(grid: Grid) -> int:
    return 3 if grid.points[:, 2].any() else 2


def _document(grid: Grid, record: dict[str, Any], heavy: str) -> ElementTree.ElementTree:
    def data(parent: Element, dataset: str, shape: tuple[int, ...], kind: str = "Float") -> None:
        size = " ".join(map(str, shape))
        item = SubElement(parent, "DataItem", Dimensions=size, NumberType=kind, Precision="8")
        item.set("Format", "HDF")
        item.text = f"{heavy}:/{dataset}"

    def mesh(parent: Element, name: str) -> Element:
        (count, width), gdim = grid.cells.shape, _dimension(grid)
        node = SubElement(parent, "Grid", Name=name, GridType="Uniform")
        topology = SubElement(node, "Topology", TopologyType=_TOPOLOGIES[grid.cell_type][width])
        topology.attrib |= {"NumberOfElements": str(count), "NodesPerElement": str(width)}
        data(topology, "mesh/topology", (count, width), "Int")
        geometry = SubElement(node, "Geometry", GeometryType="XYZ"[:gdim])
        data(geometry, "mesh/geometry", (len(grid.points), gdim))
        return node

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    series = SubElement(
        domain, "Grid", Name="samples", GridType="Collection", CollectionType="Temporal"
    )
    for index in range(record["start"], record["start"] + record["count"]):
        step = mesh(series, "mesh")
        SubElement(step, "Time", Value=str(index))
        attribute = SubElement(step, "Attribute", Name=record["name"], AttributeType="Scalar")
        attribute.set("Center", "Node")
        data(attribute, f"samples/{index}", (len(grid.points),))
    SubElement(domain, "Information", Name=_RECORD, Value=json.dumps(record))
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def read_record(path: Path) -> str:
    """The record as JSON text."""
    (entry,) = ElementTree.parse(path).findall(f"Domain/Information[@Name='{_RECORD}']")
    return entry.attrib["Value"]


def read_heavy_record(heavy: Path) -> bytes:
    """The same from the HDF5 file."""
    with import_h5py().File(heavy, "r", locking=False) as file:
        return file["record"][()]


def read_arrays(path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """The points, cells and values."""
    h5py = import_h5py()
    name = _heavy_name(path)
    with h5py.File(path.parent / name, "r", locking=False) as heavy:
        if json.loads(heavy["record"][()]) != record:
            raise ValueError(f"{name} belongs to another run")
        x = heavy["mesh/geometry"][()]
        values = [heavy[f"samples/{record['start'] + i}"][()] for i in range(record["count"])]
        return (
            np.pad(x, ((0, 0), (0, 3 - x.shape[1]))),
            heavy["mesh/topology"][()],
            np.array(values),
        )


def is_whole(path: Path, record: dict[str, Any]) -> bool:
    """Whether the HDF5 file opens and belongs to it."""
    return json.loads(read_heavy_record(path.parent / _heavy_name(path))) == record


def _heavy_name(path: Path) -> str:
    return ElementTree.parse(path).findtext(".//DataItem", "").rpartition(":")[0]
