"""One global number for each key, however many ranks name it and however often."""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.matrices import row_starts


class SharedKeys:
    """Rows for uint64 keys that are spread evenly. The lowest rank with a key owns it. Collective.

    Attributes:
        owned: The keys of this rank's own rows.
        halo: Its other rows, which follow those.
        slots: For each of the given keys, its local row.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        distinct, firsts, slots = np.unique(keys, return_index=True, return_inverse=True)
        ghosts, mine = np.empty(0, np.int64), np.ones(len(distinct), bool)
        if comm.size > 1:
            directory = _Directory(comm, distinct)
            mine = directory.of_lowest_rank(np.full(len(distinct), comm.rank)) == comm.rank
        # Rows in the order of first use are read and written in runs.
        order = np.argsort(np.where(mine, firsts, len(keys) + firsts))
        rows, count = np.empty(len(order), np.int64), int(mine.sum())
        rows[order] = np.arange(len(order))
        if comm.size > 1:
            numbers = directory.of_lowest_rank(row_starts(comm, count)[comm.rank] + rows)
            ghosts = numbers[order[count:]]
        self.owned, self.slots = distinct[order[:count]], rows[slots]
        self.halo = Halo(comm, count, ghosts)


class _Directory:
    """Each rank keeps the register of a range of keys, for all ranks' sorted keys. Collective."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        borders = np.arange(1, comm.size, dtype=np.uint64) * np.uint64((2**64 - 1) // comm.size)
        self._comm, self._cuts = bulky(comm), keys.searchsorted(borders)
        arrived = self._comm.alltoall(np.split(keys, self._cuts))
        self._senders = np.cumsum([len(some) for some in arrived])[:-1]
        _, firsts, same = np.unique(np.concatenate(arrived), return_index=True, return_inverse=True)
        self._lowest = firsts[same]

    def of_lowest_rank(self, values: np.ndarray) -> np.ndarray:
        """For each key, the value that the lowest rank with that key gives it."""
        arrived = np.concatenate(self._comm.alltoall(np.split(values, self._cuts)))
        return np.concatenate(self._comm.alltoall(np.split(arrived[self._lowest], self._senders)))
