"""An ensemble in ADIOS2's VTX format, which every rank writes its own part of."""

import ctypes
import errno
import json
import shutil
from collections.abc import Iterable
from itertools import batched
from pathlib import Path
from typing import Any, NoReturn

import dolfinx
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.formats.base import ResultFormat

_RECORD = "dolfinx_riesz.json"
_SPARE_BYTES = 2**20  # for ADIOS2's own bookkeeping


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
        staging.publish_from_root(domain.mesh.comm, folder, path, overwrite)

    def read_record(self, path: Path) -> dict[str, Any]:
        """The record, from its own file in the folder."""
        return json.loads((path / _RECORD).read_text())

    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """Whether the folder has its data and their index."""
        return all((path / name).stat().st_size for name in ("data.0", "md.0", "md.idx"))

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
        raise ValueError(f"{path} is in VTX format. Read it with ParaView or the adios2 package.")


def _write_steps(
    folder: Path, V: fem.FunctionSpace, samples: Iterable[fem.Function], record: dict[str, Any]
) -> None:
    """Write a time step for each sample, or one with all fields, and the record. Collective."""
    from dolfinx.io import VTXMeshPolicy, VTXWriter

    comm = V.mesh.comm
    names = record["fields"] if "fields" in record else [record["name"]]
    step = [fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype) for name in names]
    step_bytes = comm.allreduce(len(step) * step[0].x.array.nbytes)
    mesh_bytes = 5 * step_bytes + comm.allreduce(4 * V.dofmap.list.nbytes)

    # A write that fails inside ADIOS2 fails on one rank only, so look before each.
    def require_space(size: int) -> None:
        with collective(comm):
            if comm.rank == 0 and shutil.disk_usage(folder.parent).free < size + _SPARE_BYTES:
                raise OSError(errno.ENOSPC, "")

    require_space(mesh_bytes + step_bytes)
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
