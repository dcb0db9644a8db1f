"""Bring other ranks' rows of a block, through a PETSc star forest.

The rows that others need are scattered over a block far larger than any cache. A kernel that
prefetches them gathers them several times faster than the forest would.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.matrices import local_columns, row_starts
from dolfinx_riesz.solvers.multigrid import kernels


class Ghosts:
    """The columns of some matrix rows that other ranks own. Collective throughout.

    Attributes:
        matrix: The rows with local column numbers: this rank's `owned`, and then the ghosts.
        count: The number of ghosts.
    """

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array, owned: int) -> None:
        starts = row_starts(comm, owned)
        self.matrix, ghosts = local_columns(rows, starts[comm.rank], owned)
        self.count, self._owned, self._forest = len(ghosts), owned, None
        if comm.size > 1:
            ranks = starts.searchsorted(ghosts, "right") - 1
            direct = _forest(comm, owned, ranks, ghosts - starts[ranks])
            wanted, places = direct.computeDegree() > 0, np.empty((self.count, 1))
            _broadcast(direct, np.cumsum(wanted, dtype=float)[:, None] - 1, places)
            direct.destroy()
            self._shared = np.flatnonzero(wanted)
            self._buffer = np.empty(LANES * len(self._shared))
            self._forest = _forest(comm, len(self._shared), ranks, places)

    def fetch(self, block: np.ndarray, into: np.ndarray | None = None) -> None:
        """Copy the owners' rows `into` a block, or else behind the owned rows of this one."""
        if self._forest is not None:
            into = block[self._owned : self._owned + self.count] if into is None else into
            shared = np.ndarray((len(self._shared), block.shape[1]), block.dtype, self._buffer)
            kernels.gather((block.dtype.type(0),) * block.shape[1], block, self._shared, shared)
            _broadcast(self._forest, shared, into)

    def destroy(self) -> None:
        """Free the star forest."""
        if self._forest is not None:
            self._forest.destroy()


def foreign_entries(local: sparse.csr_array, owned: int) -> tuple[np.ndarray, np.ndarray]:
    """The row, and the place in the data, of each entry in a ghost's column."""
    places = np.flatnonzero(local.indices >= owned)
    return local.indptr.searchsorted(places, "right") - 1, places


def _forest(comm: MPI.Comm, roots: int, ranks: np.ndarray, places: np.ndarray) -> PETSc.SF:
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.c_[ranks, places].astype(PETSc.IntType))
    forest.setUp()
    return forest


def _broadcast(forest: PETSc.SF, roots: np.ndarray, leaves: np.ndarray) -> None:
    arguments = _row_type(roots.shape[1] * roots.itemsize), roots, leaves, MPI.REPLACE
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)


@cache
def _row_type(size: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(size // MPI.DOUBLE.size).Commit()
