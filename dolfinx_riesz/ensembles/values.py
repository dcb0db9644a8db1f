"""Turn a Function of any space into values at points, which have statistics of their own."""

from hashlib import blake2b
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz.discretization.cell_keys import value_keys
from dolfinx_riesz.discretization.nodes import Nodes, assign
from dolfinx_riesz.discretization.spaces import (
    blank_vector,
    has_point_values,
    is_same_space,
    unmixed_parts,
)
from dolfinx_riesz.ensembles.fingerprints import projections


class PointValues:
    """The values of Functions of `V` at points. All but `result` is collective.

    Attributes:
        nodes: Those of the space whose degrees of freedom are these values. It is `V` if they are
            so in `V`. Otherwise, as for Nédélec elements, it is the DG space that contains `V`.
        space, owned, size: Those of `nodes`.
        weights: The projections of the owned values that give a fingerprint.
    """

    shape = None  # A space takes its place.

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V = space = V
        if not all(map(has_point_values, unmixed_parts(V))):
            space = fem.functionspace(V.mesh, _pointwise(V))
        self.nodes = Nodes(space)
        self._copy: fem.Function | None = None
        self._keys, self._keyed_geometry = np.empty(0, np.uint64), b""
        self.comm, self.space = V.mesh.comm, space
        self.owned, self.size = self.nodes.owned, self.nodes.size
        self.weights = projections(self.keys(), int(total(self.comm, self.owned)))
        self.prepare(float)

    def read(self, X: Any) -> np.ndarray:
        """The values of `X`, with fresh ghosts. They need not be a copy."""
        with collective(self._V.mesh.comm):
            self._require_member(X)
        if self.nodes.space is self._V:
            return self.nodes.read(X)
        if self._copy is None or self._copy.x.array.dtype != X.x.array.dtype:
            self._copy = fem.Function(self.nodes.space, dtype=X.x.array.dtype)
        X.x.scatter_forward()
        assign(self._copy, X)
        return self.nodes.read(self._copy)

    def keys(self) -> np.ndarray:
        """The `value_keys` of the owned values, which are kept until the mesh moves."""
        mesh = self._V.mesh
        geometry = blake2b(mesh.geometry.x.tobytes()).digest()
        if total(mesh.comm, int(geometry != self._keyed_geometry)):
            self._keys, self._keyed_geometry = value_keys(self.nodes.space), geometry
        return self._keys

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A row for each value, from one for each owned value."""
        return self.nodes.with_ghosts(owned)

    def prepare(self, dtype: type) -> None:
        """Make the first vector of this type, which takes all ranks, so that `result` need not."""
        blank_vector(self.space, dtype)

    def result(self, values: np.ndarray, name: str) -> fem.Function:
        """A new Function with these values."""
        function: fem.Function = self.nodes.new_function(name, values.dtype)
        function.x.array[:] = values
        return function

    def _require_member(self, X: Any) -> None:
        if not isinstance(X, fem.Function):
            raise TypeError(
                f"X must be a dolfinx.fem.Function, not {type(X).__name__}. Interpolate an "
                "expression into a Function first. For numbers and arrays use Statistics(comm)."
            )
        if len(X.function_space.component()):
            raise ValueError("X is a view into a larger Function. Pass X.collapse() instead.")
        if not is_same_space(X.function_space, self._V):
            raise ValueError(
                "X is not in the space of these statistics. Make them with "
                "Statistics(X.function_space), or interpolate X into their space."
            )


def _pointwise(V: fem.FunctionSpace) -> Any:
    element = V.ufl_element()
    if element.is_mixed:
        return basix.ufl.mixed_element([_pointwise(V.sub(i)) for i in range(V.num_sub_spaces)])
    if has_point_values(V):
        return element
    cell, degree = V.mesh.basix_cell(), element.embedded_superdegree
    return basix.ufl.element("DG", cell, degree, shape=tuple(V.value_shape) or None)
