"""Separable operations on a box of nodes, which is a block with a row for each node in C order."""

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel, u64
from dolfinx_riesz._runtime.simd import axpy, load, plus, store, zeros

# Lines that go together: those that lie side by side in memory, and those that follow each other.
_ADJACENT, _CONSECUTIVE = 32, 4


@borrowing
def volume(shape: np.ndarray) -> int:
    """The number of nodes in a box."""
    nodes = 1
    for size in shape:
        nodes *= size
    return nodes


@kernel
def convolve(
    source: np.ndarray,
    spare: np.ndarray,
    target: np.ndarray,
    shapes: tuple[np.ndarray, np.ndarray],
    taps: np.ndarray,
    steps: tuple[int, int],
    shifts: np.ndarray,
    factor: float,
    add: bool,
) -> None:
    """target[i] = factor · Σ_j taps[p i - q j + shift] source[j], along every axis in turn.

    Args:
        source: The box that is read.
        spare: Two blocks of work space, each long enough for a box that holds both shapes.
        target: The box that is written, or with `add` added to.
        shapes: Those of the source and of the target.
        taps: Beyond their ends they count as 0.
        steps: (p, q), each 1 or 2. Then (1, 1) filters, (1, 2) refines and (2, 1) coarsens.
        shifts: One for each axis.
        factor: It is applied once.
        add: Whether to keep the target's values.
    """
    size = slab_size(shapes[0])
    for slab in range(volume(shapes[0]) // size):
        convolve_slab(source[slab * size :], spare, slab, shapes, taps, steps, shifts)
    join_slabs(spare, target, shapes, factor * taps, steps, shifts, add)


@borrowing
def slab_size(shape: np.ndarray) -> int:
    """The nodes in a *slab*, which fits in cache: a plane of a 3D box, and all of any other."""
    return shape[1] * shape[2] if len(shape) == 3 else volume(shape)


@kernel
def convolve_slab(
    source: np.ndarray,
    spare: np.ndarray,
    slab: int,
    shapes: tuple[np.ndarray, np.ndarray],
    taps: np.ndarray,
    steps: tuple[int, int],
    shifts: np.ndarray,
) -> None:
    """The first half of `convolve`: all axes but the first, from one slab into `spare`."""
    before, after = shapes
    if len(before) == 1:
        for node in range(before[0]):
            store(spare[0], node, load(source, node))
    elif len(before) == 2:
        _along(source, spare[0], (before[0], before[1], after[1], 1), taps, steps, shifts[1], False)
    else:
        lines, plane = spare[1], spare[0, slab * after[1] * after[2] :]
        _along(source, lines, (before[1], before[2], after[2], 1), taps, steps, shifts[2], False)
        _along(lines, plane, (1, before[1], after[1], after[2]), taps, steps, shifts[1], False)


@kernel
def join_slabs(
    spare: np.ndarray,
    target: np.ndarray,
    shapes: tuple[np.ndarray, np.ndarray],
    taps: np.ndarray,
    steps: tuple[int, int],
    shifts: np.ndarray,
    add: bool,
) -> None:
    """The second half of `convolve`: the first axis, from `spare` into the target."""
    before, after = shapes
    sizes = 1, before[0], after[0], volume(after) // after[0]
    _along(spare[0], target, sizes, taps, steps, shifts[0], add)


@kernel
def _along(
    source: np.ndarray,
    target: np.ndarray,
    sizes: tuple[int, int, int, int],
    taps: np.ndarray,
    steps: tuple[int, int],
    shift: int,
    add: bool,
) -> None:
    """Along the middle of three axes, (outer, before or after, inner). Outer or inner is 1."""
    (outer, before, after, inner), (p, q) = sizes, steps
    # A bundle of lines shares the work of finding its taps, and its rows stay in cache.
    source_step, target_step = (before, after) if outer > 1 else (1, 1)
    bundle = _ADJACENT if outer == 1 else _CONSECUTIVE
    for line in range(0, outer * inner, bundle):
        lines = min(bundle, outer * inner - line)
        for i in range(after):
            centre = p * i + shift
            first = max((centre - len(taps) + q) >> (q - 1), 0)
            count, tap = min(centre >> (q - 1), before - 1) + 1 - first, centre - q * first
            start, row = line * source_step + first * inner, line * target_step + i * inner
            if count == 2:  # The narrow filter does most of the work.
                a, b = taps[tap], taps[tap - q]
                for k in range(lines):
                    at, to = start + k * source_step, row + k * target_step
                    value = axpy(a, load(source, at), load(target, to) if add else zeros())
                    store(target, to, axpy(b, load(source, at + inner), value))
                continue
            for k in range(0, lines, 2):  # Two sums at once hide each other's latency.
                other = min(k + 1, lines - 1)
                at, to = start + k * source_step, row + k * target_step
                at_other, to_other = start + other * source_step, row + other * target_step
                value = load(target, to) if add else zeros()
                value_other = load(target, to_other) if add else zeros()
                for j in range(count):
                    weight = taps[u64(tap - q * j)]
                    value = axpy(weight, load(source, at + j * inner), value)
                    value_other = axpy(weight, load(source, at_other + j * inner), value_other)
                store(target, to, value)
                store(target, to_other, value_other)


@kernel
def exchange_window(
    box: np.ndarray,
    shape: np.ndarray,
    window: np.ndarray,
    corner: np.ndarray,
    size: np.ndarray,
    add_back: bool,
) -> None:
    """Copy the part of a box that has a given corner and size into `window`, or add it back."""
    last = len(shape) - 1
    for line in range(volume(size) // size[last]):
        row, rest, stride = corner[last], line, shape[last]
        for axis in range(last - 1, -1, -1):
            row += (corner[axis] + rest % size[axis]) * stride
            rest, stride = rest // size[axis], stride * shape[axis]
        for k in range(size[last]):
            if add_back:
                store(box, row + k, plus(load(box, row + k), load(window, line * size[last] + k)))
            else:
                store(window, line * size[last] + k, load(box, row + k))
