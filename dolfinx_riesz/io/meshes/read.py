"""Read a mesh file of any supported format into a partitioned mesh."""

import errno
from pathlib import Path
from xml.etree.ElementTree import ParseError
from xml.parsers import expat

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import require_same
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.meshes.formats import (
    abaqus,
    exodus,
    medit,
    msh,
    obj,
    ply,
    stl,
    vtk,
    vtu,
    xdmf,
)
from dolfinx_riesz.io.meshes.formats.signatures import true_format
from dolfinx_riesz.io.meshes.limits import MAX_BYTES, TOO_LARGE, NoRoomForMesh
from dolfinx_riesz.io.meshes.partition import MeshArrays, partition
from dolfinx_riesz.io.meshes.raw import UnusableMesh
from dolfinx_riesz.io.meshes.tidy import tidy
from dolfinx_riesz.io.source import PathLike, check_file, read_on_root

READERS = {
    suffix: (name, reader)
    for name, reader, suffixes in (
        ("Gmsh", msh.read_msh, ".msh"),
        ("XDMF", xdmf.read_xdmf, ".xdmf .xmf"),
        ("VTU", vtu.read_vtu, ".vtu .pvtu"),
        ("legacy VTK", vtk.read_vtk, ".vtk"),
        ("Exodus", exodus.read_exodus, ".exo .e .ex2 .g .gen"),
        ("Medit", medit.read_medit, ".mesh .meshb"),
        ("Abaqus", abaqus.read_abaqus, ".inp"),
        ("STL", stl.read_stl, ".stl"),
        ("OBJ", obj.read_obj, ".obj"),
        ("PLY", ply.read_ply, ".ply"),
    )
    for suffix in suffixes.split()
}
# Graphics programs repeat a vertex wherever the texture or the shading has a seam.
_GRAPHICS = ("STL", "OBJ", "PLY")


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: str | None = None,
    merge_nodes: bool | None = None,
) -> Domain:
    """Read a mesh with its groups of cells and facets, and partition it.

    Collective; the arguments must agree on all ranks. Rank 0 holds the whole mesh until it is
    partitioned. The mesh consists of the file's cells of the highest dimension. Unused nodes and
    constant coordinates are dropped, and any other change is reported in a warning.

    Args:
        path: A Gmsh (.msh), XDMF, VTK (.vtu, .pvtu, .vtk), Exodus (.exo, .e), Medit (.mesh),
            Abaqus (.inp), STL, OBJ or PLY file. Its suffix gives its format.
        comm: The ranks to spread the mesh over.
        tags: In XDMF, VTK or PLY, the array of cell data that holds the tags, if several could.
        merge_nodes: Whether nodes at one place are one node, or the two sides of a cut. By
            default they are merged in STL, OBJ and PLY, and otherwise kept, with a warning, unless
            they are corners of one triangle.
    """
    require_same(comm, tags=tags, merge_nodes=merge_nodes)
    arrays = read_on_root(
        comm, path, lambda file, notices: read_arrays(file, tags, merge_nodes, notices)
    )
    return partition(comm, arrays)


def read_arrays(path: Path, tags: str | None, merge: bool | None, notices: list[str]) -> MeshArrays:
    """The whole mesh, repaired and checked, in this process."""
    if path.suffix.lower() not in READERS:
        raise ValueError(
            f"{path} is not a mesh by its name. Convert it to one of {', '.join(READERS)}, or if "
            "it is an outline, use mesh_outline."
        )
    name, reader = READERS[path.suffix.lower()]
    check_file(path, MAX_BYTES, TOO_LARGE)
    if merge is None and name in _GRAPHICS:
        merge = True
    try:
        with np.errstate(all="ignore"):  # what overflows is refused by the checks
            return tidy(reader(path, tags, notices), merge, notices)
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:
        raise _refusal(path, name, error) from error


def _refusal(path: Path, name: str, error: Exception) -> Exception:
    """The error that names the true cause."""
    if _is_lack_of_memory(error):
        return MemoryError(f"Memory ran out while rank 0 read {path}. {TOO_LARGE}")
    if isinstance(error, NoRoomForMesh):
        return MemoryError(f"{path} {error}")
    if other := true_format(path, name):
        return ValueError(f"{path} {other}")
    if isinstance(error, UnusableMesh):
        return ValueError(f"{path} {error}")
    if isinstance(error, KeyError):
        cause = f"it lacks or misuses {error}"
    elif isinstance(error, ValueError | ParseError | OSError):
        cause = str(error).strip()
    else:
        cause = "its contents do not follow that format"
    return ValueError(
        f"{path} cannot be read as {name} ({cause[:200]}). Check that it is complete and in that "
        "format, or export it again."
    )


def _is_lack_of_memory(error: Exception) -> bool:
    if isinstance(error, ParseError):
        return error.code == expat.errors.codes[expat.errors.XML_ERROR_NO_MEMORY]
    if isinstance(error, OSError):  # HDF5 has no code for it
        return error.errno == errno.ENOMEM or "memory allocation failed" in str(error)
    return isinstance(error, MemoryError)
