"""The state of a search for shortest paths, for compiled code. Vectors are tuples of three.

A path is straight between the corners that it bends around. So near each vertex the distance is
that of a *wave*: `offset + |y - centre|`, where `offset` is the length of the path up to its last
bend. On a surface the centre lies in the unfolded plane.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing
from dolfinx_riesz.geometry.geodesics.heap import Heap

type Vector = tuple[float, float, float]

#: The columns of a front, which has a row for each vertex. The centre takes three.
#: Searches by sight also keep BEND, the vertex by the centre if the offset is not zero, and
#: REFUSED, the last distance that was offered along a blocked line.
DISTANCE, OFFSET, CENTRE, BEND, REFUSED, COLUMNS = 0, 1, 2, 5, 6, 7
#: In shortest edges at the vertex: a smaller gain does not earn it another turn.
GAIN = 1e-4


class Search(NamedTuple):
    """Work arrays. One search after another reuses them, at a cost set by its radius alone."""

    front: np.ndarray  #: The distance and the wave of each vertex.
    passed_on: np.ndarray  #: The distance that each vertex had at its last turn.
    found: np.ndarray  #: The vertices reached, some of them beyond the radius.
    reached: np.ndarray  #: One number: how many those are.
    heap: Heap
    before: np.ndarray  #: Room for the distances around one vertex.
    thorough: bool  #: Whether to follow every line of sight to its end.


@borrowing
def vector(rows: np.ndarray, row: int, first: int) -> Vector:
    """Three entries of a row, from column `first` on."""
    return rows[row, first], rows[row, first + 1], rows[row, first + 2]


@borrowing
def minus(a: Vector, b: Vector) -> Vector:
    """`a - b`."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@borrowing
def along(a: Vector, t: float, b: Vector) -> Vector:
    """`a + t * b`."""
    return a[0] + t * b[0], a[1] + t * b[1], a[2] + t * b[2]


@borrowing
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@borrowing
def gap(a: Vector, b: Vector) -> float:
    """`|a - b|`."""
    step = minus(a, b)
    return math.sqrt(dot(step, step))


@borrowing
def wave(front: np.ndarray, vertex: int, y: Vector) -> float:
    """The distance at `y`, if the wave of `vertex` reaches it."""
    return front[vertex, OFFSET] + gap(y, vector(front, vertex, CENTRE))


@borrowing
def adopt(front: np.ndarray, vertex: int, distance: float, offset: float, centre: Vector) -> None:
    """Give a vertex its distance and its wave."""
    front[vertex, DISTANCE], front[vertex, OFFSET] = distance, offset
    front[vertex, CENTRE], front[vertex, CENTRE + 1], front[vertex, CENTRE + 2] = centre
