"""Read a Function of any space as values at points, and name those values by their positions."""

from collections.abc import Iterator
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.jit import u64
from dolfinx_riesz.discretization.cell_keys import cell_keys
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.spaces import cell_dofs, has_point_values, is_same_space

# Odd factors, which spread small numbers over 64 bits. Saved statistics depend on them.
_SLOT, _COMPONENT, _SPREAD = 0xD1B54A32D192ED03, 0x8CB92BA72F3D8DD7, 0x9E3779B97F4A7C15


class PointValues:
    """The values of Functions of `V` at points. Construction and all methods are collective.

    Attributes:
        space: Its degrees of freedom are those values. It is `V` if they are so in `V`. Otherwise,
            as for Nédélec elements, it is the DG space that contains `V`.
        owned: How many of the values on this rank are its own, which come first.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V = self.space = V
        self._copy: fem.Function | None = None
        if not all(map(has_point_values, _parts(V))):
            self.space = fem.functionspace(V.mesh, _pointwise(V))
        dofmap = self.space.dofmap
        self.owned = dofmap.index_map.size_local * dofmap.index_map_bs
        self._halo = Halo(V.mesh.comm, dofmap.index_map.size_local, dofmap.index_map.ghosts)

    def read(self, X: Any) -> np.ndarray:
        """The owned values of `X`, which are not a copy."""
        with collective(self._V.mesh.comm):
            self._require_member(X)
        if self.space is not self._V:
            if self._copy is None or self._copy.x.array.dtype != X.x.array.dtype:
                self._copy = fem.Function(self.space, dtype=X.x.array.dtype)
            X.x.scatter_forward()
            _interpolate(self._copy, X)
            X = self._copy
        return X.x.array[: self.owned]

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """All of this rank's values, or rows, from the owned ones."""
        nodes = owned.reshape(-1, self.space.dofmap.index_map_bs, *owned.shape[1:])
        return self._halo.extended(nodes).reshape(-1, *owned.shape[1:])

    def keys(self) -> np.ndarray:
        """A uint64 for each owned value that is the same on any partition of an equal mesh."""
        size = self.space.dofmap.index_map_bs
        lowest = np.full(self._halo.size * size, np.iinfo(u64).max, u64)
        component = 0
        for part in _parts(self.space):
            cells, order = cell_keys(part)
            for dofs in cell_dofs(part).transpose(2, 0, 1):
                component += 1
                for slot, places in enumerate(order.T, 1):
                    names = cells + u64((slot * _SLOT + component * _COMPONENT) % 2**64)
                    np.minimum.at(lowest, dofs[np.arange(len(cells)), places], names)
        self._halo.accumulate(lowest.reshape(-1, size), np.minimum)
        return lowest[: self.owned] * u64(_SPREAD)  # A minimum alone tends to be small.

    def _require_member(self, X: Any) -> None:
        if not isinstance(X, fem.Function):
            raise TypeError(
                f"X must be a dolfinx.fem.Function, not {type(X).__name__}. Interpolate an "
                "expression into a Function first."
            )
        if len(X.function_space.component()):
            raise ValueError("X is a view into a larger Function. Pass X.collapse() instead.")
        if not is_same_space(X.function_space, self._V):
            raise ValueError(
                "X is not in the space of these statistics. Make them with "
                "Statistics(X.function_space), or interpolate X into their space."
            )


def _parts(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """`V`, or the views that a mixed space is made of."""
    if not V.ufl_element().is_mixed:
        yield V
        return
    for i in range(V.num_sub_spaces):
        yield from _parts(V.sub(i))


def _pointwise(V: fem.FunctionSpace) -> Any:
    element = V.ufl_element()
    if element.is_mixed:
        return basix.ufl.mixed_element([_pointwise(V.sub(i)) for i in range(V.num_sub_spaces)])
    if has_point_values(V):
        return element
    cell, degree = V.mesh.basix_cell(), element.embedded_superdegree
    return basix.ufl.element("DG", cell, degree, shape=tuple(V.value_shape) or None)


def _interpolate(target: fem.Function, source: fem.Function) -> None:
    V, W = source.function_space, target.function_space
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            _interpolate(target.sub(i), source.sub(i))
    elif has_point_values(V):
        target.x.array[cell_dofs(W)] = source.x.array[cell_dofs(V)]
    elif V.mesh.topology.dim == V.mesh.geometry.dim:
        target.interpolate(source)
    else:  # DOLFINx cannot interpolate such a Function on a surface.
        whole = source.collapse() if len(V.component()) else source
        points, dtype = compat.interpolation_points(W), source.x.array.dtype
        target.interpolate(fem.Expression(whole, points, comm=V.mesh.comm, dtype=dtype))
