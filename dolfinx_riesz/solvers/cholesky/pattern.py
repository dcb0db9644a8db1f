"""The structure of a Cholesky factor, which all shifts share."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz.solvers.cholesky.tree import (
    EliminationTree,
    elimination_tree,
    list_rows,
    permuted,
)

# Wider panels would push their part of a block out of the L1 cache.
_WIDEST_PANEL = 64


class Panels(NamedTuple):
    """A factor cut into panels: runs of columns with the same rows, each stored densely by rows.

    Panel `p` has the columns `columns[p]:columns[p + 1]`, the rows `rows[starts[p]:starts[p + 1]]`
    of which its own columns come first, and the entries `offsets[p]:offsets[p + 1]`. A row ends at
    the diagonal, so a panel is a triangle on top of a rectangle. A *line* is a row's place in it.
    """

    columns: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    of_column: np.ndarray


class Pattern(NamedTuple):
    """An elimination order, the factor that it leads to, and where the matrix goes in it."""

    order: np.ndarray  #: The unknown that is eliminated at each step.
    panels: Panels
    parents: np.ndarray  #: For each panel, that of its first row below the triangle, or -1.
    entries: np.ndarray  #: Positions in the matrix's `data` of its reordered lower triangle...
    lines: np.ndarray  #: ... the line of each...
    pointers: np.ndarray  #: ... where each column starts among them...
    diagonal: np.ndarray  #: ... and where its diagonal entry is.

    @property
    def fill(self) -> int:
        """How many entries a factor has."""
        return int(self.panels.offsets[-1])

    @property
    def flops(self) -> float:
        """About the work of computing one."""
        return float(np.diff(self.panels.starts).astype(float) ** 2 @ np.diff(self.panels.columns))


def analyse(matrix: sparse.csr_array, pairs: np.ndarray | None = None) -> Pattern:
    """Order a symmetric matrix and lay out its factor, with a place for each (i, j) in `pairs`."""
    size, kind = matrix.shape[0], np.int32 if matrix.nnz < 2**30 else np.int64
    numbers = np.arange(2, matrix.nnz + 2, dtype=kind)  # The pairs get a 1.
    graph = sparse.csr_array((numbers, matrix.indices, matrix.indptr), matrix.shape)
    if pairs is not None:
        more = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), matrix.shape)
        graph = graph.maximum((more + more.T).astype(kind))
    tree = elimination_tree(graph)
    graph = permuted(graph, tree.order)
    panels, parents = _cut_into_panels(graph, tree)

    columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(graph.indptr))
    kept = np.flatnonzero((graph.indices >= columns) & (graph.data > 1))
    lines = lines_of(panels, panels.of_column[columns[kept]], graph.indices[kept])
    pointers = np.r_[0, np.cumsum(np.bincount(columns[kept], minlength=size))]
    diagonal = np.flatnonzero(graph.indices[kept] == columns[kept])
    return Pattern(tree.order, panels, parents, graph.data[kept] - 2, lines, pointers, diagonal)


def lines_of(panels: Panels, owners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The line of each row in the panel that `owners` names, or -1 if it has none there."""
    lines = np.empty(len(rows), np.int32)
    owners, rows = (np.ascontiguousarray(x, np.int32) for x in (owners, rows))
    _search(panels.starts, panels.rows, owners, rows, lines)
    return lines


def slots_of(panels: Panels, pairs: np.ndarray) -> np.ndarray:
    """Where the factor keeps each entry (i, j), in elimination order, or -1 if it has none."""
    columns, rows = np.minimum(*pairs.T), np.maximum(*pairs.T)
    owners = panels.of_column[columns]
    lines, first = lines_of(panels, owners, rows), panels.columns[owners]
    slots = panels.offsets[owners] + _entries_above(lines, panels.columns[owners + 1] - first)
    return np.where(lines < 0, -1, slots + columns - first)


def _entries_above(lines: np.ndarray, widths: np.ndarray) -> np.ndarray:
    short = np.minimum(lines, widths)
    return short * (short + 1) // 2 + (lines - short) * widths


def _cut_into_panels(graph: sparse.csr_array, tree: EliminationTree) -> tuple[Panels, np.ndarray]:
    """The panels, and their parents."""
    _, parents, heights = tree
    each = np.arange(len(parents), dtype=np.int32)
    joins_previous = np.r_[False, (parents[:-1] == each[1:]) & (heights[:-1] == heights[1:] + 1)]
    run_start = np.maximum.accumulate(np.where(joins_previous, 0, each))
    firsts = np.flatnonzero((each - run_start) % _WIDEST_PANEL == 0)
    widths, heights = np.diff(firsts, append=len(each)), heights[firsts]
    of_column, above = np.repeat(each[: len(firsts)], widths), parents[firsts + widths - 1]
    parents = np.where(above < 0, above, of_column[above])
    sizes = widths, heights, _entries_above(heights, widths)
    columns, starts, offsets = (np.r_[0, np.cumsum(x)] for x in sizes)
    rows = list_rows(graph, parents, of_column, starts)
    return Panels(columns, starts, rows, offsets, of_column), parents


@kernel
def _search(
    starts: np.ndarray, rows: np.ndarray, owners: np.ndarray, wanted: np.ndarray, lines: np.ndarray
) -> None:
    for k in range(len(wanted)):
        first = low = starts[u64(owners[k])]
        count = starts[u64(owners[k] + 1)] - first
        while count > 1:
            half = count >> 1
            low += half * (rows[u64(low + half)] <= wanted[k])
            count -= half
        lines[k] = low - first if rows[u64(low)] == wanted[k] else -1
