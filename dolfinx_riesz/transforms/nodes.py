"""Read one Function at the nodes of another, and write into a Function or a part of one.

A *slot* is a position in `function.x.array`, which a part such as `w.sub(0)` shares with the whole.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz.discretization.evaluation import tabulate
from dolfinx_riesz.discretization.spaces import cell_dofs, same_mesh
from dolfinx_riesz.geometry.cells import owned_cell_count

type Slots = slice | np.ndarray

_TILE = 256  # cells at a time: the innermost loop is then long, and its data stay in cache


class Nodes:
    """A Function whose degrees of freedom are values at points. Construction is not collective."""

    def __init__(self, function: Any, name: str) -> None:
        _check(function, name)
        self.function = function
        self.space = function.function_space
        self.element = self.space.ufl_element()
        self.dofmap = self.space.dofmap
        self.shape: tuple[int, ...] = function.ufl_shape
        self.components: int = self.element.block_size  # A symmetric tensor stores fewer.
        self.is_cellwise: bool = self.element.is_quadrature or self.element.discontinuous
        self.is_part = len(self.space.component()) > 0
        self.owned: int = self.dofmap.index_map.size_local * self.dofmap.index_map_bs

    def __repr__(self) -> str:
        whole = self.dofmap.index_map.size_global * self.dofmap.index_map_bs
        part = f"part {list(self.space.component())} of " * self.is_part
        return f"{part}a Function of {whole} unknowns in {self.element}"

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape has one number for each stored component."""
        return shape in (self.shape, (self.components,)) and np.prod(shape) == self.components

    def cell_slots(self) -> np.ndarray:
        """A row of its components' slots for each point of each cell."""
        return cell_dofs(self.space).reshape(-1, self.components)

    def cellwise_slots(self, cells: int) -> Slots:
        """The slots of the first `cells`, as a slice if they are in order, which is quicker."""
        dofs = self.dofmap.list[:cells].ravel()
        count = len(dofs) * self.dofmap.bs
        if count == self.owned and (dofs[1:] > dofs[:-1]).all():
            return slice(count)
        return self.cell_slots().ravel()[:count]

    def with_fresh_ghosts(self) -> np.ndarray:
        """The whole array with up-to-date ghosts, leaving the Function as it is. Collective."""
        x = self.function.x
        if self.space.mesh.comm.size == 1:
            return x.array
        before = x.array[self.owned :].copy()
        x.scatter_forward()
        fresh = x.array.copy()
        x.array[self.owned :] = before
        return fresh

    def write(self, slots: Slots, values: np.ndarray) -> None:
        """Set the owned `slots`, and update the ghosts of this part alone. Collective."""
        x = self.function.x
        x.array[slots] = values
        if not self.is_part:
            x.scatter_forward()
        elif self.space.mesh.comm.size > 1:
            slots = self.cell_slots()
            ghosts = slots[slots >= self.owned]
            x.array[ghosts] = self.with_fresh_ghosts()[ghosts]


def _check(function: Any, name: str) -> None:
    if not isinstance(function, fem.Function):
        raise TypeError(
            f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}. Pass a sample "
            "such as field.sample(seed), a Function of your own, or a part such as w.sub(0)."
        )
    element = function.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{name} lies in a mixed space. Pass one part, such as {name}.sub(0).")
    if not element.is_quadrature and not (
        function.function_space.element.interpolation_ident
        and element.map_type == basix.MapType.identity
    ):
        raise ValueError(
            f"The degrees of freedom of {name}, in {element}, are not values at points. Use a "
            "Lagrange, DG or quadrature space."
        )
    if function.dtype not in (np.float64, np.complex128):
        raise ValueError(f"{name} holds {function.dtype} values. Create it in double precision.")


class Transfer:
    """Reads `source` at the owned nodes of `target`. Construction is not collective."""

    def __init__(self, source: Nodes, target: Nodes) -> None:
        if not same_mesh(source.space.mesh, target.space.mesh):
            raise ValueError("out lives on another mesh than X. Create it in a space on X's mesh.")
        self._source, self._target = source, target
        same_space = source.space._cpp_object is target.space._cpp_object
        #: Whether the two arrays match entry by entry.
        self.is_direct = same_space and not source.is_part
        if not self.is_direct:
            self._weights = _weights(source, target)

    def read(self) -> tuple[Slots, np.ndarray]:
        """The target's owned slots, and a row of the source's components a node. Collective."""
        source, target = self._source, self._target
        if self.is_direct:
            owned = slice(source.owned)
            return owned, source.function.x.array[owned].reshape(-1, source.components)
        x = source.with_fresh_ghosts()
        owned_cells = owned_cell_count(source.space.mesh)
        if target.is_cellwise:
            return target.cellwise_slots(owned_cells), self._in_cells(x, owned_cells)
        if _may_jump(source, target):
            return self._mean_over_cells(self._in_cells(x, owned_cells))
        slots = target.cell_slots()
        rows = _first_rows(slots, target.owned)
        values = self._in_cells(x, len(target.dofmap.list))
        return slots.take(rows, axis=0).ravel(), values.take(rows, axis=0)

    def _in_cells(self, x: np.ndarray, cells: int) -> np.ndarray:
        """A row of the source's components for each point of the target in the first `cells`."""
        source, (points, functions) = self._source, self._weights.shape
        slots = source.cell_slots().reshape(-1, functions * source.components)
        values = np.empty((cells, points * source.components), x.dtype)
        _combine(x, slots, self._weights, source.components, values)
        return values.reshape(-1, source.components)

    def _mean_over_cells(self, terms: np.ndarray) -> tuple[Slots, np.ndarray]:
        """Where the source jumps at a node, its mean there, which no partition changes."""
        target, slots = self._target, self._target.cell_slots()
        width = terms.shape[1] + 1  # The last column counts the cells.
        sums = la.vector(target.dofmap.index_map, target.dofmap.index_map_bs * width, terms.dtype)
        rows = sums.array.reshape(-1, width)
        np.add.at(rows, slots[: len(terms), 0], np.c_[terms, np.ones(len(terms))])
        sums.scatter_reverse(la.InsertMode.add)
        slots = slots[_first_rows(slots, target.owned)]
        return slots.ravel(), rows[slots[:, 0], :-1] / rows[slots[:, 0], -1:]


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
