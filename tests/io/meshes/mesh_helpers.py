"""Save small meshes on rank 0, and look at what was read."""

import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import COMM

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.io.outlines.gmsh_session import gmsh_model

CUBE = np.array([(x, y, z) for z in (0, 1.0) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def midpoints(domain, *groups, facets=True):
    """The midpoints of a group's entities, each once."""
    dim = domain.mesh.topology.dim - facets
    entities = (domain.facets if facets else domain.cells)(*groups)
    owned = entities[entities < domain.mesh.topology.index_map(dim).size_local]
    return np.concatenate(COMM.allgather(mesh.compute_midpoints(domain.mesh, dim, owned)))


def size(domain):
    return domain.mesh.geometry.index_map().size_global


def save(path, points, cells, **data):
    def write():
        import_h5py()
        meshio.write(path, meshio.Mesh(points, cells, **data))

    on_root(COMM, write)
    return path


def text(path, content):
    on_root(COMM, lambda: path.write_text(content))
    return path


def from_gmsh(path, build, **options):
    def write():
        with gmsh_model({f"Mesh.{name}": value for name, value in options.items()}) as gmsh:
            build(gmsh.model)
            gmsh.write(str(path))

    on_root(COMM, write)
    return path


def boundary_size(domain):
    """The length or area of the facets with one cell, which a mismatch inside would add to."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.ds(domain.mesh)))).real
