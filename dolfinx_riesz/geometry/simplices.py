"""A whole mesh of straight simplices in plain arrays, with what a search for paths needs."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

#: Consecutive vertices that share the smallest bounding box.
BUCKET = 16
# Smaller parts are searched faster than their convex hull is found.
_SMALLEST_HULL = 4


class Simplices(NamedTuple):
    """Intervals, triangles or tetrahedra. Vertices that are close should have close numbers."""

    x: np.ndarray  #: Three coordinates for each vertex.
    cells: np.ndarray  #: The vertices of each simplex, ascending.
    star_start: np.ndarray  #: Where each vertex's simplices begin in `star`.
    star: np.ndarray
    on_boundary: np.ndarray  #: A flag for each vertex.
    shortest: np.ndarray  #: The shortest edge at each vertex.
    longest: np.ndarray  #: The longest edge at each vertex.
    part: np.ndarray  #: The connected part of each vertex.
    clearance: np.ndarray  #: Within this distance of each vertex, shortest paths are straight.
    boxes: np.ndarray  #: A binary heap of bounding boxes, each a lower and an upper corner.


def connect(x: np.ndarray, cells: np.ndarray, *, straight: bool = False) -> Simplices:
    """Work out the neighbourhoods. With `straight`, paths may leave the mesh but not their part."""
    from scipy.sparse import csgraph

    cells = np.ascontiguousarray(cells, np.int32)
    star = (np.argsort(cells.ravel(), kind="stable") // cells.shape[1]).astype(np.int32)
    star_start = np.concatenate([[0], np.cumsum(np.bincount(cells.ravel(), minlength=len(x)))])
    edges = edge_graph(x, cells)
    shortest = np.minimum.reduceat(edges.data, edges.indptr[:-1])
    longest = np.maximum.reduceat(edges.data, edges.indptr[:-1])
    part = csgraph.connected_components(edges, directed=False)[1].astype(np.int32)
    facets = _boundary_facets(cells)
    on_boundary = np.zeros(len(x), bool)
    on_boundary[facets] = True
    clearance = np.full(len(x), np.inf) if straight else _clearance(x, cells, facets, part)
    return Simplices(
        x, cells, star_start, star, on_boundary, shortest, longest, part, clearance, _boxes(x)
    )


def edge_graph(x: np.ndarray, cells: np.ndarray):  # type: ignore[no-untyped-def]
    """The symmetric sparse matrix of edge lengths."""
    from scipy import sparse

    a, b = cells[:, list(combinations(range(cells.shape[1]), 2))].reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(a), np.float32), (a, b)), shape=(len(x), len(x)))
    graph = graph + graph.T
    rows = np.repeat(np.arange(len(x)), np.diff(graph.indptr))
    graph.data = np.linalg.norm(x[rows] - x[graph.indices], axis=1)
    return graph


def measures(corners: np.ndarray) -> np.ndarray:
    """The length, area or volume of simplices with `corners` of shape (simplices, vertices, 3)."""
    edges = corners[:, 1:] - corners[:, :1]
    d = edges.shape[1]
    if d == 0:
        return np.ones(len(corners))
    span = edges[:, 0] if d == 1 else np.cross(edges[:, 0], edges[:, 1])
    size = np.abs((span * edges[:, 2]).sum(axis=1)) if d == 3 else np.linalg.norm(span, axis=1)
    return size / math.factorial(d)


def clamp(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move each point into its simplex, by dropping its negative barycentric coordinates."""
    edges = corners[:, 1:] - corners[:, :1]
    metric = edges @ edges.transpose(0, 2, 1) * (1 + 1e-14 * np.eye(edges.shape[1]))
    weights = np.linalg.solve(metric, edges @ (points - corners[:, 0])[..., None])[..., 0]
    weights = np.maximum(np.c_[1 - weights.sum(axis=1), weights], 0)
    return np.einsum("sv,svx->sx", weights / weights.sum(axis=1, keepdims=True), corners)


def _boundary_facets(cells: np.ndarray) -> np.ndarray:
    size = cells.shape[1] - 1
    facets = cells[:, list(combinations(range(size + 1), size))].reshape(-1, size)
    facets = facets[np.lexsort(facets.T)]
    differs = np.concatenate([[True], (facets[1:] != facets[:-1]).any(axis=1), [True]])
    return facets[differs[1:] & differs[:-1]]


def _clearance(
    x: np.ndarray, cells: np.ndarray, facets: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """Zero on a curve or surface, infinite on a convex part, and else the way to the boundary."""
    from scipy.spatial import ConvexHull, KDTree

    axes = np.flatnonzero(np.ptp(x, axis=0))
    if len(axes) != cells.shape[1] - 1 or len(axes) == 1 or len(facets) == 0:
        return np.zeros(len(x))
    corners = x[facets]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    clearance = np.full(len(x), np.inf)
    sizes = np.ceil(np.log2(radii) / 2)
    for size in np.unique(sizes):  # One long facet must not shrink the clearance everywhere.
        group = sizes == size
        gap = KDTree(centres[group], compact_nodes=False).query(x, eps=0.25)[0] / 1.25
        clearance = np.minimum(clearance, gap - radii[group].max())

    # A crack leaves the volume equal to that of the hull, but not the surface.
    volume = np.bincount(part[cells[:, 0]], measures(x[cells]))
    surface = np.bincount(part[facets[:, 0]], measures(corners), len(volume))
    rim = np.unique(facets)
    rim = rim[np.argsort(part[rim], kind="stable")]
    convex = np.zeros(len(volume), bool)
    for vertices in np.split(rim, np.flatnonzero(np.diff(part[rim])) + 1):
        if len(vertices) >= _SMALLEST_HULL:
            hull, label = ConvexHull(x[vertices][:, axes]), part[vertices[0]]
            convex[label] = np.allclose(
                [hull.volume, hull.area], [volume[label], surface[label]], rtol=1e-8, atol=0
            )
    return np.where(convex[part], np.inf, np.maximum(clearance, 0))


def _boxes(x: np.ndarray) -> np.ndarray:
    starts = np.arange(0, len(x), BUCKET)
    width = 1 << (len(starts) - 1).bit_length()
    lower, upper = np.full((2 * width, 3), np.inf), np.full((2 * width, 3), -np.inf)
    for corner, extreme in ((lower, np.minimum), (upper, np.maximum)):
        corner[width : width + len(starts)] = extreme.reduceat(x, starts)
        for level in reversed(range(width.bit_length() - 1)):
            children = corner[2 << level : 4 << level]
            corner[1 << level : 2 << level] = extreme(children[::2], children[1::2])
    return np.hstack([lower, upper])
