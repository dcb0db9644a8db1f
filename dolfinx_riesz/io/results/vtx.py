"""An ensemble in ADIOS2's VTX format, which every rank writes its own part of."""

import ctypes
import errno
import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective

_RECORD = "dolfinx_riesz.json"
_SPARE_BYTES = 2**20  # for ADIOS2's own bookkeeping


def write(
    folder: Path, V: fem.FunctionSpace, samples: Iterable[fem.Function], record: dict[str, Any]
) -> None:
    """Write a time step for each sample, and the record inside the folder. Collective."""
    from dolfinx.io import VTXMeshPolicy, VTXWriter

    comm = V.mesh.comm
    step = fem.Function(V, name=record["name"], dtype=V.mesh.geometry.x.dtype)
    step_bytes = comm.allreduce(step.x.array.nbytes)
    mesh_bytes = 5 * step_bytes + comm.allreduce(4 * V.dofmap.list.nbytes)

    # A write that fails inside ADIOS2 fails on one rank only, so look before each.
    def require_space(size: int) -> None:
        with collective(comm):
            if comm.rank == 0 and shutil.disk_usage(folder.parent).free < size + _SPARE_BYTES:
                raise OSError(errno.ENOSPC, "")

    require_space(mesh_bytes + step_bytes)
    writer = VTXWriter(comm, folder, [step], mesh_policy=VTXMeshPolicy.reuse)
    try:
        with writer:
            for index, sample in enumerate(samples, record["start"]):
                require_space(step_bytes)
                step.x.array[:] = sample.x.array.real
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


def read_record(path: Path) -> str:
    """The record as JSON text."""
    return (path / _RECORD).read_text()


def is_whole(path: Path, record: dict[str, Any]) -> bool:
    """Whether the folder has its data and their index."""
    return all((path / name).stat().st_size for name in ("data.0", "md.0", "md.idx"))
