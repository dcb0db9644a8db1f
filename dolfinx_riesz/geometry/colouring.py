"""Sort points into nested boxes, and colour them so that equal colours lie far apart.

Both depend on the points alone, and not on how the ranks share them. Ties would let roundoff
decide, so move the points of a regular grid a little at random first.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_riesz._runtime.collective import bulky, collective, total
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import chunks

# The points are dealt at random to palettes of about so many colours. Each palette is then a task
# for one rank, in which a point has few neighbours to look at.
_PALETTE = 16
_SWEEPS = 3
_QUERIES = 1 << 15  # at a time


def nested_boxes(comm: MPI.Comm, x: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """Each point's box in ever finer divisions, a column for each. Collective.

    The first division has `counts[0]` boxes, which must be few, and the others about their count.
    A division's boxes are numbered from 0 over all ranks. None is empty, and all are about as full.
    """
    coarsest = _split(comm, x, np.zeros(len(x), np.int64), counts[0])
    sizes = total(comm, np.bincount(coarsest, minlength=counts[0]))
    shares = -(-np.outer(sizes, np.array(counts[1:], np.int64)) // sizes.sum())
    firsts = np.cumsum(shares, axis=0) - shares

    def divide(box: int, points: np.ndarray) -> np.ndarray:
        divisions = [np.zeros(len(points), np.int64)]
        for share in shares[box]:
            divisions.append(_split(MPI.COMM_SELF, points, divisions[-1], share))
        return np.transpose(divisions) + np.r_[box, firsts[box]]

    return _by_group(comm, coarsest, x, divide, len(counts))


def spread_colours(comm: MPI.Comm, x: np.ndarray, lots: np.ndarray, count: int) -> np.ndarray:
    """One of `count` colours for each point. Collective.

    Args:
        comm: The ranks that share the points.
        x: This rank's points.
        lots: For each, an independent random number, uniform between 0 and 1.
        count: The number of colours.
    """
    palettes = max(1, count // _PALETTE)
    firsts = np.arange(palettes + 1) * count // palettes

    def colour(palette: int, table: np.ndarray) -> np.ndarray:
        order = np.argsort(table[:, 0])
        colours = _colour_palette(table[order, 1:], firsts[palette + 1] - firsts[palette])
        return firsts[palette] + colours[np.argsort(order), None]

    dealt = firsts[1:-1].searchsorted(lots * count, "right")
    return _by_group(comm, dealt, np.c_[lots, x], colour, 1)[:, 0]


def _split(comm: MPI.Comm, x: np.ndarray, boxes: np.ndarray, count: int) -> np.ndarray:
    """Cut the fullest boxes across their widest axis, until there are `count`. Collective."""
    present = int(total(comm, boxes.max(initial=0), MPI.MAX)) + 1

    def sums(values: np.ndarray) -> np.ndarray:
        return total(comm, np.array([np.bincount(boxes, v, present) for v in values.T], float).T)

    while present < count:
        sizes = total(comm, np.bincount(boxes, minlength=present))
        offsets = x - (sums(x) / sizes[:, None])[boxes]
        widest = sums(offsets**2).argmax(axis=1)
        fullest = np.argsort(-sizes, kind="stable")[: count - present]
        fullest = fullest[2 * sizes[fullest] > sizes.max()]
        upper_halves = np.arange(present)
        upper_halves[fullest] = present + np.arange(len(fullest))
        above = offsets[np.arange(len(x)), widest[boxes]] > 0
        boxes, present = np.where(above, upper_halves[boxes], boxes), present + len(fullest)
    return boxes


def _by_group(
    comm: MPI.Comm,
    groups: np.ndarray,
    table: np.ndarray,
    solve: Callable[[int, np.ndarray], np.ndarray],
    width: int,
) -> np.ndarray:
    """Bring each group's rows to one rank, where `solve` gives `width` integers for each row."""
    sent = [np.flatnonzero(groups % comm.size == rank) for rank in range(comm.size)]
    received = bulky(comm).alltoall([(groups[rows], table[rows]) for rows in sent])
    with collective(comm):
        groups_here, table_here = map(np.concatenate, zip(*received, strict=True))
        found, order = np.empty((len(groups_here), width), np.int64), np.argsort(groups_here)
        for group, first, size in zip(
            *np.unique(groups_here[order], return_index=True, return_counts=True), strict=True
        ):
            members = order[first : first + size]
            found[members] = solve(group, table_here[members])
    answers = np.split(found, np.cumsum([len(part) for part, _ in received])[:-1])
    result = np.empty((len(groups), width), np.int64)
    result[np.concatenate(sent)] = np.concatenate(bulky(comm).alltoall(answers))
    return result


def _colour_palette(x: np.ndarray, count: int) -> np.ndarray:
    if len(x) <= count:
        return np.arange(len(x))
    tree, neighbours = KDTree(x), np.empty((len(x), min(2 * count, len(x) - 1)), np.int32)
    for rows in chunks(len(x), _QUERIES):
        neighbours[rows] = tree.query(x[rows], neighbours.shape[1] + 1)[1][:, 1:]
    return _repel(np.ascontiguousarray(x), neighbours, count)


@kernel
def _repel(x: np.ndarray, neighbours: np.ndarray, count: int) -> np.ndarray:
    """Give each point in turn the colour with the least sum of distance⁻⁶ over its neighbours."""
    colours, energies = np.full(len(x), count), np.empty(count + 1)
    for _ in range(_SWEEPS):
        for i in range(len(x)):
            energies[:] = 0
            for j in neighbours[i]:
                square = 0.0
                for axis in range(x.shape[1]):
                    square += (x[i, axis] - x[j, axis]) ** 2
                energies[colours[j]] += 1 / square**3
            colours[i] = i % count  # so that ties use all colours alike
            for colour in range(count):
                if energies[colour] < energies[colours[i]]:
                    colours[i] = colour
    return colours
