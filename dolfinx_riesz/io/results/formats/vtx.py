"""An ensemble in ADIOS2's VTX format, which every rank writes its own part of."""

import ctypes
import json
import re
import shutil
from collections.abc import Iterable
from itertools import batched
from pathlib import Path
from typing import Any, NoReturn

import dolfinx
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.disk import require_room
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.formats import bp5
from dolfinx_riesz.io.results.formats.base import ResultFormat, array_count
from dolfinx_riesz.io.results.nodes import MeshCounts, mesh_counts

_RECORD = staging.RECORD_IN_FOLDER
_OWN_FILE = re.compile(rf"(data|md|mmd)\.\d+|md\.idx|profiling\.json|{re.escape(_RECORD)}")
_PAGE_BYTES = 4096  # Each step begins on a new page of the data file.
_METADATA_BYTES = 512  # for each rank and step


class VtxFormat(ResultFormat):
    """A folder that ADIOS2 writes in parallel. Only its record is read back here."""

    def write(
        self,
        path: Path,
        folder: Path,
        domain: Domain,
        V: fem.FunctionSpace,
        samples: Iterable[fem.Function],
        record: dict[str, Any],
        overwrite: bool,
    ) -> None:
        """Have every rank write its part, and rank 0 move the result to `path`. Collective."""
        _write_steps(folder / staging.DATA, V, samples, record)
        with collective(domain.mesh.comm):
            if domain.mesh.comm.rank == 0 and overwrite and path.is_dir():
                _copy_additions(path, folder / staging.DATA)
        staging.publish_from_root(domain.mesh.comm, folder, path, overwrite)

    def read_record(self, path: Path) -> dict[str, Any]:
        """The record, from its own file in the folder."""
        return json.loads((path / _RECORD).read_text())

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """Whether the folder's files hold every step that their index lists, and it lists all."""
        return bp5.holds_steps(path, record.get("count", 1))

    def is_fragment(self, file: Path) -> bool:
        """Whether the folder has a file for the record."""
        return (file / _RECORD).is_file()

    def size(self, path: Path, counts: MeshCounts, record: dict[str, Any]) -> int:
        """The mesh and the steps, ghosts included."""
        return _mesh_bytes(counts) + record.get("count", 1) * _step_bytes(counts, record)

    def read_arrays(self, path: Path, record: dict[str, Any]) -> NoReturn:
        """Always raises, as `check_readable` does."""
        self.check_readable(path)

    def is_available(self) -> bool:
        """Whether DOLFINx was built with ADIOS2."""
        return dolfinx.has_adios2

    def check_writable(self, path: Path, name: str) -> None:
        """Raise without ADIOS2, or if `name` is that of one of VTX's own variables."""
        if not self.is_available():
            raise ValueError("This DOLFINx was built without ADIOS2, which .bp needs. Write .xdmf.")
        if name in ("step", "geometry", "connectivity", "types"):
            raise ValueError(f"VTX uses the name {name!r} itself. Give the field another.")

    def check_readable(self, path: Path) -> NoReturn:
        """Always raises, and names the programs that can read the arrays."""
        raise ValueError(
            f"{path} is in VTX format. Read it with ParaView 5.12 or later, or with the adios2 "
            "package."
        )


def _mesh_bytes(counts: MeshCounts) -> int:
    nodes, cells = counts.nodes + counts.ghost_nodes, counts.cells + counts.ghost_cells
    return 24 * nodes + 8 * cells * (counts.nodes_per_cell + 1)


def _step_bytes(counts: MeshCounts, record: dict[str, Any]) -> int:
    """Beside its values, each node has a number, and a byte that marks a ghost."""
    arrays = array_count(record) if "fields" in record else 1
    data = (counts.nodes + counts.ghost_nodes) * (8 * arrays + 9)
    return -(-data // _PAGE_BYTES) * _PAGE_BYTES + counts.ranks * _METADATA_BYTES


def _copy_additions(earlier: Path, staged: Path) -> None:
    """Keep what a user has put into the folder that is replaced."""
    for entry in earlier.iterdir():
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, staged / entry.name, symlinks=True)
        elif not _OWN_FILE.fullmatch(entry.name):
            shutil.copy2(entry, staged / entry.name, follow_symlinks=False)


def _write_steps(
    folder: Path, V: fem.FunctionSpace, samples: Iterable[fem.Function], record: dict[str, Any]
) -> None:
    """Write a time step for each sample, or one with all fields, and the record. Collective."""
    from dolfinx.io import VTXMeshPolicy, VTXWriter

    comm = V.mesh.comm
    names = record["fields"] if "fields" in record else [record["name"]]
    step = [fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype) for name in names]
    counts = mesh_counts(V.mesh)
    # The last step is followed by ADIOS2's report of its times, and by the record.
    step_bytes = _step_bytes(counts, record) + 4 * _PAGE_BYTES + 2048 * comm.size

    # A write that fails inside ADIOS2 fails on one rank only, so look before each.
    def require_space(size: int) -> None:
        with collective(comm):
            if comm.rank == 0:
                require_room(folder.parent, size)

    require_space(_mesh_bytes(counts) + step_bytes)
    writer = VTXWriter(comm, folder, step, mesh_policy=VTXMeshPolicy.reuse)
    try:
        with writer:
            for index, functions in enumerate(batched(samples, len(step)), record.get("start", 0)):
                require_space(step_bytes)
                for written, function in zip(step, functions, strict=True):
                    written.x.array[:] = function.x.array.real
                writer.write(float(index))
    except RuntimeError as error:
        if "ADIOS2" not in str(error):
            raise
        # The destructor of a writer that has failed aborts the process, so it must never run.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))
        raise OSError(str(error).strip().rpartition(" : ")[2]) from error
    with collective(comm):
        if comm.rank == 0:
            (folder / _RECORD).write_text(json.dumps(record))
