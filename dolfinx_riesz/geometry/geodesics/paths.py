"""The shortest path between two points of a mesh of simplices, as a polyline inside it."""

from itertools import combinations, pairwise, product
from typing import Any

import numpy as np

from dolfinx_riesz.geometry.geodesics.search import spread
from dolfinx_riesz.geometry.geodesics.sight import sees
from dolfinx_riesz.geometry.geodesics.simplices import Simplices, edge_graph
from dolfinx_riesz.geometry.geodesics.wavefront import BEND, CENTRE, DISTANCE, OFFSET

type Place = tuple[int, np.ndarray]  # a simplex and a point of it

# In a mesh of extent one, a point this close to the line between its neighbours is no corner.
_SAME = 1e-10
# On a curve or surface, by dimension: the steps along an edge between places where paths may cross.
_STEPS = {1: 1, 2: 8}
# A detour of one edge through a vertex makes the edges at that vertex this many times dearer.
_DETOUR_COST = 100
_ROUNDS = 8
_HALVINGS = 24


def trace(mesh: Simplices, start: Place, end: Place) -> np.ndarray:
    """The corners of the shortest path between two places in one part of the mesh."""
    if start[0] == end[0] or mesh.clearance[mesh.cells[start[0], 0]] == np.inf:
        return np.array([start[1], end[1]])
    path = (_from_bend_to_bend if len(mesh.gradients) else _on_surface)(mesh, start, end)
    corners = [path[0]]
    for here, ahead in pairwise(path[1:]):
        step, chord = here - corners[-1], ahead - corners[-1]
        share = np.clip(step @ chord / max(chord @ chord, _SAME**2), 0, 1)
        if np.linalg.norm(step - share * chord) > _SAME:
            corners.append(here)
    return np.array([*corners, path[-1]])


def _from_bend_to_bend(mesh: Simplices, start: Place, end: Place) -> np.ndarray:
    """Each wave from `end` is centred on the next bend of the path towards it."""
    front, (host, point) = spread(mesh, *end, check_whole_line=True), start
    choices = [(front[v, DISTANCE], mesh.x[v], v) for v in mesh.cells[host]]
    for v in mesh.cells[host]:
        if sees(mesh, front, np.int64(host), tuple(point), v):
            choices.append((front[v, OFFSET], front[v, CENTRE : CENTRE + 3], front[v, BEND]))
    offset, _, bend = min(choices, key=lambda way: way[0] + np.linalg.norm(way[1] - point))
    path = [point]
    while offset > 0:
        path.append(mesh.x[int(bend)])
        offset, bend = front[int(bend), [OFFSET, BEND]]
    return np.array([*path, end[1]])


def _on_surface(mesh: Simplices, start: Place, end: Place) -> np.ndarray:
    """On a curve or curved surface, the points where the shortest path goes from cell to cell."""
    vertices, length = _along_edges(mesh, start, end), np.inf
    for _ in range(_ROUNDS):  # Each round lets the path move sideways by a cell.
        near = np.zeros(len(mesh.x), bool)
        near[vertices] = True
        strip = np.union1d(np.flatnonzero(near[mesh.cells].any(axis=1)), [start[0], end[0]])
        vertices, weights, shorter = _across_cells(mesh, strip, start, end)
        if shorter > length * (1 - 1e-9):
            break
        length = shorter
    return _tighten(mesh.x[vertices], weights, start[1], end[1])


def _along_edges(mesh: Simplices, start: Place, end: Place) -> np.ndarray:
    """A chain of vertices that keeps to the valley of the summed distances from both ends."""
    through = spread(mesh, *start)[:, DISTANCE] + spread(mesh, *end)[:, DISTANCE]
    graph = edge_graph(mesh.x, mesh.cells)
    detour = np.where(np.isfinite(through), through - through.min(), 0)
    graph.data += _DETOUR_COST * detour[graph.indices]
    first, last = (mesh.cells[host][detour[mesh.cells[host]].argmin()] for host, _ in (start, end))
    return _route(graph, first, last, directed=True)[0]


def _across_cells(
    mesh: Simplices, strip: np.ndarray, start: Place, end: Place
) -> tuple[np.ndarray, np.ndarray, float]:
    """The best path through evenly spaced places on the facets of the simplices `strip`.

    Returns:
        The vertices of each face that it crosses, their weights there, and the path's length.
    """
    from scipy import sparse

    d = mesh.cells.shape[1] - 1
    steps = _STEPS[d]
    pattern = np.array(
        [w for w in product(range(steps + 1), repeat=d + 1) if sum(w) == steps and min(w) == 0]
    )
    # A place is the mean of `steps` vertices, whose ascending list names it in every simplex.
    lists = mesh.cells[strip][:, [np.repeat(np.arange(d + 1), w) for w in pattern]]
    places, number = np.unique(lists.reshape(-1, steps), axis=0, return_inverse=True)
    number = number.reshape(len(strip), -1)
    x = np.vstack([mesh.x[places].mean(axis=1), start[1], end[1]])
    links = [number[:, list(combinations(range(len(pattern)), 2))].reshape(-1, 2)]
    for node, (host, _) in enumerate((start, end), len(places)):
        links.append(np.c_[number[strip.searchsorted(host)], np.full(len(pattern), node)])
    a, b = np.vstack(links).T
    a, b = np.divmod(np.unique(a * len(x) + b), len(x))
    lengths = np.linalg.norm(x[a] - x[b], axis=1) + 1e-14  # Of equal paths, take the plainest.
    graph = sparse.csr_array((lengths, (a, b)), shape=(len(x), len(x)))
    route, length = _route(graph, len(x) - 2, len(x) - 1, directed=False)
    vertices, weights = np.empty((len(route) - 2, d), int), np.zeros((len(route) - 2, d))
    for i, place in enumerate(places[route[1:-1]]):
        face, counts = np.unique(place, return_counts=True)
        vertices[i] = np.resize(face, d)
        weights[i, : len(face)] = counts / steps
    return vertices, weights, length


def _route(graph: Any, first: int, last: int, *, directed: bool) -> tuple[np.ndarray, float]:
    from scipy.sparse.csgraph import dijkstra

    lengths, previous = dijkstra(graph, directed, first, return_predecessors=True)
    route = [last]
    while route[-1] != first:
        route.append(previous[route[-1]])
    return np.array(route[::-1]), float(lengths[last])


def _tighten(
    faces: np.ndarray, weights: np.ndarray, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Slide each crossing within its face, by dynamic programming over ever smaller moves."""
    d, rows = weights.shape[1], np.arange(len(faces))
    moves = np.array([m for m in product(range(-2, 3), repeat=d) if sum(m) == 0])
    for halving in range(_HALVINGS):
        trials = np.maximum(weights[:, None] + moves * 0.25 * 0.6**halving, 0)
        trials /= trials.sum(axis=2, keepdims=True)
        x = trials @ faces
        hops = np.linalg.norm(x[1:, :, None] - x[:-1, None], axis=3)
        costs = [np.linalg.norm(x[0] - start, axis=1)]
        for hop in hops:
            costs.append((costs[-1] + hop).min(axis=1))
        chosen = [(costs.pop() + np.linalg.norm(x[-1] - end, axis=1)).argmin()]
        for hop in hops[::-1]:
            chosen.append((costs.pop() + hop[chosen[-1]]).argmin())
        weights = trials[rows, chosen[::-1]]
    return np.vstack([start, np.einsum("pv,pvx->px", weights, faces), end])
