"""An ensemble as NumPy arrays, written a sample at a time."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.results.formats.base import AddSample, ArrayKey, SerialFormat
from dolfinx_riesz.io.results.nodes import WholeMesh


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
        with np.load(path) as archive:
            return json.loads(str(archive["record"]))

    def read_arrays(self, path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
        """The points, cells and values."""
        with np.load(path) as archive:
            fields = [archive[name] for name in record.get("fields", ())]
            values = np.array(fields) if fields else archive["values"]
            return archive["points"], archive["cells"], values

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """True, since the record is found through a list at the archive's end."""
        return True
