"""An ensemble as one VTU file with an array for each sample, written a sample at a time."""

import base64
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

import numpy as np

from dolfinx_riesz._runtime.disk import begins_like
from dolfinx_riesz.io.results.formats.base import (
    AddSample,
    ArrayKey,
    SerialFormat,
    array_count,
    keys_of,
)
from dolfinx_riesz.io.results.nodes import MeshCounts, WholeMesh

_RECORD = "dolfinx_riesz"
_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n'
)
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
_CELL_CODES = {  # by the number of nodes
    "interval": {2: 3, 3: 21},
    "triangle": {3: 5, 6: 22},
    "quadrilateral": {4: 9, 9: 28},
    "tetrahedron": {4: 10, 10: 24},
    "hexahedron": {8: 12, 27: 29},
}


class VtuFormat(SerialFormat):
    """An unstructured grid in VTK's XML, with the record as field data."""

    @contextmanager
    def writer(self, file: Path, mesh: WholeMesh, record: dict[str, Any]) -> Iterator[AddSample]:
        """Write the record and the mesh, and then an array of point data for each sample."""
        count, width = mesh.cells.shape
        text = np.frombuffer(json.dumps(record).encode(), np.uint8)
        first = quoteattr(_name(record, keys_of(record)[0]))
        with file.open("w", encoding="utf-8") as out:
            out.writelines(
                [
                    _START,
                    _array(_RECORD, "UInt8", text, f' NumberOfTuples="{len(text)}"'),
                    f'</FieldData>\n<Piece NumberOfPoints="{len(mesh.points)}" '
                    f'NumberOfCells="{count}">\n<Points>\n',
                    _array("points", "Float64", mesh.points, ' NumberOfComponents="3"'),
                    "</Points>\n<Cells>\n",
                    _array("connectivity", "Int64", mesh.cells),
                    _array("offsets", "Int64", width * np.arange(1, count + 1)),
                    _array("types", "UInt8", np.full(count, _CELL_CODES[mesh.cell_type][width])),
                    f"</Cells>\n<PointData Scalars={first}>\n",
                ]
            )
            yield lambda key, values: out.write(_array(_name(record, key), "Float64", values))
            out.write("</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")

    def read_record(self, path: Path) -> dict[str, Any]:
        """The record, which is the file's first array."""
        name, data = next(_arrays(path))
        if name != _RECORD:
            raise KeyError(_RECORD)
        return json.loads(data.tobytes().decode())

    def read_arrays(self, path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
        """The points, cells and values."""
        arrays = dict(_arrays(path))
        names = (_name(record, key) for key in keys_of(record))
        return (
            arrays["points"].reshape(-1, 3).copy(),
            arrays["connectivity"].reshape(len(arrays["types"]), -1).copy(),
            np.array([arrays[name] for name in names]),
        )

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """Whether the file is whole as XML."""
        return _is_whole(path)

    def salvage_record(self, path: Path) -> dict[str, Any]:
        """The record, from its own line, whatever follows that."""
        with path.open("rb") as file:
            if file.read(len(_START)) != _START.encode():
                raise KeyError(_RECORD)
            return json.loads(_numbers(ElementTree.fromstring(file.readline())).tobytes())

    def is_fragment(self, file: Path) -> bool:
        """Whether it begins with the record's array, and is not whole."""
        start = f'{_START}<DataArray type="UInt8" Name="{_RECORD}"'
        return file.is_file() and begins_like(file, start.encode()) and not _is_whole(file)

    def size(self, path: Path, counts: MeshCounts, record: dict[str, Any]) -> int:
        """Base 64 takes four bytes for three, and each array has its tags."""
        mesh = 24 * counts.nodes + counts.cells * (8 * counts.nodes_per_cell + 9)
        tags = len(_array(_name(record, keys_of(record)[0]), "Float64", np.empty(0)))
        return 4 * mesh // 3 + array_count(record) * (32 * counts.nodes // 3 + tags - 2)


def _is_whole(path: Path) -> bool:
    parser = expat.ParserCreate()
    try:
        with path.open("rb") as file:
            while piece := file.read(2**20):
                parser.Parse(piece)
        parser.Parse(b"", True)
    except expat.ExpatError:
        return False
    return True


def _name(record: dict[str, Any], key: ArrayKey) -> str:
    return key if isinstance(key, str) else f"{record['name']}_{key}"


def _array(name: str, kind: str, values: np.ndarray, attributes: str = "") -> str:
    data = values.astype(_TYPES[kind]).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return (
        f'<DataArray type="{kind}" Name={quoteattr(name)}{attributes} format="binary">{text}'
        "</DataArray>\n"
    )


def _arrays(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    with path.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == "DataArray":
                yield element.attrib["Name"], _numbers(element)
                element.clear()


def _numbers(array: ElementTree.Element) -> np.ndarray:
    return np.frombuffer(base64.b64decode(array.text or "")[8:], _TYPES[array.attrib["type"]])
