"""A symmetric V-cycle for L + σ M on a block, with one Gauss-Seidel sweep each way."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.buffers import aligned
from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz._runtime.jit import read_only
from dolfinx_riesz.discretization.matrices import with_data
from dolfinx_riesz.discretization.sparse_map import fetch_rows
from dolfinx_riesz.solvers.dense import all_pairs
from dolfinx_riesz.solvers.groups import Groups
from dolfinx_riesz.solvers.multigrid import kernels
from dolfinx_riesz.solvers.multigrid.ghosts import Ghosts, foreign_entries
from dolfinx_riesz.solvers.multigrid.hierarchy import COARSEST, GridMatrices
from dolfinx_riesz.solvers.multigrid.kernels import Smoother
from dolfinx_riesz.solvers.multigrid.rows import lay_out

# Once the diagonal of L is at most this many times that of σ M, sweeps alone do well.
_MASS_DOMINATES = 2.0
# An energy this small beside the terms that it is made of is that of a floating constant.
_NULL = 1e-13
# Any other mode with less than this leaves more roundoff in a residual than a solve's check allows.
_NEARLY_NULL = 1e-10


class _GridOperators:
    """A grid's smoother, and its interpolation P to the `finer` grid's rows and ghosts."""

    def __init__(
        self, comm: MPI.Comm, matrices: GridMatrices, finer: Ghosts | None, dtype: type
    ) -> None:
        self.owned = owned = matrices.L.shape[0]
        self.ghosts = Ghosts(comm, matrices.L, owned)
        self.smoother = _smoother(self.ghosts.matrix, matrices, dtype)
        del self.ghosts.matrix
        L, M = self.smoother.diagonal[:, :2].T
        self.stiffest = float(total(comm, np.float64((L / M).max(initial=0)), MPI.MAX))
        self.exchanges = [self.ghosts]
        if (P := matrices.P) is not None and finer is not None:
            if comm.size > 1:
                more = fetch_rows(comm, finer.starts, finer.numbers, P.__getitem__)
                P = sparse.vstack([P, more], format="csr")
            self.transfers = Ghosts(comm, P, owned)
            self.exchanges.append(self.transfers)
            self.P = lay_out(self.transfers.matrix, None, dtype)
            del self.transfers.matrix


class Cycle:
    """An approximate inverse B, with the spectrum of B A in (0, 1]. Collective throughout.

    Args:
        comm: The ranks that share the rows.
        hierarchy: The matrices of each grid, from the finest.
        dtype: The precision of the sweeps. The coarsest grid is solved in double precision.

    Attributes:
        null_modes: How many modes of the coarsest grid have next to no energy. The cycle is sound
            only if all of them are floating constants, which no load excites.
    """

    def __init__(self, comm: MPI.Comm, hierarchy: Iterable[GridMatrices], dtype: type) -> None:
        self._grids: list[_GridOperators] = []
        self._dtype, self._work = dtype, dict[int, list[np.ndarray]]()
        for matrices in hierarchy:
            finer = self._grids[-1].ghosts if self._grids else None
            self._grids.append(_GridOperators(comm, matrices, finer, dtype))
        self._coarsest = _Coarsest(comm, matrices) if matrices.L.shape[1] <= 2 * COARSEST else None
        self.null_modes = self._coarsest.null_modes if self._coarsest else 0

    def depths(self, shifts: np.ndarray) -> np.ndarray:
        """For each shift, the grid at which the cycle turns. Not collective."""
        stiffest = np.array([grid.stiffest for grid in self._grids[:-1]] + [-1])
        return (stiffest <= _MASS_DOMINATES * shifts[:, None]).argmax(axis=1)

    def apply(self, shifts: np.ndarray, depths: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to B b, for a shift and a depth in each column."""
        self._descend(0, tuple(shifts.astype(self._dtype)), depths, b, out)

    def destroy(self) -> None:
        """Free the scatters and the work blocks."""
        self._work = {}
        for grid in self._grids:
            for exchange in grid.exchanges:
                exchange.destroy()

    def _descend(
        self, k: int, s: tuple, depths: np.ndarray, b: np.ndarray, out: np.ndarray
    ) -> None:
        grid, x = self._grids[k], self._blocks(k, len(s))[0]
        if self._coarsest and k == len(self._grids) - 1:
            out[: grid.owned] = self._coarsest.solve(np.array(s, float), b)
            return
        A, b = grid.smoother, read_only(b)
        kernels.sweep_down(A.lower, A.diagonal, s, b, x)
        if depths.max() > k:
            coarse, (coarse_x, coarse_b) = self._grids[k + 1], self._blocks(k + 1, len(s))
            with grid.ghosts.fetching(x):
                coarse_b.fill(0)
                kernels.restrict(A.upper, A.foreign, A.diagonal, coarse.P, s, x, coarse_b)
                coarse.transfers.accumulate(coarse_b)
            self._descend(k + 1, s, depths, coarse_b[: coarse.owned], coarse_x)
            coarse.transfers.fetch(coarse_x)
            kernels.interpolate(coarse.P, tuple((depths > k).astype(self._dtype)), coarse_x, x)
        else:
            grid.ghosts.fetch(x)
        kernels.sweep_up(A.backwards, A.diagonal, s, b, x, out)

    def _blocks(self, k: int, width: int) -> list[np.ndarray]:
        """A grid's solution and load, with room for ghosts. All widths share them."""
        grid = self._grids[k]
        height = grid.owned + max(exchange.count for exchange in grid.exchanges)
        rows = height, height * (k > 0)
        if k not in self._work or len(self._work[k][0]) < height * width:
            self._work[k] = [aligned(count * width, self._dtype) for count in rows]
        pairs = zip(self._work[k], rows, strict=True)
        return [flat[: count * width].reshape(count, width) for flat, count in pairs]


class _Coarsest:
    """The eigenvectors of the last grid, on one rank, which solve it for any shift."""

    def __init__(self, comm: MPI.Comm, matrices: GridMatrices) -> None:
        self._root = root = Groups(comm, matrices.L.shape[0], 1, single=True)
        L, M = root.spread_rows(matrices.L), root.spread_rows(matrices.M)
        magnitudes = root.spread(matrices.magnitudes)
        self._values, self._vectors, count = np.empty(0), np.empty((0, 0)), 0
        with collective(comm):
            if comm.rank == 0:
                values, vectors = all_pairs(L, M, magnitudes, np.zeros(len(magnitudes), bool))
                terms = magnitudes @ vectors**2
                self._values, self._vectors = np.where(values > _NULL * terms, values, 0), vectors
                count = int(np.sum(values <= _NEARLY_NULL * terms))
        self.null_modes: int = comm.bcast(count)

    def solve(self, shifts: np.ndarray, b: np.ndarray) -> np.ndarray:
        values = self._values[:, None] + shifts
        modes = self._vectors.T @ self._root.spread(b.astype(float))
        return self._root.collect(self._vectors @ (modes / np.where(values > 0, values, np.inf)))


def _smoother(local: sparse.csr_array, matrices: GridMatrices, dtype: type) -> Smoother:
    """A sweep sees old values in the ghosts, and converges if its divisor outweighs their terms."""
    owned = local.shape[0]
    each, M = np.arange(owned), matrices.M.data
    (rows, foreign), diagonal = foreign_entries(local, owned), np.zeros((owned, 4), dtype)
    for column, values in enumerate((local.data, M)):
        own = diagonal[:, column] = with_data(local, values).diagonal()
        lagged = np.bincount(rows, np.abs(values[foreign]), owned)
        diagonal[:, 2 + column] = np.maximum(own, 0.75 * own + lagged / 2)
    diagonal[diagonal[:, 0] <= _NULL * matrices.magnitudes, ::2] = 0
    lower = lay_out(local, M, dtype, end_column=each)
    upper = lay_out(local, M, dtype, first_column=each + 1, end_column=owned)
    shape = local.shape[1] - owned, owned
    places = sparse.csr_array((foreign, (local.indices[foreign] - owned, rows)), shape)
    across = lay_out(with_data(places, local.data[places.data]), M[places.data], dtype)
    return Smoother(lower, upper, across, lay_out(local, M, dtype, backwards=True), diagonal)
