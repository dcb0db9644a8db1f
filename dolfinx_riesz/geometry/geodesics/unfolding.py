"""Pass waves on along a curve or across a curved surface, one unfolded triangle at a time."""

import math

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing
from dolfinx_riesz.geometry.geodesics.simplices import DEEP, Simplices
from dolfinx_riesz.geometry.geodesics.vectors import Vector, along, dot, minus, separation, vector
from dolfinx_riesz.geometry.geodesics.wavefront import DISTANCE, OFFSET, adopt, wave

# A ray through a vertex must not slip between the edges that meet there.
_SLACK = 1e-9
# A path bends at the boundary if that costs this fraction of the next edge.
_BEND = 1e-6
# How many triangles back a ray near the boundary is checked.
_STEPS = 8


@borrowing
def offer_by_unfolding(mesh: Simplices, front: np.ndarray, propagated: np.ndarray, v: int) -> None:
    """Offer each neighbour of v the path along its edge, and across the edges behind it."""
    x, cells = mesh.x, mesh.cells
    start = vector(x, v, 0)
    for entry in range(mesh.ring_start[v], mesh.ring_start[v + 1]):
        w = mesh.ring[entry]
        end = vector(x, w, 0)
        length = separation(start, end)
        distance, offset = front[v, DISTANCE] + length, front[v, OFFSET]
        if mesh.depth[v] == 0 and distance - wave(front, v, end) > _BEND * length:
            offset = front[v, DISTANCE]
        _offer(front, w, end, start, offset, distance - offset)
    if cells.shape[1] == 3:
        for entry in range(mesh.star_start[v], mesh.star_start[v + 1]):
            cell = mesh.star[entry]
            for i in range(3):
                w = cells[cell, i]
                other = cells[cell, (i + 1) % 3]
                if other == v:
                    other = cells[cell, (i + 2) % 3]
                if w != v and propagated[other] < np.inf:
                    _cross(mesh, front, cell, v, other, w)


@borrowing
def _cross(mesh: Simplices, front: np.ndarray, cell: int, a: int, b: int, w: int) -> None:
    """Offer w the path across the edge ab of `cell`."""
    x = mesh.x
    origin, other, end = vector(x, a, 0), vector(x, b, 0), vector(x, w, 0)
    edge, target = minus(other, origin), minus(end, origin)
    da, db, oa, ob = front[a, DISTANCE], front[b, DISTANCE], front[a, OFFSET], front[b, OFFSET]
    a_at_b, b_at_a = wave(front, a, other), wave(front, b, origin)
    roundoff = _SLACK * separation(origin, other)
    # A wave that would come too early at the other end does not cover the whole edge.
    a_ends, b_ends = a_at_b < db - roundoff, b_at_a < da - roundoff
    ra, ta = _unfold(edge, target, da - oa, a_at_b - oa)
    rb, tb = _unfold(edge, target, b_at_a - ob, db - ob)
    if a_ends and b_ends:  # The front opens faster than either, as it does past a saddle.
        oa = min((oa + ob) / 2, da, db)
        (ra, ta), rb = _unfold(edge, target, da - oa, db - oa), np.inf
    elif ta > tb:  # One ray passes behind the corner that started the other wave.
        ra, rb = np.inf if a_ends else ra, np.inf if b_ends else rb
    for offset, radius, t in ((oa, ra, ta), (ob, rb, tb)):
        if offset + radius < front[w, DISTANCE]:
            via = along(origin, t, edge)
            if mesh.depth[w] == DEEP or not _hits_boundary(mesh, cell, a, b, end, via, radius):
                _offer(front, w, end, via, offset, radius)


@borrowing
def _hits_boundary(
    mesh: Simplices, cell: int, a: int, b: int, end: Vector, via: Vector, radius: float
) -> bool:
    """Whether the ray from `end` through `via`, on the edge ab of `cell`, soon leaves the mesh."""
    x, cells = mesh.x, mesh.cells
    ray, edge = minus(via, end), minus(vector(x, b, 0), vector(x, a, 0))
    normal = along(edge, -dot(edge, ray) / dot(ray, ray), ray)  # a is behind this plane, b ahead
    gone, hits = separation(via, end), False
    for _ in range(_STEPS):
        if gone > 0.99 * radius:
            break
        side = 0
        while cells[cell, side] == a or cells[cell, side] == b:
            side += 1
        cell = mesh.across[cell, side]
        if cell < 0:
            hits = True
            break
        third = cells[cell, 0] + cells[cell, 1] + cells[cell, 2] - a - b
        a, b = (third, b) if dot(normal, minus(vector(x, third, 0), end)) < 0 else (a, third)
        start, edge = vector(x, a, 0), minus(vector(x, b, 0), vector(x, a, 0))
        ahead = along(start, dot(normal, minus(end, start)) / dot(normal, edge), edge)
        gone, via = gone + separation(via, ahead), ahead
    return hits


@borrowing
def _unfold(edge: Vector, target: Vector, r0: float, r1: float) -> tuple[float, float]:
    """Follow the wave that has the radii r0 and r1 at the ends of `edge` on to `target`.

    Both vectors start at the edge's first end.

    Returns:
        The radius at the target, or infinity if the ray misses the edge, and the fraction of the
        edge at which the ray crosses.
    """
    square = dot(edge, edge)
    centre, foot = 0.5 + (r0 * r0 - r1 * r1) / (2 * square), dot(edge, target) / square
    behind = math.sqrt(max(r0 * r0 - centre * centre * square, 0.0))
    ahead = math.sqrt(max(dot(target, target) - foot * foot * square, 0.0))
    t = centre + (foot - centre) * behind / (behind + ahead)
    if not -_SLACK <= t <= 1 + _SLACK:
        return np.inf, t
    return math.sqrt((foot - centre) ** 2 * square + (behind + ahead) ** 2), t


@borrowing
def _offer(
    front: np.ndarray, w: int, end: Vector, via: Vector, offset: float, radius: float
) -> None:
    """Give w, at `end`, the wave that arrives from the direction of `via`, if it comes first."""
    if offset + radius < front[w, DISTANCE]:
        centre = along(end, radius / separation(via, end), minus(via, end))
        adopt(front, w, offset + radius, offset, centre)
