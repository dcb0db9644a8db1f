"""The connected parts of a mesh, and the constants that float on them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.discretization.matrices import localised


def label_parts(comm: MPI.Comm, rows: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The connected part of each owned row of a symmetric matrix, and their number. Collective."""
    from scipy.sparse.csgraph import connected_components

    local, halo = localised(comm, rows)
    owned = local.shape[0]
    pointers = np.pad(local.indptr, (0, halo.size - owned), "edge")
    graph = sparse.csr_array((local.data, local.indices, pointers), (halo.size, halo.size))
    count, pieces = connected_components(graph, directed=False)  # A stored zero links too.

    # Join each rank's pieces where a ghost and its owner carry different labels.
    counts = comm.allgather(count)
    pieces = pieces.astype(np.int64) + sum(counts[: comm.rank])
    links = np.c_[pieces[owned:], halo.extended(pieces[:owned])[owned:]]
    links = np.concatenate(comm.allgather(np.unique(links, axis=0)))
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (sum(counts), sum(counts)))
    count, parts = connected_components(graph, directed=False)
    return parts[pieces[:owned]], int(count)


@dataclass(frozen=True)
class Parts:
    """The connected part of each of this rank's rows."""

    comm: MPI.Comm
    labels: np.ndarray
    count: int

    def sums(self, weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The weighted sum of each column over each part. Collective."""
        sums = np.zeros((self.count + 1, block.shape[1]))
        _sum_by_part(self.labels, weights, block, sums)
        return total(self.comm, sums[:-1])

    def exponents(self, block: np.ndarray) -> np.ndarray:
        """For each entry, the power of 2 of its column's size on its part. Collective."""
        return np.frexp(self.sums(np.ones(1), np.abs(block, order="C")))[1][self.labels]


@dataclass(frozen=True)
class Anchors:
    """Fixes the constant on each floating part, by making a weighted average there vanish.

    The methods are collective and change a C-ordered block in place.

    Attributes:
        comm: The ranks among which the rows are shared.
        count: The number of floating parts.
        labels: The floating part of each row, or `count` where a condition holds the part.
        weights: They sum to 1 on each floating part.
    """

    comm: MPI.Comm
    count: int
    labels: np.ndarray
    weights: np.ndarray

    def pin(self, block: np.ndarray) -> np.ndarray:
        """Subtract its weighted average from each floating part of each function."""
        return self._subtract(block, self.weights, np.ones(1))

    def balance(self, block: np.ndarray) -> np.ndarray:
        """Make each load sum to zero on each floating part. This is the transpose of `pin`."""
        return self._subtract(block, np.ones(1), self.weights)

    def _subtract(self, block: np.ndarray, gather: np.ndarray, spread: np.ndarray) -> np.ndarray:
        if self.count:
            real = block.view(np.float64)
            sums = np.zeros((self.count + 1, real.shape[1]))
            _sum_by_part(self.labels, gather, real, sums)
            sums[self.count] = 0
            _subtract_by_part(self.labels, spread, total(self.comm, sums), real)
        return block


@kernel
def _sum_by_part(
    labels: np.ndarray, weights: np.ndarray, block: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(block)):
        part, weight = labels[i], weights[min(i, len(weights) - 1)]
        for j in range(block.shape[1]):
            sums[part, j] += weight * block[i, j]


@kernel
def _subtract_by_part(
    labels: np.ndarray, weights: np.ndarray, sums: np.ndarray, block: np.ndarray
) -> None:
    for i in range(len(block)):
        part, weight = labels[i], weights[min(i, len(weights) - 1)]
        for j in range(block.shape[1]):
            block[i, j] -= weight * sums[part, j]
