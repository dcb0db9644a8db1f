"""A linear operator applied to a random function: a gradient, a curl, a trace."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import collective, total, warn
from dolfinx_riesz._runtime.progress import one_task
from dolfinx_riesz.discretization.linear_expression import LinearExpression
from dolfinx_riesz.discretization.sites import Sites, is_submesh
from dolfinx_riesz.discretization.spaces import same_mesh
from dolfinx_riesz.discretization.sparse_map import SparseMap, averaged
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import (
    LawTerm,
    NoLawBetweenPointsError,
    RandomFunction,
    Reading,
)
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.geometry.orientation import is_oriented
from dolfinx_riesz.geometry.submeshes import Embedding
from dolfinx_riesz.maps.base import all_maps
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.pinning import measure_remaining

_ROUNDOFF = 1e-13  # of the magnitude of a sum
# A sum with less of its terms' deviation may pass for pinned. Exact observations do pin a few.
_FAINT, _FEW = 1e-7, 0.1
_ASYMMETRY = 1e-10  # of a tensor's largest weight, that passes for roundoff


@one_task("Applying the operator")
def applied(view: View, operator: Any, output: Output) -> RandomFunction:
    """The operator of the view's finite element function, interpolated in a space. Collective."""
    V, W = view.output.V, output.V
    on_submesh = not same_mesh(V.mesh, W.mesh)
    if on_submesh and not is_submesh(W.mesh, V.mesh):
        raise ValueError(
            "W must lie on the field's mesh, or on a submesh of its cells or facets. For another "
            "mesh, apply the operator first and then use on."
        )
    expression = LinearExpression(operator, V)
    if expression.shape != tuple(W.value_shape):
        raise ValueError(
            f"The operator gives the value shape {expression.shape}, but W has "
            f"{tuple(W.value_shape)}. Make W to match."
        )
    _check_meaning(expression, V, view.function)

    points, columns = compat.interpolation_points(W), view.output.cell_unknowns()
    if on_submesh:
        embedding = Embedding(W.mesh, V.mesh)
        placement = embedding.placement
        weights = placement.bring(expression.in_submesh(embedding, points))
        columns = placement.bring(columns[placement.cells])
    else:
        weights = expression.in_cells(points)
    weights = output.interpolated(_stored_entries(weights, output))
    shape = output.to_unknowns.rows, view.output.to_unknowns.rows
    matrix = averaged(V.mesh.comm, weights, output.cell_unknowns(), columns, shape)
    result = _Applied(view, matrix.after(view.output.to_unknowns), output, expression.order)
    # The divergence of a curl is meant to vanish.
    represented = 0 < expression.order <= V.ufl_element().degree
    if represented and not view.function.is_one_vector and result.is_fixed():
        warn(
            V.mesh.comm,
            "This derivative is the same in every sample. A field that is read with on keeps the "
            "element that it was built with, so build it in a space of a higher degree.",
        )
    if result.faint_share > _FEW:
        warn(
            V.mesh.comm,
            f"At {result.faint_share:.0%} of its points this derivative is below {_FAINT:g} of the "
            "values that cancel in it. Its samples keep their first digits, but its variance may "
            "come out as 0, and observations of it may be ignored. Use larger cells, with a higher "
            "degree if need be.",
        )
    return result


class _Applied(RandomFunction):
    """A finite element function whose unknowns are `matrix` times the values of a view.

    Attributes:
        faint_share: Of its unknowns, those whose terms cancel too far for a variance.
    """

    is_one_vector = True

    def __init__(self, view: View, matrix: SparseMap, output: Output, order: int) -> None:
        parent = view.function.joint()
        reading = view.reading if parent is view.function else parent.read(view.output.sites)
        meshes = output.V.mesh, view.output.V.mesh, *parent.meshes
        super().__init__(parent.source, meshes, output.count, 1, 0)
        self.is_one_law, self.smoothness = parent.is_one_law, parent.smoothness - order
        self.lies_in, self._output = output.V, output
        self._matrix = matrix.after(reading.matrix)
        if reading.matrix.diagonal is None:  # What cancels must not pass for a faint variation.
            magnitudes = matrix.absolute().after(reading.matrix.absolute())
            self._matrix = self._matrix.without_roundoff(magnitudes, _ROUNDOFF)
        self._mean = matrix.apply(reading.mean.reshape(-1, 1))
        self.derivatives, self.faint_share = parent.derivatives + order, 0.0
        if order:
            remaining = measure_remaining(Product(reading.matrix, parent.source), matrix)
            varies = remaining > _ROUNDOFF
            self._matrix = self._matrix.scaled(1.0 * varies)
            counts = np.sum(varies & (remaining < _FAINT)), matrix.rows
            self.faint_share = float(np.divide(*total(matrix.comm, counts)))

    def is_fixed(self) -> bool:
        """Whether nothing of it varies. Collective."""
        return not total(self.source.comm, self._matrix.matrix.count_nonzero())

    def read(self, sites: Sites) -> Reading:
        basis = self._output.from_unknowns(sites)
        mean = basis.apply(self._mean).reshape(self.components, sites.count)
        inside, floating = sites.inside(self.meshes[0]), np.full(basis.rows, -1)
        return Reading(basis.after(self._matrix), mean, inside, floating)

    def terms(self, sites: Sites) -> list[LawTerm]:
        raise NoLawBetweenPointsError(
            "missed_variance=True needs the field's law between its points, but apply acts on the "
            "field as the mesh has it. Condition first and then use apply, or add to noise."
        )


def _check_meaning(
    expression: LinearExpression, V: fem.FunctionSpace, function: RandomFunction
) -> None:
    """Warn of a result that tells more about the mesh than about the law. Collective."""
    mesh, element, order = V.mesh, V.ufl_element(), expression.order
    smoothness, in_all = function.smoothness, function.derivatives + order
    if order and element.is_quadrature:
        raise ValueError(
            "A field in a quadrature space has no derivative. Apply the operator to the field in "
            "a Lagrange space, and let W be the quadrature space."
        )
    if order > element.degree:
        warn(
            mesh.comm,
            f"The operator takes a derivative of order {order} within each cell, which the field's "
            f"element of degree {element.degree} cannot represent: it is 0 or incomplete. Build "
            f"the field in a Lagrange space of degree {order} or more.",
        )
    if order and smoothness <= order:
        warn(
            mesh.comm,
            f"The field is too rough for a derivative of order {order}: its smoothness (ν or H, "
            f"less any earlier derivatives) is {smoothness:g}. The result has no limit, and its "
            f"variance grows as the mesh is refined. Use a smoothness above {order}.",
        )
    elif order and any(in_all > A.highest_derivative for A in all_maps(function.source)):
        warn(
            mesh.comm,
            f'A field with walls="open" is interpolated from a box, so its derivative of order '
            f"{in_all} has the wrong variance on any mesh. Use FreeSpaceField with "
            "dr.models.Matern, which has the same law.",
        )
    if expression.uses(ufl.CellNormal) and mesh.topology.dim < 3 and not is_oriented(mesh):
        warn(
            mesh.comm,
            "The cells of this mesh do not all face the same way, so CellNormal flips from cell "
            "to cell. Orient the mesh, or give the normal as an expression of x. On the boundary "
            "of a solid, apply FacetNormal to a field of the solid.",
        )


def _stored_entries(weights: np.ndarray, output: Output) -> np.ndarray:
    """Of (cells, points, entries, columns), what a space of symmetric tensors keeps. Collective."""
    shape = output.V.value_shape
    if output.count == math.prod(shape):
        return weights
    entries = np.arange(weights.shape[2]).reshape(shape)
    with collective(output.V.mesh.comm):
        gaps = np.abs(weights - weights[:, :, entries.T.ravel()])
        if np.any(gaps > _ASYMMETRY * np.abs(weights).max(axis=(2, 3), keepdims=True)):
            raise ValueError(
                "The operator's result is not symmetric, but W is. Take ufl.sym of it, or make W "
                "without symmetry."
            )
    return weights[:, :, entries[np.tril_indices(shape[0])]]
