"""The exact likelihood, from the dense covariance of all observations on rank 0."""

from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.likelihoods.score import (
    Among,
    Likelihood,
    Request,
    Sums,
    UnitCovariance,
    pooled,
)
from dolfinx_riesz.inference.likelihoods.solved import add_density, average_information
from dolfinx_riesz.inference.likelihoods.trend import CentredTrend
from dolfinx_riesz.kriging.bounds import PseudoObservations, pseudo_observations
from dolfinx_riesz.kriging.dense import DenseSolver
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.observed import MatrixCovariance
from dolfinx_riesz.laws.parameters import Shape

_FEW = 400  # rows, up to which Fisher's information is worth a product of matrices at every step


class Exact(Likelihood):
    """Bounds become pseudo-observations anew at each trial, and are held for its gradient."""

    def __init__(
        self, comm: MPI.Comm, data: Data, basis: CentredTrend, covariance: UnitCovariance
    ) -> None:
        super().__init__(comm, data, basis)
        self._covariance = covariance
        self._pseudo: PseudoObservations | None = None

    def sums(self, request: Request) -> Sums:
        """All on rank 0."""
        units = {pair: self._covariance(*pair) for pair in request.shapes()}
        # The solver itself takes the trend out of the restricted likelihood of a single field.
        merged = request.restricted and self.data.seen.shape[1] == 1
        functions = 0 if merged else self.basis.functions.shape[1]
        sums = Sums(request, self.data.seen.shape, functions)
        with collective(self.comm):
            for rows, replicates in self.data.groups() if self.comm.rank == 0 else ():
                constants = self.basis.constants(rows)
                columns = self.basis.columns(rows, replicates)
                if merged:
                    constants, columns = np.c_[constants, columns[:, 1:]], columns[:, :1]
                try:
                    self._add(sums, request, units, rows, replicates, constants, columns)
                except ConvergenceError:
                    if self._pseudo is None:  # No trial has met the bounds yet.
                        raise
                    sums.failures += 1
        return sums

    def _add(
        self,
        sums: Sums,
        request: Request,
        units: Mapping[tuple[int, Shape], Among],
        rows: np.ndarray,
        replicates: np.ndarray,
        constants: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        changes = request.changes(lambda k, shape: units[k, shape](rows))
        K, variances = next(changes), request.trial.error_variance + self.data.error_variances[rows]
        if self.data.censored is not None:
            pseudo = self._replace_bounds(K, variances, rows, constants, columns)
            sums.log_factor += pseudo.log_factor
            if request.final:
                _refuse_conflicts(rows[pseudo.conflicts])
                sums.details.shifts[rows, 0] = pseudo.residuals - columns[:, 0]
                sums.details.extra_variances[rows, 0] = pseudo.variances
            variances = variances + pseudo.variances
            columns = np.c_[pseudo.residuals, columns[:, 1:]]
        K[np.diag_indices(len(K))] += variances
        solver = DenseSolver(K, constants) if np.isfinite(K.trace()) else None
        del K
        if solver is None or solver.singular:
            sums.failures += 1
            return
        images = add_density(sums, solver, columns, rows, replicates, request.final)
        if request.nudged:
            _add_derivatives(sums, request, solver, changes, columns, images, len(replicates))

    def _replace_bounds(
        self,
        K: np.ndarray,
        variances: np.ndarray,
        rows: np.ndarray,
        constants: np.ndarray,
        columns: np.ndarray,
    ) -> PseudoObservations:
        bounds = self.data.bounds_among(rows, self.basis.offsets[:, 0])
        covariance, errors = MatrixCovariance(MPI.COMM_SELF, K), Errors.of_variances(variances)
        self._pseudo = pseudo_observations(
            covariance, errors, constants, columns[:, 0], bounds, columns[:, 1:], self._pseudo
        )
        return self._pseudo


def _refuse_conflicts(rows: np.ndarray) -> None:
    if len(rows):
        raise ValueError(
            f"The bounds in {name_rows(rows)} contradict each other or the values. Check them, or "
            "leave noise out to estimate it."
        )


def _add_derivatives(
    sums: Sums,
    request: Request,
    solver: DenseSolver,
    slopes: Iterator[np.ndarray],
    columns: np.ndarray,
    images: np.ndarray,
    r: int,
) -> None:
    W, fisher = solver.contrasts @ solver.contrasts.T, request.final or len(images) <= _FEW
    changed, products = [], []
    for a, (slope, of_errors) in enumerate(zip(slopes, request.error_slopes(), strict=True)):
        slope[np.diag_indices(len(slope))] += of_errors
        changed.append(slope @ images)
        sums.slopes[a] += pooled(images, changed[a], r) / 2
        sums.traces[a] += r * np.vdot(W, slope) / 2
        if fisher:
            products.append(W * of_errors if of_errors else W @ slope)
    if not fisher:
        sums.information += average_information(solver, columns, images, changed, r)
    for a, product in enumerate(products):
        transposed = np.ascontiguousarray(product.T)
        sums.information[a] += [r * np.vdot(transposed, other) / 2 for other in products]
