"""The map from the lattices' normals, and white noise below them, to a field at some points."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, extremes, total
from dolfinx_riesz._runtime.lanes import LANES, chunks, empty_block, padded, take_rows
from dolfinx_riesz.discretization.matrices import compressed, localised
from dolfinx_riesz.discretization.shared_keys import SharedKeys
from dolfinx_riesz.discretization.single_normals import QUAD, fill_first_normals, quad_normals
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import Loads, RandomMap, VarianceEstimate
from dolfinx_riesz.methods.octaves.cascade import Cascade
from dolfinx_riesz.methods.octaves.depth import Depths
from dolfinx_riesz.methods.octaves.filters import Filters
from dolfinx_riesz.methods.octaves.increments import combination_variances
from dolfinx_riesz.methods.octaves.points import Points

# A covariance holds no more normals than this on a rank, unless one column has more.
_MOST_NORMALS = 120_000_000
# The variance of a combination of more points than this is not worth their pairs.
_MOST_TERMS = 128


class OctaveMap(RandomMap):
    """The cascade plus white noise at the points, less their value at the origin if `pinned`.

    A sample needs no message, as each rank draws the normals that its points see. The matrix A
    does: it has one column for each normal, on the lowest rank that sees it. A rank's columns are
    its quads and then its white normals.

    Args:
        comm: The communicator.
        filters: The terms of the field.
        points: This rank's points.
        depths: Theirs.
        pinned: Whether the last point is the origin, at which the field is 0.
    """

    def __init__(
        self, comm: MPI.Comm, filters: Filters, points: Points, depths: Depths, pinned: bool
    ) -> None:
        self._filters, self._points, self._depths = filters, points, depths
        self._pinned, self._white = pinned, np.sqrt(depths.white)
        self._cascade = Cascade(filters, points.y, depths, increments=pinned)
        rows = len(points.y if points.of_rows is None else points.of_rows)
        super().__init__(comm, rows, 0)
        drawn = QUAD * self._cascade.quads + len(self._white)
        self._unknowns, self._normals = total(comm, [rows, drawn]).tolist()
        count = len(filters.exponents)
        self._octaves = count - int(total(comm, depths.finest.min(initial=count), MPI.MIN))

    @property
    def columns(self) -> int:
        """The first call numbers the normals."""
        return QUAD * len(self._quads.owned) + len(self._own.owned)

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """Four for each quad, and one for each distinct point."""
        on_lattices = quad_normals(self._quads.owned, draws, stream)
        return np.vstack([on_lattices, quad_normals(self._own.owned, draws, stream)[::QUAD]])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The field for given normals."""
        quads, own = np.split(block, [QUAD * len(self._quads.owned)])
        quads = self._quads.halo.extended(quads.reshape(-1, QUAD, block.shape[1]))
        return self._field(np.ascontiguousarray(quads), self._own.halo.extended(own))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        quads, own = self._images(block)
        on_lattices = quads[: len(self._quads.owned)].reshape(-1, block.shape[1])
        return np.vstack([on_lattices, own[: len(self._own.owned)]])

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples, which never hold more than one box's normals."""
        if len(draws) > LANES:
            return np.hstack([self.draw(draws[c], stream) for c in chunks(len(draws))])
        Y = empty_block(len(self._white))
        fill_first_normals(self._points.keys, self._white, draws, stream, Y)
        self._cascade.draw(draws, stream, Y)
        return self._at_rows(Y, len(draws))

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """A Aᵀ times a block, in as many passes as keep the normals' memory bounded."""
        most = max(int(total(self.comm, self.columns, MPI.MAX)), 1)
        result = np.empty(block.shape)
        for c in chunks(block.shape[1], min(max(_MOST_NORMALS // most, 1), LANES)):
            quads, own = self._images(block[:, c])
            self._quads.halo.fill(quads)
            self._own.halo.fill(own)
            result[:, c] = self._field(quads, own)
            del quads  # before the next pass takes as much
        return result

    def variance(self, reading: SparseMap) -> VarianceEstimate | None:
        """From the filters, for each point and for each pair of points that a row combines."""
        terms = int(np.diff(reading.matrix.indptr).max(initial=0))  # Its type differs among ranks.
        if total(self.comm, terms, MPI.MAX) > _MOST_TERMS:
            return None
        R, points, depths = self._read_by(reading)
        return VarianceEstimate(
            *combination_variances(self._filters, points, depths, R, self._pinned)
        )

    def gram(self, reading: SparseMap) -> np.ndarray:
        """From the field at only the points that are read, which has far smaller boxes.

        The ranks share the columns.
        """
        comm = bulky(self.comm)
        R, points, depths = comm.bcast(self._read_by(reading))
        small = OctaveMap(MPI.COMM_SELF, self._filters, points, depths, self._pinned)
        R = R[:, : small.rows]
        mine = R[np.array_split(np.arange(R.shape[0]), comm.size)[comm.rank]]
        columns = np.empty((mine.shape[0], R.shape[0]))
        for c in chunks(len(columns)):
            columns[c] = (R @ small.covariance(mine[c].T.toarray())).T
        shares = comm.gather(columns)
        return np.vstack(shares) if shares else np.empty((0, 0))

    def info(self) -> dict[str, Any]:
        """The number of values, of octaves, and of the normals that the ranks draw for a sample."""
        sizes = {"octaves": self._octaves, "normals": self._normals}
        return {"unknowns": self._unknowns, "method": "octaves", **sizes}

    def common_variance(self) -> float:
        """What a remote origin gives every value alike, over the variance between neighbours."""
        if not self._pinned:
            return 0.0
        y, spacings = (values[self._points.of_rows] for values in self._points[:2])
        nearest = extremes(self.comm, np.linalg.norm(y, axis=1))[0]
        log_sum, count = total(self.comm, [np.log(spacings).sum(), self.rows])
        lags = np.array([[nearest], [np.exp(log_sum / count)]])
        filters = self._filters
        far, near = filters.white - np.expm1(-((lags / filters.lengths) ** 2)) @ filters.variances
        return float(far / near)

    @cached_property
    def _quads(self) -> SharedKeys:
        return SharedKeys(self.comm, self._cascade.keys())

    @cached_property
    def _own(self) -> SharedKeys:
        return SharedKeys(self.comm, self._points.keys)

    def _field(self, quads: np.ndarray, own: np.ndarray) -> np.ndarray:
        """From the normals of both kinds, with their ghosts."""
        Y = padded(self._white[:, None] * own[self._own.slots])
        self._cascade.apply(quads, self._quads.slots, Y)
        return self._at_rows(Y, own.shape[1])

    def _images(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `_field`, summed on the normals' owners."""
        loads = self._at_points(block)
        quads = np.zeros((self._quads.halo.size, QUAD, block.shape[1]))
        self._cascade.transpose(padded(loads), self._quads.slots, quads)
        own = _summed(self._own.slots, self._own.halo.size, self._white[:, None] * loads)
        self._quads.halo.accumulate(quads)
        self._own.halo.accumulate(own)
        return quads, own

    def _at_rows(self, Y: np.ndarray, width: int) -> np.ndarray:
        X = Y if self._points.of_rows is None else take_rows(Y, self._points.of_rows)
        if self._pinned:
            X -= Y[-1]
        return np.ascontiguousarray(X[:, :width])

    def _at_points(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `_at_rows`."""
        if self._points.of_rows is None:
            return block
        loads = _summed(self._points.of_rows, len(self._white), block)
        if self._pinned:
            loads[-1] = -loads[:-1].sum(axis=0)
        return loads

    def _read_by(self, reading: SparseMap) -> tuple[sparse.csr_array, Points, Depths]:
        """This rank's rows of a reading, with a column for each point that they use, and those."""
        local, halo = localised(self.comm, reading.matrix, self.rows)
        (R, used), of_rows = compressed(local), self._points.of_rows

        def fetched(values: np.ndarray) -> np.ndarray:
            found = halo.extended(values if of_rows is None else values[of_rows])[used]
            return np.concatenate([found, values[-1:]]) if self._pinned else found

        y, spacings, keys = map(fetched, self._points[:3])
        points = Points(y, spacings, keys, np.arange(len(used)) if self._pinned else None)
        return R, points, Depths(*map(fetched, self._depths))


def _summed(targets: np.ndarray, count: int, block: np.ndarray) -> np.ndarray:
    """A block of `count` rows, to each of which the rows of `block` that name it are added."""
    arrays = np.ones(len(targets)), targets, np.arange(len(targets) + 1)
    return sparse.csc_array(arrays, (count, len(targets))) @ block
