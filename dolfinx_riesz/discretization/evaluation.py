"""The basis of a finite element space at given points."""

from typing import Any

import numpy as np
from dolfinx import fem

# Rounded coordinates put a point this far from the node or facet that it is meant to lie on.
_NEGLIGIBLE = 1e-7


def tabulate(element: Any, reference: np.ndarray) -> np.ndarray:
    """The basis of one component of an element at reference points: (points, functions).

    A quadrature element has no basis between its points, so the nearest one stands in.
    """
    element = (element.sub_elements or [element])[0]
    if element.is_quadrature:
        points = element.custom_quadrature()[0]
        distances = np.linalg.norm(reference[:, None] - points, axis=2)
        return np.eye(len(points))[distances.round(9).argmin(axis=1)]
    if len(reference) == 0:
        return np.empty((0, element.dim))
    values = element.basix_element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
    if not element.basix_element.interpolation_is_identity:
        return values
    sharp = np.where(np.abs(values) < _NEGLIGIBLE, 0, values)
    return sharp / sharp.sum(axis=1, keepdims=True)  # so that a pinned point stays pinned


def basis_values(
    space: fem.FunctionSpace, cells: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one reference point in each cell, the cell's global nodes and their basis values."""
    dofs = space.dofmap.list[cells]
    values = tabulate(space.ufl_element(), reference)
    return space.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape), values
