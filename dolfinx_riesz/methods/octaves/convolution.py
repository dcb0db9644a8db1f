"""Separable operations on a box of nodes, which is a block with a row for each node in C order."""

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing, kernel
from dolfinx_riesz._runtime.simd import axpy, load, plus, store, zeros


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
    halving = q - 1
    for o in range(outer):
        for i in range(after):
            centre = p * i + shift
            first = max((centre - len(taps) + q) >> halving, 0)
            last = min(centre >> halving, before - 1)
            row, origin = (o * after + i) * inner, o * before * inner
            for k in range(inner):
                value = load(target, row + k) if add else zeros()
                for j in range(first, last + 1):
                    tap = taps[np.uint64(centre - q * j)]
                    value = axpy(tap, load(source, origin + j * inner + k), value)
                store(target, row + k, value)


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
