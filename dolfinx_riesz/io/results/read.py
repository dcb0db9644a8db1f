"""Read what `dolfinx-riesz sample` or `predict` wrote, in this release or any earlier one."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.disk import reading, require_existing, require_known_format
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.write import FORMAT_VERSION
from dolfinx_riesz.io.source import PathLike


class Samples(NamedTuple):
    """A stored ensemble."""

    points: np.ndarray  #: (nodes, 3), in the order of the input's nodes.
    cells: np.ndarray  #: Rows of `points` for each cell, in VTK's order.
    values: np.ndarray  #: (samples, nodes); row i is sample number `record["start"] + i`.
    record: dict[str, Any]  #: As from `read_record`.


class PredictedFields(NamedTuple):
    """A stored prediction on a mesh."""

    points: np.ndarray  #: As in `Samples`.
    cells: np.ndarray  #: As in `Samples`.
    fields: dict[str, np.ndarray]  #: The values at the nodes, by names such as "mean" and "std".
    record: dict[str, Any]  #: As from `read_record`.


def read_record(path: PathLike) -> dict[str, Any]:
    """The versions, seed and parameters stored in a result of any format. Not collective."""
    file = Path(path)
    result_format = format_of(file)
    with _reading(file):
        record = result_format.read_record(file)
        number = int(record["format"])
    require_known_format(file, number, FORMAT_VERSION)
    return record


def read_samples(path: PathLike) -> Samples:
    """Load a whole .npz, .vtu or .xdmf result into this process. Not collective."""
    points, cells, values, record = _read(Path(path))
    if "fields" in record:
        raise ValueError(f"{path} holds a prediction and no samples. Use read_prediction.")
    return Samples(points, cells, values, record)


def read_prediction(path: PathLike) -> PredictedFields:
    """Load what `dolfinx-riesz predict` wrote to .npz, .vtu or .xdmf. Not collective."""
    points, cells, values, record = _read(Path(path))
    if "fields" not in record:
        raise ValueError(f"{path} holds samples and no prediction. Use read_samples.")
    return PredictedFields(points, cells, dict(zip(record["fields"], values, strict=True)), record)


def _read(file: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    result_format = format_of(file)
    result_format.check_readable(file)
    record = read_record(file)
    with _reading(file):
        points, cells, values = result_format.read_arrays(file, record)
    return points, cells, values, record


def _reading(path: Path) -> AbstractContextManager[None]:
    require_existing(path)
    return reading(path, "dolfinx-riesz", "Copy it again, an .xdmf file together with its .h5.")
