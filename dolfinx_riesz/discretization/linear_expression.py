"""A UFL expression that is linear in a trial function, as a small matrix in each cell."""

import math
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.analysis import extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.form_cache import compile_expression
from dolfinx_riesz.discretization.coefficients import Expression
from dolfinx_riesz.geometry.cells import coordinate_element, owned_cell_count
from dolfinx_riesz.geometry.submeshes import Embedding

_ROUNDOFF = 1e-14  # of the largest weight that a value has on one component of X
_EXAMPLE = "such as ufl.grad or lambda X: X * n"


class LinearExpression:
    """What a user's operator makes of the Functions of V. Collective throughout.

    Attributes:
        shape: That of its value.
        order: That of its highest derivative of X.
    """

    def __init__(self, operator: Any, V: fem.FunctionSpace) -> None:
        self._V, self._X, comm = V, ufl.TrialFunction(V), V.mesh.comm
        with collective(comm):
            if not callable(operator) or isinstance(operator, ufl.core.expr.Expr):
                raise TypeError(
                    f"operator must be a function from X to a UFL expression, {_EXAMPLE}, not "
                    f"{type(operator).__name__}."
                )
        self._expression = operator(self._X)  # which may communicate, as in making a Function
        with collective(comm):
            lowered = _checked(self._expression, self._X, V.mesh)
        self.shape: tuple[int, ...] = tuple(lowered.ufl_shape)
        self._nodes = list(unique_pre_traversal(lowered))
        self.order = max(_order(node) for node in self._nodes)
        require_same(comm, operator=(self.shape, self.order))

    def uses(self, kind: type) -> bool:
        """Whether it holds a UFL object of that type. Not collective."""
        return any(isinstance(node, kind) for node in self._nodes)

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """Its weights at reference points: (owned cells, points, entries, the cell's unknowns)."""
        if self.uses(ufl.classes.GeometricFacetQuantity):
            raise ValueError(
                "The operator uses a quantity of facets, such as FacetNormal, which has no value "
                "inside a cell. Put W on a submesh of facets. On a shell use ufl.CellNormal."
            )
        compiled = self._compiled(self._expression, points)
        return self._cleaned(self._weights(compiled, np.arange(owned_cell_count(self._V.mesh))))

    def in_submesh(self, embedding: Embedding, points: np.ndarray) -> np.ndarray:
        """Likewise at a submesh's reference points, for the cells of it that this rank holds."""
        mesh, expression = self._V.mesh, self._expression
        tdim, cell = mesh.topology.dim, coordinate_element(mesh).cell_type
        reference_normal = fem.Constant(mesh, np.zeros(tdim, default_scalar_type))
        if self.uses(ufl.FacetNormal) and embedding.on_boundary():
            normal = ufl.dot(reference_normal, ufl.JacobianInverse(mesh))
            unit = normal / ufl.sqrt(ufl.dot(normal, normal))
            expression = ufl.replace(expression, {ufl.FacetNormal(mesh): unit})
        nodes = unique_pre_traversal(expression)
        if any(isinstance(node, ufl.classes.GeometricFacetQuantity) for node in nodes):
            raise ValueError(
                "Of the quantities of facets the operator may use only FacetNormal, and only if "
                "W's mesh is made of boundary facets: an inner one has no outward side. Give the "
                "normal as an expression of x."
            )
        # One kernel serves all the ways in which a cell of the submesh lies in its parent.
        every = embedding.reference_points(points).reshape(-1, tdim)
        _, first, places = np.unique(every.round(12), True, True, axis=0)
        compiled, cells = self._compiled(expression, every[first]), embedding.placement.cells
        sizes = len(points), math.prod(self.shape), self._V.element.space_dimension
        weights = np.empty((len(cells), *sizes), default_scalar_type)
        for way, chosen in enumerate(places.reshape(-1, len(points))):
            if (facet := embedding.facet(way)) is not None:
                reference_normal.value[:] = basix.cell.facet_outward_normals(cell)[facet]
            here = embedding.ways == way
            weights[here] = self._weights(compiled, cells[here])[:, chosen]
        return self._cleaned(weights)

    def _compiled(self, expression: Expression, points: np.ndarray) -> fem.Expression:
        functions = extract_coefficients(expression)
        named = [("The field", self._V)]
        named += [(f"The Function {f.name}", f.function_space) for f in functions]
        for name, space in named:
            if space.ufl_element().is_quadrature and not np.array_equal(
                compat.interpolation_points(space), points
            ):
                raise ValueError(
                    f"{name} lies in a quadrature space, so it has no values at the points of W. "
                    "Give W the same quadrature rule, or use a DG space in place of that one."
                )
        for function in functions:
            function.x.scatter_forward()
        return compile_expression(expression, points, self._V.mesh.comm)

    def _weights(self, compiled: fem.Expression, cells: np.ndarray) -> np.ndarray:
        sizes = len(compiled.X()), math.prod(self.shape), self._V.element.space_dimension
        return compiled.eval(self._V.mesh, cells.astype(np.int32)).reshape(len(cells), *sizes)

    def _cleaned(self, weights: np.ndarray) -> np.ndarray:
        """Real weights without roundoff, so that what a boundary condition pins stays pinned."""
        with collective(self._V.mesh.comm):
            if not np.isfinite(weights).all() or (np.iscomplexobj(weights) and weights.imag.any()):
                raise ValueError(
                    "The operator's coefficients must be real and finite at all points of W. Look "
                    "for a division by 0."
                )
        count = self._V.dofmap.bs
        sizes = np.abs(weights).reshape(*weights.shape[:3], weights.shape[3] // count, count)
        kept = sizes > _ROUNDOFF * sizes.max(axis=3, keepdims=True)
        return weights.real * kept.reshape(weights.shape)


def _checked(expression: Any, X: ufl.Argument, mesh: Mesh) -> Expression:
    """The expression with its derivatives on its terminals. It raises unless that is linear."""
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"operator must return a UFL expression, {_EXAMPLE}, not {type(expression).__name__}. "
            "For an integral use Functionals.from_forms."
        )
    if expression.ufl_free_indices:
        raise ValueError("The operator's result has free indices. Wrap it in ufl.as_tensor.")
    nodes = list(unique_pre_traversal(expression))
    for node in nodes:
        if isinstance(node, ufl.classes.Terminal) and any(
            domain != mesh.ufl_domain() for domain in node.ufl_domains()
        ):
            raise ValueError(
                f"The operator uses {node} from another mesh. Take its Functions, Constants and "
                "coordinates from the field's mesh, or first move the field with on."
            )
    if any(isinstance(node, ufl.classes.CellAvg | ufl.classes.FacetAvg) for node in nodes):
        raise ValueError(
            "The operator is taken at points, so it cannot hold cell_avg or facet_avg. For "
            "averages, use Functionals.from_forms or project each sample."
        )
    if any(isinstance(node, ufl.classes.Restricted) for node in nodes):
        raise ValueError("The operator is taken within each cell. Drop jump, avg, '+' and '-'.")
    if list(extract_arguments(expression)) != [X]:
        raise ValueError(
            f"The operator's result must depend on X, {_EXAMPLE}, and on no other test or trial "
            "function."
        )
    lowered = expand_derivatives(expression)
    for index in np.ndindex(lowered.ufl_shape):
        entry = expand_indices(lowered[index] if index else lowered)
        try:
            if not isinstance(entry, ufl.classes.Zero):
                check_integrand_arity(entry, (X,))
        except (ArityMismatch, ValueError):  # An older UFL fails while it words the former.
            raise ValueError(
                "The operator must be linear in X, with X in every term. Add a term without X to "
                "the samples. A nonlinear function of a field is not Gaussian: take it of each "
                "sample, with dr.marginal or fem.Expression."
            ) from None
    return lowered


def _order(node: Any) -> int:
    """How many gradients of X a node is, or 0."""
    count = 0
    while isinstance(node, ufl.classes.Grad):
        node, count = node.ufl_operands[0], count + 1
    return count if isinstance(node, ufl.Argument) else 0
