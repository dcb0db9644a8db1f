"""Resolvents between a few points, from which any function of the operator follows there."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.systems import Team


class Resolvents:
    """The dense matrices P (L + σ M)⁻¹ Pᵀ of the scaled pencil, with the constants pinned.

    Construction is collective, and nothing else is.

    Args:
        team: One with the batched solver. Its groups share the shifts.
        anchors: What pins the constants.
        reading: P, from the free nodes to rows that are all on rank 0.
    """

    def __init__(self, team: Team, anchors: Anchors, reading: SparseMap) -> None:
        self._team, self._anchors = team, team.spread_anchors(anchors)
        self._P = bulky(reading.comm).bcast(reading.matrix)

    def mine(self, shifts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The number and the matrix of each shift that falls to this rank."""
        if not (share := self._team.share(len(shifts))):
            return
        solver, anchors = self._team.solver, self._anchors
        assert isinstance(solver, BatchedSolver)
        P, rows = solver.enter_columns(self._P), np.arange(len(anchors.labels))
        paths, size = solver.paths(P), (len(rows), anchors.count + 1)
        parts = sparse.csr_array((np.ones(len(rows)), (rows, anchors.labels)), size)[:, :-1]
        on_parts = (P @ parts).toarray()
        for k in share:
            R, image = solver.gram(shifts[k], paths, anchors.weights if anchors.count else None)
            if image is not None:
                # Pinning takes from each value its part's average, whose covariances are `image`.
                averages = np.bincount(anchors.labels, anchors.weights * image, size[1])[:-1]
                half = (P @ parts.multiply(image[:, None])).toarray() - on_parts * averages / 2
                R -= np.hstack([on_parts, half]) @ np.hstack([half, on_parts]).T
            yield k, R
