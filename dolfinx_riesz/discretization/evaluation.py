"""Point values of finite element functions, as a sparse matrix."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.geometry.points import Location


def basis_values(
    space: fem.FunctionSpace, cells: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one reference point in each cell, the cell's global nodes and their basis values."""
    dofs = space.dofmap.list[cells]
    values = np.empty(dofs.shape)
    if len(dofs):
        values[:] = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    return space.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape), values


class PointValues:
    """The matrix P with P_ij = φ_j(x_i), of which each rank keeps its owned columns.

    Points that were not found get a zero row. Construction is collective.

    Args:
        space: A Lagrange space. Columns are its nodes, whatever its block size.
        location: The result of `locate` on the space's mesh.
    """

    def __init__(self, space: fem.FunctionSpace, location: Location) -> None:
        self._comm = space.mesh.comm
        index_map = space.dofmap.index_map
        columns, weights = basis_values(space, location.cells, location.reference)
        entries = np.repeat(location.rows, columns.shape[1]), columns.ravel(), weights.ravel()
        rows, columns, weights = map(
            np.concatenate, zip(*self._comm.allgather(entries), strict=True)
        )
        first, last = index_map.local_range
        mine = (first <= columns) & (columns < last)
        self.matrix = sparse.csr_array(
            (weights[mine], (rows[mine], columns[mine] - first)),
            shape=(len(location.found), last - first),
        )

    def __call__(self, owned: np.ndarray) -> np.ndarray:
        """The values at all points, on every rank, of a vector or a block. Collective."""
        return total(self._comm, self.matrix @ owned)

    def loads(self, rows: slice = slice(None)) -> np.ndarray:
        """The block of unit point loads at the given points: columns of Pᵀ."""
        return np.ascontiguousarray(self.matrix[rows].T.toarray())
