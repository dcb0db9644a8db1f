"""Move rows of a block between their owners and the ranks that use them, by a PETSc star forest.

The rows that others need are scattered over a block far larger than any cache. A kernel that
prefetches them gathers them twice as fast as the forest would. So each ghost has its own place in
a buffer of its owner, and the forest moves only contiguous pieces.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.lanes import LANES, take_rows_into
from dolfinx_riesz.discretization.matrices import local_columns, row_starts
from dolfinx_riesz.solvers.multigrid import kernels


class Ghosts:
    """The columns of some matrix rows that other ranks own. Collective throughout.

    Attributes:
        matrix: The rows with local column numbers: this rank's `owned`, and then the ghosts.
        numbers: The ghosts' global numbers, ascending.
        starts: The global number of each rank's first column, and then the number of columns.
    """

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array, owned: int) -> None:
        self.starts = starts = row_starts(comm, owned)
        self.matrix, self.numbers = local_columns(rows, starts[comm.rank], owned)
        self.count, self._comm, self._forest = len(self.numbers), comm, None
        self._ghost_rows = slice(owned, owned + self.count)
        # One rank runs the kernels on no rows, and so compiles them for runs on several.
        self._shared, self._buffer = np.empty(0, np.int64), np.empty(0)
        if comm.size == 1:
            return
        ranks = starts.searchsorted(self.numbers, "right") - 1
        mine = np.bincount(ranks, minlength=comm.size)
        theirs = np.array(comm.alltoall(mine.tolist()))
        firsts = np.array(comm.alltoall((theirs.cumsum() - theirs).tolist()))
        places = np.arange(self.count) + (firsts - (mine.cumsum() - mine))[ranks]
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(theirs.sum(), None, np.c_[ranks, places].astype(PETSc.IntType))
        self._forest.setUp()
        shared = np.empty((theirs.sum(), 1), np.int64)
        local = (self.numbers - starts[ranks]).astype(np.int64)
        _send_to_owners(self._forest, local[:, None], shared)
        self._shared, self._buffer = shared.ravel(), np.empty(LANES * len(shared))

    def fetch(self, block: np.ndarray) -> None:
        """Fill a block's ghost rows, which follow its owned rows, from their owners."""
        with self.fetching(block):
            pass

    @contextmanager
    def fetching(self, block: np.ndarray, into: np.ndarray | None = None) -> Iterator[None]:
        """Fetch while this rank does other work, and `into` another block if one is given."""
        take_rows_into(block, self._shared, shared := self._buffer_like(block))
        if self._forest is None:
            yield
            return
        into = block[self._ghost_rows] if into is None else into
        arguments = _row_type(into), shared, into, MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        try:
            self._comm.Iprobe()  # MPI takes delivery, so that a rank that is ahead need not wait.
            yield
        finally:
            self._forest.bcastEnd(*arguments)

    def accumulate(self, block: np.ndarray) -> None:
        """Add a block's ghost rows to their owners' rows."""
        arrived = self._buffer_like(block)
        if self._forest is not None:
            _send_to_owners(self._forest, block[self._ghost_rows], arrived)
        kernels.add_rows((block.dtype.type(0),) * block.shape[1], arrived, self._shared, block)

    def destroy(self) -> None:
        """Free the star forest."""
        if self._forest is not None:
            self._forest.destroy()

    def _buffer_like(self, block: np.ndarray) -> np.ndarray:
        return np.ndarray((len(self._shared), block.shape[1]), block.dtype, self._buffer)


def foreign_entries(local: sparse.csr_array, owned: int) -> tuple[np.ndarray, np.ndarray]:
    """The row, and the place in the data, of each entry in a ghost's column."""
    places = np.flatnonzero(local.indices >= owned)
    return local.indptr.searchsorted(places, "right") - 1, places


def _send_to_owners(forest: PETSc.SF, leaves: np.ndarray, roots: np.ndarray) -> None:
    arguments = _row_type(leaves), leaves, roots, MPI.REPLACE
    forest.reduceBegin(*arguments)
    forest.reduceEnd(*arguments)


def _row_type(block: np.ndarray) -> MPI.Datatype:
    return _doubles(block.shape[1] * block.itemsize // MPI.DOUBLE.size)


@cache
def _doubles(count: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(count).Commit()
