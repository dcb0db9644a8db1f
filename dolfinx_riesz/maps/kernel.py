"""The map from white noise to ∫ d(x, y)^(H(x) - d/2) dW(y) at the nodes."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import empty_block, padded
from dolfinx_riesz.discretization.matrices import compressed
from dolfinx_riesz.discretization.philox import standard_normals
from dolfinx_riesz.discretization.sparse_map import SparseMap, fetch_rows
from dolfinx_riesz.geometry.geodesics.search import spread
from dolfinx_riesz.geometry.geodesics.wavefront import CENTRE, OFFSET
from dolfinx_riesz.maps.base import Loads, RandomMap, VarianceEstimate
from dolfinx_riesz.methods.kernel.bands import Bands, row_variances
from dolfinx_riesz.methods.kernel.clusters import build_tree
from dolfinx_riesz.methods.kernel.moments import pass_down, sum_up
from dolfinx_riesz.methods.kernel.source_noise import SourceNoise
from dolfinx_riesz.methods.kernel.sources import cut_pieces, singular_terms
from dolfinx_riesz.methods.kernel.triangulation import Triangulation, gather

#: The most nodes that a field may have, by dimension. In 2D and 3D that takes about 10 GB.
MAX_NODES = {1: 500_000, 2: 500_000, 3: 200_000}
# Twice as many as an even mesh at the limit needs.
_MAX_PIECES = {1: 2_000_000, 2: 2_000_000, 3: 2_400_000}
_BATCH = 40_000_000  # entries of the bands that a variance combines at a time


class KernelMap(RandomMap):
    """X_i = a_i (Σ_q k(x_i, y_q) W_q + R_i), with the sum over the sources compressed into bands.

    R_i is an independent normal with the variance that the sources miss at x_i's singularity.
    The normals are this rank's share of the W_q, and then its R_i. Construction is collective.

    Args:
        space: A scalar Lagrange space.
        hurst: H at the owned nodes.
        amplitude: The factor a at the owned nodes.
        straight: Whether distance is Euclidean.
    """

    def __init__(
        self, space: fem.FunctionSpace, hurst: np.ndarray, amplitude: np.ndarray, straight: bool
    ) -> None:
        self.comm = comm = space.mesh.comm
        d = space.mesh.topology.dim
        self.triangulation = triangulation = Triangulation(space, straight=straight)
        mesh = triangulation.mesh
        self._alpha = self._everywhere(d / 2 - hurst)
        self._amplitude = amplitude * triangulation.extent**hurst  # Its mesh has the extent 1.
        self._row = triangulation.owned.argsort().argsort()  # of each owned node in the bands
        owner = self._everywhere(np.full(len(hurst), comm.rank, np.min_scalar_type(comm.size)))

        self.pieces = cut_pieces(mesh, _MAX_PIECES[d])
        self._noise = SourceNoise(space, triangulation, self.pieces)
        self._tree = tree = build_tree(mesh, self.pieces, self._noise.measure)
        self.bands = Bands(comm, mesh, tree, self._alpha, owner)

        piece, vertex, values, rest = singular_terms(self.pieces, owner == comm.rank, self._alpha)
        rows = np.sort(triangulation.owned).searchsorted(vertex)
        for i in range(d + 1):
            plain = np.linalg.norm(tree.points[piece, i] - mesh.x[vertex], axis=1)
            self.bands.add(rows, (d + 1) * piece + i, values[:, i] - plain ** -self._alpha[vertex])
        self._rest = np.bincount(rows, rest * self._noise.measure[piece], len(hurst))[self._row]
        self._deviations = np.repeat(np.sqrt(self._noise.measure / (d + 1)), d + 1)[:, None]
        ends = len(self._deviations) * np.arange(comm.size + 1) // comm.size
        self._share = slice(ends[comm.rank], ends[comm.rank + 1])
        super().__init__(comm, len(hurst), len(self._deviations[self._share]) + len(hurst))
        self._unknowns, self._entries = total(comm, [self.rows, self.bands.entries]).tolist()

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The sources' noise at unit variance, and one normal for each node."""
        noise, own = self._noise_of(draws, stream)
        return np.vstack([noise[self._share, : len(draws)] / self._deviations[self._share], own])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The sum for given normals."""
        sources, own = np.split(block, [self.columns - self.rows])
        noise = empty_block(self._tree.host.size)
        noise[: len(self._deviations)] = self._deviations * gather(self.comm, padded(sources))
        return self._sum(noise, own)

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        noise, own = self._covariance_with_noise(block)
        sources = noise[self._share, : block.shape[1]] / self._deviations[self._share]
        return np.vstack([sources, own])

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples, from noise that every rank makes for itself."""
        return self._sum(*self._noise_of(draws, stream))

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """The covariance matrix times a block."""
        return self._sum(*self._covariance_with_noise(block))

    def variance(self, reading: SparseMap) -> VarianceEstimate:
        """Exactly, from the bands of the rows that `reading` combines."""
        if reading.diagonal is not None:
            banded = self.bands.variances(self._tree)[self._row]
            values = (reading.diagonal * self._amplitude) ** 2 * (banded + self._rest)
            return VarianceEstimate(values, np.zeros_like(values))
        R = reading.after(SparseMap.identity(self.comm, self.rows).scaled(self._amplitude))
        squares = SparseMap(self.comm, R.matrix.power(2), R.columns)
        values = squares.apply(self._rest[:, None])[:, 0]
        entries = R.matrix.nnz * total(self.comm, self.bands.entries) / R.starts[-1]
        rounds = int(total(self.comm, entries // _BATCH + 1, MPI.MAX))
        for rows in np.array_split(np.arange(R.rows), rounds):
            left, wanted = compressed(R.matrix[rows])
            bands = fetch_rows(self.comm, R.starts, wanted, lambda i: self.bands.rows(self._row[i]))
            values[rows] += row_variances(left @ bands, self._tree)
        return VarianceEstimate(values, np.zeros_like(values))

    def info(self) -> dict[str, Any]:
        """The size of the compressed sum."""
        return {"unknowns": self._unknowns, "method": "kernel", "entries": self._entries}

    def contributions(self, load: np.ndarray) -> np.ndarray:
        """Each owned cell's share of the variance of `load @ X`, from the uncompressed sum.

        It costs a search of the whole mesh for each nonzero of `load`. The ranks take turns.
        """
        pieces, weight = self.pieces, self._everywhere(self._amplitude * load)
        vertices = np.flatnonzero(np.abs(weight) > 1e-12 * np.abs(weight).max())
        mine = vertices[self.comm.rank :: self.comm.size]
        singular = singular_terms(pieces, np.isin(np.arange(len(weight)), mine), self._alpha)
        values = np.zeros(pieces.vertices.shape)
        for vertex in mine:
            row, touching = self._far_values(vertex), singular.vertex == vertex
            row[singular.piece[touching]] = singular.values[touching]
            values += weight[vertex] * row
        rest = np.zeros(len(pieces.host))
        np.add.at(rest, singular.piece, weight[singular.vertex] ** 2 * singular.rest)
        mean_square = (total(self.comm, values) ** 2).mean(axis=1) + total(self.comm, rest)
        by_cell = np.bincount(self._noise.cell, self._noise.measure * mean_square)
        return by_cell[self.triangulation.owned_cells]

    def _far_values(self, vertex: int) -> np.ndarray:
        """The kernel of one vertex at all sources: (pieces, d + 1)."""
        mesh = self.triangulation.mesh
        front = spread(mesh, mesh.star[mesh.star_start[vertex]], mesh.x[vertex])
        corners, sources = mesh.cells[self.pieces.host], self.pieces.sources()
        distance = np.zeros(corners.shape)
        for corner in corners.T:
            waves = front[corner, None]
            distance += waves[..., OFFSET] + np.linalg.norm(
                sources - waves[..., CENTRE : CENTRE + 3], axis=2
            )
        return (distance / corners.shape[1]) ** -self._alpha[vertex]

    def _noise_of(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        noise = empty_block(self._tree.host.size)
        self._noise.fill(draws, stream, noise)
        keys = self.triangulation.vertex_keys[self.triangulation.owned]
        return noise, standard_normals(keys, draws, stream)

    def _sum(self, noise: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Apply the kernel to the sources' rows of `noise`, whose other rows are overwritten."""
        sum_up(self._tree.parent, self._tree.points, self._tree.basis, noise)
        values = self.bands.apply(noise)[self._row, : own.shape[1]]
        return self._amplitude[:, None] * (values + np.sqrt(self._rest)[:, None] * own)

    def _covariance_with_noise(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of `loads @ X` with the two arguments of `_sum`."""
        loads, tree = self._amplitude[:, None] * loads, self._tree
        weights = self.bands.apply_transpose(loads[self._row.argsort()])
        self.comm.Allreduce(MPI.IN_PLACE, weights)
        pass_down(tree.parent, tree.points, tree.basis, tree.mass, weights)
        return weights, np.sqrt(self._rest)[:, None] * loads

    def _everywhere(self, owned: np.ndarray) -> np.ndarray:
        """Values at the owned nodes as values at all vertices."""
        values = np.empty(len(self.triangulation.vertex), owned.dtype)
        values[self.triangulation.vertex] = gather(self.comm, owned)
        return values
