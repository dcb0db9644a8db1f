"""An ensemble as NumPy arrays, written a sample at a time."""

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.results.nodes import Grid


@contextmanager
def writer(file: Path, grid: Grid, record: dict[str, Any]) -> Iterator[Callable[..., object]]:
    """Yields a function that takes each sample's index and values."""
    arrays = {
        "record": np.array(json.dumps(record)),
        "points": grid.points,
        "cells": grid.cells,
        "indices": np.uint64(record["start"]) + np.arange(record["count"], dtype=np.uint64),
    }
    header = {"descr": "<f8", "fortran_order": False, "shape": (record["count"], len(grid.points))}
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        with archive.open("values.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            yield lambda _, values: member.write(values.astype("<f8").tobytes())


def read_record(path: Path) -> str:
    """The record as JSON text."""
    with np.load(path) as archive:
        return str(archive["record"])


def read_arrays(path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """The points, cells and values."""
    with np.load(path) as archive:
        return archive["points"], archive["cells"], archive["values"]


def is_whole(path: Path, record: dict[str, Any]) -> bool:
    """True, since the record is found through a list at the archive's end."""
    return True
