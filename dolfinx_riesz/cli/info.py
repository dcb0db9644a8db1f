"""`dolfinx-riesz info`: the stack, or what a file holds."""

import json
import os
import platform
import shutil
import warnings
from argparse import Namespace
from importlib import metadata
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.memory import free_memory, gigabytes
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.cli.region import describe_mesh, read_input
from dolfinx_riesz.cli.resume import describe
from dolfinx_riesz.cli.rules import check_input_flags
from dolfinx_riesz.geometry.cells import bounding_box
from dolfinx_riesz.io.outlines.gmsh_session import import_gmsh
from dolfinx_riesz.io.results import journal
from dolfinx_riesz.io.results.formats.suffixes import FORMATS

# How many processes Open MPI, MPICH and Intel MPI, MVAPICH, and srun say that they started.
_LAUNCHED = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    if options.file is None:
        hosts = len(set(comm.allgather(MPI.Get_processor_name())))
        rows = _stack(comm) | {"ranks": f"{comm.size} on {hosts} host{'s' * (hosts > 1)}"}
        rows |= {"memory": _memory(comm), "messages": _exchange(comm)}
    elif (record := on_root(comm, lambda: _record(options.file))) is not None:
        print(json.dumps(record, indent=2))
        return
    else:
        check_input_flags(options, options.file)
        rows = _contents(read_input(options, options.file, comm, progress=True)[0])
    width = max(map(len, rows))
    print("\n".join(f"{name:<{width}}  {text}" for name, text in rows.items()))


def launcher_mismatch(comm: MPI.Comm) -> str | None:
    """A warning if a launcher started several processes that each believe they are alone."""
    for name in _LAUNCHED:
        count = os.environ.get(name, "")
        if comm.size == 1 and count.isdecimal() and int(count) > 1:
            plugin = "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"
            return (
                f"the launcher started {count} processes ({name}), but MPI sees one, so {count} "
                f"serial copies are running. Use the mpirun that belongs to {_mpi_library()}, or "
                f"give srun a matching --mpi option such as --mpi={plugin}."
            )
    return None


def _memory(comm: MPI.Comm) -> str:
    room = free_memory(comm)
    each = f", and {gigabytes(room.process)} for each rank" * (room.process < room.node)
    return f"{gigabytes(room.node)} free on a node{each}"


def _exchange(comm: MPI.Comm) -> str:
    """Pass a large message round. Those go another way than small ones, which containers break."""
    if comm.size == 1:
        return "none, on one rank"
    sent, before = np.full(2**17, float(comm.rank)), (comm.rank - 1) % comm.size
    comm.Sendrecv(sent, (comm.rank + 1) % comm.size, 0, arrived := np.empty_like(sent), before)
    if total(comm, np.count_nonzero(arrived != before)):
        raise RuntimeError("MPI garbled a message of 1 MiB. Check its transports with your site.")
    return "1 MiB passes between the ranks"


def _mpi_library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _gmsh() -> str:
    try:
        return import_gmsh().__version__
    except ImportError as error:
        return f"unavailable. {error}"


def _stack(comm: MPI.Comm) -> dict[str, str]:
    """Collective: a rank that alone had imported SLEPc would hang at exit."""
    from petsc4py import PETSc

    def present(*packages: str) -> str:
        return ", ".join(p for p in packages if PETSc.Sys.hasExternalPackage(p.lower())) or "none"

    try:
        from slepc4py import SLEPc

        slepc = ".".join(map(str, SLEPc.Sys.getVersion()))
    except ImportError:
        slepc = "missing, and Spectral needs it"
    return {
        "dolfinx-riesz": __version__,
        "Python": platform.python_version(),
        "DOLFINx": f"{dolfinx.__version__} in {Path(dolfinx.__file__).parent}",
        "PETSc": f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, {np.dtype(PETSc.ScalarType)}",
        "SLEPc": slepc,
        "MPI": _mpi_library(),
        **{name: metadata.version(name) for name in ("numpy", "scipy", "numba")},
        "gmsh": on_root(comm, _gmsh),
        "C compiler": shutil.which((os.environ.get("CC") or "cc").split()[0])
        or "missing: install gcc",
        "direct solvers": f"batched (built in); from PETSc: {present('MUMPS', 'SuperLU_DIST')}",
        "multigrid": "GAMG" + ", hypre" * PETSc.Sys.hasExternalPackage("hypre"),
        "output": " ".join(suffix for suffix in FORMATS if FORMATS[suffix].is_available()),
    }


def _record(path: Path) -> dict[str, object] | None:
    """The record of a result or of an unfinished run, or None for a mesh or an outline."""
    runs = [unfinished] if (unfinished := journal.in_folder(path)) else journal.beside(path)
    if runs and (unfinished or not path.exists()):
        found = runs.pop(0)
        state = {"samples": found.stored, "running": found.is_running, "folder": str(found.folder)}
        _mention(runs)
        return found.record | {"partial": state | {"output": found.target}}
    _mention(runs)
    if path.suffix == ".partial" and path.exists():
        raise ValueError(f"{path} holds no run that can be resumed. Start that run again.")
    try:
        return io.read_record(path)
    except ValueError:
        if path.suffix.lower() in (".npz", ".bp"):
            raise
        return None


def _mention(runs: list[journal.UnfinishedRun]) -> None:
    for unfinished in runs:
        warnings.warn(f"Another run has not finished: {describe(unfinished)}.", stacklevel=1)


def _contents(domain: io.Domain) -> dict[str, str]:
    mesh = domain.mesh
    lower, upper = bounding_box(mesh)
    rows = {"mesh": describe_mesh(domain)}
    for column, axis in enumerate(domain.axes):
        rows["xyz"[axis]] = f"{lower[column]:.8g} to {upper[column]:.8g}"
    if domain.projection:
        rows["projection"] = domain.projection.crs
    for group in domain.groups:
        kind = "cell" if group.dim == mesh.topology.dim else "facet"
        owned = domain.members[group] < mesh.topology.index_map(group.dim).size_local
        count = total(mesh.comm, np.count_nonzero(owned))
        rows[f"{kind} tag {group.tag}"] = f"{group.name!r}, {count:,} {kind}s"
    return rows
