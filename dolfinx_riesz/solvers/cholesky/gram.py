"""P A⁻¹ Pᵀ for a sparse P, from the factor A = G Gᵀ. Nothing here communicates.

It is Wᵀ W with W = G⁻¹ Pᵀ. A point's column of W fills only the path from its panel to the root of
the elimination tree, so it costs a small part of a whole solve.
"""

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import LANES, chunks, empty_block
from dolfinx_riesz._runtime.simd import axpy, load, store
from dolfinx_riesz.solvers.cholesky.pattern import Panels, Pattern
from dolfinx_riesz.solvers.cholesky.solve import forward
from dolfinx_riesz.solvers.cholesky.tree import inverse


class Paths:
    """The panels that a forward solve visits, for each block of P's rows.

    P's columns are in elimination order.
    """

    def __init__(self, pattern: Pattern, P: sparse.csr_array) -> None:
        self._panels = panels = pattern.panels
        # Rows that start close together in the tree share most of their paths.
        order = np.argsort(np.r_[P.sorted_indices().indices, 0][P.indptr[:-1]], kind="stable")
        self._position = inverse(order)
        self._loads = [P[order[rows]].tocoo() for rows in chunks(len(order))]
        self._visited = []
        for loads in self._loads:
            seen = np.zeros(len(pattern.parents), bool)
            _mark_ancestors(pattern.parents, panels.of_column[loads.col], seen)
            self._visited.append(np.flatnonzero(seen))

        widths, every = np.diff(panels.columns), np.concatenate(self._visited)
        self._shared = np.bincount(every, minlength=len(widths)) > 1
        blocks = np.repeat(np.arange(len(self._visited)), list(map(len, self._visited)))
        blocks, every = blocks[self._shared[every]], every[self._shared[every]]
        self._height, by_panel = int(widths[every].sum()), np.argsort(every, kind="stable")
        firsts = np.cumsum(widths[every]) - widths[every]
        pointers = every[by_panel].searchsorted(np.arange(len(widths) + 1))
        self._meetings = widths, pointers, blocks[by_panel], firsts[by_panel]

    def gram(self, factor: np.ndarray) -> np.ndarray:
        """P A⁻¹ Pᵀ."""
        panels, count = self._panels, len(self._loads)
        x, W = empty_block(panels.columns[-1]), empty_block(self._height)
        x.fill(0)
        tiles, top = np.zeros((count, count, LANES, LANES)), 0
        for block, (loads, visited) in enumerate(zip(self._loads, self._visited, strict=True)):
            x[loads.col, loads.row] = loads.data
            forward(panels, factor, x, visited)
            shared, own = (_columns(panels, visited[self._shared[visited] == s]) for s in (1, 0))
            W[top : top + len(shared)], alone = x[shared], x[own]
            tiles[block, block] = alone.T @ alone
            x[shared] = x[own] = 0
            top += len(shared)
        _add_products(*self._meetings, W, count, tiles.reshape(-1, LANES))
        return _entries(tiles, *np.divmod(self._position, LANES))


@kernel
def _mark_ancestors(parents: np.ndarray, firsts: np.ndarray, seen: np.ndarray) -> None:
    """Mark the panels `firsts` and their ancestors."""
    for p in firsts:
        while p >= 0 and not seen[p]:
            seen[p], p = True, parents[p]


def _columns(panels: Panels, chosen: np.ndarray) -> np.ndarray:
    firsts, widths = panels.columns[chosen], panels.columns[chosen + 1] - panels.columns[chosen]
    return np.repeat(firsts - (np.cumsum(widths) - widths), widths) + np.arange(widths.sum())


@kernel
def _add_products(
    widths: np.ndarray,
    pointers: np.ndarray,
    blocks: np.ndarray,
    firsts: np.ndarray,
    W: np.ndarray,
    count: int,
    tiles: np.ndarray,
) -> None:
    """For each two blocks that meet in a panel, add their rows' products to the lower tile."""
    for p in range(len(widths)):
        for i in range(pointers[p], pointers[p + 1]):
            for j in range(pointers[p], i + 1):
                tile = LANES * (count * blocks[i] + blocks[j])
                for lane in range(0, LANES, 2):
                    a, b = load(tiles, tile + lane), load(tiles, tile + lane + 1)
                    for k in range(widths[p]):
                        right = load(W, firsts[j] + k)
                        a = axpy(W[firsts[i] + k, lane], right, a)
                        b = axpy(W[firsts[i] + k, lane + 1], right, b)
                    store(tiles, tile + lane, a)
                    store(tiles, tile + lane + 1, b)


@kernel
def _entries(tiles: np.ndarray, blocks: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """The symmetric matrix whose row i has the place (blocks[i], lanes[i]) in the lower tiles."""
    K = np.empty((len(blocks), len(blocks)))
    for i in range(len(K)):
        for j in range(len(K)):
            a, b = (i, j) if blocks[i] >= blocks[j] else (j, i)
            K[i, j] = tiles[blocks[a], blocks[b], lanes[a], lanes[b]]
    return K
