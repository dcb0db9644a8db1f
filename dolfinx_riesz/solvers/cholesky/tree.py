"""The elimination tree of a symmetric matrix, in an order that keeps its factor sparse."""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz.solvers.cholesky.minimum_fill import minimum_fill

# With fewer entries METIS takes a tenth of a second, and the greedy order is not worth compiling.
_FEW_ENTRIES = 200_000
# A factor's entries and flops for each entry of the matrix, beyond which METIS repays its time.
# Solids lie above them.
_HEAVY_FILL, _HEAVY_WORK = 12, 3000
_NO_LIMIT = 2**62


class EliminationTree(NamedTuple):
    """The columns are in an order in which each subtree is contiguous and ends at its root."""

    order: np.ndarray  #: The unknown that is eliminated at each step.
    parents: np.ndarray  #: For each column of the factor, its first row below the diagonal, or -1.
    heights: np.ndarray  #: How many entries that column has.


def elimination_tree(matrix: sparse.csr_array) -> EliminationTree:
    """By the greedy order where its fill is light, and otherwise by nested dissection.

    In two dimensions the greedy order is five times as fast, and has up to a tenth more fill.
    """
    # It is slow round a node with very many neighbours, and it counts in 32 bits.
    has_hub = np.diff(matrix.indptr).max() > 10 * math.sqrt(matrix.shape[0])
    if _FEW_ENTRIES < matrix.nnz < 2**27 and not has_hub:
        tree = _tree(matrix, minimum_fill(matrix), _HEAVY_FILL * matrix.nnz)
        if tree and np.square(tree.heights, dtype=float).sum() < _HEAVY_WORK * matrix.nnz:
            return tree
    tree = _tree(matrix, _nested_dissection(matrix), _NO_LIMIT)
    assert tree is not None
    return tree


def list_rows(
    matrix: sparse.csr_array, parents: np.ndarray, of_column: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The rows of each panel, from its `starts` on, for a matrix in elimination order."""
    rows = np.empty(starts[-1], np.int32)
    _visit(matrix, parents, of_column, starts[:-1].copy(), rows, _NO_LIMIT)
    return rows


def permuted(matrix: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """The matrix with its rows and columns in this order. A row's entries are not sorted."""
    rows = matrix[order]
    return sparse.csr_array((rows.data, inverse(order)[rows.indices], rows.indptr), matrix.shape)


def inverse(order: np.ndarray) -> np.ndarray:
    """The inverse of a permutation."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position


def _nested_dissection(matrix: sparse.csr_array) -> np.ndarray:
    csr = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    ones = np.ones(matrix.nnz, PETSc.ScalarType)
    graph = PETSc.Mat().createAIJ(matrix.shape, csr=(*csr, ones), comm=PETSc.COMM_SELF)
    rows, columns = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().astype(np.int32)
    for item in (rows, columns, graph):
        item.destroy()
    return order


def _tree(matrix: sparse.csr_array, order: np.ndarray, most: int) -> EliminationTree | None:
    """The tree of this order, or None if its factor has more than `most` entries."""
    size = len(order)
    parents, heights = np.full(size, -1, np.int32), np.zeros(size, np.int64)
    each, unlisted = np.arange(size, dtype=np.int32), np.empty(0, np.int32)
    if not _visit(permuted(matrix, order), parents, each, heights, unlisted, most):
        return None
    steps = np.empty(size, np.int32)
    _postorder(parents, np.ones(size + 1, np.int64), np.full(size + 1, size - 1), steps)
    renamed = np.r_[inverse(steps), np.int32(-1)]
    return EliminationTree(order[steps], renamed[parents[steps]], heights[steps])


def _visit(
    matrix: sparse.csr_array,
    parents: np.ndarray,
    of_column: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
    most: int,
) -> bool:
    graph = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    seen = np.full(len(parents), -1, np.int32)
    return bool(_visit_rows(*graph, parents, of_column, seen, cursors, rows, most))


@kernel
def _visit_rows(
    pointers: np.ndarray,
    indices: np.ndarray,
    parents: np.ndarray,
    of_column: np.ndarray,
    seen: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
    most: int,
) -> bool:
    """Advance each panel's cursor once for each of its rows, listing them if `rows` has room.

    A row lies in the panels on the way up from each of its entries to its own. Parents that are
    not known yet are found on that way. It gives up after `most` visits.
    """
    for row in range(len(of_column)):
        own = of_column[row]
        for entry in range(pointers[row], pointers[row + 1]):
            column = indices[u64(entry)]
            panel = of_column[u64(column)] if column <= row else own
            while seen[u64(panel)] != row:
                seen[u64(panel)] = row
                if len(rows):
                    rows[u64(cursors[u64(panel)])] = row
                cursors[u64(panel)] += 1
                most -= 1
                if panel != own:
                    if parents[u64(panel)] < 0:
                        parents[u64(panel)] = own
                    panel = parents[u64(panel)]
        if most < 0:
            return False
    return True


@kernel
def _postorder(parents: np.ndarray, sizes: np.ndarray, free: np.ndarray, order: np.ndarray) -> None:
    """Roots have the parent -1, which is the spare last entry of `sizes` and `free`."""
    for column in range(len(parents)):
        sizes[parents[column]] += sizes[column]
    for column in range(len(parents) - 1, -1, -1):
        slot = free[parents[column]]
        order[slot], free[column] = column, slot - 1
        free[parents[column]] -= sizes[column]
