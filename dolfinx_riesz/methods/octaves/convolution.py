"""Separable operations on a box of nodes, which is a block with a row for each node in C order."""

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel, u64
from dolfinx_riesz._runtime.simd import axpy, load, plus, store, zeros

_BUNDLE = 4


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
    (before, after), (p, q) = shapes, steps
    outer, inner = volume(before), 1
    for axis in range(len(before) - 1, -1, -1):
        outer //= before[axis]
        out = target if axis == 0 else spare[axis % 2]
        weights = factor * taps if axis == 0 else taps
        sizes = outer, before[axis], after[axis], inner
        _along(source, out, sizes, weights, p, q, shifts[axis], add and axis == 0)
        source, inner = out, inner * after[axis]


@borrowing
def _along(
    source: np.ndarray,
    target: np.ndarray,
    sizes: tuple[int, int, int, int],
    taps: np.ndarray,
    p: int,
    q: int,
    shift: int,
    add: bool,
) -> None:
    outer, before, after, inner = sizes
    # Lines that lie along the last axis go in bundles, which share the work of finding their taps.
    bundle = _BUNDLE if inner == 1 else 1
    source_step, target_step = (before, after) if inner == 1 else (1, 1)
    for o in range(0, outer, bundle):
        lines = min(bundle, outer - o) if inner == 1 else inner
        for i in range(after):
            centre = p * i + shift
            first = max((centre - len(taps) + q) // q, 0)
            count = min(centre // q, before - 1) + 1 - first
            start, row, tap = (
                (o * before + first) * inner,
                (o * after + i) * inner,
                centre - q * first,
            )
            if count == 2:
                a, b = taps[tap], taps[tap - q]
                for k in range(lines):
                    at, to = start + k * source_step, row + k * target_step
                    value = axpy(a, load(source, at), load(target, to) if add else zeros())
                    store(target, to, axpy(b, load(source, at + inner), value))
            elif count in (3, 4):
                a, b, c = taps[tap], taps[tap - q], taps[tap - 2 * q]
                d, far = (taps[tap - 3 * q], 3 * inner) if count == 4 else (0.0, 0)
                for k in range(lines):
                    at, to = start + k * source_step, row + k * target_step
                    value = axpy(a, load(source, at), load(target, to) if add else zeros())
                    value = axpy(b, load(source, at + inner), value)
                    value = axpy(c, load(source, at + 2 * inner), value)
                    store(target, to, axpy(d, load(source, at + far), value))
            else:
                for k in range(lines):
                    at, to = start + k * source_step, row + k * target_step
                    value = load(target, to) if add else zeros()
                    for j in range(count):
                        value = axpy(taps[u64(tap - q * j)], load(source, at + j * inner), value)
                    store(target, to, value)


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
