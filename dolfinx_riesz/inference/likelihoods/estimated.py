"""The likelihood of very many observations under a mesh's law, from solves and random probes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.likelihoods.score import Likelihood, Request, Sums, pooled
from dolfinx_riesz.inference.likelihoods.solved import add_density, average_information
from dolfinx_riesz.inference.likelihoods.trend import CentredTrend
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.iterative import IterativeSolver
from dolfinx_riesz.laws.parameters import Shape
from dolfinx_riesz.maps.composed import Product

_TOL = 1e-4  # of the fields
_RTOL, _ROUGH = 1e-5, 1e-2  # of the solves for the gradient, and for the information


class Estimated(Likelihood):
    """The probes are the same for all parameters.

    `observed` gives, for a shape and a tolerance, the map to the observations at the variance 1.
    """

    step, tolerance, probes = 1e-2, 1e-2, LANES

    def __init__(
        self,
        comm: MPI.Comm,
        data: Data,
        basis: CentredTrend,
        observed: Callable[[Shape, float], AbstractContextManager[Product]],
        seed: int,
    ) -> None:
        super().__init__(comm, data, basis)
        self._observed, self._seed = observed, seed

    def sums(self, request: Request) -> Sums:
        """All on rank 0."""
        empty = partial(Sums, request, self.data.seen.shape, self.basis.functions.shape[1])
        sums = empty()
        with self._observed(request.trial.shapes[0], _TOL) as A:
            for rows, replicates in self.data.groups():
                self._add(sums, request, A, rows, replicates)
        return sums if self.comm.rank == 0 else empty()

    def _add(
        self, sums: Sums, request: Request, A: Product, rows: np.ndarray, replicates: np.ndarray
    ) -> None:
        trial, r, constants = request.trial, len(replicates), self.basis.constants(rows)
        errors = Errors.of_variances(trial.error_variance + self.data.error_variances[rows])
        scaled = _at(A, rows, trial.variances[0])
        solver = IterativeSolver(scaled, self.data.x[rows], errors, constants, self._seed)
        if solver.singular:
            sums.failures += 1
            return
        solver.rtol, columns = _RTOL, self.basis.columns(rows, replicates)
        images = add_density(sums, solver, columns, rows, replicates, request.final)
        if not request.nudged:
            return

        # The probes give traces with K⁻¹, from which the part along the constants must go.
        count, (_, _, left, right) = constants.shape[1], solver.determinant
        along, among = solver.solve(np.zeros(constants.shape), np.eye(count))
        block, changed = np.c_[right, along, images], []

        def unit(_: int, shape: Shape) -> np.ndarray:
            if shape == trial.shapes[0]:
                return _covariance(A, rows, block)
            with self._observed(shape, _TOL) as B:
                return _covariance(B, rows, block)

        _, *slopes = request.changes(unit)
        for a, (slope, of_errors) in enumerate(zip(slopes, request.error_slopes(), strict=True)):
            parts = np.split(slope + of_errors * block, [LANES, LANES + count], axis=1)
            on_probes, on_constants, on_images = parts
            trace = np.vdot(left, on_probes) / LANES
            trace += np.trace(np.linalg.solve(among, along.T @ on_constants))
            sums.slopes[a] += pooled(images, on_images, r) / 2
            sums.traces[a] += r * trace / 2
            changed.append(on_images)
        solver.rtol = _ROUGH
        sums.information += average_information(solver, columns, images, changed, r)


def _at(A: Product, rows: np.ndarray, variance: float) -> Product:
    mine = rows[: A.rows]
    return Product(A.outer.take(mine).scaled(np.full(len(mine), np.sqrt(variance))), A.inner)


def _covariance(A: Product, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
    """That of some rows times a block, on all ranks."""
    B = _at(A, rows, 1.0)
    parts = [B.covariance(block[: B.rows, c]) for c in chunks(block.shape[1])]
    return bulky(A.comm).bcast(np.hstack(parts))
