"""The product of L + σ M and a block, in double precision."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.buffers import aligned
from dolfinx_riesz._runtime.jit import read_only
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.solvers.multigrid import kernels
from dolfinx_riesz.solvers.multigrid.ghosts import Ghosts, foreign_entries
from dolfinx_riesz.solvers.multigrid.rows import SparseRows


class ShiftedProduct:
    """Multiplies this rank's rows while the ghosts are under way. Collective throughout.

    The entries are the pencil's own, whose copy would cost a tenth more memory. So a row's own
    value stands in for its ghosts at first, and the difference is added once they have come.
    """

    def __init__(self, comm: MPI.Comm, L: sparse.csr_array, M: sparse.csr_array) -> None:
        owned = L.shape[0]
        self._ghosts = Ghosts(comm, L, owned)
        local = self._ghosts.matrix
        del self._ghosts.matrix
        rows, places = foreign_entries(local, owned)
        columns = local.indices.astype(np.int32, copy=False)
        self._border, firsts = np.unique(rows, return_index=True)
        pointers = np.r_[firsts, len(rows)]
        self._foreign = SparseRows(
            pointers, columns[places] - owned, L.data[places], M.data[places]
        )
        if len(places):  # Then the columns are a copy.
            columns[places] = rows
        self._rows = SparseRows(local.indptr.astype(np.int64), columns, L.data, M.data)
        self._buffer = aligned(LANES * self._ghosts.count, np.float64)

    def __call__(self, shifts: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to (L + σ M) x, for a shift σ in each column."""
        s, x = tuple(shifts), read_only(x)
        ghosts = np.ndarray((self._ghosts.count, len(s)), float, self._buffer)
        with self._ghosts.fetching(x, ghosts):
            kernels.product(self._rows, s, x, out)
        # Also without ghosts, so that a run on one rank compiles it for runs on several.
        kernels.correct_product(self._foreign, self._border, s, x, ghosts, out)

    def destroy(self) -> None:
        """Free the scatter."""
        self._ghosts.destroy()
