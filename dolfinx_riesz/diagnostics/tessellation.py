"""Cut the visible part of a Function into small flat pieces that can be drawn."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz.diagnostics.inputs import real_values
from dolfinx_riesz.geometry.cells import (
    cell_nodes,
    coordinate_element,
    owned_cell_count,
    volume_factors,
)

# Coarse meshes are cut until a picture has about this many simplices across. Matplotlib blends
# colours, not values, within a simplex, so large ones would show colours that the map lacks.
_SIMPLICES_ACROSS = 128


class Tessellation(NamedTuple):
    """Segments or triangles. Cells share no points, so a Function may jump between them."""

    x: np.ndarray  #: (points, 3)
    values: np.ndarray  #: (points,)
    simplices: np.ndarray  #: (simplices, 2 or 3)


class CellValues:
    """A Function and its mesh's geometry, to be read in the reference cell.

    A Function in a quadrature space counts as its mean over each cell. Construction is collective.
    """

    def __init__(self, function: fem.Function) -> None:
        V = function.function_space
        self.mesh = V.mesh
        self.geometry = coordinate_element(V.mesh)
        self.coefficients, self.dofs = real_values(function, "function"), V.dofmap.list
        if V.ufl_element().is_quadrature:
            self.coefficients = _cell_means(V, self.coefficients)
            self.dofs = np.arange(len(self.coefficients))[:, None]
            self.element = basix.create_element(
                basix.ElementFamily.P, self.geometry.cell_type, 0, discontinuous=True
            )
        else:
            self.element = V.element.basix_element

    def cuts(self, count: int, dim: int) -> int:
        """Into how many parts to cut an edge, in a picture of `count` cells of dimension `dim`."""
        cuts = max(self.element.degree, self.geometry.degree)
        if self.element.degree > 0 or self.geometry.degree > 1:
            cuts = max(cuts, int(_SIMPLICES_ACROSS / count ** (1 / dim)))
        return cuts

    def tessellate(
        self, cells: np.ndarray, reference: np.ndarray, simplices: np.ndarray
    ) -> Tessellation:
        """The `simplices` in each of `cells`, on reference points for all cells or for each."""
        nodes = self.mesh.geometry.x[compat.geometry_dofmap(self.mesh)[cells]]
        x = tabulate(self.geometry, reference) @ (nodes - nodes[:, :1]) + nodes[:, :1]
        with np.errstate(invalid="ignore"):
            values = tabulate(self.element, reference) @ self.coefficients[self.dofs[cells], None]
        numbered = simplices + reference.shape[-2] * np.arange(len(cells))[:, None, None]
        return Tessellation(
            x.reshape(-1, 3), values.ravel(), numbered.reshape(-1, simplices.shape[1])
        )


def tabulate(element: basix.finite_element.FiniteElement, reference: np.ndarray) -> np.ndarray:
    """An element's basis at an array of reference points: (..., functions)."""
    shape = *reference.shape[:-1], element.dim
    if reference.size == 0:
        return np.empty(shape)
    points = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]), element.dtype)
    return element.tabulate(0, points).reshape(shape)


def _cell_means(V: fem.FunctionSpace, coefficients: np.ndarray) -> np.ndarray:
    points, weights = V.ufl_element().custom_quadrature()
    nodes = cell_nodes(V.mesh)
    weights = weights * volume_factors(V.mesh, nodes, points)
    with np.errstate(invalid="ignore"):
        return (weights * coefficients[V.dofmap.list[: len(nodes)]]).sum(axis=1) / weights.sum(
            axis=1
        )


def gather_tessellation(function: fem.Function) -> Tessellation | None:
    """The Function on all cells, or on a solid's boundary, on rank 0. Collective."""
    values, mesh = CellValues(function), function.function_space.mesh
    patches = visible_patches(mesh)
    dim = min(mesh.topology.dim, 2)
    cuts = values.cuts(int(total(mesh.comm, sum(len(cells) for cells, _ in patches))), dim)
    mine = []
    for cells, corners in patches:
        points, simplices = divide_reference_cell(len(corners), cuts)
        reference = corners[0] + points @ (corners[1 : dim + 1] - corners[0])
        mine.append(values.tessellate(cells, reference, simplices))
    return gathered(mesh.comm, mine)


def gathered(comm: MPI.Comm, mine: list[Tessellation]) -> Tessellation | None:
    """All ranks' tessellations as one, on rank 0. Collective."""
    everyone = bulky(comm).gather(_join(mine))
    return None if everyone is None else _join(everyone)


def visible_patches(mesh: Mesh) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups of cells, each with the reference corners of what is visible of them. Collective.

    A solid has a group for each side of the reference cell, in Basix's order.
    """
    topology = mesh.topology
    cell = basix.CellType[topology.cell_name()]
    corners = basix.geometry(cell)
    if topology.dim < 3:
        return [(np.arange(owned_cell_count(mesh)), corners)]
    topology.create_connectivity(2, 3)
    topology.create_connectivity(3, 2)
    sides = basix.topology(cell)[2]
    facets = topology.connectivity(3, 2).array.reshape(-1, len(sides))
    visible = np.isin(facets, exterior_facet_indices(topology))
    return [(np.flatnonzero(visible[:, i]), corners[side]) for i, side in enumerate(sides)]


def divide_reference_cell(corners: int, cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices that divide the reference interval, triangle or square."""
    if corners == 2:
        return np.linspace(0, 1, cuts + 1)[:, None], np.arange(cuts)[:, None] + np.arange(2)
    row = cuts + 1
    steps = np.indices((row, row)).reshape(2, -1).T
    a = np.arange(row**2).reshape(row, row)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([a + np.array([0, row, 1]), a + np.array([1, row, row + 1])])
    inside = steps.sum(axis=1) <= (cuts if corners == 3 else 2 * cuts)
    return steps[inside] / cuts, (np.cumsum(inside) - 1)[triangles[inside[triangles].all(axis=1)]]


def _join(parts: list[Tessellation]) -> Tessellation:
    starts = np.cumsum([0] + [len(part.x) for part in parts[:-1]])
    return Tessellation(
        np.concatenate([part.x for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.simplices + start for part, start in zip(parts, starts, strict=True)]),
    )
