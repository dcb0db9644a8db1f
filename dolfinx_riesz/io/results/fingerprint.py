"""A checksum of a mesh and its groups that no partition changes."""

import hashlib

import numpy as np

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.geometry.cells import cell_nodes
from dolfinx_riesz.io.domain import Domain


def fingerprint(domain: Domain, *arrays: np.ndarray) -> str:
    """Of the nodes, cells and groups, and of `arrays` that all ranks share. Collective.

    A file's checksum misses its companion files, and what another gmsh makes of it.
    """
    mesh = domain.mesh
    owned = mesh.geometry.index_map().size_local
    names = _hashed(np.asarray(mesh.geometry.input_global_indices).astype(np.uint64))
    bits = np.ascontiguousarray(mesh.geometry.x[:owned].T).view(np.uint64)
    sums = [_hashed(axis ^ names[:owned]).sum() for axis in bits]
    entities = [cell_nodes(mesh)]
    for group, members in domain.members.items():
        members = members[members < mesh.topology.index_map(group.dim).size_local]
        entities.append(compat.entity_nodes(mesh, group.dim, members))
    sums += [_hashed(names[nodes].sum(axis=1)).sum() for nodes in entities]
    digest = hashlib.sha256(total(mesh.comm, np.array(sums, np.uint64)).tobytes())
    for array in arrays:
        digest.update(np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()[:16]


def _hashed(numbers: np.ndarray) -> np.ndarray:
    for _ in range(2):
        numbers = (numbers + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        numbers ^= numbers >> np.uint64(32)
    return numbers
