"""Distances inside a mesh from one point, out to a given radius.

This is fast marching with round waves in place of plane ones, which makes it exact wherever the
source is in plain view. A vertex that improves after its turn gets another, so obtuse cells need
no special care.
"""

import heapq
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._jit import inline, kernel
from dolfinx_riesz.geometry.simplices import BUCKET, Simplices
from dolfinx_riesz.geometry.wavefront import (
    CENTRE,
    COLUMNS,
    DISTANCE,
    OFFSET,
    Vector,
    across_edge,
    across_triangle,
    along,
    dot,
    gap,
    minus,
    vector,
    wave,
)

# In shortest edges at the vertex: a smaller gain does not earn it another turn.
_GAIN = 1e-3
# A path bends at the boundary if that costs this fraction of the next edge: about 2.5 degrees.
_BEND = 1e-3


class Search(NamedTuple):
    """Work arrays. One search after another reuses them, at a cost set by its radius alone."""

    front: np.ndarray  #: The distance and the wave of each vertex.
    passed_on: np.ndarray  #: The distance that each vertex had at its last turn.
    found: np.ndarray  #: The vertices reached, some of them beyond the radius.
    count: np.ndarray  #: One number: how many those are.


def new_search(mesh: Simplices) -> Search:
    """Work arrays for `mesh`."""
    n = len(mesh.x)
    return Search(
        np.full((n, COLUMNS), np.inf), np.full(n, np.inf), np.empty(n, np.int32), np.zeros(1, int)
    )


def spread(mesh: Simplices, host: int, point: np.ndarray) -> np.ndarray:
    """The front over the whole mesh from a point of the simplex `host`. Other parts hold inf."""
    search = new_search(mesh)
    explore(mesh, np.int32(host), tuple(map(float, point)), np.inf, search)
    return search.front


@kernel
def explore(mesh: Simplices, host: int, source: Vector, radius: float, search: Search) -> int:
    """Find the vertices within `radius` of a point of the simplex `host`, and count them."""
    front, passed_on, found, count = search
    for i in range(count[0]):
        front[found[i], DISTANCE] = passed_on[found[i]] = np.inf
    first = mesh.cells[host, 0]
    if mesh.clearance[first] >= radius + gap(source, vector(mesh.x, first, 0)):
        count[0] = _look(mesh, mesh.part[first], source, radius, search)
    else:
        count[0] = _march(mesh, host, source, radius, search)
    return count[0]


@inline
def _set(front: np.ndarray, vertex: int, distance: float, offset: float, centre: Vector) -> None:
    front[vertex, DISTANCE], front[vertex, OFFSET] = distance, offset
    front[vertex, CENTRE], front[vertex, CENTRE + 1], front[vertex, CENTRE + 2] = centre


@kernel
def _look(mesh: Simplices, part: int, source: Vector, radius: float, search: Search) -> int:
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
                    _set(front, vertex, np.sqrt(dot(step, step)), 0.0, source)
                    found[count] = vertex
                    count += 1
        while box & 1:
            box >>= 1
        box += box > 0
    return count


@kernel
def _march(mesh: Simplices, host: int, source: Vector, radius: float, search: Search) -> int:
    x, cells, star, star_start = mesh.x, mesh.cells, mesh.star, mesh.star_start
    shortest, longest, on_boundary = mesh.shortest, mesh.longest, mesh.on_boundary
    front, passed_on, found, _ = search
    count = size = cells.shape[1]
    queue = [(0.0, cells[host, 0])]
    queue.pop()
    for i in range(size):
        found[i] = v = cells[host, i]
        _set(front, v, gap(vector(x, v, 0), source), 0.0, source)
        heapq.heappush(queue, (front[v, DISTANCE], v))

    while len(queue):
        v = heapq.heappop(queue)[1]
        if front[v, DISTANCE] > passed_on[v] - _GAIN * shortest[v]:
            continue
        passed_on[v] = front[v, DISTANCE]
        for entry in range(star_start[v], star_start[v + 1]):
            cell = star[entry]
            for i in range(size):
                w = cells[cell, i]
                before, step = front[w, DISTANCE], minus(vector(x, w, 0), source)
                if w == v or before * before <= dot(step, step) * (1 + 1e-12):
                    continue  # Nothing beats a straight line.
                if before == np.inf:
                    found[count] = w
                    count += 1
                _from_vertex(x, front, v, w, on_boundary[v])
                a = b = v
                for j in range(size):
                    if j != i and cells[cell, j] != v:
                        a, b = cells[cell, j], a
                if size == 3 and passed_on[a] < np.inf:
                    _from_edge(x, front, v, a, w)
                elif size == 4 and passed_on[a] < np.inf and passed_on[b] < np.inf:
                    _from_triangle(x, front, v, a, b, w)
                # Where cells are stretched, the way to a near vertex leads past a far one.
                limit = min(radius + longest[w] - shortest[w], passed_on[w] - _GAIN * shortest[w])
                if front[w, DISTANCE] < min(before, limit):
                    heapq.heappush(queue, (front[w, DISTANCE], w))
    return count


@inline
def _from_vertex(x: np.ndarray, front: np.ndarray, v: int, w: int, corner: bool) -> None:
    """Offer w the path along its edge from v, which starts a new wave if it bends at a corner."""
    start, end = vector(x, v, 0), vector(x, w, 0)
    length = gap(start, end)
    distance, offset = front[v, DISTANCE] + length, front[v, OFFSET]
    if distance < front[w, DISTANCE]:
        if corner and distance - wave(front, v, end) > _BEND * length:
            offset = front[v, DISTANCE]
        _set(
            front, w, distance, offset, along(end, (distance - offset) / length, minus(start, end))
        )


@inline
def _from_edge(x: np.ndarray, front: np.ndarray, a: int, b: int, w: int) -> None:
    """Offer w the path across the edge ab."""
    origin, end = vector(x, a, 0), vector(x, w, 0)
    edge = minus(vector(x, b, 0), origin)
    da, db, oa, ob = front[a, DISTANCE], front[b, DISTANCE], front[a, OFFSET], front[b, OFFSET]
    offset = min((oa + ob) / 2, da, db)
    radius, t = across_edge(edge, minus(end, origin), da - offset, db - offset)
    if offset + radius < front[w, DISTANCE]:
        crossing = along(origin, t, edge)
        _offer(front, a, b, b, w, end, offset + radius, oa + t * (ob - oa), crossing)


@kernel
def _from_triangle(x: np.ndarray, front: np.ndarray, a: int, b: int, c: int, w: int) -> None:
    """Offer w the path across the triangle abc, or else across the edges that its ray passes."""
    origin, end = vector(x, a, 0), vector(x, w, 0)
    e1, e2 = minus(vector(x, b, 0), origin), minus(vector(x, c, 0), origin)
    da, db, dc = front[a, DISTANCE], front[b, DISTANCE], front[c, DISTANCE]
    oa, ob, oc = front[a, OFFSET], front[b, OFFSET], front[c, OFFSET]
    offset = min((oa + ob + oc) / 3, da, db, dc)
    radius, t1, t2 = across_triangle(
        e1, e2, minus(end, origin), da - offset, db - offset, dc - offset
    )
    if offset + radius < front[w, DISTANCE]:
        crossing = along(along(origin, t1, e1), t2, e2)
        inherited = oa + t1 * (ob - oa) + t2 * (oc - oa)
        _offer(front, a, b, c, w, end, offset + radius, inherited, crossing)
    elif radius == np.inf:
        for weight, p, q in ((t2, a, b), (t1, a, c), (1 - t1 - t2, b, c)):
            if weight < 0:
                _from_edge(x, front, p, q, w)


@inline
def _offer(
    front: np.ndarray,
    a: int,
    b: int,
    c: int,
    w: int,
    end: Vector,
    distance: float,
    offset: float,
    crossing: Vector,
) -> None:
    """Give w, at `end`, a distance that was interpolated on the facet abc."""
    # Where two waves meet behind an island, a single wave through both would cut off the ridge.
    ridge, nearest = np.inf, a
    for vertex in (a, b, c):
        value = wave(front, vertex, end)
        if value < ridge:
            ridge, nearest = value, vertex
    if ridge <= distance:
        back = (distance - offset) / gap(crossing, end)
        _set(front, w, distance, offset, along(end, back, minus(crossing, end)))
    elif ridge < front[w, DISTANCE]:
        _set(front, w, ridge, front[nearest, OFFSET], vector(front, nearest, CENTRE))
