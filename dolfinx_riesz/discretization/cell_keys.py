"""Name cells, and order their nodes, by geometry alone.

Cell and node numbers change with the rank count, after `refine` even the original ones. Positions
do not, beyond roundoff. Released seeds and saved statistics depend on the constants in this file.
"""

import math

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.jit import borrowing, kernel, u64
from dolfinx_riesz.discretization.nodes import Nodes
from dolfinx_riesz.discretization.philox import mix
from dolfinx_riesz.discretization.spaces import cell_dofs, unmixed_parts
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element

# Positions are rounded to this many binary digits of the cell's size. Fewer would merge the nodes
# of slivers; more would let roundoff through.
_DIGITS = 16
# Rounding changes at this fraction of a step, where no regular grid puts a node.
_THRESHOLD = 0.3183098861837907
# Odd factors, which spread small numbers over 64 bits.
_PLACE_FACTOR, _COMPONENT_FACTOR = 0xD1B54A32D192ED03, 0x8CB92BA72F3D8DD7
_GOLDEN_RATIO = u64(0x9E3779B97F4A7C15)
_NO_KEY = np.iinfo(u64).max


def cell_keys(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """A distinct uint64 for each owned cell, and each cell's local nodes sorted by position.

    Collective.
    """
    mesh = space.mesh
    basis = coordinate_element(mesh).tabulate(0, compat.interpolation_points(space))[0, :, :, 0]
    x, nodes, basis = (np.array(a, order="C") for a in (mesh.geometry.x, cell_nodes(mesh), basis))
    keys, order = np.empty(len(nodes), u64), np.empty((len(nodes), len(basis)), np.int32)
    _hash_cells(
        x, nodes, basis, np.empty((3, nodes.shape[1])), np.empty((len(basis), 6)), keys, order
    )
    _separate_coincident(mesh, keys)
    return keys, order


def node_keys(space: fem.FunctionSpace) -> np.ndarray:
    """A distinct uint64 for each owned node, from one of its cells. Collective."""
    nodes = Nodes(space)
    keys = keys_from_cells(nodes.size, space.dofmap.list, *cell_keys(space))
    nodes.accumulate(keys, np.minimum)
    return keys[: nodes.owned]


def value_keys(V: fem.FunctionSpace) -> np.ndarray:
    """A distinct uint64 for each owned value of a scalar, blocked or mixed space. Collective.

    They are spread evenly over the 64 bits.
    """
    nodes, component = Nodes(V), 0
    keys = np.full(nodes.size, _NO_KEY, u64)
    for part in unmixed_parts(V):
        cells, order = cell_keys(part)
        for slots in cell_dofs(part).transpose(2, 0, 1):
            component += 1
            offset = u64(component * _COMPONENT_FACTOR % 2**64)
            np.minimum(keys, keys_from_cells(nodes.size, slots, cells + offset, order), out=keys)
    nodes.accumulate(keys, np.minimum)
    return keys[: nodes.owned] * _GOLDEN_RATIO  # A minimum alone tends to be small.


def keys_from_cells(
    count: int, nodes: np.ndarray, keys: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """For each of `count` nodes, the least key that its cells give it. Not collective.

    A cell gives a node its own key plus a multiple of the node's place in it.

    Args:
        count: The number of nodes.
        nodes: The nodes of each cell. Rows beyond those of `keys` are ignored.
        keys: The key of each cell, from `cell_keys`.
        order: Each cell's local nodes sorted by position, from `cell_keys`.
    """
    least, cells = np.full(count, _NO_KEY, u64), np.arange(len(keys))
    for place, local in enumerate(order.T, 1):
        np.minimum.at(least, nodes[cells, local], keys + u64(place * _PLACE_FACTOR % 2**64))
    return least


@kernel
def _hash_cells(
    x: np.ndarray,
    nodes: np.ndarray,
    basis: np.ndarray,
    corners: np.ndarray,
    positions: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
) -> None:
    """Fill `keys` and `order`. `corners` and `positions` are work arrays for one cell.

    A node's position is held rounded, and then exact to break ties in the thinnest slivers.
    """
    count = len(basis)
    for cell in range(len(nodes)):
        extent = 0.0
        for axis in range(3):
            lowest, highest = np.inf, -np.inf
            for j in range(nodes.shape[1]):
                value = corners[axis, j] = x[u64(nodes[cell, j]), axis]
                lowest = value if value < lowest else lowest
                highest = value if value > highest else highest
            extent = highest - lowest if highest - lowest > extent else extent
        exponent = math.floor(math.log2(extent) + _THRESHOLD) if 0 < extent < np.inf else 0
        steps = math.ldexp(1.0, _DIGITS - exponent)
        for i in range(count):
            for axis in range(3):
                first, offset = corners[axis, 0], 0.0
                for j in range(nodes.shape[1]):
                    offset += basis[i, j] * (corners[axis, j] - first)
                whole = np.floor(first * steps)
                rest = (first * steps - whole) + offset * steps
                positions[i, axis] = whole + np.floor(rest + _THRESHOLD)
                positions[i, 3 + axis] = first + offset
            place = i
            while place > 0 and _precedes(positions, i, order[cell, place - 1]):
                order[cell, place] = order[cell, place - 1]
                place -= 1
            order[cell, place] = i
        key = mix(u64(np.int64(exponent) + 4096))
        for place in range(count):
            i = order[cell, place]
            for axis in range(3):
                key = mix(key + _GOLDEN_RATIO + u64(np.int64(positions[i, axis])))
        keys[cell] = key


@borrowing
def _precedes(positions: np.ndarray, a: int, b: int) -> bool:
    for column in range(positions.shape[1]):
        if positions[a, column] != positions[b, column]:
            return positions[a, column] < positions[b, column]
    return False


def _separate_coincident(mesh: Mesh, keys: np.ndarray) -> None:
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
    coincident = np.flatnonzero(np.isin(keys, repeated))
    pairs = list(zip(keys[coincident].tolist(), original[coincident].tolist(), strict=True))
    seen: dict[int, int] = {}
    copy = {}
    for pair in sorted(pair for found in comm.allgather(pairs) for pair in found):
        copy[pair] = seen[pair[0]] = seen.get(pair[0], -1) + 1
    keys[coincident] += np.array([copy[pair] for pair in pairs], u64) * _GOLDEN_RATIO
