"""Read and write a Function's values. Samples, transforms and statistics all go through here.

A *slot* is a position in `function.x.array`, which a part such as `w.sub(0)` shares with the whole.
The slots that a rank owns come first, and its ghosts follow.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.form_cache import compile_expression
from dolfinx_riesz.discretization.spaces import blank_vector, cell_dofs, halo_of, has_point_values

type Slots = slice | np.ndarray


class Nodes:
    """Where the Functions of a space keep their values. Construction is not collective.

    Attributes:
        space: The space, or a part of one such as `W.sub(0)`.
        element: Its UFL element.
        components: The values at a node. A symmetric tensor stores fewer than its shape has.
        is_part: Whether the space is a part.
        owned: The number of slots that this rank owns. Those of a part's siblings count too.
        size: The number of all its slots, with the ghosts.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, self.element = space, space.ufl_element()
        self.components: int = self.element.block_size
        self.is_part = len(space.component()) > 0
        index_map, self._block_size = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned: int = index_map.size_local * self._block_size
        self.size: int = self.owned + index_map.num_ghosts * self._block_size

    def __repr__(self) -> str:
        unknowns = self.space.dofmap.index_map.size_global * self._block_size
        part = f"part {list(self.space.component())} of " if self.is_part else ""
        return f"{part}a Function of {unknowns} unknowns in {self.element}"

    @property
    def is_cellwise(self) -> bool:
        """Whether each node belongs to one cell."""
        return self.element.is_quadrature or self.element.discontinuous

    def cell_slots(self) -> np.ndarray:
        """A row of its components' slots for each node of each cell."""
        return cell_dofs(self.space).reshape(-1, self.components)

    def new_function[F: fem.Function](
        self, name: str, dtype: Any = float, kind: type[F] = fem.Function
    ) -> F:
        """A Function of zeros, complex if PETSc or `dtype` is. Collective at first."""
        vector = blank_vector(self.space, dtype)
        return kind(self.space, x=vector, name=name, dtype=vector.array.dtype)

    def read(self, function: fem.Function) -> np.ndarray:
        """The Function's array with fresh ghosts, leaving its own as they are. Collective.

        The result need not be a copy.
        """
        return self.with_ghosts(function.x.array[: self.owned])

    def write(self, function: fem.Function, slots: Slots, values: np.ndarray) -> None:
        """Set some owned `slots`, and update the ghosts: of a part, only its own. Collective."""
        array = function.x.array
        array[slots] = values
        if not self.is_part:
            self.fill_ghosts(array)
        elif self.space.mesh.comm.size > 1:
            slots = self.cell_slots()
            ghosts = slots[slots >= self.owned]
            array[ghosts] = self.read(function)[ghosts]

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A value or row for each slot, from one for each owned slot. Collective.

        The result need not be a copy.
        """
        nodes = halo_of(self.space).extended(self._by_node(owned))
        return nodes.reshape(self.size, *owned.shape[1:])

    def fill_ghosts(self, array: np.ndarray) -> None:
        """Give the ghosts their owners' values, in a value or row for each slot. Collective."""
        halo_of(self.space).fill(self._by_node(array))

    def accumulate(self, array: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Combine the ghosts into their owners, in a value or row for each slot. Collective."""
        halo_of(self.space).accumulate(self._by_node(array), combine)

    def _by_node(self, array: np.ndarray) -> np.ndarray:
        """A view with a row for each entry of the index map."""
        return array.reshape(len(array) // self._block_size, self._block_size, *array.shape[1:])


def assign(target: fem.Function, source: fem.Function) -> None:
    """Copy or interpolate `source`, whose ghosts are up to date, into a Function on its mesh.

    Either may be a part. If the elements differ it is collective, and leaves the target's ghosts
    to the caller.
    """
    V, W = source.function_space, target.function_space
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            assign(target.sub(i), source.sub(i))
    elif V.ufl_element() == W.ufl_element():
        target.x.array[cell_dofs(W)] = source.x.array[cell_dofs(V)]
    elif has_point_values(V) or V.mesh.topology.dim == V.mesh.geometry.dim:
        target.interpolate(source)
    else:  # DOLFINx cannot interpolate such a Function on a surface.
        whole = source.collapse() if len(V.component()) else source
        points, dtype = compat.interpolation_points(W), source.x.array.dtype
        target.interpolate(compile_expression(whole, points, V.mesh.comm, dtype))
