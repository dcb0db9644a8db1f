"""The map from the reference cell to the cells of a mesh, in NumPy."""

import math

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz._runtime.jit import strict_kernel


def owned_cell_count(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """For each owned cell its rows of `mesh.geometry.x`, the vertices first."""
    return compat.geometry_dofmap(mesh)[: owned_cell_count(mesh)]


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element whose basis, weighted by a cell's nodes, maps the reference cell."""
    cmap = compat.coordinate_map(mesh)
    cell = basix.CellType[mesh.topology.cell_name()]
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)


def is_affine(mesh: Mesh) -> bool:
    """Whether the cells are straight simplices, whose Jacobian is constant."""
    return compat.coordinate_map(mesh).dim == mesh.topology.dim + 1


def jacobians(mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """J at a reference point in each owned cell given, or at one for all: (cells, gdim, tdim)."""
    if len(cells) == 0:
        return np.empty((0, mesh.geometry.dim, mesh.topology.dim))
    gradients = coordinate_element(mesh).tabulate(1, reference)[1:, :, :, 0]
    x = mesh.geometry.x[cell_nodes(mesh)[cells], : mesh.geometry.dim]
    return (x - x[:, :1]).transpose(0, 2, 1) @ gradients.transpose(1, 2, 0)


def volume_factors(mesh: Mesh, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """|det J| at reference `points` of the cells with the given `nodes`: (cells, points)."""
    if is_affine(mesh):
        sizes = np.empty(len(nodes))
        _simplex_factors(mesh.geometry.x, np.ascontiguousarray(nodes), np.empty((3, 3)), sizes)
        return np.repeat(sizes[:, None], len(points), axis=1)
    gradients = coordinate_element(mesh).tabulate(1, points)[1:, :, :, 0]
    x = mesh.geometry.x[nodes]
    tangents = np.tensordot(gradients, x - x[:, :1], axes=(2, 1))  # (tdim, points, cells, 3)
    if len(tangents) == 1:
        return np.linalg.norm(tangents[0], axis=-1).T
    normal = np.cross(tangents[0], tangents[1])
    if len(tangents) == 2:
        return np.linalg.norm(normal, axis=-1).T
    return np.abs(np.sum(normal * tangents[2], axis=-1)).T


@strict_kernel
def _simplex_factors(x: np.ndarray, nodes: np.ndarray, e: np.ndarray, sizes: np.ndarray) -> None:
    """|det J| of straight simplices, with `e` for the edges of each in turn.

    A solid has too many cells for NumPy's temporaries.
    """
    for cell in range(len(nodes)):
        for edge in range(nodes.shape[1] - 1):
            for axis in range(3):
                e[edge, axis] = x[nodes[cell, edge + 1], axis] - x[nodes[cell, 0], axis]
        total = 0.0
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            term = e[0, a] if nodes.shape[1] == 2 else e[0, b] * e[1, c] - e[0, c] * e[1, b]
            total += term * (e[2, a] if nodes.shape[1] == 4 else term)
        sizes[cell] = abs(total) if nodes.shape[1] == 4 else math.sqrt(total)


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners of the box around the whole mesh. Collective."""
    return extremes(mesh.comm, mesh.geometry.x)


def diameter(mesh: Mesh) -> float:
    """The diagonal of the `bounding_box`. Collective."""
    lower, upper = bounding_box(mesh)
    return float(np.linalg.norm(upper - lower))


def cell_centres(mesh: Mesh) -> np.ndarray:
    """The image of the reference cell's centre in each owned cell."""
    element = coordinate_element(mesh)
    centre = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
    weights, x = element.tabulate(0, centre)[0, 0, :, 0], mesh.geometry.x
    terms = (weight * x[nodes] for weight, nodes in zip(weights, cell_nodes(mesh).T, strict=True))
    return sum(terms, np.zeros(3))


def cell_boxes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners of the box around each owned cell's nodes."""
    x = mesh.geometry.x[cell_nodes(mesh).T]
    return x.min(axis=0), x.max(axis=0)
