"""Cut the visible part of a Function into small flat pieces that can be drawn."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.diagnostics.inputs import basis, real_values
from dolfinx_riesz.geometry.cells import coordinate_element, owned_cell_count

# Coarse meshes are cut until a picture has about this many pieces across. Matplotlib blends
# colours, not values, within a piece, so large pieces would show colours that the map lacks.
_PIECES_ACROSS = 128


class Pieces(NamedTuple):
    """Segments or triangles. Cells share no points, so a Function may jump between them."""

    x: np.ndarray  #: (points, 3)
    values: np.ndarray  #: (points,)
    simplices: np.ndarray  #: (pieces, 2 or 3)


def gather_pieces(function: fem.Function) -> Pieces | None:
    """The Function on all cells, or on a solid's boundary, on rank 0. Collective."""
    V, mesh = function.function_space, function.function_space.mesh
    coefficients = real_values(function, "function")
    geometry = coordinate_element(mesh)
    patches = _patches(mesh)
    dim = min(mesh.topology.dim, 2)
    count = int(total(mesh.comm, sum(len(cells) for cells, _ in patches)))
    degree = V.element.basix_element.degree
    cuts = max(degree, geometry.degree)
    if degree > 0 or geometry.degree > 1:
        cuts = max(cuts, int(_PIECES_ACROSS / count ** (1 / dim)))

    mine = []
    for cells, corners in patches:
        lattice, simplices = _lattice(len(corners), cuts)
        reference = corners[0] + lattice @ (corners[1 : dim + 1] - corners[0])
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        x = geometry.tabulate(0, reference)[0, :, :, 0] @ (nodes - nodes[:, :1]) + nodes[:, :1]
        with np.errstate(invalid="ignore"):
            values = coefficients[V.dofmap.list[cells]] @ basis(V, reference).T
        simplices = simplices + len(lattice) * np.arange(len(cells))[:, None, None]
        mine.append(Pieces(x.reshape(-1, 3), values.ravel(), simplices.reshape(-1, dim + 1)))
    everyone = mesh.comm.gather(_join(mine))
    return None if everyone is None else _join(everyone)


def _patches(mesh: Mesh) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups of cells, each with the reference corners of what is visible of them."""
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


def _lattice(corners: int, cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices that divide the reference interval, triangle or square."""
    if corners == 2:
        return np.linspace(0, 1, cuts + 1)[:, None], np.arange(cuts)[:, None] + np.arange(2)
    row = cuts + 1
    steps = np.indices((row, row)).reshape(2, -1).T
    a = np.arange(row**2).reshape(row, row)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([a + np.array([0, row, 1]), a + np.array([1, row, row + 1])])
    inside = steps.sum(axis=1) <= (cuts if corners == 3 else 2 * cuts)
    return steps[inside] / cuts, (np.cumsum(inside) - 1)[triangles[inside[triangles].all(axis=1)]]


def _join(parts: list[Pieces]) -> Pieces:
    starts = np.cumsum([0] + [len(part.x) for part in parts[:-1]])
    return Pieces(
        np.concatenate([part.x for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.simplices + start for part, start in zip(parts, starts, strict=True)]),
    )
