"""Write an ensemble in the format that its file name asks for."""

from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import dolfinx
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.disk import held_by_root
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.results import npz, staging, vtu, vtx, xdmf
from dolfinx_riesz.io.results.nodes import NodeOrder

#: Raise it when a reader of the previous number would misread a file, and keep reading them all.
FORMAT_VERSION = 1
FORMATS: dict[str, ModuleType] = {".xdmf": xdmf, ".bp": vtx, ".vtu": vtu, ".npz": npz}


def format_of(path: Path) -> ModuleType:
    """The module that handles `path`."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"{path} is in no known format. End its name in {', '.join(FORMATS)}.")
    return FORMATS[path.suffix.lower()]


def files_of(path: Path) -> list[Path]:
    """Everything that writing to `path` creates or replaces."""
    return [path, path.with_suffix(".h5")] if format_of(path) is xdmf else [path]


def check_output(path: Path, name: str, overwrite: bool) -> None:
    """Raise unless a field called `name` can be written to `path`. Does not communicate."""
    module = format_of(path)
    if not name.strip() or not name.isprintable():
        raise ValueError(f"The field's name must be printable text, got {name!r}.")
    if module is xdmf and (":" in path.name or not path.name.isprintable() or path.name[0] == " "):
        raise ValueError(f"XDMF cannot refer to a file called {path.name!r}. Use a plainer name.")
    if module is vtx and not dolfinx.has_adios2:
        raise ValueError("This DOLFINx was built without ADIOS2, which .bp needs. Write .xdmf.")
    if module is vtx and name in ("step", "geometry", "connectivity", "types"):
        raise ValueError(f"VTX uses the name {name!r} itself. Give the field another.")
    for file in files_of(path):
        staging.check_target(file, overwrite)


def make_record(domain: Domain, description: dict[str, Any]) -> dict[str, Any]:
    """A result's record, from a `description` with at least its name, start and count."""
    return {
        "format": FORMAT_VERSION,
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
        samples: As many as the record counts.
        record: From `make_record`.
        overwrite: Whether an existing result is replaced.
    """
    comm, module, staged = domain.mesh.comm, format_of(path), folder / staging.DATA
    if module is vtx:
        vtx.write(staged, V, samples, record)
    else:
        nodes = NodeOrder(domain, V)
        indices = range(record["start"], record["start"] + record["count"])
        with held_by_root(comm, module.writer(staged, nodes.grid, record)) as add:
            for index, sample in zip(indices, samples, strict=True):
                values = nodes.values(sample)
                with collective(comm):
                    if comm.rank == 0:
                        add(index, values)
    if module is not xdmf:
        staging.publish_from_root(comm, folder, path, overwrite)
        return
    with collective(comm):
        if comm.rank == 0:
            staging.check_still_free(folder, files_of(path), overwrite)
            xdmf.publish(folder, path, nodes.grid, record)
