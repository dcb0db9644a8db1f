"""Read what `dolfinx-riesz sample` wrote, in this release or any earlier one."""

import json
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.disk import reading, require_existing, require_known_format
from dolfinx_riesz.io.results import vtx
from dolfinx_riesz.io.results.write import FORMAT_VERSION, format_of
from dolfinx_riesz.io.source import PathLike


class Samples(NamedTuple):
    """A stored ensemble."""

    points: np.ndarray  #: (nodes, 3), in the order of the input's nodes.
    cells: np.ndarray  #: Rows of `points` for each cell, in VTK's order.
    values: np.ndarray  #: (samples, nodes); row i is sample number `record["start"] + i`.
    record: dict[str, Any]  #: As from `read_record`.


def read_record(path: PathLike) -> dict[str, Any]:
    """The versions, seed and parameters stored in a result of any format. Not collective."""
    file = Path(path)
    module = format_of(file)
    with _reading(file):
        record = json.loads(module.read_record(file))
        number = int(record["format"])
    require_known_format(file, number, FORMAT_VERSION)
    return record


def read_samples(path: PathLike) -> Samples:
    """Load a whole .npz, .vtu or .xdmf result into this process. Not collective."""
    file = Path(path)
    module = format_of(file)
    if module is vtx:
        raise ValueError(f"{file} is in VTX format. Read it with ParaView or the adios2 package.")
    record = read_record(file)
    with _reading(file):
        points, cells, values = module.read_arrays(file, record)
    return Samples(points, cells, values, record)


def is_whole(path: Path) -> bool:
    """Whether a result has its record and its end, without reading its samples."""
    try:
        return format_of(path).is_whole(path, read_record(path))
    except (OSError, ValueError, KeyError):
        return False


def _reading(path: Path) -> AbstractContextManager[None]:
    require_existing(path)
    return reading(path, "dolfinx-riesz", "Copy it again, an .xdmf file together with its .h5.")
