"""Gather the sources into a tree of clusters that are compact in the metric of the field."""

from itertools import count
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._jit import kernel
from dolfinx_riesz.geometry.marching import Search, explore, new_search
from dolfinx_riesz.geometry.simplices import Simplices, clamp
from dolfinx_riesz.geometry.wavefront import gap, vector, wave
from dolfinx_riesz.methods.kernel.sources import Pieces

# A cluster sees the kernel smoothed within this many spacings of its level's seeds, by dimension.
_SMOOTHING = {1: 6.0, 2: 2.8, 3: 2.0}
# A piece counts as a cluster whose spacing is this many times its radius of gyration.
_PIECE_SPACING = 2.1
# From one level's spacing to the next, by dimension: about the ratio that stores the least.
_GROWTH = {1: 2.0, 2: 1.8, 3: 1.6}
# If the paths in a cluster are this much longer than straight lines, its centroid means nothing.
_WINDING = 1.1


class Tree(NamedTuple):
    """Sources, then pieces, then clusters. Every parent comes after its children."""

    parent: np.ndarray  #: -1 for the root of each part of the mesh.
    host: np.ndarray  #: The simplex that holds `centre`.
    centre: np.ndarray
    smoothing: np.ndarray  #: The radius within which the kernel is smoothed: zero for a source.


def build_tree(mesh: Simplices, pieces: Pieces) -> Tree:
    """Cluster level by level around seeds that keep a growing distance from each other."""
    n, size, _ = pieces.corners.shape
    d, search = size - 1, new_search(mesh)
    centroids, sources = pieces.corners.mean(axis=1), pieces.sources()
    own_spacing = _PIECE_SPACING * np.sqrt(((sources - centroids[:, None]) ** 2).sum(2).mean(1))
    parent = np.full(2 * n, -1, np.int32)
    host, centre, centroid, mass, spacings = (
        np.concatenate([a, np.zeros_like(a)])
        for a in (pieces.host, centroids, centroids, pieces.measure, own_spacing)
    )
    top, used = np.arange(n), n  # the highest ancestor so far of each piece
    parts, typical = mesh.part.max() + 1, np.median(own_spacing)
    for level in count(int(np.log(own_spacing.min() / typical) / np.log(_GROWTH[d]))):
        free = np.flatnonzero(parent[:used] < 0)
        if len(free) == parts:
            break
        spacing = typical * _GROWTH[d] ** level
        free = free[spacings[free] < 0.75 * spacing]
        seed, path = _nearest_seeds(mesh, host[free], centre[free], spacing, search)
        merged = np.bincount(seed)[seed] > 1
        if not merged.any():
            continue
        seeds, group = np.unique(free[seed[merged]], return_inverse=True)
        children, path, new = free[merged], path[merged], used + np.arange(len(seeds))
        parent[children], spacings[new], used = new[group], spacing, used + len(seeds)
        weight = mass[children]
        mass[new] = np.bincount(group, weight)
        for axis in range(3):
            centroid[new, axis] = np.bincount(group, weight * centroid[children, axis]) / mass[new]

        # The centroid may lie outside the mesh: move it into the cluster's nearest piece.
        members = np.flatnonzero(parent[top] >= 0)
        top[members] = parent[top[members]]
        away = np.linalg.norm(centroids[members] - centroid[top[members]], axis=1)
        least = np.full(used, np.inf)
        np.minimum.at(least, top[members], away)
        nearest = members[away == least[top[members]]]
        host[new] = pieces.host[nearest[np.unique(top[nearest], return_index=True)[1]]]
        centre[new] = clamp(mesh.x[mesh.cells[host[new]]], centroid[new])
        line = np.linalg.norm(centre[children] - centre[seeds[group]], axis=1)
        winds = np.bincount(group, weight * (path - _WINDING * line)) > 0
        host[new[winds]], centre[new[winds]] = host[seeds[winds]], centre[seeds[winds]]

    smoothing = _SMOOTHING[d] * spacings[:used]
    for corner in pieces.corners.transpose(1, 0, 2):  # A source must reach its piece's vertices.
        reach = np.linalg.norm(sources - corner[:, None], axis=2).max(axis=1)
        smoothing[:n] = np.maximum(smoothing[:n], 1.01 * reach)
    parent = np.concatenate([np.repeat(np.arange(n), size), parent[:used]])
    return Tree(
        np.where(parent < 0, -1, parent + n * size).astype(np.int32),
        np.concatenate([np.repeat(pieces.host, size), host[:used]]),
        np.concatenate([sources.reshape(-1, 3), centre[:used]]),
        np.concatenate([np.zeros(n * size), smoothing]),
    )


def _nearest_seeds(
    mesh: Simplices, host: np.ndarray, centre: np.ndarray, spacing: float, search: Search
) -> tuple[np.ndarray, np.ndarray]:
    """Choose some of the points as seeds, and give each point its nearest and the way there."""
    vertices = mesh.cells[host]
    away = np.linalg.norm(mesh.x[vertices] - centre[:, None], axis=2)
    anchor = vertices[np.arange(len(host)), away.argmin(axis=1)]
    order = np.argsort(anchor, kind="stable")
    start = np.concatenate([[0], np.cumsum(np.bincount(anchor, minlength=len(mesh.x)))])
    seed, path = np.arange(len(host)), np.full(len(host), np.inf)
    _sow(mesh, host, centre, anchor, order, start, float(spacing), search, seed, path)
    return seed, path


@kernel
def _sow(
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
        radius = spacing + gap(source, vector(mesh.x, anchor[point], 0))
        for i in range(explore(mesh, host[point], source, radius, search)):
            for slot in range(start[found[i]], start[found[i] + 1]):
                other = order[slot]
                distance = wave(front, found[i], vector(centre, other, 0))
                if distance < path[other]:
                    seed[other], path[other] = point, distance
        seed[point], path[point] = point, 0.0
