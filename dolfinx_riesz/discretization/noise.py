"""White noise tested against the basis functions: the load b ~ N(0, M)."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import LANES, chunks, empty_block, prefetch_row
from dolfinx_riesz._runtime.simd import axpy, load, store
from dolfinx_riesz.discretization.cell_keys import cell_keys
from dolfinx_riesz.discretization.cell_mass import cell_mass
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.philox import (
    four_normals,
    lanes_of,
    standard_normals,
)
from dolfinx_riesz.discretization.spaces import owned_count


class ScalarNoise:
    """White-noise loads of a scalar space, a block at a time. Construction is collective.

    Attributes:
        mass: The cells' mass matrices.
        keys, order: The result of `cell_keys`.
        columns: How many normals this rank's cells take.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.mass = cell_mass(space)
        self._owned = owned_count(space)
        self._halo = Halo(space.mesh.comm, self._owned, space.dofmap.index_map.ghosts)
        self.keys, self.order = cell_keys(space)
        self._dofs = np.array(space.dofmap.list[: len(self.keys)])
        self.columns = self._dofs.size

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The standard normals behind `loads`, a row for each node of each owned cell."""
        return standard_normals(self.keys, draws, stream, self._dofs.shape[1])

    def apply(self, normals: np.ndarray) -> np.ndarray:
        """The owned rows of b for given normals. Collective."""
        block = self._root @ normals
        self._halo.accumulate(block)
        return block[: self._owned]

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`. Collective."""
        return self._root.T @ self._halo.extended(block)

    @logged("Noise")
    def loads(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The owned rows of b, a column for each draw. Collective."""
        block = self._sum_cells(self._dofs, self._halo.size, draws, stream)
        self._halo.accumulate(block)
        return block[: self._owned]

    @logged("Noise")
    def cell_totals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """W(T) ~ N(0, |T|) for each owned cell T, a column for each draw."""
        cells, size = self._dofs.shape
        rows = np.repeat(np.arange(cells, dtype=self._dofs.dtype), size).reshape(cells, size)
        return self._sum_cells(rows, cells, draws, stream)

    @cached_property
    def _root(self) -> sparse.csc_array:
        """The cells' M_T^(1/2), side by side."""
        (roots, scales, _), (cells, size) = self.mass, self._dofs.shape
        columns = roots[np.arange(cells)[:, None] * (len(roots) > 1), self.order]
        rows, pointers = np.repeat(self._dofs, size, axis=0), size * np.arange(self.columns + 1)
        arrays = (scales[:, None, None] * columns).ravel(), rows.ravel(), pointers
        return sparse.csc_array(arrays, (self._halo.size, self.columns))

    def _sum_cells(self, rows: np.ndarray, size: int, draws: np.ndarray, stream: int) -> np.ndarray:
        # Seen as rows of `LANES` numbers, a wider block interleaves the rows of its parts.
        parts = -(-len(draws) // LANES)
        block, (roots, scales, _) = empty_block(parts * size), self.mass
        block.fill(0)
        z = empty_block(rows.shape[1] + 3)  # for one cell's normals, which come in fours
        for part, columns in enumerate(chunks(len(draws))):
            lanes, places = lanes_of(draws[columns]), rows if parts == 1 else parts * rows + part
            _add_cell_loads(self.keys, self.order, roots, scales, places, lanes, stream, z, block)
        return block.reshape(size, parts * LANES)[:, : len(draws)]


@kernel
def _add_cell_loads(
    keys: np.ndarray,
    order: np.ndarray,
    roots: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    lanes: np.ndarray,
    stream: int,
    z: np.ndarray,
    b: np.ndarray,
) -> None:
    """Add M_T^(1/2) z_T to b for each cell T, with the normals z_T dealt out by node position."""
    size = rows.shape[1]
    groups = (size + 3) // 4
    for cell in range(len(keys)):
        for group in range(groups):
            four_normals(keys[cell], stream, group, lanes, z)
        for i in range(size):
            prefetch_row(b, rows[min(cell + 16, len(keys) - 1), i])
        root = min(cell, len(roots) - 1)
        for i in range(size):
            value = load(b, rows[cell, i])
            for slot in range(size):
                entry = scales[cell] * roots[root, i, order[cell, slot]]
                value = axpy(entry, load(z, slot), value)
            store(b, rows[cell, i], value)
