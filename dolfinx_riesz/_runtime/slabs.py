"""Put the ranks' rows into one order that no partition changes, with no rank holding them all."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective, exchange
from dolfinx_riesz._runtime.communicators import lasting


class Slabs:
    """Rows sorted by a key, of which each rank holds one stretch: its slab.

    Construction and all methods are collective. Rows with equal keys end up side by side, in the
    order of their ranks.

    Args:
        comm: The communicator.
        keys: One for each of this rank's rows, evenly spread from 0 to below `limit`.
        limit: The same on all ranks.

    Attributes:
        keys: Those of this rank's slab, in ascending order.
        sizes: The length of each rank's slab.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, limit: int = 2**64) -> None:
        self._comm = comm
        keys = np.asarray(keys, np.uint64)
        borders = np.array([limit * rank // comm.size for rank in range(comm.size)], np.uint64)
        self._leaving = np.argsort(keys)
        keys = keys[self._leaving]
        counts = np.diff(keys.searchsorted(borders), append=len(keys))
        self._out, self._in = (
            np.array([n, n.cumsum() - n])
            for n in (counts, np.array(comm.alltoall(counts.tolist())))
        )
        arrived = self._swap(keys, self._out, self._in)
        self._sorting = np.argsort(arrived, kind="stable")
        self.keys = arrived[self._sorting]
        self.sizes: list[int] = comm.allgather(len(arrived))

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """This rank's slab of everyone's `rows`."""
        return self._swap(rows[self._leaving], self._out, self._in)[self._sorting]

    def scatter(self, slab: np.ndarray) -> np.ndarray:
        """The inverse of `collect`."""
        arrived = np.empty_like(slab)
        arrived[self._sorting] = slab
        rows = np.empty((len(self._leaving), *slab.shape[1:]), slab.dtype)
        rows[self._leaving] = self._swap(arrived, self._in, self._out)
        return rows

    def write(self, slab: np.ndarray, write: Callable[[bytes], object]) -> None:
        """Have rank 0 `write` the bytes of each slab in turn."""
        comm, failure = lasting(self._comm, "slabs"), None
        if comm.rank != 0:
            comm.Ssend(np.ascontiguousarray(slab), 0)  # so that slabs do not pile up on rank 0
        for rank in range(comm.size if comm.rank == 0 else 0):
            if rank:
                comm.Recv(slab := np.empty((self.sizes[rank], *slab.shape[1:]), slab.dtype), rank)
            try:
                if failure is None:
                    write(slab.tobytes())
            except Exception as error:  # The other ranks still have to be heard out.
                failure = error
        _raise_on_all(self._comm, failure)

    def read(self, read: Callable[[int], bytes], dtype: Any) -> np.ndarray:
        """This rank's slab of numbers, for which rank 0 asks `read` for so many bytes in turn."""
        comm, failure = lasting(self._comm, "slabs"), None
        mine = np.empty(self.sizes[comm.rank], dtype)
        if comm.rank != 0:
            comm.Recv(mine, 0)
        for rank in range(comm.size if comm.rank == 0 else 0):
            slab = np.empty(self.sizes[rank], dtype) if rank else mine
            try:
                if failure is None:
                    slab[:] = np.frombuffer(read(slab.nbytes), dtype, len(slab))
            except Exception as error:
                failure = error
            if rank:
                comm.Send(slab, rank)
        _raise_on_all(self._comm, failure)
        return mine

    def _swap(self, rows: np.ndarray, to: np.ndarray, origin: np.ndarray) -> np.ndarray:
        arrived = np.empty((origin[0].sum(), *rows.shape[1:]), rows.dtype)
        exchange(self._comm, np.ascontiguousarray(rows), to, arrived, origin)
        return arrived


def _raise_on_all(comm: MPI.Comm, failure: Exception | None) -> None:
    with collective(comm):
        if failure is not None:
            raise failure
