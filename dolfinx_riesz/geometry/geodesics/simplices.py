"""A whole mesh of straight simplices in plain arrays, with what a search for paths needs."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

#: Consecutive vertices that share the smallest bounding box.
BUCKET = 16
#: This many edges from an island, a shadow too thin to hold a vertex no longer matters.
DEEP = 3
# A surface of extent one is flat if it is no thicker than this.
_FLAT = 1e-10


class Simplices(NamedTuple):
    """Intervals, triangles or tetrahedra. Vertices that are close should have close numbers."""

    x: np.ndarray  #: Three coordinates for each vertex.
    cells: np.ndarray  #: The vertices of each simplex, ascending.
    star_start: np.ndarray  #: Where each vertex's simplices begin in `star`.
    star: np.ndarray
    ring_start: np.ndarray  #: Where each vertex's neighbours begin in `ring`.
    ring: np.ndarray
    across: np.ndarray  #: The simplex beyond the facet opposite each vertex of each, or -1.
    gradients: np.ndarray  #: Of each barycentric coordinate of each. Empty on a curved mesh.
    depth: np.ndarray  #: How many edges from the boundary each vertex is, up to `DEEP`.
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
    across, facets = _match_facets(cells)
    depth = np.full(len(x), DEEP, np.int8)
    depth[facets] = 0
    for _ in range(DEEP - 1):
        depth = np.minimum(depth, np.minimum.reduceat(depth[edges.indices], edges.indptr[:-1]) + 1)
    plane = None if straight else _flattened(x, cells.shape[1] - 1)
    if plane is None:
        gradients, clearance = np.empty((0, 3)), np.full(len(x), np.inf if straight else 0.0)
    else:
        gradients = _gradients(x[cells]).reshape(-1, 3)
        convex = _convex_parts(x, plane, cells, facets, part)
        clearance = np.full(len(x), np.inf)
        if not convex.all():
            clearance = np.where(convex[part], np.inf, _clearance(x, facets))
    return Simplices(
        x=x,
        cells=cells,
        star_start=star_start,
        star=star,
        ring_start=edges.indptr.astype(np.int64),
        ring=edges.indices.astype(np.int32),
        across=across,
        gradients=gradients,
        depth=depth,
        shortest=shortest,
        longest=longest,
        part=part,
        clearance=clearance,
        boxes=_boxes(x),
    )


def edge_graph(x: np.ndarray, cells: np.ndarray) -> Any:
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


def _match_facets(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Simplices.across`, and the vertices of the facets on the boundary."""
    size = cells.shape[1]
    facets = cells[:, list(combinations(range(size), size - 1))[::-1]].reshape(-1, size - 1)
    order = np.lexsort(facets.T)
    same = (np.diff(facets[order], axis=0) == 0).all(axis=1)
    first, second = order[:-1][same], order[1:][same]
    across = np.full(len(facets), -1, np.int32)
    across[first], across[second] = second // size, first // size
    return across.reshape(cells.shape), facets[across < 0]


def _flattened(x: np.ndarray, d: int) -> np.ndarray | None:
    """The vertices in d coordinates, or None for a curve or a curved surface."""
    if d != 2:
        return x if d == 3 else None
    centred = x - x.mean(axis=0)
    rotated = centred @ np.linalg.eigh(centred.T @ centred)[1]
    return rotated[:, 1:] if np.ptp(rotated[:, 0]) < _FLAT else None


def _gradients(corners: np.ndarray) -> np.ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    a, b = edges[:, 0], edges[:, 1]
    normal = np.cross(a, b)
    c = edges[:, 2] if edges.shape[1] == 3 else normal
    duals = np.stack([np.cross(b, c), np.cross(c, a), normal][: edges.shape[1]], axis=1)
    duals /= (normal * c).sum(axis=1)[:, None, None]
    return np.concatenate([-duals.sum(axis=1, keepdims=True), duals], axis=1)


def _convex_parts(
    x: np.ndarray, plane: np.ndarray, cells: np.ndarray, facets: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """Which parts equal their hull. A crack leaves the volumes equal, but not the surfaces."""
    from scipy.spatial import ConvexHull

    volume = np.bincount(part[cells[:, 0]], measures(x[cells]))
    surface = np.bincount(part[facets[:, 0]], measures(x[facets]), len(volume))
    rim = np.unique(facets)
    rim = rim[np.argsort(part[rim], kind="stable")]
    convex = np.zeros(len(volume), bool)
    for vertices in np.split(rim, np.flatnonzero(np.diff(part[rim])) + 1):
        if len(vertices) > cells.shape[1]:
            hull, label = ConvexHull(plane[vertices]), part[vertices[0]]
            convex[label] = np.allclose(
                [hull.volume, hull.area], [volume[label], surface[label]], rtol=1e-8, atol=0
            )
    return convex


def _clearance(x: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """A lower bound on the distance from each vertex to the facets."""
    from scipy.spatial import KDTree

    corners = x[facets]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    clearance = np.full(len(x), np.inf)
    sizes = np.ceil(np.log2(radii) / 2)
    for size in np.unique(sizes):  # One long facet must not shrink the clearance everywhere.
        group = sizes == size
        away = KDTree(centres[group]).query(x, eps=0.1)[0] / 1.1
        clearance = np.minimum(clearance, away - radii[group].max())
    return np.maximum(clearance, 0)


def _boxes(x: np.ndarray) -> np.ndarray:
    starts = np.arange(0, len(x), BUCKET)
    width = 1 << (len(starts) - 1).bit_length()
    lower, upper = np.full((2 * width, 3), np.inf), np.full((2 * width, 3), -np.inf)
    for corner, extreme in ((lower, np.minimum), (upper, np.maximum)):
        corner[width : width + len(starts)] = extreme.reduceat(x, starts)
        for generation in reversed(range(width.bit_length() - 1)):
            children = corner[2 << generation : 4 << generation]
            corner[1 << generation : 2 << generation] = extreme(children[::2], children[1::2])
    return np.hstack([lower, upper])
