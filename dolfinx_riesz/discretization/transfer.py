"""Evaluate a Function at the nodes of another space on its mesh, alike on any partition."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.jit import kernel, read_only, u64
from dolfinx_riesz.discretization.evaluation import tabulate
from dolfinx_riesz.discretization.nodes import Nodes, Slots
from dolfinx_riesz.geometry.cells import owned_cell_count

_TILE = 256  # cells at a time: the innermost loop is then long, and its data stay in cache


class Transfer:
    """Reads Functions of `source` at the owned nodes of `target`. Construction is not collective.

    The degrees of freedom of both are values at points.
    """

    def __init__(self, source: Nodes, target: Nodes) -> None:
        self._source, self._target = source, target
        same_space = source.space._cpp_object is target.space._cpp_object
        #: Whether the two arrays match entry by entry.
        self.is_direct = same_space and not source.is_part
        if not self.is_direct:
            self._weights = _weights(source, target)

    def read(self, function: fem.Function) -> tuple[Slots, np.ndarray]:
        """The target's owned slots, and a row of the source's components a node. Collective."""
        source, target = self._source, self._target
        if self.is_direct:
            owned = slice(source.owned)
            return owned, function.x.array[owned].reshape(-1, source.components)
        x = source.read(function)
        owned_cells = owned_cell_count(source.space.mesh)
        if target.is_cellwise:
            return _cellwise_slots(target, owned_cells), self._in_cells(x, owned_cells)
        if _may_jump(source, target):
            return self._mean_over_cells(self._in_cells(x, owned_cells))
        slots = target.cell_slots()
        rows = _first_rows(read_only(slots), target.owned)
        values = self._in_cells(x, len(target.space.dofmap.list))
        return slots.take(rows, axis=0).ravel(), values.take(rows, axis=0)

    def _in_cells(self, x: np.ndarray, cells: int) -> np.ndarray:
        """A row of the source's components for each point of the target in the first `cells`."""
        source, (points, functions) = self._source, self._weights.shape
        slots = source.cell_slots().reshape(-1, functions * source.components)
        values = np.empty((cells, points * source.components), x.dtype)
        _combine(x, read_only(slots), self._weights, source.components, values)
        return values.reshape(-1, source.components)

    def _mean_over_cells(self, terms: np.ndarray) -> tuple[Slots, np.ndarray]:
        """Where the source jumps at a node, its mean there, which no partition changes."""
        target, slots = self._target, self._target.cell_slots()
        sums = np.zeros((target.size, terms.shape[1] + 1), terms.dtype)  # and a count of cells
        np.add.at(sums, slots[: len(terms), 0], np.c_[terms, np.ones(len(terms))])
        target.accumulate(sums)
        slots = slots[_first_rows(read_only(slots), target.owned)]
        return slots.ravel(), sums[slots[:, 0], :-1] / sums[slots[:, 0], -1:]


def _cellwise_slots(nodes: Nodes, cells: int) -> Slots:
    """The slots of the first `cells`, as a slice if they are in order, which is quicker."""
    dofmap = nodes.space.dofmap
    dofs = dofmap.list[:cells].ravel()
    count = len(dofs) * dofmap.bs
    if count == nodes.owned and (dofs[1:] > dofs[:-1]).all():
        return slice(count)
    return nodes.cell_slots().ravel()[:count]


def _weights(source: Nodes, target: Nodes) -> np.ndarray:
    """The source's basis functions at the target's points of the reference cell."""
    points = compat.interpolation_points(target.space)
    own = compat.interpolation_points(source.space)
    if own.shape == points.shape and abs(own - points).max() < 1e-14:
        return np.eye(len(points))
    if source.element.is_quadrature:
        raise ValueError(
            "X lies in a quadrature space, so it has no values at the other points of out. Give "
            "out the same quadrature rule, or draw X in the space of out."
        )
    return tabulate(source.element, points)


def _may_jump(source: Nodes, target: Nodes) -> bool:
    """Whether cells that share a node of the target may see different values there."""
    continuous = basix.ElementFamily.P, target.element.element_family
    return source.is_cellwise or source.element.element_family not in continuous


@kernel
def _first_rows(slots: np.ndarray, owned: int) -> np.ndarray:
    """For each owned node, the first row of `slots` that lists it."""
    seen = np.zeros(owned, np.bool_)
    rows, count = np.empty(min(owned, len(slots)), np.intp), 0
    for row in range(len(slots)):
        first = slots[row, 0]
        if first < owned and not seen[u64(first)]:
            seen[u64(first)] = True
            rows[count] = row
            count += 1
    return rows[:count]


@kernel
def _combine(
    x: np.ndarray, slots: np.ndarray, weights: np.ndarray, components: int, out: np.ndarray
) -> None:
    """For each cell and component, apply `weights` to the entries of `x` in the cell's slots."""
    for start in range(0, len(out), _TILE):
        cells = range(start, min(start + _TILE, len(out)))
        out[start : start + _TILE] = 0
        for point, function in np.ndindex(weights.shape):
            weight = weights[point, function]
            for c in range(components):
                column, listed = u64(point * components + c), u64(function * components + c)
                for cell in cells:
                    out[u64(cell), column] += weight * x[u64(slots[u64(cell), listed])]
