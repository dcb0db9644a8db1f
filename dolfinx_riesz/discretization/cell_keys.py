"""Name cells, and order their nodes, by geometry alone.

Cell and node numbers change with the rank count, after `refine` even the original ones. Positions
do not, beyond roundoff. Released seeds depend on every constant in this file.
"""

import math

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.jit import borrowing, kernel, u64
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.philox import mix
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element

# Positions are rounded to this many binary digits of the cell's size. Fewer would merge the nodes
# of slivers; more would let roundoff through.
_DIGITS = 16
# Rounding changes at this fraction of a step, where no regular grid puts a node.
_THRESHOLD = 0.3183098861837907


def cell_keys(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """A distinct uint64 for each owned cell, and each cell's local nodes sorted by position.

    Collective.
    """
    mesh = space.mesh
    basis = coordinate_element(mesh).tabulate(0, compat.interpolation_points(space))[0, :, :, 0]
    keys, order = _hash_cells(
        np.array(mesh.geometry.x), np.array(cell_nodes(mesh)), np.array(basis, order="C")
    )
    _separate_twins(mesh, keys)
    return keys, order


def node_keys(space: fem.FunctionSpace) -> np.ndarray:
    """A distinct uint64 for each owned node, from one of its cells. Collective."""
    (keys, order), index_map = cell_keys(space), space.dofmap.index_map
    halo = Halo(space.mesh.comm, index_map.size_local, index_map.ghosts)
    lowest = np.full(halo.size, np.iinfo(u64).max, u64)
    for slot, places in enumerate(order.T):
        nodes = space.dofmap.list[np.arange(len(keys)), places]
        np.minimum.at(lowest, nodes, keys + u64((slot + 1) * 0xD1B54A32D192ED03 % 2**64))
    halo.accumulate(lowest, np.minimum)
    return lowest[: index_map.size_local]


@kernel
def _hash_cells(x: np.ndarray, nodes: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    count = len(basis)
    keys, order = np.empty(len(nodes), u64), np.empty((len(nodes), count), np.int32)
    places = np.empty((count, 6))  # rounded, then exact to break ties in the thinnest slivers
    corners = np.empty((3, nodes.shape[1]))
    for cell in range(len(nodes)):
        extent = 0.0
        for axis in range(3):
            lowest, highest = np.inf, -np.inf
            for j in range(nodes.shape[1]):
                value = corners[axis, j] = x[u64(nodes[cell, j]), axis]
                lowest, highest = min(lowest, value), max(highest, value)
            extent = max(extent, highest - lowest)
        level = math.floor(math.log2(extent) + _THRESHOLD) if 0 < extent < np.inf else 0
        steps = math.ldexp(1.0, _DIGITS - level)
        for i in range(count):
            for axis in range(3):
                first, offset = corners[axis, 0], 0.0
                for j in range(nodes.shape[1]):
                    offset += basis[i, j] * (corners[axis, j] - first)
                whole = np.floor(first * steps)
                rest = (first * steps - whole) + offset * steps
                places[i, axis] = whole + np.floor(rest + _THRESHOLD)
                places[i, 3 + axis] = first + offset
            slot = i
            while slot > 0 and _precedes(places, i, order[cell, slot - 1]):
                order[cell, slot] = order[cell, slot - 1]
                slot -= 1
            order[cell, slot] = i
        key = mix(u64(np.int64(level) + 4096))
        for slot in range(count):
            i = order[cell, slot]
            for axis in range(3):
                key = mix(key + u64(0x9E3779B97F4A7C15) + u64(np.int64(places[i, axis])))
        keys[cell] = key
    return keys, order


@borrowing
def _precedes(places: np.ndarray, a: int, b: int) -> bool:
    for column in range(places.shape[1]):
        if places[a, column] != places[b, column]:
            return places[a, column] < places[b, column]
    return False


def _separate_twins(mesh: Mesh, keys: np.ndarray) -> None:
    """Change the keys of cells that lie on top of an earlier cell of the input."""
    comm, ordered = mesh.comm, np.sort(keys)
    mine = ordered
    if comm.size > 1:
        borders = np.arange(1, comm.size, dtype=u64) * u64((2**64 - 1) // comm.size)
        mine = np.concatenate(comm.alltoall(np.split(ordered, ordered.searchsorted(borders))))
        mine.sort(kind="stable")  # which merges the sorted runs
    repeated = np.concatenate(comm.allgather(mine[1:][mine[1:] == mine[:-1]]))
    if len(repeated) == 0:
        return
    try:
        original = mesh.topology.original_cell_index
    except RuntimeError:  # A submesh has none.
        original = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
    twins = np.flatnonzero(np.isin(keys, repeated))
    pairs = list(zip(keys[twins].tolist(), original[twins].tolist(), strict=True))
    seen: dict[int, int] = {}
    copy = {}
    for pair in sorted(pair for found in comm.allgather(pairs) for pair in found):
        copy[pair] = seen[pair[0]] = seen.get(pair[0], -1) + 1
    keys[twins] += np.array([copy[pair] for pair in pairs], u64) * u64(0x9E3779B97F4A7C15)
