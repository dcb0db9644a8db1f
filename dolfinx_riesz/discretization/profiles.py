"""A mean, scale or weight as it was when the field was built, to be evaluated anywhere later."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import collective, warn
from dolfinx_riesz.discretization.coefficients import (
    as_numbers,
    at_nodes,
    call_at,
    check_kind,
    check_shape,
    checked_at_nodes,
)
from dolfinx_riesz.discretization.sites import Sites, SpaceSites
from dolfinx_riesz.discretization.snapshot import Snapshot
from dolfinx_riesz.discretization.spaces import same_mesh
from dolfinx_riesz.geometry.points import format_point

_ASYMMETRY = 1e-10  # of a tensor's largest entry, that passes for roundoff


class Profile:
    """A coefficient that keeps its jumps wherever it is read. Collective throughout.

    Args:
        space: The scalar space at whose points the coefficient is checked.
        name: Its name in messages.
        value: Numbers, a Function, a UFL expression or a callable of x.
        V: The space whose value shape it may have in place of a scalar's.
        above: A limit that all values must exceed.

    Attributes:
        components: How many values it has at a point. A symmetric tensor has those that `V` stores.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        name: str,
        value: Any,
        V: fem.FunctionSpace,
        above: float | None = None,
    ) -> None:
        shape = V.value_shape
        self._space, self._name, self._size = space, name, int(np.prod(shape))
        mesh, self._kind = space.mesh, check_kind(space.mesh, name, value)
        if self._kind == "a number":
            self._values = as_numbers(mesh.comm, name, value, self._size, above)
        elif self._kind == "a callable":
            self._callable, self._x = value, SpaceSites(space).x.copy()
            values = call_at(mesh.comm, name, value, self._x, self._size)
            self._values = checked_at_nodes(space, name, values, above=above)
        else:
            check_shape(name, value, shape)
            self._snapshot = Snapshot(mesh, value)
            self._values = self._in_space(space, above)
        self._stored: slice | np.ndarray = slice(None)
        if len(self._values) > V.dofmap.index_map_bs:
            self._stored = _lower_triangle(mesh.comm, name, self._values, shape)
        self.components = len(self._values[self._stored])

    def at(self, sites: Sites) -> np.ndarray:
        """The values, (components, sites), or one column of constants.

        A node that several cells share takes their average. Beyond the mesh, a Function or
        expression is 0.
        """
        return self._every_entry(sites)[self._stored]

    def _every_entry(self, sites: Sites) -> np.ndarray:
        if self._kind == "a number" or sites.space is self._space:
            return self._values
        if self._kind == "a callable":
            return self._called_at(sites)
        mesh = self._space.mesh
        if sites.space is not None and same_mesh(sites.space.mesh, mesh):
            return self._in_space(sites.space)
        placement, x = sites.placed_in(mesh), sites.x
        values = placement.bring(self._snapshot.at(placement.cells, placement.reference).real)
        with collective(mesh.comm):
            for point in x[~np.isfinite(values).all(axis=1)][:1]:
                raise ValueError(f"{self._name} at {format_point(mesh, point)} must be finite.")
        return values.T

    def _in_space(self, space: fem.FunctionSpace, above: float | None = None) -> np.ndarray:
        values = self._snapshot.in_every_cell(compat.interpolation_points(space))
        return at_nodes(space, self._name, values, above=above)

    def _called_at(self, sites: Sites) -> np.ndarray:
        """A callable cannot be copied, so first see that it still gives what it gave."""
        comm, name, x = sites.comm, self._name, sites.x
        inside = sites.inside(self._space.mesh)
        try:
            with np.errstate(all="ignore"):
                again, values = (
                    call_at(comm, name, self._callable, p, self._size) for p in (self._x, x)
                )
            with collective(comm):
                if not np.allclose(again, self._values, rtol=1e-12, atol=0):
                    raise ValueError("its values have changed since the field was built")
                if not np.isfinite(values[:, inside]).all():
                    raise ValueError("it is not finite there")
        except Exception as error:  # on all ranks
            warn(
                comm,
                f"{name} cannot be evaluated between the field's nodes ({error}), so it is "
                "interpolated from them, which blurs its jumps. Pass it as a Function instead.",
            )
            return sites.interpolation(self._space).apply(self._values.T).T
        return np.where(np.isfinite(values), values.real, 0.0)


class Combination(Profile):
    """A weighted sum of scalar profiles."""

    def __init__(self, factors: Sequence[float], terms: Sequence[Profile]) -> None:
        self._terms, self.components = list(zip(factors, terms, strict=True)), 1

    def __repr__(self) -> str:
        return f"<a sum of {len(self._terms)} terms>"

    def at(self, sites: Sites) -> np.ndarray:
        """Each term is read as it would be alone."""
        return np.asarray(sum(factor * term.at(sites) for factor, term in self._terms))


def as_profile(space: fem.FunctionSpace, name: str, value: Any, V: fem.FunctionSpace) -> Profile:
    """A user's coefficient, or one that the package has already taken. Collective."""
    return value if isinstance(value, Profile) else Profile(space, name, value, V)


def _lower_triangle(
    comm: MPI.Comm, name: str, values: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The rows of `values` that a space of symmetric tensors stores, in its order. Collective."""
    rows = np.arange(len(values)).reshape(shape)
    with collective(comm):
        if np.any(np.abs(values[rows] - values[rows.T]) > _ASYMMETRY * np.abs(values).max(axis=0)):
            raise ValueError(f"{name} is not symmetric, but its space is. Pass its symmetric part.")
    return rows[np.tril_indices(shape[0])]
