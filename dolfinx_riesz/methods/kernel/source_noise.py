"""Share the white noise of each cell among its sources."""

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import LANES, empty_block, padded
from dolfinx_riesz._runtime.simd import axpy, load, store, times
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.philox import four_normals, lanes_of, u64
from dolfinx_riesz.methods.kernel.sources import Pieces
from dolfinx_riesz.methods.kernel.triangulation import Triangulation, gather, snap


class SourceNoise:
    """Independent normals for the sources, whose sum over a cell T is the W(T) of all fields.

    Everything is in the triangulation's frame, for the whole mesh. Construction is collective.

    Attributes:
        cell: The cell of each piece.
        measure: The measure of each piece. Those of a curved cell add up to its true measure.
    """

    def __init__(
        self, space: fem.FunctionSpace, triangulation: Triangulation, pieces: Pieces
    ) -> None:
        self._comm, self._noise = space.mesh.comm, ScalarNoise(space)
        self._size = pieces.corners.shape[1]
        self.cell = triangulation.cell[pieces.host]
        straight = np.bincount(self.cell, pieces.measure)
        true = self._noise.mass.volumes()
        curved_ratio = (
            gather(self._comm, true) / triangulation.extent ** (self._size - 1) / straight
        )
        curved_ratio = snap(curved_ratio, 2.0**-16)  # The clusters must not depend on roundoff.
        self._share = pieces.measure / straight[self.cell]
        self.measure = pieces.measure * curved_ratio[self.cell]
        self._unit = np.sqrt((straight * curved_ratio)[triangulation.owned_cells] / true)[:, None]
        order = np.argsort(self.cell, kind="stable")
        place = np.empty(len(order), u64)  # of each piece among those of its cell
        place[order] = np.arange(len(order)) - np.searchsorted(self.cell[order], self.cell[order])
        self._keys = triangulation.cell_keys[self.cell] + (place + u64(1)) * u64(0xA0761D6478BD642F)

    def fill(self, draws: np.ndarray, stream: int, block: np.ndarray) -> None:
        """Write the sources' noise into the first rows of `block`. Collective."""
        totals = empty_block(self.cell.max() + 1)
        totals[:] = gather(self._comm, padded(self._unit * self._noise.cell_totals(draws, stream)))
        deviation, share = np.sqrt(self.measure / self._size), self._share / self._size
        lanes = lanes_of(draws)
        _share_out(
            self._keys, self.cell, deviation, share, self._size, lanes, stream, totals, block
        )


@kernel
def _share_out(
    keys: np.ndarray,
    cell: np.ndarray,
    deviation: np.ndarray,
    share: np.ndarray,
    size: int,
    lanes: np.ndarray,
    stream: int,
    totals: np.ndarray,
    block: np.ndarray,
) -> None:
    """Draw freely, then spread over each cell what its sum lacks: exact conditioning on W(T)."""
    z = np.empty((4, LANES))
    for piece in range(len(keys)):
        four_normals(keys[piece], stream, 0, lanes, z)
        for i in range(size):
            value = times(deviation[piece], load(z, i))
            store(block, size * piece + i, value)
            store(totals, cell[piece], axpy(-1.0, value, load(totals, cell[piece])))
    for piece in range(len(keys)):
        for row in range(size * piece, size * piece + size):
            store(block, row, axpy(share[piece], load(totals, cell[piece]), load(block, row)))
