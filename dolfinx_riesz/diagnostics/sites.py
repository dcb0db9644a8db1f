"""Choose vertices that cover a mesh evenly, whatever its grading or partition."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz.discretization.cell_keys import cell_keys
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws, standard_normals
from dolfinx_riesz.geometry.cells import cell_nodes, volume_factors


def spread_vertices(mesh: Mesh, count: int) -> np.ndarray:
    """Up to `count` vertices, drawn in proportion to the volume around them. Collective.

    Each corner of each cell waits an exponential time whose rate is the cell's volume, and the
    first vertices to come up are taken. The times depend on positions alone.
    """
    from scipy.special import log_ndtr

    corners = basix.geometry(basix.CellType[mesh.topology.cell_name()])
    keys, order = cell_keys(fem.functionspace(mesh, ("Lagrange", 1)))
    nodes = cell_nodes(mesh)
    x = mesh.geometry.x[np.take_along_axis(nodes, order, axis=1)]
    keys = keys[:, None] + np.arange(len(corners), dtype=np.uint64)
    z = standard_normals(keys.ravel(), consecutive_draws(0, 0, 1), PROBE_STREAM)
    volume = volume_factors(mesh, nodes, corners.mean(axis=0, keepdims=True))
    with np.errstate(divide="ignore"):
        times = -log_ndtr(z.reshape(keys.shape)) / volume
    mine = _earliest(np.column_stack([times.ravel(), x.reshape(-1, 3)]), count)
    return _earliest(np.concatenate(mesh.comm.allgather(mine)), count)[:, 1:]


def _earliest(rows: np.ndarray, count: int) -> np.ndarray:
    """Of rows (time, x, y, z), the first of each position, up to `count` of them."""
    rows = rows[np.argsort(rows[:, 0])]
    head = 8 * count
    while True:
        first = np.sort(np.unique(rows[:head, 1:], axis=0, return_index=True)[1])
        if len(first) >= count or head >= len(rows):
            return rows[first[:count]]
        head *= 4
