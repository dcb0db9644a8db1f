"""The map from white noise to ∫ d(x, y)^(H(x) - d/2) dW(y) at the nodes."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._collective import total
from dolfinx_riesz._jit import kernel
from dolfinx_riesz._lanes import axpy, empty_block, load, store, times
from dolfinx_riesz.discretization.philox import standard_normals
from dolfinx_riesz.geometry.marching import spread
from dolfinx_riesz.geometry.wavefront import CENTRE, OFFSET
from dolfinx_riesz.methods.kernel.bands import Bands
from dolfinx_riesz.methods.kernel.clusters import build_tree
from dolfinx_riesz.methods.kernel.lattice import Lattice, gather
from dolfinx_riesz.methods.kernel.source_noise import SourceNoise
from dolfinx_riesz.methods.kernel.sources import cut_pieces, singular_terms

#: The most nodes that a field may have, by dimension. Each limit means about 10 GB on one rank.
MAX_NODES = {1: 1_000_000, 2: 1_000_000, 3: 250_000}
# Twice as many as an even mesh at the limit has simplices.
_MAX_PIECES = {1: 2_000_000, 2: 4_000_000, 3: 3_000_000}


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
        tree = build_tree(mesh, self.pieces)
        self.bands = Bands(comm, mesh, tree, self._alpha, owner)
        self._parent, self._sources = tree.parent, (d + 1) * len(self.pieces.host)
        self._mass = np.zeros(len(tree.parent))
        self._mass[: self._sources] = np.repeat(self._noise.measure / (d + 1), d + 1)
        _sum_masses(self._parent, self._mass)

        piece, vertex, values, rest = singular_terms(self.pieces, owner == comm.rank, self._alpha)
        rows = np.sort(lattice.owned).searchsorted(vertex)
        for i in range(d + 1):
            columns = (d + 1) * piece + i
            plain = np.linalg.norm(tree.centre[columns] - mesh.x[vertex], axis=1)
            self.bands.add(rows, columns, values[:, i] - plain ** -self._alpha[vertex])
        self._rest = np.bincount(rows, rest * self._noise.measure[piece], len(hurst))[self._row]

    def draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """Samples, a column for each of up to `LANES` draws."""
        noise = empty_block(len(self._parent))
        self._noise.fill(draws, stream, noise)
        own = standard_normals(self.lattice.vertex_keys[self.lattice.owned], draws, stream)
        values = self._from_sources(noise)[:, : len(draws)] + np.sqrt(self._rest)[:, None] * own
        return self._amplitude[:, None] * values

    def apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        """The covariance matrix times a block of up to `LANES` columns."""
        loads = self._amplitude[:, None] * loads
        weights = self.bands.apply_transpose(loads[self._row.argsort()])
        self._comm.Allreduce(MPI.IN_PLACE, weights)
        _pass_down(self._parent, self._mass, self._sources, weights)
        values = self._from_sources(weights)[:, : loads.shape[1]] + self._rest[:, None] * loads
        return self._amplitude[:, None] * values

    def variances(self) -> np.ndarray:
        """The diagonal of the covariance matrix."""
        banded = self.bands.variances(self._parent, self._mass)[self._row]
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
            distance += waves[..., OFFSET] + np.linalg.norm(sources - waves[..., CENTRE:], axis=2)
        return (distance / corners.shape[1]) ** -self._alpha[vertex]

    def _from_sources(self, block: np.ndarray) -> np.ndarray:
        """Apply the kernel to the sources' rows of `block`, whose other rows are overwritten."""
        block[self._sources :] = 0
        _sum_up(self._parent, block)
        return self.bands.apply(block)[self._row]

    def _everywhere(self, owned: np.ndarray) -> np.ndarray:
        """Values at the owned nodes as values at all vertices."""
        values = np.empty(len(self.lattice.vertex), owned.dtype)
        values[self.lattice.vertex] = gather(self._comm, owned)
        return values


@kernel
def _sum_masses(parent: np.ndarray, mass: np.ndarray) -> None:
    for child in range(len(parent)):
        if parent[child] >= 0:
            mass[parent[child]] += mass[child]


@kernel
def _sum_up(parent: np.ndarray, block: np.ndarray) -> None:
    for child in range(len(parent)):
        if parent[child] >= 0:
            store(block, parent[child], axpy(1.0, load(block, child), load(block, parent[child])))


@kernel
def _pass_down(parent: np.ndarray, mass: np.ndarray, sources: int, block: np.ndarray) -> None:
    """The transpose of `_sum_up`, and then the covariance of the sources' noise."""
    for child in range(len(parent) - 1, -1, -1):
        value = load(block, child)
        if parent[child] >= 0:
            value = axpy(1.0, load(block, parent[child]), value)
        store(block, child, times(mass[child] if child < sources else 1.0, value))
