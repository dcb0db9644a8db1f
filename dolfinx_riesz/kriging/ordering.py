"""Order scattered points from coarse to fine, and find each one's neighbours among the earlier.

A random order does that: its first n points are spread over the whole set, whatever n is. Nothing
here communicates.
"""

from collections.abc import Iterator

import numpy as np


def earlier_neighbours(x: np.ndarray, count: int, limits: np.ndarray) -> np.ndarray:
    """For each point, its `count` nearest among the first `limits` points. -1 fills a short row."""
    from scipy.spatial import KDTree

    found = np.full((len(x), count), -1)
    for generation in _generations(len(x), 4 * count):
        tree = KDTree(x[: generation.stop])
        # Half of these points are earlier, unless a block of later ones surrounds the point.
        rows, asked = np.arange(generation.start, generation.stop), 3 * count
        while len(rows):
            asked = min(asked, generation.stop)
            near = tree.query(x[rows], asked)[1].reshape(len(rows), asked)
            earlier = near < limits[rows, None]
            places = np.cumsum(earlier, axis=1) - 1
            i, j = np.nonzero(earlier & (places < count))
            found[rows[i], places[i, j]] = near[i, j]
            rows, asked = rows[(places[:, -1] < count - 1) & (asked < generation.stop)], 2 * asked
    return found


def by_position(x: np.ndarray) -> np.ndarray:
    """An order in which points that are close mostly follow each other."""
    from scipy.spatial import KDTree

    return KDTree(x).indices if len(x) else np.empty(0, int)


def compact_blocks(x: np.ndarray, first: int, size: int) -> list[np.ndarray]:
    """The `first` points, and then each later generation in clusters of at most `size`."""
    generations = [
        np.arange(generation.start, generation.stop) for generation in _generations(len(x), first)
    ]
    return [
        generations[0],
        *(block for rows in generations[1:] for block in _halved(x, rows, size)),
    ]


def _generations(count: int, first: int) -> Iterator[slice]:
    """Consecutive ranges of the points, each of which doubles their number."""
    start, stop = 0, first
    while start < count:
        yield slice(start, min(stop, count))
        start, stop = stop, 2 * stop


def _halved(x: np.ndarray, rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    if len(rows) <= size:
        yield rows
        return
    rows = rows[np.argsort(x[rows, np.ptp(x[rows], axis=0).argmax()], kind="stable")]
    for half in np.split(rows, [size * -(-len(rows) // (2 * size))]):
        yield from _halved(x, half, size)
