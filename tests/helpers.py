"""Meshes and gathered arrays for checks against dense references."""

import json
import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_riesz._runtime import compat

COMM = MPI.COMM_WORLD
MPIRUN = shutil.which(
    "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)


def lagrange(domain, degree=1, shape=()):
    return fem.functionspace(domain, ("Lagrange", degree, shape) if shape else ("Lagrange", degree))


def partitioner(comm=COMM):
    """For a mesh that may have a single cell, on which some builds' default hangs."""
    return compat.partitioner(comm, mesh.GhostMode.shared_facet)


def square(n, comm=COMM, **options):
    return mesh.create_unit_square(comm, n, n, **options)


def mesh_from(points, cells, cell="triangle", degree=1, comm=COMM, links=2):
    """A partitioned mesh from arrays that are equal on all ranks."""
    points, cells = np.asarray(points, float), np.asarray(cells, np.int64)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    if comm.rank != 0:
        points, cells = points[:0], cells[:0]
    return compat.create_mesh(comm, cells, ufl.Mesh(element), points, links=links)


def grid_triangles(n):
    """The points and triangles of the unit square with n cells a side."""
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2, indexing="ij")
    a = np.arange(x.size).reshape(x.shape)[:-1, :-1].ravel()
    cells = np.vstack([np.c_[a, a + n + 1, a + n + 2], np.c_[a, a + n + 2, a + 1]])
    return np.c_[x.ravel(), y.ravel()], cells


def sphere(refinements, comm=COMM):
    """The unit sphere, as an icosahedron refined `refinements` times."""
    from scipy.spatial import ConvexHull

    golden = (1 + 5**0.5) / 2
    points = np.array(
        [np.roll([0, a, b * golden], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
    )
    for done in range(refinements + 1):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        cells = ConvexHull(points).simplices
        if done < refinements:
            edges = np.unique(np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
            points = np.vstack([points, points[edges].mean(axis=1)])
    return mesh_from(points, cells, comm=comm)


def gather(function):
    """All owned values of a Function in global order, on every rank."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(V.mesh.comm.allgather(function.x.array[:owned].real))


def coordinates(V):
    """All node coordinates in global order, on every rank."""
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    return np.concatenate(V.mesh.comm.allgather(owned))


def position_order(V):
    """The order of the global nodes by position, which no partition changes."""
    x = coordinates(V)
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0).max()
    return np.lexsort(np.floor(x * 1e7 + 0.37).T)


def by_position(function):
    """A Function's values sorted by position: (nodes, components)."""
    V = function.function_space
    return gather(function).reshape(-1, V.dofmap.index_map_bs)[position_order(V)]


def node_at(V, point):
    """The global number of the node nearest to a point."""
    point = np.atleast_1d(point)
    return np.linalg.norm(coordinates(V)[:, : len(point)] - point, axis=1).argmin()


def value_at(function, point):
    """The value of a scalar Function at the node nearest to a point."""
    return gather(function)[node_at(function.function_space, point)]


def dense(form):
    """A bilinear form's whole matrix, on every rank."""
    from dolfinx.fem.petsc import assemble_matrix
    from scipy import sparse

    A = assemble_matrix(fem.form(form))
    A.assemble()
    pointers, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values.real, columns, pointers), (len(pointers) - 1, A.size[1]))
    whole = np.vstack(A.comm.tompi4py().allgather(rows.toarray()))
    A.destroy()
    return whole


def integral(domain, integrand):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(domain)))).real


def space_of(domain, name, shape=()):
    """P2, DG0 and the like, or Q2 for the quadrature rule of degree 2."""
    family, degree = name[:-1], int(name[-1])
    if family == "Q":
        element = basix.ufl.quadrature_element(domain.basix_cell(), shape, degree=degree)
    else:
        element = basix.ufl.element(family, domain.basix_cell(), degree, shape=shape or None)
    return fem.functionspace(domain, element)


@contextmanager
def files_limited_to(size):
    """Make rank 0's writes fail as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == 0:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


READ_VTX = """
import sys, adios2, json, xml.etree.ElementTree as xml
with adios2.FileReader(sys.argv[1]) as file:
    schema = xml.fromstring(file.read_attribute_string("vtk.xml"))
    name = schema.findall(".//PointData/DataArray")[-1].get("Name")
    def read(what, step):
        blocks = range(len(file.all_blocks_info(what)[step]))
        parts = [file.read(what, block_id=b, step_selection=[step, 1]).tolist() for b in blocks]
        return sum(parts, [])
    steps = [read(name, step) for step in range(file.num_steps())]
    print(json.dumps([name, read("geometry", 0), steps]))
"""


def read_vtx(path):
    """The name, the points, and a row of values for each step."""
    # The adios2 package and DOLFINx each bring the library, so they cannot share a process.
    name, x, steps = json.loads(subprocess.check_output([sys.executable, "-c", READ_VTX, path]))
    return name, np.array(x), np.reshape(steps, (len(steps), -1))
