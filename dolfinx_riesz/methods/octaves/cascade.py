"""Add the octaves up from coarse to fine, and read the sum at the points. Nothing communicates.

A spline on one lattice is exactly a spline on the next. So a box starts as its parent, refined,
adds its own filtered normals, and then holds every coarser octave too.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel
from dolfinx_riesz._runtime.lanes import empty_block
from dolfinx_riesz._runtime.simd import LANES, axpy, load, minus, plus, store, times, zeros
from dolfinx_riesz.discretization.philox import lanes_of
from dolfinx_riesz.discretization.single_normals import QUAD, fill_normals
from dolfinx_riesz.methods.octaves.boxes import Boxes, Reads, build_boxes
from dolfinx_riesz.methods.octaves.convolution import (
    convolve,
    convolve_slab,
    exchange_window,
    join_slabs,
    slab_size,
    volume,
)
from dolfinx_riesz.methods.octaves.depth import Depths
from dolfinx_riesz.methods.octaves.filters import Filters
from dolfinx_riesz.methods.octaves.lattice_noise import (
    gather_quads,
    noise_window,
    quad_keys,
    scatter_quads,
)
from dolfinx_riesz.methods.octaves.splines import REFINEMENT, SUPPORT, spline_weights

_HALF_WIDTH = len(REFINEMENT) // 2


class _NormalsSource(NamedTuple):
    """Where the normals come from: `values` if there are slots, and else the generator."""

    lanes: np.ndarray
    stream: int
    values: np.ndarray  #: (distinct quads, 4, columns)
    slots: np.ndarray  #: For each quad of each box in turn, its row in `values`.


class _Work(NamedTuple):
    boxes: np.ndarray  #: A block with room for one box of each octave.
    starts: np.ndarray  #: Where each octave's room starts.
    window: np.ndarray  #: A block for a box's normals, or for a part of its parent.
    spare: np.ndarray  #: Two more such blocks.


class Cascade:
    """The linear map from the lattices' normals to some points. Its blocks have `LANES` columns.

    Args:
        filters: The terms of the field.
        y: The points: (points, dimension).
        depths: How many octaves each takes.
        increments: Whether only differences between the points matter. A constant is then dropped
            from the coarse octaves, whose size would otherwise swamp those with roundoff.

    Attributes:
        quads: How many quads of normals the boxes take. Where boxes overlap, a quad counts again.
    """

    def __init__(self, filters: Filters, y: np.ndarray, depths: Depths, increments: bool) -> None:
        boxes, self._reads = build_boxes(filters, y, depths)
        self._filters, self._boxes = filters, boxes._replace(trunk=boxes.trunk * increments)
        rooms = np.zeros(len(filters.exponents), np.int64)
        np.maximum.at(rooms, boxes.octaves, boxes.shapes.prod(axis=1))
        self._starts = np.append(0, np.cumsum(rooms))
        self.quads, self._largest = _count_quads(self._boxes, filters)

    def keys(self) -> np.ndarray:
        """The key of each quad."""
        return _all_keys(self._boxes, self._filters, self.quads)

    def draw(self, draws: np.ndarray, stream: int, out: np.ndarray) -> None:
        """Add a sample for each of up to `LANES` draws to `out`, which has a row for each point."""
        normals = _NormalsSource(
            lanes_of(draws), stream, np.empty((0, QUAD, 0)), np.empty(0, np.int64)
        )
        _descend(self._boxes, self._filters, self._reads, normals, self._work(), out)

    def apply(self, values: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
        """Like `draw`, where quad i has the normals `values[slots[i]]`, of shape (4, columns)."""
        normals = _NormalsSource(np.empty(0, np.uint64), 0, values, slots)
        _descend(self._boxes, self._filters, self._reads, normals, self._work(), out)

    def transpose(self, loads: np.ndarray, slots: np.ndarray, values: np.ndarray) -> None:
        """Add the transpose of `apply`, times a block, to `values`."""
        normals, work = _NormalsSource(np.empty(0, np.uint64), 0, values, slots), self._work()
        work.boxes[:] = 0
        _ascend(self._boxes, self._filters, self._reads, normals, work, loads)

    def _work(self) -> _Work:
        blocks = empty_block(3 * self._largest).reshape(3, self._largest, LANES)
        return _Work(empty_block(int(self._starts[-1])), self._starts, blocks[0], blocks[1:])


@kernel
def _count_quads(boxes: Boxes, filters: Filters) -> tuple[int, int]:
    """The number of quads, and the most nodes that a box or its normals have."""
    quads = largest = 0
    for box, octave in enumerate(boxes.octaves):
        largest = max(largest, volume(boxes.shapes[box]))
        for term in range(filters.starts[octave], filters.starts[octave + 1]):
            _, size, _ = noise_window(boxes.corners[box], boxes.shapes[box], filters.widths[term])
            quads, largest = quads + volume(size) // QUAD, max(largest, volume(size))
    return quads, largest


@kernel
def _all_keys(boxes: Boxes, filters: Filters, quads: int) -> np.ndarray:
    keys, done = np.empty(quads, np.uint64), 0
    for box, octave in enumerate(boxes.octaves):
        for term in range(filters.starts[octave], filters.starts[octave + 1]):
            at, size, _ = noise_window(boxes.corners[box], boxes.shapes[box], filters.widths[term])
            for key in quad_keys(filters.labels[term], at, size):
                keys[done], done = key, done + 1
    return keys


@kernel
def _descend(
    boxes: Boxes,
    filters: Filters,
    reads: Reads,
    normals: _NormalsSource,
    work: _Work,
    out: np.ndarray,
) -> None:
    done = 0
    for box, octave in enumerate(boxes.octaves):
        corner, shape = boxes.corners[box], boxes.shapes[box]
        nodes, parent = work.boxes[work.starts[octave] :], boxes.parents[box]
        if parent < 0:
            _clear(nodes, volume(shape))
        else:
            at, size, shifts = _parent_window(corner, shape)
            above, at = work.boxes[work.starts[octave + 1] :], at - boxes.corners[parent]
            exchange_window(above, boxes.shapes[parent], work.window, at, size, False)
            shapes = size, shape
            convolve(work.window, work.spare, nodes, shapes, REFINEMENT, (1, 2), shifts, 1.0, False)

        for term in range(filters.starts[octave], filters.starts[octave + 1]):
            taps = filters.taps[term, : filters.widths[term]]
            at, size, shifts = noise_window(corner, shape, len(taps))
            keys, quads = quad_keys(filters.labels[term], at, size), slab_size(size) // QUAD
            for slab in range(len(keys) // quads):  # Its normals are filtered while in cache.
                if len(normals.slots):
                    gather_quads(normals.values, normals.slots[done : done + quads], work.window)
                else:
                    some = keys[slab * quads : (slab + 1) * quads]
                    fill_normals(some, normals.lanes, normals.stream, work.window)
                convolve_slab(work.window, work.spare, slab, (size, shape), taps, (1, 1), shifts)
                done += quads
            scaled = filters.variances[term] ** 0.5 * taps
            join_slabs(work.spare, nodes, (size, shape), scaled, (1, 1), shifts, True)

        if box < boxes.trunk:
            for node in range(volume(shape) - 1, -1, -1):
                store(nodes, node, minus(load(nodes, node), load(nodes, 0)))
        _read(boxes, box, reads, nodes, out, False)


@kernel
def _ascend(
    boxes: Boxes,
    filters: Filters,
    reads: Reads,
    normals: _NormalsSource,
    work: _Work,
    loads: np.ndarray,
) -> None:
    """The steps of `_descend`, each transposed, from the last to the first."""
    left = len(normals.slots)
    for box in range(len(boxes.octaves) - 1, -1, -1):
        octave, corner, shape = boxes.octaves[box], boxes.corners[box], boxes.shapes[box]
        nodes, parent = work.boxes[work.starts[octave] :], boxes.parents[box]
        _read(boxes, box, reads, nodes, loads, True)
        if box < boxes.trunk:
            store(nodes, 0, zeros())
            for node in range(1, volume(shape)):
                store(nodes, 0, minus(load(nodes, 0), load(nodes, node)))

        for term in range(filters.starts[octave + 1] - 1, filters.starts[octave] - 1, -1):
            taps = filters.taps[term, : filters.widths[term]]
            factor = filters.variances[term] ** 0.5
            _, size, shifts = noise_window(corner, shape, len(taps))
            shapes, shifts = (shape, size), len(taps) - 1 - shifts  # The taps are symmetric.
            convolve(nodes, work.spare, work.window, shapes, taps, (1, 1), shifts, factor, False)
            slots = normals.slots[left - volume(size) // QUAD : left]
            scatter_quads(normals.values, slots, work.window)
            left -= len(slots)

        if parent >= 0:
            at, size, shifts = _parent_window(corner, shape)
            shapes, shifts = (shape, size), len(REFINEMENT) - 1 - shifts
            convolve(nodes, work.spare, work.window, shapes, REFINEMENT, (2, 1), shifts, 1.0, False)
            above, at = work.boxes[work.starts[octave + 1] :], at - boxes.corners[parent]
            exchange_window(above, boxes.shapes[parent], work.window, at, size, True)
        _clear(nodes, volume(shape))


@kernel
def _parent_window(
    corner: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corner and shape of the coarser nodes whose splines cover a box, and the taps' shifts."""
    first, last = (corner - _HALF_WIDTH + 1) >> 1, (corner + shape - 1 + _HALF_WIDTH) >> 1
    return first, last + 1 - first, corner - 2 * first + _HALF_WIDTH


@borrowing
def _clear(block: np.ndarray, rows: int) -> None:
    for row in range(rows):
        store(block, row, zeros())


@kernel
def _read(
    boxes: Boxes, box: int, reads: Reads, nodes: np.ndarray, block: np.ndarray, transposed: bool
) -> None:
    """Add a box's spline at its reads to their points' rows of a block, or do the transpose."""
    shape, dimension = boxes.shapes[box], boxes.shapes.shape[1]
    # As if there were always three axes, of which the first may have a single node of weight 1.
    weights, absent = np.ones((3, SUPPORT)), 3 - dimension
    planes, lines = SUPPORT if dimension > 2 else 1, SUPPORT if dimension > 1 else 1
    line_stride = shape[dimension - 1]
    plane_stride = line_stride * shape[max(dimension - 2, 0)]
    for read in range(boxes.starts[box], boxes.starts[box + 1]):
        first = 0
        for axis in range(dimension):
            node = spline_weights(reads.positions[read, axis], weights, absent + axis)
            first = first * shape[axis] + node - boxes.corners[box, axis]
        point, value = reads.points[read], zeros()
        for i in range(planes):
            for j in range(lines):
                row = first + i * plane_stride + j * line_stride
                weight = reads.weights[read] * weights[0, i] * weights[1, j]
                if transposed:
                    share = times(weight, load(block, point))
                    for k in range(SUPPORT):
                        store(nodes, row + k, axpy(weights[2, k], share, load(nodes, row + k)))
                else:
                    line = zeros()
                    for k in range(SUPPORT):
                        line = axpy(weights[2, k], load(nodes, row + k), line)
                    value = axpy(weight, line, value)
        if not transposed:
            store(block, point, plus(load(block, point), value))
