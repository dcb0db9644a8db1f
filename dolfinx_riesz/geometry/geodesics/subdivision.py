"""Cut cells into straight simplices whose vertices are the nodes of a Lagrange space.

Each choice of a diagonal follows the nodes' global numbers, so that neighbours cut the face between
them alike, however a cell happens to list its own nodes.
"""

from itertools import permutations, product

import basix
import numpy as np


def subdivide(cell_type: basix.CellType, degree: int, nodes: np.ndarray) -> np.ndarray:
    """The simplices of cells with the given global `nodes`: (cells, simplices, vertices)."""
    element = basix.create_element(
        basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced
    )
    steps = np.rint(degree * element.points).astype(int)
    d = steps.shape[1]
    local = np.zeros((degree + 1,) * d, int)
    local[tuple(steps.T)] = np.arange(len(steps))
    if len(basix.geometry(cell_type)) == d + 1:
        return _cut_simplices(local, nodes)
    corners = _grid(degree, d)[:, None] + _grid(2, d)
    boxes = nodes[:, local[tuple(np.moveaxis(corners, -1, 0))]]
    return _cut_boxes(boxes.reshape(-1, 2**d), d).reshape(len(nodes), -1, d + 1)


def _grid(size: int, d: int) -> np.ndarray:
    return np.array(list(product(range(size), repeat=d)))


def _cut_simplices(local: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Freudenthal's subdivision, with each cell's vertices taken in ascending order."""
    d, degree = local.ndim, len(local) - 1
    walks = [np.cumsum([np.zeros(d), *axes], axis=0) for axes in permutations(np.eye(d))]
    sums = (_grid(degree, d)[:, None, None] + np.array(walks, int)).reshape(-1, d + 1, d)
    weights = -np.diff(sums, prepend=degree, append=0)  # barycentric, times the degree
    weights = weights[(weights >= 0).all(axis=(1, 2))]
    rank = nodes[:, : d + 1].argsort(axis=1).argsort(axis=1)
    simplices = np.empty((len(nodes), len(weights), d + 1), nodes.dtype)
    for order in permutations(range(d + 1)):
        cells = (rank == order).all(axis=1)
        pattern = local[tuple(weights[..., vertex] for vertex in order[1:])]
        simplices[cells] = nodes[cells][:, pattern]
    return simplices


def _cut_boxes(boxes: np.ndarray, d: int) -> np.ndarray:
    """Join each box's lowest corner to the sides that do not touch it, themselves cut likewise."""
    if d == 1:
        return boxes[:, None]
    rows, lowest = np.arange(len(boxes)), boxes.argmin(axis=1)
    sides = []
    for bit in range(d):
        halves = np.argsort(np.arange(2**d) >> bit & 1, kind="stable").reshape(2, -1)
        sides.append(_cut_boxes(boxes[rows[:, None], halves[1 - (lowest >> bit & 1)]], d - 1))
    bases = np.concatenate(sides, axis=1)
    apex = np.broadcast_to(boxes[rows, lowest][:, None, None], (*bases.shape[:2], 1))
    return np.concatenate([apex, bases], axis=2)
