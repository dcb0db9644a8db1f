"""Bring other ranks' rows of a block, through a PETSc star forest."""

from functools import cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz.discretization.matrices import local_columns, row_starts


@cache
def _row_type(size: int) -> MPI.Datatype:
    return MPI.INT.Create_contiguous(size // MPI.INT.size).Commit()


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
            remote = np.c_[ranks, ghosts - starts[ranks]].astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, None, remote)
            self._forest.setUp()

    def fetch(self, block: np.ndarray, into: np.ndarray | None = None) -> None:
        """Copy the owners' rows `into` a block, or else behind the owned rows of this one."""
        if self._forest is not None:
            into = block[self._owned : self._owned + self.count] if into is None else into
            arguments = _row_type(block.shape[1] * block.itemsize), block, into, MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)

    def destroy(self) -> None:
        """Free the star forest."""
        if self._forest is not None:
            self._forest.destroy()
