"""Exchange the rows of a block that neighbouring ranks share."""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import exchange


class Halo:
    """Rows owned elsewhere (ghosts), stored after this rank's own rows.

    Unlike a DOLFINx scatterer it takes blocks of any width and holds no communicator of its own.
    Construction and both methods are collective.

    Args:
        comm: The communicator. Each rank owns the next `owned` global rows.
        owned: The number of rows that this rank owns.
        ghosts: The global number of each ghost row.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: np.ndarray) -> None:
        self._comm = comm
        self.size = owned + len(ghosts)
        ends = np.cumsum(comm.allgather(owned))
        ghosts = np.asarray(ghosts, dtype=np.int64)
        order = np.argsort(ghosts)
        self._ghost_rows = owned + order
        self._ghost_counts = np.diff(np.searchsorted(ghosts[order], ends), prepend=0)
        self._shared_counts = np.array(comm.alltoall(self._ghost_counts.tolist()))
        wanted = self._swap(ghosts[order], self._ghost_counts, self._shared_counts)
        self._shared_rows = wanted - (ends[comm.rank] - owned)

    def fill(self, block: np.ndarray) -> None:
        """Set the ghost rows of `block` to their owners' values."""
        shared = block[self._shared_rows]
        arrived = self._swap(shared, self._shared_counts, self._ghost_counts)
        if len(arrived):
            block[self._ghost_rows] = arrived

    def accumulate(self, block: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Combine the ghost rows of `block` into their owners' rows."""
        arrived = self._swap(block[self._ghost_rows], self._ghost_counts, self._shared_counts)
        combine.at(block, self._shared_rows, arrived)

    def extended(self, owned: np.ndarray) -> np.ndarray:
        """The rows `owned` followed by the ghosts' values. It may be `owned` itself."""
        block = owned
        if self.size > len(owned):
            block = np.empty((self.size, *owned.shape[1:]), owned.dtype)
            block[: len(owned)] = owned
        self.fill(block)
        return block

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        if self._comm.size > 1:
            to, origin = (np.array([n, n.cumsum() - n]) for n in (sent, received))
            exchange(self._comm, np.ascontiguousarray(rows), to, arrived, origin)
        return arrived
