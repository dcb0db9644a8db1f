"""An ensemble as NumPy arrays, written a sample at a time."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.results.formats.base import AddSample, SerialFormat
from dolfinx_riesz.io.results.nodes import WholeMesh


class NpzFormat(SerialFormat):
    """A NumPy archive of the points, cells, indices, values and record."""

    @contextmanager
    def writer(self, file: Path, mesh: WholeMesh, record: dict[str, Any]) -> Iterator[AddSample]:
        """Write the other arrays, and then stream the samples into the rows of `values`."""
        arrays = {
            "record": np.array(json.dumps(record)),
            "points": mesh.points,
            "cells": mesh.cells,
            "indices": np.uint64(record["start"]) + np.arange(record["count"], dtype=np.uint64),
        }
        header = {
            "descr": "<f8",
            "fortran_order": False,
            "shape": (record["count"], len(mesh.points)),
        }
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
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
            return archive["points"], archive["cells"], archive["values"]

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """True, since the record is found through a list at the archive's end."""
        return True
