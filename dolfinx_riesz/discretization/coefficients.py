"""Parameters that vary in space: a number, a Function, a UFL expression or a callable of x."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import checks, compat
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.form_cache import compile_expression
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.geometry.cells import owned_cell_count
from dolfinx_riesz.geometry.points import format_point

type Expression = ufl.core.expr.Expr
type Coefficient = float | fem.Function | Expression | Callable[[np.ndarray], np.ndarray]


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
            number = checks.real(name, value, above=above, below=below)
        require_same(comm, **{name: number})
        return number
    return nodal_components(space, name, value, (), above, below)[0]


def nodal_components(
    space: fem.FunctionSpace,
    name: str,
    value: Any,
    shape: tuple[int, ...],
    above: float | None = None,
    below: float | None = None,
) -> np.ndarray:
    """Finite values of an expression or callable at the owned nodes: (components, nodes).

    Collective. It has the value shape `shape`, or is a scalar, which gives one component.
    """
    if isinstance(value, ufl.core.expr.Expr):
        check_shape(name, value, shape)
        points = compat.interpolation_points(space)
        if not _is_uniform(value):
            return at_nodes(space, name, cell_values(space.mesh, value, points), above, below)
        first = cell_values(space.mesh, value, points, min(1, len(space.dofmap.list)))[:, 0].T
        values = np.repeat(first, owned_count(space), axis=1)
        return checked_at_nodes(space, name, values, above, below)
    x = space.tabulate_dof_coordinates()[: owned_count(space)]
    values = call_at(space.mesh.comm, name, value, x, int(np.prod(shape)))
    return checked_at_nodes(space, name, values, above, below)


def check_shape(name: str, expression: Expression, shape: tuple[int, ...]) -> None:
    """Raise unless an expression is a scalar or has the given value shape."""
    if expression.ufl_shape not in ((), shape):
        raise ValueError(f"{name} must have the shape {shape}, got {expression.ufl_shape}.")


def is_sequence(value: Any) -> bool:
    """Whether `value` lists entries. A Function would pass for that, and never end."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def as_numbers(comm: MPI.Comm, name: str, value: Any, size: int, above: float | None) -> np.ndarray:
    """One checked number, or one for each of `size` components, as a column. Collective."""
    with collective(comm):
        if is_sequence(value) and any(isinstance(entry, ufl.core.expr.Expr) for entry in value):
            raise TypeError(f"{name} lists Functions or expressions. Join them with ufl.as_vector.")
        values = _as_components(name, as_array(name, value), size, None)
        if np.any(values.imag):
            raise ValueError(f"{name} must be real, but it has an imaginary part.")
        values = np.array([[checks.real(name, x, above=above)] for x in values.real[:, 0].tolist()])
    require_same(comm, **{name: values})
    return values


def call_at(
    comm: MPI.Comm, name: str, function: Callable[[np.ndarray], Any], x: np.ndarray, size: int
) -> np.ndarray:
    """What a user's callable gives at rows of coordinates: (components, points). Collective."""
    with collective(comm):
        values = as_array(f"The result of {name}", function(x.T.copy()) if len(x) else 0.0)
        values = _as_components(name, values, size, len(x))
    return np.broadcast_to(values, (int(total(comm, len(values), MPI.MAX)), len(x)))


def checked_at_nodes(
    space: fem.FunctionSpace,
    name: str,
    values: np.ndarray,
    above: float | None = None,
    below: float | None = None,
    nodes: np.ndarray | None = None,
) -> np.ndarray:
    """A real copy of values (components, nodes), if all are within the limits. Collective."""
    with collective(space.mesh.comm):
        if np.iscomplexobj(values) and np.any(values.imag):
            raise ValueError(f"{name} must be real, but it has an imaginary part.")
        values = np.array(values.real, dtype=np.float64, order="C")
        low, high = -np.inf if above is None else above, np.inf if below is None else below
        for component, k in np.argwhere(~((low < values) & (values < high)))[:1]:
            x = space.tabulate_dof_coordinates()[k if nodes is None else nodes[k]]
            place = format_point(space.mesh, x)
            checks.real(f"{name} at {place}", values[component, k], above=above, below=below)
    return values


def at_nodes(
    space: fem.FunctionSpace,
    name: str,
    values: np.ndarray,
    above: float | None = None,
    below: float | None = None,
) -> np.ndarray:
    """Check values (cells, points, components), and average them at the owned nodes. Collective."""
    nodes = space.dofmap.list[: len(values)].ravel()
    values = values.reshape(len(nodes), values.shape[2]).T
    return _average_at_nodes(
        space, nodes, checked_at_nodes(space, name, values, above, below, nodes)
    )


def as_expression(space: fem.FunctionSpace, name: str, value: Any) -> ufl.core.expr.Expr:
    """A checked scalar parameter as UFL. A number becomes a Constant, so nothing recompiles."""
    kind = check_kind(space.mesh, name, value)
    if kind == "a number":
        return fem.Constant(space.mesh, default_scalar_type(value))
    if kind == "an expression":
        return value
    function = fem.Function(space)
    function.x.array[: owned_count(space)] = nodal_values(space, name, value)
    function.x.scatter_forward()
    return function


def scalar(name: str, value: Any, **limits: float) -> Any:
    """A UFL expression as it is, or a checked number. Not collective."""
    if isinstance(value, fem.Constant) and value.ufl_shape == ():
        checks.real(name, value.value.real, **limits)
    if isinstance(value, ufl.core.expr.Expr):
        return value
    if not checks.is_number(value):
        raise TypeError(
            f"{name} must be a number, a Function or a UFL expression, not {type(value).__name__}. "
            "For a formula in x, use ufl.SpatialCoordinate(mesh)."
        )
    return checks.real(name, value, **limits)


def check_kind(mesh: Mesh, name: str, value: Any) -> str:
    """Say how a parameter is given, and check that it belongs to `mesh`. Collective."""
    kind = "a callable" if callable(value) else "a number"
    numbers = []
    with collective(mesh.comm):
        if isinstance(value, ufl.core.expr.Expr):
            kind = "an expression"
            if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
                raise ValueError(f"{name} lives on another mesh. Interpolate it onto V's mesh.")
            constants = ufl.algorithms.analysis.extract_constants(value)
            numbers = [np.asarray(constant.value).tolist() for constant in constants]
    require_same(mesh.comm, **{name: f"{kind} with the constants {numbers}" if numbers else kind})
    return kind


def cell_values(
    mesh: Mesh, expression: ufl.core.expr.Expr, points: np.ndarray, count: int | None = None
) -> np.ndarray:
    """An expression at reference points of the owned cells: (cells, points, components).

    Collective. With a `count`, it is in that many of the first local cells instead. The ghosts
    of the Functions in it are brought up to date first.
    """
    for function in ufl.algorithms.extract_coefficients(expression):
        element = function.ufl_element()
        if element.is_quadrature and not np.array_equal(element.custom_quadrature()[0], points):
            raise ValueError(
                f"The Function {function.name} lies in a quadrature space, so it has no values at "
                "the points where they are needed. Project it into a DG space first."
            )
        function.x.scatter_forward()
    if not ufl.domain.extract_domains(expression):
        expression = fem.Constant(mesh, default_scalar_type(1)) * expression
    cells = np.arange(owned_cell_count(mesh) if count is None else count, dtype=np.int32)
    values = compile_expression(expression, points, mesh.comm).eval(mesh, cells)
    return values.reshape(len(cells), len(points), int(np.prod(expression.ufl_shape)))


def _is_uniform(expression: Expression) -> bool:
    """Whether it is made of numbers and Constants alone."""
    uniform = ufl.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return all(isinstance(terminal, uniform) for terminal in terminals)


def _average_at_nodes(
    space: fem.FunctionSpace, nodes: np.ndarray, values: np.ndarray
) -> np.ndarray:
    owned = owned_count(space)
    halo = Halo(space.mesh.comm, owned, space.dofmap.index_map.ghosts)
    sums = np.zeros((halo.size, len(values) + 1))
    for column, component in enumerate([*values, None]):
        sums[:, column] = np.bincount(nodes, component, halo.size)
    halo.accumulate(sums)
    return np.ascontiguousarray((sums[:owned, :-1] / sums[:owned, -1:]).T)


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
