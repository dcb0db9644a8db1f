"""The parts of the lattices that some points need: a tree of boxes, each inside its parent.

A lattice has no ends, and its values do not depend on the boxes. So they are chosen for speed
alone: few nodes in all, and few enough in each to stay in cache.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel, u64
from dolfinx_riesz.methods.octaves.depth import Depths
from dolfinx_riesz.methods.octaves.filters import Filters
from dolfinx_riesz.methods.octaves.splines import BEHIND, SUPPORT

# By dimension. Neighbouring boxes repeat a layer of nodes, which weighs most in 3D.
_MOST_NODES = {1: 1 << 11, 2: 1 << 13, 3: 1 << 17}
# A box with so few nodes for each point has no gaps that are worth cutting out.
_DENSE = 8
# Starting on a box takes as long as so many nodes.
_OVERHEAD = 32


class Boxes(NamedTuple):
    """One entry for each box. Every box is followed by its descendants."""

    octaves: np.ndarray
    corners: np.ndarray  #: The index of its first node in the lattice: (boxes, dimension).
    shapes: np.ndarray
    parents: np.ndarray  #: -1 in the coarsest octave.
    starts: np.ndarray  #: Its first read, and at the end their number.
    trunk: int  #: So many of the first boxes lie above every read.


class Reads(NamedTuple):
    """One entry for each time that a point reads a box. That is twice where an octave fades."""

    points: np.ndarray
    positions: np.ndarray  #: In the box's lattice: (reads, dimension).
    weights: np.ndarray


def build_boxes(filters: Filters, y: np.ndarray, depths: Depths) -> tuple[Boxes, Reads]:
    """The boxes for points at `y`, and where the points read them."""
    count, dimension = len(filters.exponents), y.shape[1]
    whole = np.flatnonzero(depths.finest < count)
    fading = np.flatnonzero((depths.gain < 1) & (depths.finest + 1 < count))
    points = np.concatenate([whole, fading])
    octaves = np.concatenate([depths.finest[whole], depths.finest[fading] + 1])
    weights = np.concatenate([depths.gain[whole], 1 - depths.gain[fading]])

    # A box holds a span of `order`: first its own reads, and then those of its descendants.
    order, positions = np.arange(len(points)), y[points]
    spans = np.array([[0, len(points)]])
    found = [np.empty((0, 3 + 2 * dimension), np.int64)]
    for octave in range(count - 1, octaves.min(initial=count) - 1, -1):
        widest = filters.widths[filters.starts[octave] : filters.starts[octave + 1]].max(initial=1)
        scale = 2.0 ** -filters.exponents[octave]
        spans, corners, shapes = _cut(positions, order, spans, scale, widest - 1)
        found.append(np.column_stack([np.full(len(spans), octave), spans, corners, shapes]))
        spans = spans.copy()
        _pass_on(positions, order, spans, octaves, octave)
        spans = spans[spans[:, 0] < spans[:, 1]]

    table = np.vstack(found)
    table = table[np.lexsort((-table[:, 0], table[:, 1]))]
    own, (corners, shapes) = table[:, 0].copy(), np.hsplit(table[:, 3:], 2)
    boxes = Boxes(
        octaves=own,
        corners=np.ascontiguousarray(corners),
        shapes=np.ascontiguousarray(shapes),
        parents=_parents(own),
        starts=np.append(table[:, 1], len(points)),
        trunk=int(np.sum((table[:, 1] == 0) & (table[:, 2] == len(points)))),
    )
    positions *= (2.0**-filters.exponents)[octaves[order], None]
    nearby = np.argsort(_visiting_keys(boxes, positions))
    return boxes, Reads(points[order[nearby]], positions[nearby], weights[order[nearby]])


def _cut(
    positions: np.ndarray, order: np.ndarray, spans: np.ndarray, scale: float, margin: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve each span's box again and again, and keep the cuts that save nodes.

    It reorders `positions` and `order` within the spans, and gives the new spans with the corners
    and shapes of their boxes. A filter needs `margin` more nodes along each axis.
    """
    dimension, rounds = positions.shape[1], []
    while len(spans):
        cells = _end_cells(positions, spans, scale)
        lowest, highest = cells[:, 0], cells[:, 1]
        shapes = highest - lowest + SUPPORT
        nodes, costs = shapes.prod(axis=1), (shapes + margin).prod(axis=1)
        too_large = nodes > _MOST_NODES[dimension]
        sparse = nodes > _DENSE * (spans[:, 1] - spans[:, 0])
        halved = too_large | (sparse & (costs > 2 * (SUPPORT + margin) ** dimension))
        table = np.hstack([spans, (lowest - BEHIND).astype(int), shapes.astype(int)])
        rounds.append((table, np.where(too_large, np.inf, costs + _OVERHEAD), halved))
        axes = shapes[halved].argmax(axis=1)
        planes = (lowest + highest)[halved, axes] // 2 + 1
        spans = _halve(positions, order, spans[halved], axes, planes / scale)

    savings, best = [], np.empty(0)
    for _, costs, halved in reversed(rounds):
        of_halves = np.full(len(costs), np.inf)
        of_halves[halved] = best.reshape(-1, 2).sum(axis=1)
        savings.append(of_halves < costs)
        best = np.minimum(of_halves, costs)
    kept, reached = [], np.ones(len(best), bool)
    for (table, _, halved), saves in zip(rounds, reversed(savings), strict=True):
        kept.append(table[reached & ~saves])
        reached = np.repeat((reached & saves)[halved], 2)
    spans, corners, shapes = np.hsplit(np.vstack(kept), [2, 2 + dimension])
    return spans, corners, shapes


@kernel
def _end_cells(positions: np.ndarray, spans: np.ndarray, scale: float) -> np.ndarray:
    """The first and last lattice cell of each span of the positions: (spans, 2, dimension)."""
    cells = np.empty((len(spans), 2, positions.shape[1]))
    for span in range(len(spans)):
        start, stop = u64(spans[span, 0]), u64(spans[span, 1])
        for axis in range(positions.shape[1]):
            low = high = positions[start, axis]
            for i in range(start, stop):
                low, high = min(low, positions[i, axis]), max(high, positions[i, axis])
            cells[span, 0, axis] = np.floor(low * scale)
            cells[span, 1, axis] = np.floor(high * scale)
    return cells


@kernel
def _halve(
    positions: np.ndarray,
    order: np.ndarray,
    spans: np.ndarray,
    axes: np.ndarray,
    planes: np.ndarray,
) -> np.ndarray:
    """Two spans for each: its positions below a plane across an axis, and the others."""
    halves = np.empty((2 * len(spans), 2), np.int64)
    for span in range(len(spans)):
        start, middle, stop = spans[span, 0], spans[span, 0], spans[span, 1]
        for i in range(start, stop):
            if positions[i, axes[span]] < planes[span]:
                _swap(positions, order, i, middle)
                middle += 1
        halves[2 * span, 0], halves[2 * span, 1] = start, middle
        halves[2 * span + 1, 0], halves[2 * span + 1, 1] = middle, stop
    return halves


@borrowing
def _swap(positions: np.ndarray, order: np.ndarray, i: int, j: int) -> None:
    order[i], order[j] = order[j], order[i]
    for axis in range(positions.shape[1]):
        positions[i, axis], positions[j, axis] = positions[j, axis], positions[i, axis]


@kernel
def _pass_on(
    positions: np.ndarray, order: np.ndarray, spans: np.ndarray, octaves: np.ndarray, octave: int
) -> None:
    """Move the reads of this octave to the front of their spans, and start the spans after them."""
    for span in range(len(spans)):
        for i in range(spans[span, 0], spans[span, 1]):
            if octaves[order[i]] == octave:
                _swap(positions, order, i, spans[span, 0])
                spans[span, 0] += 1


def _parents(octaves: np.ndarray) -> np.ndarray:
    """For each box, the latest one before it in the next coarser octave."""
    parents = np.full(len(octaves), -1)
    for octave in np.unique(octaves)[:-1]:
        boxes, coarser = np.flatnonzero(octaves == octave), np.flatnonzero(octaves == octave + 1)
        parents[boxes] = coarser[coarser.searchsorted(boxes) - 1]
    return parents


@kernel
def _visiting_keys(boxes: Boxes, positions: np.ndarray) -> np.ndarray:
    """An order in which reads find their nodes in cache: along pencils that are four cells wide."""
    keys, last = np.empty(len(positions), np.int64), positions.shape[1] - 1
    for box in range(len(boxes.octaves)):
        for read in range(boxes.starts[box], boxes.starts[box + 1]):
            key = 0
            for axis in range(last + 1):
                cell = int(np.floor(positions[read, axis])) - boxes.corners[box, axis]
                key = key * boxes.shapes[box, axis] + (cell if axis == last else cell >> 2)
            keys[read] = (box << 20) + key
    return keys
