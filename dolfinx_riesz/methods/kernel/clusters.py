"""Gather the pieces into a tree of clusters that are compact in the metric of the field."""

from itertools import count
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.geometry.geodesics.search import explore, new_search
from dolfinx_riesz.geometry.geodesics.simplices import Simplices, clamp
from dolfinx_riesz.geometry.geodesics.vectors import separation, vector
from dolfinx_riesz.geometry.geodesics.wavefront import Search, wave
from dolfinx_riesz.methods.kernel.moments import matching_points, merged_moments
from dolfinx_riesz.methods.kernel.sources import Pieces

# The first three go by dimension. They were measured, to keep the variance of every increment along
# an edge within 3% up to H = 0.95. A cluster's kernel is smoothed within this many seed spacings.
_SMOOTHING = {1: 4.0, 2: 3.0, 3: 2.1}
# From one round's seed spacing to the next.
_GROWTH = {1: 2.0, 2: 2.2, 3: 1.6}
# A part keeps up to this many clusters. Fewer could not follow the kernel across it.
_ROOTS = {1: 64, 2: 400, 3: 300}
# A piece counts as a cluster whose seed spacing is this many times its radius of gyration.
_PIECE_SPACING = 2.1
# A cluster waits until a round's spacing times this exceeds its own.
_READY = 0.75


class Tree(NamedTuple):
    """Pieces, then clusters, each after its children. Each has d + 1 *points* of equal weight.

    A piece's points are its sources. A cluster's have the mean and covariance of all its sources.
    """

    parent: np.ndarray  #: -1 for a root.
    smoothing: np.ndarray  #: The radius within which the kernel is smoothed: zero for a piece.
    mass: np.ndarray
    points: np.ndarray  #: (pieces and clusters, d + 1, 3).
    inside: np.ndarray  #: The points, moved into the mesh where they have left it.
    host: np.ndarray  #: The simplex that holds each of `inside`.
    basis: np.ndarray  #: For each point of a cluster its Lagrange function, as factors of (1, y).


def build_tree(mesh: Simplices, pieces: Pieces, mass: np.ndarray) -> Tree:
    """Cluster in rounds, around seeds that keep a growing distance from each other."""
    n, d, search = len(mass), pieces.corners.shape[1] - 1, new_search(mesh)
    sources, centroids = pieces.sources(), pieces.corners.mean(axis=1)
    offsets = sources - centroids[:, None]
    covariances = offsets.transpose(0, 2, 1) @ offsets / (d + 1)
    radii = np.linalg.norm(pieces.corners - centroids[:, None], axis=2).max(axis=1)
    own_spacing = np.maximum(
        _PIECE_SPACING * np.sqrt(np.einsum("pxx->p", covariances)),
        1.6 * radii * _READY / _SMOOTHING[d],  # so that a source's band holds the piece's vertices
    )
    parent = np.full(2 * n, -1, np.int32)
    host, centre, mean, covariance, mass, spacings = (
        _doubled(a) for a in (pieces.host, centroids, centroids, covariances, mass, own_spacing)
    )
    found = [(sources, sources, np.repeat(pieces.host[:, None], d + 1, 1), np.empty((0, d + 1, 4)))]
    top, used, typical = np.arange(n), n, np.median(own_spacing)  # top: each piece's root so far
    for step in count(int(np.log(own_spacing.min() / typical) / np.log(_GROWTH[d]))):
        free = np.flatnonzero(parent[:used] < 0)
        part = mesh.part[mesh.cells[host[free], 0]]
        free = free[np.bincount(part)[part] > _ROOTS[d]]
        if len(free) == 0:
            break
        spacing = typical * _GROWTH[d] ** step
        free = free[spacings[free] < _READY * spacing]
        seed = _nearest_seeds(mesh, host[free], centre[free], spacing, search)
        merged = np.bincount(seed)[seed] > 1
        if not merged.any():
            continue
        children, group = free[merged], np.unique(seed[merged], return_inverse=True)[1]
        new = slice(used, used + int(group.max()) + 1)
        parent[children], spacings[new], used = used + group, spacing, new.stop
        mass[new], mean[new], covariance[new] = merged_moments(
            group, mass[children], mean[children], covariance[children]
        )
        members = np.flatnonzero(parent[top] >= 0)
        top[members] = parent[top[members]]
        choices = pieces.host[members], centroids[members], radii[members], top[members] - new.start
        host[new], centre[new] = _move_inside(mesh, mean[new], *choices)
        points, basis = matching_points(mean[new], covariance[new], d)
        hosts, inside = zip(
            *(_move_inside(mesh, points[:, j], *choices) for j in range(d + 1)), strict=True
        )
        found.append((points, np.stack(inside, axis=1), np.stack(hosts, axis=1), basis))
    spacings[:n] = 0
    per_point = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    return Tree(parent[:used], _SMOOTHING[d] * spacings[:used], mass[:used], *per_point)


def _doubled(array: np.ndarray) -> np.ndarray:
    longer = np.zeros((2 * len(array), *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def _move_inside(
    mesh: Simplices,
    points: np.ndarray,
    host: np.ndarray,
    centroid: np.ndarray,
    radius: np.ndarray,
    cluster: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest place to each cluster's point among its pieces, which the other arrays list."""
    away, least = np.linalg.norm(centroid - points[cluster], axis=1), np.full(len(points), np.inf)
    np.minimum.at(least, cluster, away)
    near = np.flatnonzero(away <= np.maximum(least[cluster], radius))
    host, cluster = host[near], cluster[near]
    inside = clamp(mesh.x[mesh.cells[host]], points[cluster])
    order = np.lexsort([np.linalg.norm(inside - points[cluster], axis=1).round(12), cluster])
    best = order[np.searchsorted(cluster[order], np.arange(len(points)))]
    return host[best], inside[best]


def _nearest_seeds(
    mesh: Simplices, host: np.ndarray, centre: np.ndarray, spacing: float, search: Search
) -> np.ndarray:
    """Choose some of the points as seeds, and give each point its nearest."""
    vertices = mesh.cells[host]
    away = np.linalg.norm(mesh.x[vertices] - centre[:, None], axis=2)
    anchor = vertices[np.arange(len(host)), away.argmin(axis=1)]
    order = np.argsort(anchor, kind="stable")
    start = np.concatenate([[0], np.cumsum(np.bincount(anchor, minlength=len(mesh.x)))])
    seed, path = np.arange(len(host)), np.full(len(host), np.inf)
    _choose_seeds(mesh, host, centre, anchor, order, start, float(spacing), search, seed, path)
    return seed


@kernel
def _choose_seeds(
    mesh: Simplices,
    host: np.ndarray,
    centre: np.ndarray,
    anchor: np.ndarray,
    order: np.ndarray,
    start: np.ndarray,
    spacing: float,
    search: Search,
    seed: np.ndarray,
    path: np.ndarray,
) -> None:
    front, found = search.front, search.found
    for point in order:
        if path[point] < spacing:
            continue
        source = vector(centre, point, 0)
        radius = spacing + separation(source, vector(mesh.x, anchor[point], 0))
        for i in range(explore(mesh, host[point], source, radius, search)):
            for slot in range(start[found[i]], start[found[i] + 1]):
                other = order[slot]
                distance = wave(front, found[i], vector(centre, other, 0))
                if distance < path[other]:
                    seed[other], path[other] = point, distance
        seed[point], path[point] = point, 0.0
