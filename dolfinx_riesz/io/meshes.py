"""Read a mesh file of any supported format into a partitioned mesh."""

from pathlib import Path

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import require_same
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.formats import abaqus, generic, msh, xdmf
from dolfinx_riesz.io.formats.raw import UnusableMesh
from dolfinx_riesz.io.partition import MeshArrays, partition
from dolfinx_riesz.io.source import MIB, PathLike, check_file, read_on_root
from dolfinx_riesz.io.tidy import tidy

MAX_MESH_BYTES = 4096 * MIB

READERS = {
    ".msh": ("Gmsh", msh.read_msh),
    ".xdmf": ("XDMF", xdmf.read_xdmf),
    ".xmf": ("XDMF", xdmf.read_xdmf),
    ".vtu": ("VTU", generic.read_vtu),
    ".mesh": ("Medit", generic.read_medit),
    ".meshb": ("Medit", generic.read_medit),
    ".inp": ("Abaqus", abaqus.read_abaqus),
    ".stl": ("STL", generic.read_stl),
    ".obj": ("OBJ", generic.read_obj),
    ".ply": ("PLY", generic.read_ply),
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
        path: A Gmsh 2.2 or 4.1 (.msh), XDMF, VTU, Medit (.mesh), Abaqus (.inp), STL, OBJ or PLY
            file. Its suffix gives its format.
        comm: The ranks to spread the mesh over.
        tags: In XDMF, VTU or PLY, the array of cell data that holds the tags, if several could.
        merge_nodes: Whether nodes at one place are one node, or the two sides of a cut. By
            default they are merged in STL, OBJ and PLY, and otherwise kept, with a warning.
    """
    require_same(comm, tags=tags, merge_nodes=merge_nodes)
    arrays = read_on_root(comm, path, lambda file, notes: _read(file, tags, merge_nodes, notes))
    return partition(comm, arrays)


def _read(path: Path, tags: str | None, merge: bool | None, notices: list[str]) -> MeshArrays:
    if path.suffix.lower() not in READERS:
        raise ValueError(
            f"{path} is not a mesh by its name. Convert it to one of {', '.join(READERS)}, or if "
            "it is an outline, use mesh_outline."
        )
    name, reader = READERS[path.suffix.lower()]
    check_file(path, MAX_MESH_BYTES, "Read it in parallel with dolfinx.io.XDMFFile.")
    if merge is None and name in _GRAPHICS:
        merge = True
    try:
        return tidy(reader(path, tags, notices), merge, notices)
    except UnusableMesh as error:
        raise ValueError(f"{path} {error}") from None
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except (Exception, SystemExit) as error:  # On a damaged file meshio raises anything, or exits.
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__} {error}"
        raise ValueError(
            f"{path} cannot be read as {name} ({cause.strip()[:200]}). Check that it is complete "
            "and in that format, or export it again."
        ) from error
