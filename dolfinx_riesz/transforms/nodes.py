"""Read one Function at the nodes of another, and write into a Function or a part of one.

A *slot* is a position in `function.x.array`, which a part such as `w.sub(0)` shares with the whole.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_riesz._runtime.jit import kernel, u64

type Slots = slice | np.ndarray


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
        self.is_part = len(self.space.component()) > 0
        self.owned: int = self.dofmap.index_map.size_local * self.dofmap.index_map_bs

    def __str__(self) -> str:
        whole = self.dofmap.index_map.size_global * self.dofmap.index_map_bs
        part = f"part {list(self.space.component())} of " * self.is_part
        return f"{part}a Function of {whole} unknowns in {self.element}"

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape has one number for each stored component."""
        return shape in (self.shape, (self.components,)) and np.prod(shape) == self.components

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
            dofs, size = self.dofmap.list, self.dofmap.bs
            ghosts = size * dofs[dofs >= self.owned // size][:, None] + np.arange(size)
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
        if source.space.mesh._cpp_object is not target.space.mesh._cpp_object:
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
            slots = slice(source.owned)
            return slots, source.function.x.array[slots].reshape(-1, source.components)
        x = source.with_fresh_ghosts()
        if _is_ambiguous(source, target):
            return self._mean_over_cells(x)
        most = min(target.owned, target.dofmap.list.size * target.dofmap.bs) // target.components
        slots_by_node = np.empty((most, target.components), np.intp)
        values = np.empty((most, source.components), x.dtype)
        count = _read_once(
            x,
            (source.dofmap.list, source.dofmap.bs),
            self._weights,
            (target.dofmap.list, target.dofmap.bs),
            np.zeros(target.owned, bool),
            slots_by_node,
            values,
        )
        return slots_by_node[:count].ravel(), values[:count]

    def _mean_over_cells(self, x: np.ndarray) -> tuple[Slots, np.ndarray]:
        """Where the source jumps at a node, its mean there, which no partition changes."""
        source, target = self._source, self._target
        slots = _cell_slots(target).reshape(-1, target.components)
        topology = source.space.mesh.topology
        cells = topology.index_map(topology.dim).size_local
        terms = (self._weights @ x[_cell_slots(source)[:cells]]).reshape(-1, source.components)
        width = source.components + 1  # The last column counts the cells.
        sums = la.vector(target.dofmap.index_map, target.dofmap.index_map_bs * width, x.dtype)
        rows = sums.array.reshape(-1, width)
        np.add.at(rows, slots[: len(terms), 0], np.c_[terms, np.ones(len(terms))])
        sums.scatter_reverse(la.InsertMode.add)
        slots = slots[np.unique(slots[:, 0], return_index=True)[1]]
        slots = slots[slots[:, 0] < target.owned]
        return slots.ravel(), rows[slots[:, 0], :-1] / rows[slots[:, 0], -1:]


def _weights(source: Nodes, target: Nodes) -> np.ndarray:
    """The source's basis functions at the target's points of the reference cell."""
    points = target.space.element.interpolation_points
    own = source.space.element.interpolation_points
    if own.shape == points.shape and np.allclose(own, points, rtol=0, atol=1e-14):
        return np.eye(len(points))
    if source.element.is_quadrature:
        raise ValueError(
            "X lies in a quadrature space, so it has no values at the other points of out. Give "
            "out the same quadrature rule, or draw X in the space of out."
        )
    weights = source.space.element.basix_element.tabulate(0, points)[0, :, :, 0]
    # A point that both spaces have then keeps its value to the last bit.
    return np.where(abs(weights - weights.round()) < 1e-14, weights.round(), weights)


def _is_ambiguous(source: Nodes, target: Nodes) -> bool:
    """Whether cells that share a node of the target may see different values there."""
    if target.element.is_quadrature or target.element.discontinuous:
        return False
    family = source.element.element_family
    if source.element.is_quadrature or source.element.discontinuous:
        return True
    return family not in (basix.ElementFamily.P, target.element.element_family)


def _cell_slots(nodes: Nodes) -> np.ndarray:
    """The slots of all cells: (cells, points, components)."""
    dofs, size = nodes.dofmap.list, nodes.dofmap.bs
    points = dofs.shape[1] * size // nodes.components
    return (size * dofs[:, :, None] + np.arange(size)).reshape(-1, points, nodes.components)


@kernel
def _read_once(
    x: np.ndarray,
    source: tuple[np.ndarray, int],
    weights: np.ndarray,
    target: tuple[np.ndarray, int],
    seen: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
) -> int:
    """Fill a row of `slots` and `values` for each owned node, from the first cell that has it.

    A dofmap lists either nodes, with a block size, or each of their components, with block size 1.
    """
    (source_dofs, source_block), (target_dofs, target_block) = source, target
    source_listed, target_listed = values.shape[1] // source_block, slots.shape[1] // target_block
    count = 0
    for cell in range(len(target_dofs)):
        for point in range(len(weights)):
            first = target_dofs[cell, u64(point * target_listed)] * target_block
            if first >= len(seen) or seen[u64(first)]:
                continue
            seen[u64(first)] = True
            for c in range(slots.shape[1]):
                listed = target_listed > 1
                slot = target_dofs[cell, u64(point * target_listed + c)] if listed else first + c
                slots[u64(count), c] = slot
            for c in range(values.shape[1]):
                column, offset = (c, 0) if source_listed > 1 else (0, c)
                value = 0.0
                for j in range(weights.shape[1]):
                    dof = source_dofs[cell, u64(j * source_listed + column)]
                    value += weights[point, j] * x[u64(dof * source_block + offset)]
                values[u64(count), c] = value
            count += 1
    return count
