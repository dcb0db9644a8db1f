"""The likelihood of a closed form from many small matrices (Vecchia's approximation).

Each cluster of observations is conditioned on its nearest earlier neighbours only, and the ranks
share the clusters. A few hundred observations make one cluster, whose likelihood is exact.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.likelihoods.score import (
    Among,
    Likelihood,
    Request,
    Sums,
    UnitCovariance,
    add_columns,
    pooled,
)
from dolfinx_riesz.inference.likelihoods.trend import CentredTrend
from dolfinx_riesz.kriging.gaussian import whitened
from dolfinx_riesz.kriging.ordering import compact_blocks, earlier_neighbours
from dolfinx_riesz.laws.parameters import Shape

_FIRST, _CLUSTER = 256, 32


class Cluster(NamedTuple):
    """One term: the last `own` rows given the others."""

    rows: np.ndarray
    own: int
    replicates: np.ndarray
    generation: int  #: Each doubles the number of observations, and so sees shorter lags.
    weight: float = 1.0  #: How many terms it stands for.


def all_clusters(data: Data, frame: np.ndarray, neighbours: int, seed: int) -> list[Cluster]:
    """Each has so many neighbours in the coordinates x `frame`. Not collective."""
    y = (data.x - data.x[0])[:, : len(frame)] @ frame
    return [
        cluster
        for rows, replicates in data.groups()
        for cluster in _clusters(y, rows, replicates, neighbours, seed)
    ]


def some_clusters(clusters: list[Cluster], most: int, weighted: bool) -> list[Cluster]:
    """The first generation, and up to `most` of each later one, evenly spread. Not collective.

    If `weighted`, their sum estimates the whole likelihood. Otherwise it is a likelihood itself, in
    which all lags count about alike.
    """
    chosen = []
    for generation in sorted({cluster.generation for cluster in clusters}):
        members = [cluster for cluster in clusters if cluster.generation == generation]
        count = min(most, len(members)) if generation else len(members)
        weight = len(members) / count if weighted else 1.0
        picks = ((np.arange(count) + 0.5) * len(members) / count).astype(int)
        chosen += [members[i]._replace(weight=weight) for i in picks]
    return chosen


def _clusters(
    y: np.ndarray, rows: np.ndarray, replicates: np.ndarray, neighbours: int, seed: int
) -> Iterator[Cluster]:
    if len(rows) <= _FIRST:
        yield Cluster(rows, len(rows), replicates, 0)
        return
    rows = np.random.default_rng(seed).permutation(rows)
    blocks = compact_blocks(y[rows], _FIRST, _CLUSTER)
    rows, sizes = rows[np.concatenate(blocks)], np.array(list(map(len, blocks)))
    starts = np.cumsum(sizes) - sizes
    near = earlier_neighbours(y[rows], neighbours // 3, np.repeat(starts, sizes))
    for start, size in zip(starts.tolist(), sizes.tolist(), strict=True):
        # Every member's nearest comes first, then every member's second, and so on.
        ranked = near[start : start + size].T.ravel()
        ranked = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
        given = ranked[ranked >= 0][:neighbours]
        members = rows[np.r_[given, start : start + size]]
        yield Cluster(members, size, replicates, (start // _FIRST).bit_length())


class Blockwise(Likelihood):
    """The sum over clusters, with Fisher's information.

    It takes floating constants at their first fit, as suits a start, and it takes no bounds.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        data: Data,
        basis: CentredTrend,
        covariance: UnitCovariance,
        clusters: list[Cluster],
    ) -> None:
        super().__init__(comm, data, basis)
        self._covariance, self._clusters = covariance, clusters[comm.rank :: comm.size]

    def sums(self, request: Request) -> Sums:
        """This rank's clusters."""
        sums = Sums(request, self.data.seen.shape, self.basis.functions.shape[1])
        with collective(self.comm):
            shapes = request.shapes() if self._clusters else []
            units = {pair: self._covariance(*pair) for pair in shapes}
            for cluster in self._clusters:
                if not sums.failures:
                    self._add(sums, request, units, cluster)
        return sums

    def _add(
        self,
        sums: Sums,
        request: Request,
        units: Mapping[tuple[int, Shape], Among],
        cluster: Cluster,
    ) -> None:
        rows, own, replicates, _, weight = cluster
        changes = request.changes(lambda k, shape: units[k, shape](rows))
        K, r = next(changes), len(replicates)
        K[np.diag_indices(len(K))] += request.trial.error_variance + self.data.error_variances[rows]
        if (found := whitened(K)) is None:
            sums.failures += 1
            return
        U, own_rows = found.U, np.ascontiguousarray(found.U[-own:])
        z = U @ self.basis.columns(rows, replicates)
        sums.count += weight * r * own
        sums.log_determinant += weight * r * found.log_determinants[-own:].sum()
        sums.form += weight * pooled(z[-own:], z[-own:], r)
        if request.final:
            precisions = np.einsum("ij,ij->j", own_rows, own_rows)
            sums.details.precisions[rows[:, None], replicates] += precisions[:, None]
            add_columns(sums.details.images, rows, replicates, own_rows.T @ z[-own:])
        if not request.nudged:
            return
        # The own rows of U K_a Uᵀ. An entry beside a given row stands for its mirror image too.
        pairs = zip(changes, request.error_slopes(), strict=True)
        left = np.vstack(
            [own_rows * of_errors if of_errors else own_rows @ slope for slope, of_errors in pairs]
        )
        A = (left @ U.T).reshape(-1, own, len(rows))
        halved = A * np.r_[np.ones(len(rows) - own), np.full(own, 0.5)]
        for a, images in enumerate(halved @ z):
            sums.slopes[a] += weight * pooled(z[-own:], images, r)
        sums.traces += weight * r * np.einsum("aii->a", halved[:, :, -own:])
        sums.information += weight * r * (halved.reshape(len(A), -1) @ A.reshape(len(A), -1).T)
