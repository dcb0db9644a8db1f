"""An ensemble as NumPy arrays, written a sample at a time."""

import json
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.disk import begins_like
from dolfinx_riesz.io.results.formats.base import AddSample, ArrayKey, SerialFormat, array_count
from dolfinx_riesz.io.results.nodes import MeshCounts, WholeMesh

_SIGNATURE, _FIRST_MEMBER = b"PK\x03\x04", b"record.npy"
_MEMBER_HEADER = struct.Struct("<26x2H")  # It ends with the lengths of the name and of extras.


class NpzFormat(SerialFormat):
    """A NumPy archive of the points, cells, record, and indices and values or fields."""

    @contextmanager
    def writer(self, file: Path, mesh: WholeMesh, record: dict[str, Any]) -> Iterator[AddSample]:
        """Write the other arrays, and then each field, or each sample as a row of `values`."""
        with zipfile.ZipFile(file, "w") as archive:

            def add(name: ArrayKey, array: np.ndarray) -> None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

            add("record", np.array(json.dumps(record)))
            add("points", mesh.points)
            add("cells", mesh.cells)
            if "fields" in record:
                yield lambda name, values: add(name, values.astype("<f8"))
                return
            count = record["count"]
            add("indices", np.uint64(record["start"]) + np.arange(count, dtype=np.uint64))
            header = {"descr": "<f8", "fortran_order": False, "shape": (count, len(mesh.points))}
            with archive.open("values.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                yield lambda _, values: member.write(values.astype("<f8").tobytes())

    def read_record(self, path: Path) -> dict[str, Any]:
        """The record, from the array of that name."""
        with path.open("rb") as file, np.load(file) as archive:
            return json.loads(str(archive["record"]))

    def read_arrays(self, path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
        """The points, cells and values."""
        with np.load(path) as archive:
            fields = [archive[name] for name in record.get("fields", ())]
            values = np.array(fields) if fields else archive["values"]
            return archive["points"], archive["cells"], values

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """Whether every array passes its checksum."""
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None

    def salvage_record(self, path: Path) -> dict[str, Any]:
        """The record, from the first member, without the list at the archive's end."""
        with path.open("rb") as file:
            name_length, extra_length = _MEMBER_HEADER.unpack(file.read(_MEMBER_HEADER.size))
            if file.read(name_length + extra_length)[:name_length] != _FIRST_MEMBER:
                raise KeyError("record")
            return json.loads(str(np.lib.format.read_array(file)))

    def is_fragment(self, file: Path) -> bool:
        """Whether it is no archive, but begins as one whose first member is the record."""
        if not file.is_file() or not begins_like(file, _SIGNATURE) or zipfile.is_zipfile(file):
            return False
        with file.open("rb") as stream:
            stream.seek(_MEMBER_HEADER.size)
            return _FIRST_MEMBER.startswith(stream.read(len(_FIRST_MEMBER)))

    def size(self, path: Path, counts: MeshCounts, record: dict[str, Any]) -> int:
        """Eight bytes for each number."""
        mesh = 3 * counts.nodes + counts.cells * counts.nodes_per_cell
        return 8 * (mesh + array_count(record) * counts.nodes + record.get("count", 0))
