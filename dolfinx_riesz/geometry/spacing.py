"""The distance from each point to the nearest other one, on whichever rank that is."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_riesz._runtime.collective import bulky

# A rank shows the others where its points are by 2 to this power boxes.
_HALVINGS = 6


def nearest_distances(comm: MPI.Comm, x: np.ndarray, tolerance: float) -> np.ndarray:
    """For each of this rank's points; infinite if it is the only one. Collective.

    A point within `tolerance` is the same point, and does not count.
    """
    tree = KDTree(x, balanced_tree=False, compact_nodes=False)
    distances = _nearest(tree, x, tolerance, 2)
    if comm.size == 1:
        return distances
    asked = _near_other_ranks(comm, x, distances)
    questions = bulky(comm).alltoall([x[points] for points in asked])
    answers = bulky(comm).alltoall([_nearest(tree, other, tolerance, 1) for other in questions])
    for points, found in zip(asked, answers, strict=True):
        distances[points] = np.minimum(distances[points], found)
    return distances


def _nearest(tree: KDTree, x: np.ndarray, tolerance: float, k: int) -> np.ndarray:
    """Start with the k-th nearest point, and look further while it is the same point."""
    distances, left = np.full(len(x), np.inf), np.arange(len(x))
    while len(left) and k <= tree.n:
        distances[left] = tree.query(x[left], [k])[0][:, 0]
        left, k = left[distances[left] <= tolerance], k + 1
    distances[left] = np.inf
    return distances


def _near_other_ranks(comm: MPI.Comm, x: np.ndarray, distances: np.ndarray) -> list[np.ndarray]:
    """For each rank, the points to which it may have a nearer one than `distances`. Collective."""
    clusters = _clusters(x)
    own = np.array([(x[c].min(axis=0), x[c].max(axis=0)) for c in clusters])
    everyones = comm.allgather(own.reshape(len(clusters), 2, x.shape[1]))
    boxes = np.concatenate(everyones)
    ranks = np.repeat(np.arange(comm.size), [len(some) for some in everyones])
    asked: list[list[np.ndarray]] = [[np.empty(0, np.intp)] for _ in range(comm.size)]
    for cluster, (low, high) in zip(clusters, own, strict=True):
        points, radii = x[cluster], distances[cluster]
        near = (_gaps(low, high, boxes[:, 0], boxes[:, 1]) < radii.max()) & (ranks != comm.rank)
        for (start, stop), rank in zip(boxes[near], ranks[near], strict=True):
            asked[rank].append(cluster[_gaps(points, points, start, stop) < radii])
    return [np.unique(np.concatenate(some)) for some in asked]


def _clusters(x: np.ndarray) -> list[np.ndarray]:
    """Compact groups of the points, none of them empty."""
    clusters = [np.arange(len(x))] if len(x) else []
    for _ in range(min(_HALVINGS, len(x).bit_length() - 1)):
        halves = []
        for cluster in clusters:
            points, middle = x[cluster], len(cluster) // 2
            order = np.argpartition(points[:, np.ptp(points, axis=0).argmax()], middle)
            halves += [cluster[order[:middle]], cluster[order[middle:]]]
        clusters = halves
    return clusters


def _gaps(low: np.ndarray, high: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The distances between boxes from `low` to `high` and boxes from `start` to `stop`."""
    return np.linalg.norm(np.maximum(np.maximum(start - high, low - stop), 0), axis=-1)
