"""Evaluate a UFL expression at any points, as it stood at one moment.

`fem.Expression` is compiled for one set of reference points, and follows later changes to its
Functions. An observation or another mesh has different points in every cell. So the expression's
Functions are copied here, and the arithmetic between them is done by NumPy.
"""

import operator
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import special
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices

from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.coefficients import Expression, cell_values
from dolfinx_riesz.discretization.evaluation import tabulate
from dolfinx_riesz.discretization.spaces import cell_dofs, has_point_values
from dolfinx_riesz.geometry.cells import cell_nodes, is_affine, owned_cell_count

#: From cells and reference points to (points, components).
type _Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CHUNK = 1 << 16
_HIGHEST_DEGREE = 4
_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Erf: special.erf,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: lambda y, x: np.arctan2(np.real(y), np.real(x)),
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class Snapshot:
    """An expression that later changes to its Functions, or to the mesh, do not affect.

    Construction is collective, and nothing else is.
    """

    def __init__(self, mesh: Mesh, expression: Expression) -> None:
        self._mesh, self._evaluators = mesh, dict[Expression, _Evaluator]()
        lowered = expand_derivatives(expression)
        indices = np.ndindex(expression.ufl_shape)
        self._components = [expand_indices(lowered[i] if i else lowered) for i in indices]
        seen: set[Expression] = set()
        for component in self._components:
            self._copy_leaves(component, seen)

    def at(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """(points, components), for a reference point in each owned cell given, or one for all."""
        blocks = [np.empty((0, len(self._components)))]
        for c in chunks(len(cells), _CHUNK):
            points = reference if len(reference) == 1 else reference[c]
            known = {
                leaf: evaluator(cells[c], points) for leaf, evaluator in self._evaluators.items()
            }
            with np.errstate(all="ignore"):  # The branch that a conditional drops may be NaN.
                values = [_evaluate(component, known) for component in self._components]
            blocks.append(np.stack(np.broadcast_arrays(cells[c], *values)[1:], axis=1))
        return np.concatenate(blocks)

    def in_every_cell(self, points: np.ndarray) -> np.ndarray:
        """(owned cells, points, components), like `cell_values`."""
        cells = np.arange(owned_cell_count(self._mesh))
        return np.stack([self.at(cells, point[None]) for point in points], axis=1)

    def _copy_leaves(self, node: Expression, seen: set[Expression]) -> None:
        if node in seen or isinstance(node, classes.ConstantValue):
            return
        seen.add(node)
        if type(node) in _OPERATIONS:
            for operand in node.ufl_operands:
                self._copy_leaves(operand, seen)
        elif (leaf := _leaf(node)[0]) not in self._evaluators:
            self._evaluators[leaf] = _evaluator(self._mesh, leaf)


def _leaf(node: Expression) -> tuple[Expression, int]:
    """The tensor of which a scalar is a component, and which."""
    if not isinstance(node, classes.Indexed):
        return node, 0
    tensor, index = node.ufl_operands
    return tensor, int(np.ravel_multi_index(tuple(map(int, index)), tensor.ufl_shape))


def _evaluate(node: Expression, known: dict[Expression, Any]) -> Any:
    if isinstance(node, classes.ConstantValue):
        return node.value() if isinstance(node, classes.ScalarValue) else 0.0
    if type(node) not in _OPERATIONS:
        leaf, component = _leaf(node)
        return known[leaf][:, component]
    if node not in known:
        known[node] = _OPERATIONS[type(node)](*(_evaluate(x, known) for x in node.ufl_operands))
    return known[node]


def _evaluator(mesh: Mesh, leaf: Expression) -> _Evaluator:
    """A copy of a leaf, as a polynomial in each cell."""
    if isinstance(leaf, fem.Constant):
        value = np.array(leaf.value).reshape(1, -1)
        return lambda *_: value
    if isinstance(leaf, ufl.SpatialCoordinate):
        x, element = mesh.geometry.x.copy(), mesh.ufl_domain().ufl_coordinate_element()
        return _interpolant(element, lambda cells: x[cell_nodes(mesh)[cells]])
    if isinstance(leaf, fem.Function) and has_point_values(V := leaf.function_space):
        leaf.x.scatter_forward()
        array, element = leaf.x.array.copy(), V.ufl_element()
        if not element.is_symmetric or not V.value_shape:
            return _interpolant(element, lambda cells: array[cell_dofs(V, cells)])
    # Derivatives, the cell's geometry, and Functions of other elements.
    degree = estimate_total_polynomial_degree(leaf) + 2 * (not is_affine(mesh))
    element = basix.ufl.element("DG", mesh.basix_cell(), min(degree, _HIGHEST_DEGREE))
    return _interpolant(element, cell_values(mesh, leaf, element.basix_element.points).__getitem__)


def _interpolant(element: Any, coefficients: Callable[[np.ndarray], np.ndarray]) -> _Evaluator:
    return lambda cells, points: (tabulate(element, points)[:, None] @ coefficients(cells))[:, 0]
