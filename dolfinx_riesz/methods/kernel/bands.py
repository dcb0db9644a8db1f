"""The kernel as a sparse matrix: a row for each vertex, a column for each point of the tree.

Let k_ε be the kernel, smoothed within the radius ε. Along the ancestors of a source,

    k = (k - k_ε1) + (k_ε1 - k_ε2) + ... + k_εn.

Each term vanishes beyond its second radius and is smooth on the scale of its first. So it is nearly
linear across that ancestor, whose few points serve all its sources, and only nearby rows need it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import LANES, empty_block, padded
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz._runtime.simd import axpy, load, store, zeros
from dolfinx_riesz.geometry.geodesics.search import explore, new_search
from dolfinx_riesz.geometry.geodesics.simplices import Simplices
from dolfinx_riesz.geometry.geodesics.wavefront import DISTANCE, Search
from dolfinx_riesz.methods.kernel.clusters import Tree
from dolfinx_riesz.methods.kernel.potential import cap

# A rank passes on its entries when it has about this many.
_BATCH = 1 << 21
_SAMPLED_NODES = 500


class _ByColumn(NamedTuple):
    """A sparse matrix whose column j has the entries `first[j]:last[j]`."""

    first: np.ndarray
    last: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Bands:
    """This rank's rows, stored by column. Construction is collective, and nothing else is.

    The ranks take turns at the columns, and send each entry to the owner of its row.

    Args:
        comm: The communicator.
        mesh: The whole mesh.
        tree: The whole tree.
        alpha: The exponent of every row.
        owner: The rank of every row. A rank keeps its rows in ascending order.
    """

    def __init__(
        self, comm: MPI.Comm, mesh: Simplices, tree: Tree, alpha: np.ndarray, owner: np.ndarray
    ) -> None:
        self._height = int((owner == comm.rank).sum())
        first, last = np.zeros((2, tree.host.size), np.int64)
        self._matrix = matrix = _ByColumn(
            first, last, np.empty(0, np.int32), np.empty(0, np.float32)
        )
        local = (np.cumsum(owner == comm.rank) - 1).astype(np.int32)
        search, todo = new_search(mesh), np.arange(comm.rank, tree.host.size, comm.size)
        entries = np.empty((_BATCH + len(owner), 3), np.int32)  # column, row, the value's bits
        with Task(
            "Tabulating the kernel", steps=_expected_entries(mesh, tree) // comm.size
        ) as task:
            while comm.allreduce(len(todo)):
                done, count = _columns(mesh, tree, alpha, todo, search, entries, entries.view("f4"))
                todo = todo[done:]
                arrived = _deliver(comm, entries[:count], owner)
                with collective(comm):  # Memory may run out on one rank alone.
                    start = len(matrix.rows)
                    for array in (matrix.rows, matrix.values):  # in place: no second copy
                        array.resize(start + len(arrived), refcheck=False)
                _append_entries(arrived, arrived.view("f4"), local, start, matrix)
                task.advance(count)

    @property
    def entries(self) -> int:
        """How many entries this rank stores."""
        return len(self._matrix.rows)

    def add(self, rows: np.ndarray, columns: np.ndarray, changes: np.ndarray) -> None:
        """Change stored entries. `rows` are positions among this rank's."""
        _add(self._matrix, rows.astype(np.int64), columns.astype(np.int64), changes)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The matrix times a block."""
        result = empty_block(self._height)
        result[:] = 0
        _multiply(self._matrix, block, result)
        return result

    def apply_transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of this rank's rows times a block of up to `LANES` columns."""
        result = np.empty((len(self._matrix.first), LANES))
        _multiply_transpose(self._matrix, padded(block), result)
        return result

    def variances(self, tree: Tree) -> np.ndarray:
        """The variance of each row, for the noise that `sum_up` gives the points."""
        return _variances(self._matrix, self._height, tree)

    def rows(self, wanted: np.ndarray) -> sparse.csr_array:
        """Some of this rank's rows, given by their positions."""
        first, last, rows, values = self._matrix
        unique, order = np.unique(wanted, return_inverse=True)
        marked = np.zeros(self._height, bool)
        marked[unique] = True
        places = np.flatnonzero(marked[rows])
        filled = np.flatnonzero(last > first)
        filled = filled[np.argsort(first[filled])]
        columns = filled[np.searchsorted(first[filled], places, "right") - 1]
        indices, shape = (unique.searchsorted(rows[places]), columns), len(first)
        return sparse.csr_array((values[places], indices), (len(unique), shape))[order]


def row_variances(rows: sparse.csr_array, tree: Tree) -> np.ndarray:
    """`Bands.variances` for combinations of its rows."""
    by_column = rows.tocsc()
    ends, indices = by_column.indptr.astype(np.int64), by_column.indices.astype(np.int32)
    return _variances(_ByColumn(ends[:-1], ends[1:], indices, by_column.data), rows.shape[0], tree)


def _variances(matrix: _ByColumn, height: int, tree: Tree) -> np.ndarray:
    children = np.argsort(tree.parent, kind="stable")
    start = np.searchsorted(tree.parent[children], np.arange(-1, len(children) + 1))
    result = np.zeros(height)
    _add_variances(matrix, tree, children, start, result)
    return result


def _expected_entries(mesh: Simplices, tree: Tree) -> int:
    """Of all ranks, from the straight distances of some nodes of the tree.

    The last few nodes are the coarsest and reach the most vertices, so they are sampled densely.
    """
    count = len(tree.parent)
    nodes = np.unique(count - np.geomspace(1, count, _SAMPLED_NODES).round().astype(int))
    radii = np.where(tree.parent[nodes] >= 0, tree.smoothing[tree.parent[nodes]], np.inf)
    reached = KDTree(mesh.x).query_ball_point(tree.inside[nodes, 0], radii, return_length=True)
    return tree.host.shape[1] * int(np.interp(np.arange(count), nodes, reached).sum())


def _deliver(comm: MPI.Comm, entries: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Send entries to the owners of their rows. Those of one column stay together. Collective."""
    if comm.size == 1:
        return entries
    ranks = owner[entries[:, 1]]
    sent = np.bincount(ranks, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))
    arrived = np.empty((received.sum(), 3), np.int32)
    ordered = entries.take(np.argsort(ranks, kind="stable"), axis=0)
    comm.Alltoallv([ordered, 3 * sent], [arrived, 3 * received])
    return arrived


@kernel
def _columns(
    mesh: Simplices,
    tree: Tree,
    alpha: np.ndarray,
    todo: np.ndarray,
    search: Search,
    entries: np.ndarray,
    values: np.ndarray,
) -> tuple[int, int]:
    """Compute columns of `todo` until the batch is full. Count them and their entries."""
    front, found, count = search.front, search.found, 0
    for done, column in enumerate(todo):
        if count + len(alpha) > len(entries):
            return done, count
        node, j = divmod(column, tree.host.shape[1])
        parent, inner = tree.parent[node], tree.smoothing[node]
        outer = tree.smoothing[parent] if parent >= 0 else np.inf
        source = tree.inside[node, j, 0], tree.inside[node, j, 1], tree.inside[node, j, 2]
        a = inner_height = outer_height = 0.0
        for i in range(explore(mesh, tree.host[node, j], source, outer, search)):
            row = found[i]
            r = front[row, DISTANCE]
            if r < outer:
                if alpha[row] != a:
                    a = alpha[row]
                    inner_height, outer_height = inner**-a, outer**-a
                value = inner_height * cap(r / inner, a) if r < inner else r**-a
                entries[count, 0], entries[count, 1] = column, row
                values[count, 2] = value - outer_height * cap(r / outer, a)
                count += 1
    return len(todo), count


@kernel
def _append_entries(
    entries: np.ndarray, arrived: np.ndarray, local: np.ndarray, start: int, matrix: _ByColumn
) -> None:
    first, last, rows, values = matrix
    for i in range(len(entries)):
        column = entries[i, 0]
        if last[column] == 0:
            first[column] = start + i
        last[column] = start + i + 1
        rows[start + i], values[start + i] = local[entries[i, 1]], arrived[i, 2]


@kernel
def _add(matrix: _ByColumn, targets: np.ndarray, columns: np.ndarray, changes: np.ndarray) -> None:
    first, last, rows, values = matrix
    for j, column in enumerate(columns):
        for i in range(first[column], last[column]):
            if rows[i] == targets[j]:
                values[i] += changes[j]


@kernel
def _multiply(matrix: _ByColumn, block: np.ndarray, result: np.ndarray) -> None:
    first, last, rows, values = matrix
    for column in range(len(first)):
        factor = load(block, column)
        for i in range(first[column], last[column]):
            store(result, rows[i], axpy(np.float64(values[i]), factor, load(result, rows[i])))


@kernel
def _multiply_transpose(matrix: _ByColumn, block: np.ndarray, result: np.ndarray) -> None:
    first, last, rows, values = matrix
    for column in range(len(first)):
        total = zeros()
        for i in range(first[column], last[column]):
            total = axpy(np.float64(values[i]), load(block, rows[i]), total)
        store(result, column, total)


@kernel
def _add_variances(
    matrix: _ByColumn, tree: Tree, children: np.ndarray, start: np.ndarray, result: np.ndarray
) -> None:
    """Walk the tree depth first, keeping for each row the ancestors' linear function of y."""
    first, last, rows, values = matrix
    points, basis, size = tree.points, tree.basis, tree.points.shape[1]
    pieces, above = len(points) - len(basis), np.zeros((len(result), 4))
    stack = [children[i] for i in range(start[1])]
    while len(stack):
        mark = stack.pop()  # ~node stands for leaving the node
        node, sign = (mark, 1.0) if mark >= 0 else (~mark, -1.0)
        weight = tree.mass[node] / size if mark >= 0 else 0.0
        for j in range(size):
            for i in range(first[size * node + j], last[size * node + j]):
                row, value = rows[i], np.float64(values[i])
                inherited = above[row, 0]
                for k in range(3):
                    inherited += above[row, k + 1] * points[node, j, k]
                result[row] += weight * value * (value + 2 * inherited)
                for k in range(4 if node >= pieces else 0):
                    above[row, k] += sign * value * basis[node - pieces, j, k]
        if mark >= pieces:
            stack.append(~node)
            for i in range(start[node + 1], start[node + 2]):
                stack.append(children[i])
