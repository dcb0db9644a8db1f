"""The state of a search for shortest paths, for compiled code.

A path is straight between the corners that it bends around. So near each vertex the distance is
that of a *wave*: `offset + |y - centre|`, where `offset` is the length of the path up to its last
bend. On a surface the centre lies in the unfolded plane.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing
from dolfinx_riesz.geometry.geodesics.heap import Heap
from dolfinx_riesz.geometry.geodesics.vectors import Vector, separation, vector

#: The columns of a front, which has a row for each vertex. The centre takes three.
#: Searches by sight also keep BEND, the vertex by the centre if the offset is not zero, and
#: REFUSED, the last distance that was offered along a blocked line.
DISTANCE, OFFSET, CENTRE, BEND, REFUSED, COLUMNS = 0, 1, 2, 5, 6, 7
#: In shortest edges at the vertex: a smaller gain does not earn it another turn.
LEAST_GAIN = 1e-4


class Search(NamedTuple):
    """Work arrays. One search after another reuses them, at a cost set by its radius alone."""

    front: np.ndarray  #: The distance and the wave of each vertex.
    propagated: np.ndarray  #: The distance that each vertex had at its last turn.
    found: np.ndarray  #: The vertices reached, some of them beyond the radius.
    reached: np.ndarray  #: One number: how many those are.
    heap: Heap
    before: np.ndarray  #: Room for the distances around one vertex.
    check_whole_line: bool  #: Whether to follow every line of sight to its end.


@borrowing
def wave(front: np.ndarray, vertex: int, y: Vector) -> float:
    """The distance at `y`, if the wave of `vertex` reaches it."""
    return front[vertex, OFFSET] + separation(y, vector(front, vertex, CENTRE))


@borrowing
def adopt(front: np.ndarray, vertex: int, distance: float, offset: float, centre: Vector) -> None:
    """Give a vertex its distance and its wave."""
    front[vertex, DISTANCE], front[vertex, OFFSET] = distance, offset
    front[vertex, CENTRE], front[vertex, CENTRE + 1], front[vertex, CENTRE + 2] = centre
