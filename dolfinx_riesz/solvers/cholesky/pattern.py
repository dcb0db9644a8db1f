"""The structure of a Cholesky factor, which all shifts share."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.jit import inline, kernel

# Wider panels would push their part of a block out of the L1 cache.
_WIDEST_PANEL = 64


class Panels(NamedTuple):
    """A factor cut into panels: runs of columns with the same rows, each stored densely by rows.

    Panel `p` has the columns `columns[p]:columns[p + 1]`, the rows `rows[starts[p]:starts[p + 1]]`
    of which its own columns come first, and the entries `offsets[p]:offsets[p + 1]`.
    """

    columns: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    of_column: np.ndarray


class Pattern(NamedTuple):
    """An elimination order and the factor that it leads to."""

    order: np.ndarray  #: The unknown that is eliminated at each step.
    panels: Panels
    entries: np.ndarray  #: Positions in the matrix's `data` of its reordered lower triangle...
    slots: np.ndarray  #: ... and where each goes among the factor's entries.


def analyse_with(matrix: sparse.csr_array, pairs: np.ndarray) -> Pattern:
    """Like `analyse`, for a factor that also has a place for each (i, j) in `pairs`."""
    places = sparse.csr_array((np.arange(matrix.nnz) + 2.0, matrix.indices, matrix.indptr))
    more = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), matrix.shape)
    both = places.maximum((more + more.T).astype(float))
    pattern = analyse(both)
    entries = both.data[pattern.entries].astype(np.int64) - 2
    return pattern._replace(entries=entries[entries >= 0], slots=pattern.slots[entries >= 0])


def analyse(matrix: sparse.csr_array) -> Pattern:
    """Order a symmetric matrix by nested dissection and lay out its factor."""
    pointers, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
    order = _nested_dissection(matrix)
    order = order[_postorder(_elimination_tree(pointers, indices, order, inverse(order)))]
    graph = pointers, indices, order, inverse(order)
    parent = _elimination_tree(*graph)

    each = np.arange(len(order), dtype=np.int32)
    heights = np.zeros(len(order), np.int64)
    _visit_rows(*graph, parent, each, heights, np.empty(0, np.int32))
    joins_previous = np.r_[False, (parent[:-1] == each[1:]) & (heights[:-1] == heights[1:] + 1)]
    run_start = np.maximum.accumulate(np.where(joins_previous, 0, each))
    firsts = np.flatnonzero((each - run_start) % _WIDEST_PANEL == 0)
    widths, heights = np.diff(firsts, append=len(order)), heights[firsts]
    of_column, above = np.repeat(each[: len(firsts)], widths), parent[firsts + widths - 1]
    parent = np.where(above < 0, above, of_column[above])

    columns, starts, offsets = (np.r_[0, np.cumsum(x)] for x in (widths, heights, widths * heights))
    rows = np.empty(starts[-1], np.int32)
    _visit_rows(*graph, parent, of_column, starts[:-1].copy(), rows)
    panels = Panels(columns, starts, rows, offsets, of_column)
    return Pattern(order, panels, *_place_entries(*graph, panels))


def inverse(order: np.ndarray) -> np.ndarray:
    """The inverse of a permutation."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position


@kernel
def slots_of(panels: Panels, pairs: np.ndarray) -> np.ndarray:
    """Where the factor keeps each entry (i, j), in elimination order, or -1 if it has none."""
    columns, starts, rows, offsets, of_column = panels
    slots = np.full(len(pairs), -1, np.int64)
    for k in range(len(pairs)):
        column, row = min(pairs[k, 0], pairs[k, 1]), max(pairs[k, 0], pairs[k, 1])
        p = of_column[column]
        line = np.searchsorted(rows[starts[p] : starts[p + 1]], row)
        if starts[p] + line < starts[p + 1] and rows[starts[p] + line] == row:
            slots[k] = offsets[p] + line * (columns[p + 1] - columns[p]) + column - columns[p]
    return slots


@inline
def find(rows: np.ndarray, low: int, high: int, row: int) -> int:
    """The position of `row` in the sorted `rows[low:high]`, which is often `low`."""
    while rows[low] != row:
        middle = (low + high + 1) >> 1
        if middle == high or rows[middle] > row:
            low, high = low + 1, middle
        else:
            low = middle
    return low


def _nested_dissection(matrix: sparse.csr_array) -> np.ndarray:
    csr = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    ones = np.ones(matrix.nnz, PETSc.ScalarType)
    graph = PETSc.Mat().createAIJ(matrix.shape, csr=(*csr, ones), comm=PETSc.COMM_SELF)
    rows, columns = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().astype(np.int32)
    for item in (rows, columns, graph):
        item.destroy()
    return order


@kernel
def _elimination_tree(
    pointers: np.ndarray, indices: np.ndarray, order: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """For each column of the factor, its first row below the diagonal, or -1."""
    parent, shortcut = np.full(len(order), -1, np.int32), np.full(len(order), -1, np.int32)
    for row in range(len(order)):
        for entry in range(pointers[order[row]], pointers[order[row] + 1]):
            column = position[indices[entry]]
            while 0 <= column < row:
                above = shortcut[column]
                shortcut[column] = row
                if above < 0:
                    parent[column] = row
                column = above
    return parent


@kernel
def _postorder(parent: np.ndarray) -> np.ndarray:
    """The columns ordered so that each subtree is contiguous and ends with its root."""
    count = len(parent)
    size = np.ones(count + 1, np.int64)  # Roots have the parent -1: the spare last entry.
    for column in range(count):
        size[parent[column]] += size[column]
    order, free = np.empty(count, np.int32), np.full(count + 1, count - 1)
    for column in range(count - 1, -1, -1):
        slot = free[parent[column]]
        order[slot], free[column] = column, slot - 1
        free[parent[column]] -= size[column]
    return order


@kernel
def _visit_rows(
    pointers: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    parent: np.ndarray,
    of_column: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Advance each panel's cursor once for each of its rows, listing them if `rows` has room."""
    seen = np.full(len(parent), -1, np.int32)
    for row in range(len(order)):
        for entry in range(pointers[order[row]], pointers[order[row] + 1]):
            column = position[indices[entry]]
            panel = of_column[column] if column <= row else -1
            while 0 <= panel <= of_column[row] and seen[panel] != row:
                seen[panel] = row
                if len(rows):
                    rows[cursors[panel]] = row
                cursors[panel] += 1
                panel = parent[panel]


@kernel
def _place_entries(
    pointers: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    panels: Panels,
) -> tuple[np.ndarray, np.ndarray]:
    columns, starts, rows, offsets, of_column = panels
    size, count = (len(indices) + len(order)) // 2, 0
    entries, slots = np.empty(size, np.int64), np.empty(size, np.int64)
    for column in range(len(order)):
        p = of_column[column]
        for entry in range(pointers[order[column]], pointers[order[column] + 1]):
            row = position[indices[entry]]
            if row >= column:
                line = find(rows, starts[p], starts[p + 1], row) - starts[p]
                entries[count] = entry
                slots[count] = (
                    offsets[p] + line * (columns[p + 1] - columns[p]) + column - columns[p]
                )
                count += 1
    return entries, slots
