"""Turn values at a space's points into the Functions that users see."""

from typing import Any

import basix.ufl
import numpy as np
from dolfinx import default_scalar_type, fem

from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.components import ComponentMap
from dolfinx_riesz.discretization.matrices import first_row
from dolfinx_riesz.discretization.nodes import Nodes, assign
from dolfinx_riesz.discretization.sites import Sites, SpaceSites
from dolfinx_riesz.discretization.spaces import (
    blank_vector,
    has_point_values,
    point_space,
    same_mesh,
)
from dolfinx_riesz.discretization.sparse_map import SparseMap, block_diagonal
from dolfinx_riesz.geometry.cells import owned_cell_count


class Output:
    """Writes values of shape (components, owned nodes) into Functions. Collective throughout.

    Attributes:
        V: A Lagrange, DG or quadrature space.
        space: Its scalar space.
        sites: That space's points.
        count: The number of components.
    """

    def __init__(self, V: fem.FunctionSpace, name: str = "W") -> None:
        self.V, self.space = V, point_space(V, name)
        self.sites, self._components = SpaceSites(self.space), ComponentMap(V, self.space)
        self._nodes, self.count = Nodes(V), self._components.count

    @property
    def pointwise(self) -> "Output":
        """The output for values that need not make a Function of `V`, such as variances."""
        return self

    @property
    def to_unknowns(self) -> SparseMap:
        """From the rows of a reading at `sites` to the *unknowns*, which here are those rows."""
        return SparseMap.identity(self.sites.comm, self.count * self.sites.count)

    def from_unknowns(self, sites: Sites) -> SparseMap:
        """From the unknowns to the rows of a reading at any sites."""
        return block_diagonal([sites.interpolation(self.space)] * self.count)

    def cell_unknowns(self) -> np.ndarray:
        """For each owned cell, the global numbers of the unknowns that its basis functions have."""
        size, numbers = self.count * self.sites.count, np.empty(self._nodes.size)
        own = first_row(self.sites.comm, size) + np.arange(size, dtype=float)
        self._fill(own.reshape(self.count, self.sites.count), numbers)
        slots = self._nodes.cell_slots().reshape(-1, self.V.element.space_dimension)
        return numbers[slots[: owned_cell_count(self.V.mesh)]].astype(np.int64)

    def interpolated(self, weights: np.ndarray) -> np.ndarray:
        """From (cells, the element's points, components, columns) to (cells, unknowns, columns)."""
        return weights.reshape(len(weights), self.V.element.space_dimension, weights.shape[3])

    def new[F: fem.Function](
        self, values: np.ndarray, name: str, kind: type[F] = fem.Function
    ) -> F:
        """A new Function of `V`. One row of values serves all components."""
        function = self._nodes.new_function(name, kind=kind)
        values = np.broadcast_to(values, (self.count, values.shape[-1]))
        self._fill(values, function.x.array)
        return function

    def local_array(self, values: np.ndarray) -> np.ndarray:
        """The array of the Function with these values, for `from_local_array`."""
        array = np.zeros_like(blank_vector(self.V).array)  # The first vector takes all ranks.
        self._fill(np.broadcast_to(values, (self.count, values.shape[-1])), array)
        return array

    def from_local_array(self, array: np.ndarray, name: str) -> fem.Function:
        """A new Function of `V`. Not collective."""
        function: fem.Function = self._nodes.new_function(name)
        function.x.array[:] = array
        return function

    def owned(self, values: np.ndarray) -> np.ndarray:
        """Values in the order of the owned unknowns of `V`."""
        local = np.empty(self._nodes.size)
        self._components.scatter(values, local)
        return local[: self._nodes.owned]

    def values_of(self, owned: np.ndarray) -> np.ndarray:
        """The inverse of `owned`."""
        return self._components.gather(self._nodes.with_ghosts(np.asarray(owned.real, float)))

    def loads_of(self, owned: np.ndarray) -> np.ndarray:
        """The transpose of `owned`: from weights on the unknowns to weights on the values."""
        return self.values_of(owned)

    def check(self, out: Any) -> None:
        """Raise unless `out` is None or a Function that can take a sample."""
        comm = self.V.mesh.comm
        with collective(comm):
            if out is not None:
                self._check_function(out)
        require_same(comm, out="None" if out is None else f"a Function of {out.ufl_element()}")

    def writes(self, out: fem.Function | None) -> bool:
        """Whether `out` has the element of `V`. Not collective."""
        return out is None or out.ufl_element() == self.V.ufl_element()

    def serving(self, out: fem.Function) -> "Output":
        """An output for a Function on this mesh that has another element."""
        W, element, own = out.function_space, out.ufl_element(), self.V.ufl_element()
        if not has_point_values(W) or element.block_size != own.block_size:
            degree = 1 if own.is_quadrature else max(own.degree, 1)
            options = {"shape": self.V.value_shape or None, "symmetry": own.is_symmetric or None}
            element = basix.ufl.element("DG", W.mesh.basix_cell(), degree, **options)
        elif not len(W.component()):
            return Output(W)
        return Output(fem.functionspace(W.mesh, element))

    @logged("Output")
    def write(self, values: np.ndarray, out: fem.Function | None) -> fem.Function:
        """Fill `out`, or else a new Function."""
        if out is None:
            return self.new(values, "X")
        if out.function_space._cpp_object is self.V._cpp_object:
            self._fill(values, out.x.array)
        else:
            assign(out, self.new(values, "X"))
            if not self.writes(out):
                out.x.scatter_forward()
        return out

    def _fill(self, values: np.ndarray, array: np.ndarray) -> None:
        self._components.scatter(values, array)

    def _check_function(self, out: Any) -> None:
        if not isinstance(out, fem.Function):
            raise TypeError(
                f"out must be a dolfinx.fem.Function, not {type(out).__name__}. "
                "For part of a mixed Function w, pass w.sub(i)."
            )
        if not same_mesh(out.function_space.mesh, self.V.mesh):
            raise ValueError(
                "out lives on another mesh. Sample from field.on(out.function_space) instead."
            )
        if out.ufl_element().is_mixed or out.ufl_shape != self.V.value_shape:
            raise ValueError(
                f"out has the value shape {out.ufl_shape}, but the field has "
                f"{self.V.value_shape}. Pass a matching Function or part, as out.sub(0)."
            )
        if out.ufl_element().block_size not in (1, self.count):
            raise ValueError(
                f"out stores {out.ufl_element().block_size} values at a point, but the field has "
                f"{self.count}. Give both tensor spaces the same symmetry."
            )
        if out.dtype != default_scalar_type:
            raise ValueError(f"out holds {out.dtype} values. Create it with the default dtype.")
