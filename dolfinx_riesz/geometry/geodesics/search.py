"""Distances inside a mesh from one point, out to a given radius."""

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel
from dolfinx_riesz.geometry.geodesics.heap import new_heap, pop, push
from dolfinx_riesz.geometry.geodesics.sight import offer_by_sight
from dolfinx_riesz.geometry.geodesics.simplices import BUCKET, Simplices
from dolfinx_riesz.geometry.geodesics.unfolding import offer_by_unfolding
from dolfinx_riesz.geometry.geodesics.vectors import Vector, dot, minus, separation, vector
from dolfinx_riesz.geometry.geodesics.wavefront import (
    COLUMNS,
    DISTANCE,
    LEAST_GAIN,
    REFUSED,
    Search,
    adopt,
)


def new_search(mesh: Simplices, *, check_whole_line: bool = False) -> Search:
    """Work arrays for `mesh`."""
    n = len(mesh.x)
    front, propagated = np.full((n, COLUMNS), np.inf), np.full(n, np.inf)
    found, before = np.empty(n, np.int32), np.empty(np.diff(mesh.ring_start).max())
    return Search(front, propagated, found, np.zeros(1, int), new_heap(n), before, check_whole_line)


def spread(
    mesh: Simplices, host: int, point: np.ndarray, *, check_whole_line: bool = False
) -> np.ndarray:
    """The front over the whole mesh from a point of the simplex `host`. Other parts hold inf."""
    search = new_search(mesh, check_whole_line=check_whole_line)
    explore(mesh, np.int32(host), tuple(map(float, point)), np.inf, search)
    return search.front


@kernel
def explore(mesh: Simplices, host: int, source: Vector, radius: float, search: Search) -> int:
    """Find the vertices within `radius` of a point of the simplex `host`, and count them."""
    front, propagated, found, count = search.front, search.propagated, search.found, search.reached
    for i in range(count[0]):
        front[found[i], DISTANCE] = front[found[i], REFUSED] = propagated[found[i]] = np.inf
    first = mesh.cells[host, 0]
    if mesh.clearance[first] >= radius + separation(source, vector(mesh.x, first, 0)):
        count[0] = _straight_distances(mesh, mesh.part[first], source, radius, search)
    else:
        count[0] = _propagate(mesh, host, source, radius, search)
    return count[0]


@borrowing
def _straight_distances(
    mesh: Simplices, part: int, source: Vector, radius: float, search: Search
) -> int:
    """Straight distances, by a walk through the tree of boxes."""
    x, boxes, parts, front, found = mesh.x, mesh.boxes, mesh.part, search.front, search.found
    count, box, leaves = 0, 1, len(boxes) // 2
    while box > 0:
        square = 0.0
        for axis in range(3):
            below, above = boxes[box, axis] - source[axis], source[axis] - boxes[box, 3 + axis]
            square += max(below, above, 0.0) ** 2
        if square < radius * radius:
            if box < leaves:
                box *= 2
                continue
            start = (box - leaves) * BUCKET
            for vertex in range(start, min(start + BUCKET, len(x))):
                step = minus(vector(x, vertex, 0), source)
                if dot(step, step) < radius * radius and parts[vertex] == part:
                    adopt(front, vertex, np.sqrt(dot(step, step)), 0.0, source)
                    found[count] = vertex
                    count += 1
        while box & 1:
            box >>= 1
        box += box > 0
    return count


@borrowing
def _propagate(mesh: Simplices, host: int, source: Vector, radius: float, search: Search) -> int:
    """Dijkstra's order, but a vertex that improves after its turn gets another."""
    x, ring, ring_start = mesh.x, mesh.ring, mesh.ring_start
    shortest, longest = mesh.shortest, mesh.longest
    front, propagated, found, _, heap, before, check_whole_line = search
    count, waiting = mesh.cells.shape[1], np.int64(0)
    for i in range(count):
        found[i] = v = mesh.cells[host, i]
        adopt(front, v, separation(vector(x, v, 0), source), 0.0, source)
        waiting = push(heap, waiting, v, front[v, DISTANCE])
    while waiting:
        v, waiting = pop(heap, waiting)
        propagated[v] = front[v, DISTANCE]
        first, size = ring_start[v], ring_start[v + 1] - ring_start[v]
        for i in range(size):
            before[i] = front[ring[first + i], DISTANCE]
        if len(mesh.gradients):
            offer_by_sight(mesh, front, v, check_whole_line)
        else:
            offer_by_unfolding(mesh, front, propagated, v)
        for i in range(size):
            w = ring[first + i]
            if before[i] == np.inf:
                found[count] = w
                count += 1
            # Where cells are stretched, the way to a near vertex leads past a far one.
            limit = min(radius + longest[w] - shortest[w], propagated[w] - LEAST_GAIN * shortest[w])
            if front[w, DISTANCE] < min(before[i], limit):
                waiting = push(heap, waiting, w, front[w, DISTANCE])
    return count
