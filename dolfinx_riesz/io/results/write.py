"""Write an ensemble in the format that its file name asks for."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dolfinx
from dolfinx import fem

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.disk import require_room
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.nodes import mesh_counts

#: Raise it when a reader of the previous number would misread a file, and keep reading them all.
FORMAT_VERSION = 2
_ENSEMBLE_FORMAT = 1  # Format 2 adds only predictions.


def check_output(path: Path, name: str, overwrite: bool) -> None:
    """Raise unless a field called `name` can be written to `path`. Does not communicate."""
    result_format = format_of(path)
    if not name.strip() or not name.isprintable():
        raise ValueError(f"The field's name must be printable text, got {name!r}.")
    result_format.check_writable(path, name)
    for file in result_format.files(path):
        staging.check_target(file, overwrite)


def make_record(domain: Domain, description: dict[str, Any]) -> dict[str, Any]:
    """A result's record, from a `description` with its name, start and count, or its fields."""
    return {
        "format": FORMAT_VERSION if "fields" in description else _ENSEMBLE_FORMAT,
        "version": __version__,
        "dolfinx": dolfinx.__version__,
        "ranks": domain.mesh.comm.size,
        "cell_type": domain.mesh.topology.cell_name(),
        "crs": domain.projection and domain.projection.crs,
        **description,
    }


def write_samples(
    path: Path,
    folder: Path,
    domain: Domain,
    V: fem.FunctionSpace,
    samples: Iterable[fem.Function],
    record: dict[str, Any],
    overwrite: bool,
) -> None:
    """Write samples so that a failure leaves `path` as it was. Collective.

    Except in VTX, rank 0 holds the whole mesh and one sample at a time.

    Args:
        path: The file, whose suffix gives the format. It has passed `check_output`.
        folder: One beside it, in which the result is built.
        domain: The mesh.
        V: The samples' space: scalar Lagrange, of the degree of the mesh's geometry.
        samples: As many as the record counts, or one Function for each field that it names.
        record: From `make_record`.
        overwrite: Whether an existing result is replaced.
    """
    result_format, counts = format_of(path), mesh_counts(V.mesh)
    on_root(V.mesh.comm, lambda: require_room(folder, result_format.size(path, counts, record)))
    result_format.write(path, folder, domain, V, samples, record, overwrite)
