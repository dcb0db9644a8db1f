"""Square roots of the cell mass matrices, from which white noise is built."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element, is_affine, volume_factors
from dolfinx_riesz.geometry.points import format_point

_CHUNK_ENTRIES = 1 << 19  # keeps temporaries at tens of megabytes


class CellMass(NamedTuple):
    """Cell `c` has the mass matrix `(scales[c] * roots[c])²`; affine cells share `roots[0]`.

    The roots are symmetric, so renumbering a cell's nodes only renumbers its load.
    """

    roots: np.ndarray
    scales: np.ndarray
    floor: float  #: A number with `floor * diag(M) <= M` for the assembled mass matrix.

    def volumes(self) -> np.ndarray:
        """The measure of each owned cell."""
        return self.scales**2 * (self.roots.sum(axis=2) ** 2).sum(axis=1)


def mass_quadrature_degree(space: fem.FunctionSpace) -> int:
    """The degree that integrates φ_i φ_j |det J| exactly on any cell that is not on a manifold."""
    mesh = space.mesh
    tdim, degree = mesh.topology.dim, compat.coordinate_map(mesh).degree
    simplex = mesh.topology.cell_name() not in ("quadrilateral", "hexahedron")
    jacobian = tdim * (degree - 1) if simplex else tdim * degree - 1
    return 2 * space.ufl_element().degree + jacobian


def cell_mass(space: fem.FunctionSpace) -> CellMass:
    """Factor the mass matrix of each owned cell. Collective."""
    mesh = space.mesh
    nodes, affine = cell_nodes(mesh), is_affine(mesh)
    cell_type = coordinate_element(mesh).cell_type
    points, weights = basix.make_quadrature(cell_type, mass_quadrature_degree(space))
    basis = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
    size = basis.shape[1]
    roots, scales = np.empty((1 if affine else len(nodes), size, size)), np.ones(len(nodes))
    floor = 1.0
    if affine:
        roots[:], floor = _symmetric_roots((basis.T * weights @ basis)[None])
        points = points[:1]
    with collective(mesh.comm):
        for cells in chunks(len(nodes), max(1, _CHUNK_ENTRIES // (size * len(points)))):
            volumes = volume_factors(mesh, nodes[cells], points)
            if len(flat := np.flatnonzero(~(volumes > 0).all(axis=1))):
                place = format_point(mesh, mesh.geometry.x[nodes[cells][flat[0]]].mean(axis=0))
                raise ValueError(f"The cell at {place} has no volume. Remove it or remesh.")
            if affine:
                scales[cells] = np.sqrt(volumes[:, 0])
            else:
                roots[cells], lowest = _symmetric_roots(
                    basis.T * (volumes * weights)[:, None, :] @ basis
                )
                floor = min(floor, lowest)
    return CellMass(roots, scales, float(total(mesh.comm, floor, MPI.MIN)))


def _symmetric_roots(masses: np.ndarray) -> tuple[np.ndarray, float]:
    values, vectors = np.linalg.eigh(masses)
    norms = np.sqrt(np.einsum("cii->ci", masses))
    floor = np.linalg.eigvalsh(masses / norms[:, None, :] / norms[:, :, None]).min()
    return vectors * np.sqrt(values)[:, None, :] @ vectors.transpose(0, 2, 1), float(floor)
