"""The map from white noise to ∫ d(x, y)^(H(x) - d/2) dW(y) at the nodes."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import empty_block
from dolfinx_riesz.discretization.philox import standard_normals
from dolfinx_riesz.geometry.search import spread
from dolfinx_riesz.geometry.wavefront import CENTRE, OFFSET
from dolfinx_riesz.methods.kernel.bands import Bands
from dolfinx_riesz.methods.kernel.clusters import build_tree
from dolfinx_riesz.methods.kernel.lattice import Lattice, gather
from dolfinx_riesz.methods.kernel.moments import pass_down, sum_up
from dolfinx_riesz.methods.kernel.source_noise import SourceNoise
from dolfinx_riesz.methods.kernel.sources import cut_pieces, singular_terms

#: The most nodes that a field may have, by dimension. In 2D and 3D that takes about 10 GB.
MAX_NODES = {1: 500_000, 2: 500_000, 3: 200_000}
# Twice as many as an even mesh at the limit needs.
_MAX_PIECES = {1: 2_000_000, 2: 2_000_000, 3: 2_400_000}


class KernelSum:
    """X_i = a_i (Σ_q k(x_i, y_q) W_q + R_i), with the sum over the sources compressed into bands.

    R_i is independent noise with the variance that the sources miss beside the singularity at x_i.
    Blocks have a row for each owned node. Construction and all methods are collective.

    Args:
        space: A scalar Lagrange space.
        hurst: H at the owned nodes.
        amplitude: The factor a at the owned nodes.
        straight: Whether distance is Euclidean.
    """

    def __init__(
        self, space: fem.FunctionSpace, hurst: np.ndarray, amplitude: np.ndarray, straight: bool
    ) -> None:
        self._comm = comm = space.mesh.comm
        d = space.mesh.topology.dim
        self.lattice = lattice = Lattice(space, straight=straight)
        mesh = lattice.mesh
        self._alpha = self._everywhere(d / 2 - hurst)
        self._amplitude = amplitude * lattice.extent**hurst  # The lattice has extent one.
        self._row = lattice.owned.argsort().argsort()  # of each owned node in the bands
        owner = self._everywhere(np.full(len(hurst), comm.rank, np.min_scalar_type(comm.size)))

        self.pieces = cut_pieces(mesh, _MAX_PIECES[d])
        self._noise = SourceNoise(space, lattice, self.pieces)
        self._tree = tree = build_tree(mesh, self.pieces, self._noise.measure)
        self.bands = Bands(comm, mesh, tree, self._alpha, owner)

        piece, vertex, values, rest = singular_terms(self.pieces, owner == comm.rank, self._alpha)
        rows = np.sort(lattice.owned).searchsorted(vertex)
        for i in range(d + 1):
            plain = np.linalg.norm(tree.points[piece, i] - mesh.x[vertex], axis=1)
            self.bands.add(rows, (d + 1) * piece + i, values[:, i] - plain ** -self._alpha[vertex])
        self._rest = np.bincount(rows, rest * self._noise.measure[piece], len(hurst))[self._row]

    def draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """Samples, a column for each of up to `LANES` draws."""
        noise = empty_block(self._tree.host.size)
        self._noise.fill(draws, stream, noise)
        own = standard_normals(self.lattice.vertex_keys[self.lattice.owned], draws, stream)
        values = self._from_sources(noise)[:, : len(draws)] + np.sqrt(self._rest)[:, None] * own
        return self._amplitude[:, None] * values

    def apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        """The covariance matrix times a block of up to `LANES` columns."""
        loads = self._amplitude[:, None] * loads
        weights = self.bands.apply_transpose(loads[self._row.argsort()])
        self._comm.Allreduce(MPI.IN_PLACE, weights)
        tree = self._tree
        pass_down(tree.parent, tree.points, tree.basis, tree.mass, weights)
        values = self._from_sources(weights)[:, : loads.shape[1]] + self._rest[:, None] * loads
        return self._amplitude[:, None] * values

    def variances(self) -> np.ndarray:
        """The diagonal of the covariance matrix."""
        banded = self.bands.variances(self._tree)[self._row]
        return self._amplitude**2 * (banded + self._rest)

    def contributions(self, load: np.ndarray) -> np.ndarray:
        """Each owned cell's share of the variance of `load @ X`, from the uncompressed sum.

        It costs a search of the whole mesh for each nonzero of `load`. The ranks take turns.
        """
        pieces, weight = self.pieces, self._everywhere(self._amplitude * load)
        vertices = np.flatnonzero(np.abs(weight) > 1e-12 * np.abs(weight).max())
        mine = vertices[self._comm.rank :: self._comm.size]
        singular = singular_terms(pieces, np.isin(np.arange(len(weight)), mine), self._alpha)
        values = np.zeros(pieces.vertices.shape)
        for vertex in mine:
            row, touching = self._far_values(vertex), singular.vertex == vertex
            row[singular.piece[touching]] = singular.values[touching]
            values += weight[vertex] * row
        rest = np.zeros(len(pieces.host))
        np.add.at(rest, singular.piece, weight[singular.vertex] ** 2 * singular.rest)
        mean_square = (total(self._comm, values) ** 2).mean(axis=1) + total(self._comm, rest)
        return np.bincount(self._noise.cell, self._noise.measure * mean_square)[
            self.lattice.owned_cells
        ]

    def _far_values(self, vertex: int) -> np.ndarray:
        """The kernel of one vertex at all sources: (pieces, d + 1)."""
        mesh = self.lattice.mesh
        front = spread(mesh, mesh.star[mesh.star_start[vertex]], mesh.x[vertex])
        corners, sources = mesh.cells[self.pieces.host], self.pieces.sources()
        distance = np.zeros(corners.shape)
        for corner in corners.T:
            waves = front[corner, None]
            distance += waves[..., OFFSET] + np.linalg.norm(
                sources - waves[..., CENTRE : CENTRE + 3], axis=2
            )
        return (distance / corners.shape[1]) ** -self._alpha[vertex]

    def _from_sources(self, block: np.ndarray) -> np.ndarray:
        """Apply the kernel to the sources' rows of `block`, whose other rows are overwritten."""
        sum_up(self._tree.parent, self._tree.points, self._tree.basis, block)
        return self.bands.apply(block)[self._row]

    def _everywhere(self, owned: np.ndarray) -> np.ndarray:
        """Values at the owned nodes as values at all vertices."""
        values = np.empty(len(self.lattice.vertex), owned.dtype)
        values[self.lattice.vertex] = gather(self._comm, owned)
        return values
