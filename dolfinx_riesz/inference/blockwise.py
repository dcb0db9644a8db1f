"""The likelihood from dense matrices: one of all observations, or many small ones.

With many, each cluster of observations is conditioned on its nearest earlier neighbours only
(Vecchia's approximation), and the ranks share the clusters.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective, on_root
from dolfinx_riesz.inference.coordinates import Trial
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Shape
from dolfinx_riesz.inference.score import Likelihood, Sums, pooled
from dolfinx_riesz.inference.subgrid import Sharing
from dolfinx_riesz.kriging.gaussian import whitened
from dolfinx_riesz.kriging.ordering import compact_blocks, earlier_neighbours

#: For a shape, what gives the matrix among some rows. Only the first call is collective.
type Covariance = Callable[[Shape], Callable[[np.ndarray], np.ndarray]]

_JITTER = 1e-10  # of a variance, which covers the errors of tables and roundoff
_FIRST, _CLUSTER = 256, 32


class Block(NamedTuple):
    """One term: the last `own` rows given the others."""

    rows: np.ndarray
    own: int
    replicates: np.ndarray


def whole_blocks(comm: MPI.Comm, data: Data) -> list[Block]:
    """The exact likelihood, all on rank 0."""
    return [Block(rows, len(rows), columns) for rows, columns in data.groups() if comm.rank == 0]


def local_blocks(comm: MPI.Comm, data: Data, neighbours: int, seed: int) -> list[Block]:
    """This rank's share of the clusters, each with so many neighbours. Collective."""
    return on_root(comm, lambda: list(_clusters(data, neighbours, seed)))[comm.rank :: comm.size]


def _clusters(data: Data, neighbours: int, seed: int) -> Iterator[Block]:
    for rows, columns in data.groups():
        rows = np.random.default_rng(seed).permutation(rows)
        blocks = compact_blocks(data.x[rows], _FIRST, _CLUSTER)
        rows, sizes = rows[np.concatenate(blocks)], np.array(list(map(len, blocks)))
        starts = np.cumsum(sizes) - sizes
        near = earlier_neighbours(data.x[rows], neighbours // 3, np.repeat(starts, sizes))
        for start, size in zip(starts, sizes, strict=True):
            # Every member's nearest comes first, then every member's second, and so on.
            ranked = near[start : start + size].T.ravel()
            ranked = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
            given = ranked[ranked >= 0][:neighbours]
            yield Block(rows[np.r_[given, start : start + size]], size, columns)


class Blockwise(Likelihood):
    """The sum over blocks, with Fisher's information."""

    def __init__(
        self,
        comm: MPI.Comm,
        data: Data,
        places: np.ndarray,
        sharing: Sharing | None,
        covariance: Covariance,
        blocks: list[Block],
    ) -> None:
        super().__init__(comm, data, places, sharing)
        self._covariance, self._blocks, self._meshed = covariance, blocks, sharing is not None

    def sums(self, trial: Trial, nudged: Sequence[Trial], steps: Sequence[float]) -> Sums:
        """This rank's blocks."""
        trials = [trial, *nudged]
        units = {shape: self._covariance(shape) for shape in dict.fromkeys(t.shape for t in trials)}
        sums = Sums(self.data.seen.shape, self.functions, len(nudged))
        with collective(self.comm):
            for block in self._blocks:
                scale = self.data.scale[block.rows]
                shaped = {shape: among(block.rows) for shape, among in units.items()}
                K, *others = (self._total(t, shaped[t.shape], scale, block.rows) for t in trials)
                for other, step in zip(others, steps, strict=True):
                    other -= K
                    other /= step
                self._add(sums, block, K, others)
        return sums

    def _total(
        self, trial: Trial, unit: np.ndarray, scale: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        if scale.min() == scale.max():
            K = trial.variance * scale[0] ** 2 * unit
        else:
            K = trial.variance * scale[:, None] * unit * scale
        diagonal = np.einsum("ii->i", K)
        diagonal *= 1 + _JITTER
        if self._meshed:
            K += self.errors(trial, rows).toarray()
        else:
            diagonal += trial.noise[rows]
        return K

    def _add(self, sums: Sums, block: Block, K: np.ndarray, slopes: list[np.ndarray]) -> None:
        rows, own, replicates = block
        levels, r = self.levels(rows), len(replicates)
        levels = levels if own == len(rows) else levels[:, :0]  # Given rows settle the constants.
        if (found := whitened(K, levels)) is None:
            sums.totals[0] += 1
            return
        columns, U = self.columns(rows, replicates), found.U
        z = U @ columns
        sums.totals[1:3] += r * (own - levels.shape[1]), r * found.log_determinants[-own:].sum()
        sums.form += pooled(z[-own:], z[-own:], r)
        sums.diagonal[rows[:, None], replicates] += np.einsum("ij,ij->j", U[-own:], U[-own:])[
            :, None
        ]
        sums.add_images(rows, replicates, U[-own:].T @ z[-own:])
        if levels.shape[1]:
            sums.add_constants(rows, r, levels @ (found.constants @ columns))
        # The own rows of U K_a Uᵀ. An entry beside a given row stands for its mirror image too.
        A = np.array([U[-own:] @ slope @ U.T for slope in slopes]).reshape(-1, own, len(rows))
        halved = A * np.r_[np.ones(len(rows) - own), np.full(own, 0.5)]
        for a, rows_of in enumerate(halved):
            sums.slopes[a] += pooled(z[-own:], rows_of @ z, r)
            sums.traces[a] += r * np.trace(rows_of[:, -own:])
        sums.information += r * np.tensordot(halved, A, ((1, 2), (1, 2)))
