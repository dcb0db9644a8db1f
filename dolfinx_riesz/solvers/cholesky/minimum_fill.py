"""A greedy elimination order: always take next the nodes that add about the least fill.

It is the approximate minimum degree method of Amestoy, Davis and Duff (1996), with a score after
Rothberg and Eisenstat (1998). It is written out because the usual builds of PETSc have no such
order, and SciPy's takes nearly as long as METIS.

Eliminating a node joins its neighbours into a *clique*, which takes over the node's number. Each
remaining node lists its cliques and then its other neighbours, and each clique lists its members.
Nodes with equal lists are merged, and are eliminated together.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.jit import borrowing, kernel, u64

# The columns of a table with a row for each node or clique, which keeps its numbers in one place.
_START, _LENGTH = 0, 1  # of its list
_CLIQUES = 2  # how many entries of that list are cliques
_WEIGHT = (
    3  # how many nodes it stands for: negative inside the newest clique, and 0 once it is gone
)
_DEGREE = 4  # the weight of a clique's members, or a bound on that of a node's neighbours
_MARK = 5  # the last pass that saw it, or -1 for a clique that lies within a newer one
_NEXT, _PREVIOUS = 6, 7  # in its bucket
_OUTSIDE = _NEXT  # of a clique: the weight of its members outside the newest
_JOINED = _PREVIOUS  # of a node in the newest clique: twice the pairs that its other cliques join

# Buckets hold the nodes of one score. Further ones hold those whose lists have one checksum.
_SCORES, _CHECKSUMS = 1 << 16, 1 << 12
_wide: Any = np.int64  # Numba compiles an inner function again for each width of integer.


def minimum_fill(matrix: sparse.csr_array) -> np.ndarray:
    """The unknown to eliminate at each step, for a symmetric matrix."""
    size, room = matrix.shape[0], 3 * matrix.nnz
    while True:
        lists, table = np.empty(room, np.int32), np.zeros((size, 8), np.int32)
        lists[: matrix.nnz] = matrix.indices
        table[:, _START], table[:, _LENGTH] = matrix.indptr[:-1], np.diff(matrix.indptr)
        table[:, _WEIGHT], table[:, _DEGREE] = 1, table[:, _LENGTH] - 1
        heads, buckets = np.full(_SCORES + _CHECKSUMS, -1, np.int32), np.zeros(size, np.int32)
        rings, order = np.arange(size, dtype=np.int32), np.empty(size, np.int32)
        if _eliminate(table, lists, matrix.nnz, heads, buckets, rings, order):
            return order
        room *= 2


@kernel
def _eliminate(
    table: np.ndarray,
    lists: np.ndarray,
    free: int,
    heads: np.ndarray,
    buckets: np.ndarray,
    rings: np.ndarray,
    order: np.ndarray,
) -> bool:
    """Fill `order`, unless `lists` runs out of room. `rings` links the nodes that were merged."""
    size, done, lowest, stamp = len(table), 0, 0, 0
    for i in range(size):
        _enqueue(table, heads, buckets, i, 0)
    while done < size:
        if free + size - done > len(lists):
            return False
        while heads[lowest] < 0:
            lowest += 1
        pivot = _wide(heads[lowest])
        _dequeue(table, heads, buckets, pivot)
        first, last = free, _list_neighbours(table, lists, pivot, free)
        for at in range(first, last):
            _dequeue(table, heads, buckets, _wide(lists[u64(at)]))
        _weigh_outsides(table, lists, first, last, stamp + 1)
        for at in range(first, last):
            _update(table, lists, heads, buckets, rings, _wide(lists[u64(at)]), pivot)
        stamp = _merge_equals(table, lists, heads, buckets, rings, first, last, stamp + 1)

        i = pivot
        while True:
            order[done], done, i = i, done + 1, _wide(rings[u64(i)])
            if i == pivot:
                break
        members = 0
        for at in range(first, last):
            i = _wide(lists[u64(at)])
            table[u64(i), _WEIGHT] = -table[u64(i), _WEIGHT]
            members += table[u64(i), _WEIGHT]
            lists[u64(free)] = i
            free += table[u64(i), _WEIGHT] > 0
        table[pivot, _START], table[pivot, _LENGTH] = first, free - first
        table[pivot, _WEIGHT], table[pivot, _DEGREE], table[pivot, _MARK] = 0, members, 0
        for at in range(first, free):
            i = _wide(lists[u64(at)])
            weight = table[u64(i), _WEIGHT]
            table[u64(i), _DEGREE] = min(table[u64(i), _DEGREE] + members, size - done) - weight
            _enqueue(table, heads, buckets, i, members - weight)
            lowest = min(lowest, _wide(buckets[u64(i)]))
    return True


@borrowing
def _enqueue(table: np.ndarray, heads: np.ndarray, buckets: np.ndarray, i: int, mates: int) -> None:
    """Score a node by the pairs of its neighbours that no clique joins; `mates` are in the last."""
    degree = _wide(table[u64(i), _DEGREE])
    fill = degree * (degree - 1) - mates * (mates - 1) - table[u64(i), _JOINED]
    score = int(4 * math.sqrt(max(fill, 0) / math.sqrt(table[u64(i), _WEIGHT])))
    bucket = min(score, _SCORES - 1)
    table[u64(i), _NEXT], table[u64(i), _PREVIOUS] = heads[bucket], -1
    if heads[bucket] >= 0:
        table[u64(heads[bucket]), _PREVIOUS] = i
    heads[bucket], buckets[u64(i)] = i, bucket


@borrowing
def _dequeue(table: np.ndarray, heads: np.ndarray, buckets: np.ndarray, i: int) -> None:
    before, after = table[u64(i), _PREVIOUS], table[u64(i), _NEXT]
    if after >= 0:
        table[u64(after), _PREVIOUS] = before
    if before >= 0:
        table[u64(before), _NEXT] = after
    else:
        heads[buckets[u64(i)]] = after


@borrowing
def _list_neighbours(table: np.ndarray, lists: np.ndarray, pivot: int, free: int) -> int:
    """List the members of the pivot's clique from `free` on, and return where they end."""
    table[pivot, _WEIGHT] = -table[pivot, _WEIGHT]
    own, cliques = table[pivot, _START], table[pivot, _CLIQUES]
    for k in range(cliques + 1):
        low, high = own + cliques, own + table[pivot, _LENGTH]
        if k < cliques:
            clique = u64(lists[u64(own + k)])
            low, high = table[clique, _START], table[clique, _START] + table[clique, _LENGTH]
            table[clique, _MARK] = -1
        for at in range(low, high):
            i = u64(lists[u64(at)])
            if table[i, _WEIGHT] > 0:
                table[i, _WEIGHT], lists[u64(free)] = -table[i, _WEIGHT], i
                free += 1
    return free


@borrowing
def _weigh_outsides(
    table: np.ndarray, lists: np.ndarray, first: int, last: int, stamp: int
) -> None:
    """Set `_OUTSIDE` for each clique that meets the newest, `lists[first:last]`."""
    for at in range(first, last):
        i = u64(lists[u64(at)])
        for k in range(table[i, _START], table[i, _START] + table[i, _CLIQUES]):
            clique = u64(lists[u64(k)])
            if table[clique, _MARK] >= 0:
                seen = table[clique, _MARK] == stamp
                outside = table[clique, _OUTSIDE] if seen else table[clique, _DEGREE]
                table[clique, _OUTSIDE], table[clique, _MARK] = outside + table[i, _WEIGHT], stamp


@borrowing
def _update(
    table: np.ndarray,
    lists: np.ndarray,
    heads: np.ndarray,
    buckets: np.ndarray,
    rings: np.ndarray,
    node: int,
    pivot: int,
) -> None:
    """Let the pivot's clique replace what it covers in a member's list, and file it by its sum."""
    i = u64(node)
    start = to = _wide(table[i, _START])
    degree = joined = checksum = 0
    for at in range(start, start + table[i, _CLIQUES]):
        clique = lists[u64(at)]
        outside = _wide(table[u64(clique), _OUTSIDE])
        if table[u64(clique), _MARK] >= 0 and outside > 0:
            degree, joined = degree + outside, joined + outside * (outside - 1)
            lists[u64(to)], to, checksum = clique, to + 1, checksum + clique
        else:
            table[u64(clique), _MARK] = -1
    middle = to
    for at in range(start + table[i, _CLIQUES], start + table[i, _LENGTH]):
        j = lists[u64(at)]
        if table[u64(j), _WEIGHT] > 0:
            degree += table[u64(j), _WEIGHT]
            lists[u64(to)], to, checksum = j, to + 1, checksum + j
    if to == start:  # It has no neighbour but the pivot's, so it adds no fill and goes at once.
        table[i, _WEIGHT] = 0
        rings[i], rings[pivot] = rings[pivot], rings[i]
        return
    lists[u64(to)] = lists[u64(middle)]
    lists[u64(middle)] = pivot
    table[i, _CLIQUES], table[i, _LENGTH] = middle - start + 1, to - start + 1
    table[i, _DEGREE] = min(_wide(table[i, _DEGREE]), degree)
    table[i, _JOINED] = min(joined, 2**31 - 1)
    buckets[i] = _SCORES + (checksum & (_CHECKSUMS - 1))
    table[i, _NEXT], heads[buckets[i]] = heads[buckets[i]], node


@borrowing
def _merge_equals(
    table: np.ndarray,
    lists: np.ndarray,
    heads: np.ndarray,
    buckets: np.ndarray,
    rings: np.ndarray,
    first: int,
    last: int,
    stamp: int,
) -> int:
    """Merge the members of the newest clique that have equal lists. Return the last stamp used."""
    for at in range(first, last):
        if table[u64(lists[u64(at)]), _WEIGHT] == 0:
            continue
        bucket = buckets[u64(lists[u64(at)])]
        i, heads[bucket] = heads[bucket], -1
        while i >= 0 and table[i, _NEXT] >= 0:
            stamp, length = stamp + 1, table[i, _LENGTH]
            for k in range(table[i, _START], table[i, _START] + length):
                table[u64(lists[u64(k)]), _MARK] = stamp
            before, j = i, table[i, _NEXT]
            while j >= 0:
                same = table[j, _LENGTH] == length
                for k in range(table[j, _START], table[j, _START] + length * same):
                    same &= table[u64(lists[u64(k)]), _MARK] == stamp
                if same:
                    table[i, _WEIGHT], table[j, _WEIGHT] = table[i, _WEIGHT] + table[j, _WEIGHT], 0
                    rings[i], rings[j] = rings[j], rings[i]
                    table[before, _NEXT] = table[j, _NEXT]
                else:
                    before = j
                j = table[j, _NEXT]
            i = table[i, _NEXT]
    return stamp
