"""Pass waves on in a flat mesh or a volume, where a wave reaches whatever its centre can see.

This is an any-angle search in the manner of Theta*, with lines of sight that are followed through
the cells only until they join ground that the wave is known to reach.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel
from dolfinx_riesz.geometry.geodesics.simplices import DEEP, Simplices
from dolfinx_riesz.geometry.geodesics.vectors import Vector, along, dot, minus, separation, vector
from dolfinx_riesz.geometry.geodesics.wavefront import (
    BEND,
    CENTRE,
    DISTANCE,
    OFFSET,
    REFUSED,
    adopt,
    wave,
)

# Besides the number of the boundary facet that stops it, a line of sight can have these outcomes.
_CLEAR, _LOST = -1, -2
# Barycentric coordinates below this count as zero, so that a line may run along a wall.
_SLACK = 1e-7
# Distances in a mesh of extent one that differ by less are equal.
_ROUNDOFF = 1e-13
# A line through a vertex turns around it without advancing, but never through this many cells.
_TURNS = 100
# Within this many edges of a bend, a vertex looks for a better one beside it.
_NEAR = 3


@borrowing
def offer_by_sight(mesh: Simplices, front: np.ndarray, v: int, check_whole_line: bool) -> None:
    """Offer each neighbour of v the wave of v, or else a path that bends."""
    x, cells, size = mesh.x, mesh.cells, mesh.cells.shape[1]
    if front[v, OFFSET] > 0:
        _slide(mesh, front, v, check_whole_line)
        if size == 4 and not check_whole_line:  # A path is read back from vertex to vertex.
            _slide_between(mesh, front, v)
    offset, centre = front[v, OFFSET], vector(front, v, CENTRE)
    for entry in range(mesh.ring_start[v], mesh.ring_start[v + 1]):
        w = mesh.ring[entry]
        end = vector(x, w, 0)
        distance = offset + separation(centre, end)
        if distance > front[w, DISTANCE] - _ROUNDOFF:
            continue
        wall = _LOST
        if distance != front[w, REFUSED]:
            wall = _from_vertex(mesh, front, w, offset, centre, check_whole_line)
            if wall == _CLEAR:
                adopt(front, w, distance, offset, centre)
                front[w, BEND] = front[v, BEND]
                continue
            front[w, REFUSED] = distance
        # The path may bend at v, or at a corner of the wall that is in the way.
        if front[v, DISTANCE] + separation(vector(x, v, 0), end) < front[w, DISTANCE] - _ROUNDOFF:
            _bend(x, front, w, v)
        for i in range(size if wall >= 0 else 0):
            _try_bend(mesh, front, w, cells[wall // size, i], check_whole_line)


@borrowing
def _slide(mesh: Simplices, front: np.ndarray, v: int, check_whole_line: bool) -> None:
    """Move the last bend of v along the boundary for as long as that shortens the path."""
    bend = -1
    while bend != front[v, BEND]:
        bend = int(front[v, BEND])
        if front[v, DISTANCE] - front[v, OFFSET] < _NEAR * mesh.longest[bend]:
            for entry in range(mesh.ring_start[bend], mesh.ring_start[bend + 1]):
                if mesh.depth[mesh.ring[entry]] == 0:
                    _try_bend(mesh, front, v, mesh.ring[entry], check_whole_line)


@borrowing
def _slide_between(mesh: Simplices, front: np.ndarray, v: int) -> None:
    """In a volume, move the last bend of v to the best point of a boundary edge at its vertex."""
    bend = int(front[v, BEND])
    if front[v, DISTANCE] - front[v, OFFSET] > _NEAR * mesh.longest[bend]:
        return
    corner, end, centre = vector(mesh.x, bend, 0), vector(mesh.x, v, 0), vector(front, bend, CENTRE)
    back, ahead = minus(centre, corner), minus(end, corner)
    for entry in range(mesh.ring_start[bend], mesh.ring_start[bend + 1]):
        other = mesh.ring[entry]
        tip = vector(mesh.x, other, 0)
        if mesh.depth[other] > 0 or front[other, DISTANCE] > wave(front, bend, tip) + _ROUNDOFF:
            continue
        # Turn both legs about the edge into one plane, where the path is straight.
        edge = minus(tip, corner)
        t0, t1 = dot(back, edge) / dot(edge, edge), dot(ahead, edge) / dot(edge, edge)
        r0, r1 = (
            separation(along(corner, t0, edge), centre),
            separation(along(corner, t1, edge), end),
        )
        t = t0 + (t1 - t0) * r0 / (r0 + r1)
        if _SLACK < t < 1 - _SLACK and other != v:
            point = along(corner, t, edge)
            offset = wave(front, bend, point)
            distance = offset + separation(point, end)
            if (
                distance < front[v, DISTANCE] - _ROUNDOFF
                and _from_vertex(mesh, front, v, offset, point, True) == _CLEAR
            ):
                adopt(front, v, distance, offset, point)


@borrowing
def _try_bend(
    mesh: Simplices, front: np.ndarray, w: int, corner: int, check_whole_line: bool
) -> None:
    offset, centre = front[corner, DISTANCE], vector(mesh.x, corner, 0)
    if (
        offset + separation(centre, vector(mesh.x, w, 0)) < front[w, DISTANCE] - _ROUNDOFF
        and _from_vertex(mesh, front, w, offset, centre, check_whole_line) == _CLEAR
    ):
        _bend(mesh.x, front, w, corner)


@borrowing
def _bend(x: np.ndarray, front: np.ndarray, w: int, corner: int) -> None:
    offset, centre = front[corner, DISTANCE], vector(x, corner, 0)
    adopt(front, w, offset + separation(centre, vector(x, w, 0)), offset, centre)
    front[w, BEND] = corner


@borrowing
def _from_vertex(
    mesh: Simplices,
    front: np.ndarray,
    w: int,
    offset: float,
    centre: Vector,
    check_whole_line: bool,
) -> int:
    """Walk from w towards the centre of a wave, and say how that ends."""
    x, cells, gradients, size = mesh.x, mesh.cells, mesh.gradients, mesh.cells.shape[1]
    start = vector(x, w, 0)
    line = minus(centre, start)
    cell = -1
    for entry in range(mesh.star_start[w], mesh.star_start[w + 1]):
        trial, lowest, highest = mesh.star[entry], 0.0, 0.0
        for i in range(size):
            if cells[trial, i] != w:
                slope = dot(vector(gradients, size * trial + i, 0), line)
                lowest, highest = min(lowest, slope), max(highest, slope)
        if lowest >= -_SLACK * highest:
            cell = trial
            break

    # An island can hide between two vertices that both see the centre, so look past it.
    near_boundary = size == 3 and mesh.depth[w] < DEEP
    least = 2 * mesh.longest[w] / separation(start, centre) if near_boundary else 0.0
    return _follow(mesh, front, cell, start, offset, centre, 1.0 if check_whole_line else least)


@kernel
def sees(mesh: Simplices, front: np.ndarray, cell: int, start: Vector, vertex: int) -> bool:
    """Whether the wave of `vertex` reaches `start`, a point of `cell`."""
    offset, centre = front[vertex, OFFSET], vector(front, vertex, CENTRE)
    return _follow(mesh, front, cell, start, offset, centre, 1.0) == _CLEAR


@borrowing
def _follow(
    mesh: Simplices,
    front: np.ndarray,
    cell: int,
    start: Vector,
    offset: float,
    centre: Vector,
    least: float,
) -> int:
    """Walk from `start`, in `cell`, at least the fraction `least` of the way to a wave's centre."""
    x, cells, gradients, size = mesh.x, mesh.cells, mesh.gradients, mesh.cells.shape[1]
    line = minus(centre, start)
    outcome, gone, turns = _LOST, 0.0, 0
    while cell >= 0 and turns < _TURNS:
        leaves, side = 1.0, -1
        for i in range(size):
            gradient = vector(gradients, size * cell + i, 0)
            weight = 1 + dot(gradient, minus(start, vector(x, cells[cell, i], 0)))
            slope = dot(gradient, line)
            if (
                slope < 0
                and weight + slope < -_SLACK * (1 + abs(weight))
                and -weight / slope < leaves
            ):
                leaves, side = -weight / slope, i
        # The rest of the way is safe if no vertex around here is farther than the wave claims.
        here, known = along(start, leaves, line), side < 0 or leaves >= least
        for i in range(size):
            corner = vector(x, cells[cell, i], 0)
            if (
                known
                and 1 + dot(vector(gradients, size * cell + i, 0), minus(here, corner)) > _SLACK
            ):
                known = (
                    front[cells[cell, i], DISTANCE]
                    <= offset + separation(centre, corner) + _ROUNDOFF
                )
        if known or side < 0:
            outcome = _CLEAR if known else _LOST
            break
        turns = 0 if leaves > gone else turns + 1
        gone, wall, cell = max(gone, leaves), size * cell + side, mesh.across[cell, side]
        if cell < 0:
            outcome = wall
    return outcome
