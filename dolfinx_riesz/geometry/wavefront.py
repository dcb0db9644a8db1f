"""Carry a round wavefront across one facet, in compiled code. Vectors are tuples of three.

A path is straight between the corners that it bends around. So near each vertex the distance is
that of a *wave*: `offset + |y - centre|`, where `offset` is the length of the path up to its last
bend. On a surface the centre lies in the unfolded plane.
"""

import math

import numpy as np

from dolfinx_riesz._jit import inline

type Vector = tuple[float, float, float]

#: The columns of a front, which has a row for each vertex. The centre takes three.
DISTANCE, OFFSET, CENTRE, COLUMNS = 0, 1, 2, 5
# A ray through a vertex or an edge must not slip between the facets that meet there.
_SLACK = 1e-9


@inline
def vector(rows: np.ndarray, row: int, first: int) -> Vector:
    """Three entries of a row, from column `first` on."""
    return rows[row, first], rows[row, first + 1], rows[row, first + 2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    """`a - b`."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def along(a: Vector, t: float, b: Vector) -> Vector:
    """`a + t * b`."""
    return a[0] + t * b[0], a[1] + t * b[1], a[2] + t * b[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def gap(a: Vector, b: Vector) -> float:
    """`|a - b|`."""
    step = minus(a, b)
    return math.sqrt(dot(step, step))


@inline
def wave(front: np.ndarray, vertex: int, y: Vector) -> float:
    """The distance at `y`, if the wave of `vertex` reaches it."""
    return front[vertex, OFFSET] + gap(y, vector(front, vertex, CENTRE))


@inline
def across_edge(edge: Vector, target: Vector, r0: float, r1: float) -> tuple[float, float]:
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


@inline
def across_triangle(
    e1: Vector, e2: Vector, target: Vector, r0: float, r1: float, r2: float
) -> tuple[float, float, float]:
    """Like `across_edge`, for the triangle spanned by e1 and e2."""
    g11, g12, g22 = dot(e1, e1), dot(e1, e2), dot(e2, e2)
    inverse = 1 / (g11 * g22 - g12 * g12)
    b1, b2 = (r0 * r0 - r1 * r1 + g11) / 2, (r0 * r0 - r2 * r2 + g22) / 2
    centre1, centre2 = (g22 * b1 - g12 * b2) * inverse, (g11 * b2 - g12 * b1) * inverse
    c1, c2 = dot(e1, target), dot(e2, target)
    foot1, foot2 = (g22 * c1 - g12 * c2) * inverse, (g11 * c2 - g12 * c1) * inverse
    behind = math.sqrt(max(r0 * r0 - centre1 * b1 - centre2 * b2, 0.0))
    ahead = math.sqrt(max(dot(target, target) - foot1 * c1 - foot2 * c2, 0.0))
    u1, u2, share = foot1 - centre1, foot2 - centre2, behind / (behind + ahead)
    t1, t2 = centre1 + share * u1, centre2 + share * u2
    if not (t1 >= -_SLACK and t2 >= -_SLACK and t1 + t2 <= 1 + _SLACK):
        return np.inf, t1, t2
    return math.sqrt(u1 * (c1 - b1) + u2 * (c2 - b2) + (behind + ahead) ** 2), t1, t2
