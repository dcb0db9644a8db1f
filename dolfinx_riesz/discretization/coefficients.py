"""Parameters that vary in space: a number, a Function, a UFL expression or a callable of x."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from dolfinx_riesz import _checks
from dolfinx_riesz._collective import collective, require_same
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.geometry.cells import owned_cell_count
from dolfinx_riesz.geometry.points import format_point

type Coefficient = float | fem.Function | ufl.core.expr.Expr | Callable[[np.ndarray], np.ndarray]


def nodal_values(
    space: fem.FunctionSpace,
    name: str,
    value: Any,
    *,
    above: float | None = None,
    below: float | None = None,
) -> float | np.ndarray:
    """Check a scalar parameter: a number stays one, the rest become values at the owned nodes.

    Where the parameter jumps, a node takes the average over its cells. Collective.
    """
    comm = space.mesh.comm
    if check_kind(space.mesh, name, value) == "a number":
        with collective(comm):
            number = _checks.real(name, value, above=above, below=below)
        require_same(comm, **{name: number})
        return number
    values = nodal_components(space, name, value, ())[0]
    with collective(comm):
        bad = np.zeros(len(values), bool)
        if above is not None:
            bad |= values <= above
        if below is not None:
            bad |= values >= below
        _refuse_first(space, name, values, bad, above=above, below=below)
    return values


def nodal_components(
    space: fem.FunctionSpace, name: str, value: Any, shape: tuple[int, ...]
) -> np.ndarray:
    """Finite values of a parameter at the owned nodes: (components, nodes). Collective.

    The parameter has the value shape `shape`, or is a scalar, which gives one component.
    """
    mesh, owned, size = space.mesh, owned_count(space), int(np.prod(shape))
    kind = check_kind(mesh, name, value)
    if kind == "an expression":
        if value.ufl_shape not in ((), shape):
            raise ValueError(f"{name} must have the shape {shape}, got {value.ufl_shape}.")
        values = _average_at_nodes(
            space, cell_values(mesh, value, space.element.interpolation_points)
        )
    else:
        x = space.tabulate_dof_coordinates()[:owned].T.copy() if kind == "a callable" else None
        with collective(mesh.comm):
            values = np.asarray(value if x is None else value(x))
            values = _as_components(name, values, size, None if x is None else owned)
        if x is None:
            require_same(mesh.comm, **{name: values})
        values = np.broadcast_to(values, (len(values), owned))
    with collective(mesh.comm):
        if np.any(np.imag(values)):
            raise ValueError(f"{name} must be real, but it has an imaginary part.")
        for component in values.real:
            _refuse_first(space, name, component, ~np.isfinite(component))
    return np.array(values.real, dtype=np.float64, order="C")


def check_kind(mesh: Mesh, name: str, value: Any) -> str:
    """Say how a parameter is given, and check that it belongs to `mesh`. Collective."""
    kind = "a callable" if callable(value) else "a number"
    with collective(mesh.comm):
        if isinstance(value, ufl.core.expr.Expr):
            kind = "an expression"
            if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
                raise ValueError(f"{name} lives on another mesh. Interpolate it onto V's mesh.")
    require_same(mesh.comm, **{name: kind})
    return kind


def cell_values(mesh: Mesh, expression: ufl.core.expr.Expr, points: np.ndarray) -> np.ndarray:
    """An expression at reference points of the owned cells: (cells, points, components).

    Collective. The ghosts of the Functions in it are brought up to date first.
    """
    for function in ufl.algorithms.extract_coefficients(expression):
        function.x.scatter_forward()
    if not ufl.domain.extract_domains(expression):
        expression = fem.Constant(mesh, default_scalar_type(1)) * expression
    cells = np.arange(owned_cell_count(mesh), dtype=np.int32)
    values = fem.Expression(expression, points, comm=mesh.comm).eval(mesh, cells)
    return values.reshape(len(cells), len(points), int(np.prod(expression.ufl_shape)))


def _average_at_nodes(space: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    owned = owned_count(space)
    halo = Halo(space.mesh.comm, owned, space.dofmap.index_map.ghosts)
    sums = np.zeros((halo.size, values.shape[2] + 1), values.dtype)
    dofs = space.dofmap.list[: len(values)].ravel()
    for column, component in enumerate([*np.moveaxis(values, 2, 0), np.ones(len(dofs))]):
        np.add.at(sums[:, column], dofs, component.ravel())
    halo.accumulate(sums)
    return (sums[:owned, :-1] / sums[:owned, -1:]).T


def _as_components(name: str, values: np.ndarray, size: int, nodes: int | None) -> np.ndarray:
    """Numbers, or what a callable returned for `nodes` points, with a row for each component."""
    if values.dtype.kind not in "iufc":
        raise TypeError(
            f"{name} must be a number, a Function, a UFL expression or a callable of x."
        )
    if nodes is None or values.ndim == 0:
        values = values[..., None]
    rows = int(np.prod(values.shape[:-1]))
    if rows not in (1, size) or values.shape[-1] not in (1, nodes):
        raise ValueError(
            f"{name} must give {'one value' if size == 1 else f'1 or {size} values'} at each "
            "point. To vary it in space pass a Function, a UFL expression, or a callable that "
            "takes x of shape (3, n) and returns n values."
        )
    return values.reshape(rows, values.shape[-1])


def _refuse_first(
    space: fem.FunctionSpace, name: str, values: np.ndarray, bad: np.ndarray, **limits: Any
) -> None:
    if bad.any():
        node = int(np.argmax(bad))
        place = format_point(space.mesh, space.tabulate_dof_coordinates()[node])
        _checks.real(f"{name} at {place}", values[node], **limits)
