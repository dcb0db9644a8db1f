"""Variances without sampling.

The covariance Σ λ^(-2s) ψ ψᵀ is itself a sum of resolvents, and the entries of a resolvent between
neighbouring nodes come from its Cholesky factor by selected inversion. They are all that the
variance of an interpolated value needs.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.matrices import compressed, with_data
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.methods.base import Exponent
from dolfinx_riesz.methods.quadrature.rules import Rule, fit_rule
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.groups import Groups
from dolfinx_riesz.solvers.systems import Solver, Team

# Modes this faint beside a plain resolvent's add nothing to a variance, and need no close fit.
_FLOOR = 1e-4
_HIGH_ACCURACY = 1e-7
_CHUNK = 1 << 16


class Pairs:
    """The entries of a symmetric C that the diagonal of R C Rᵀ needs, for this rank's rows of R.

    Attributes:
        indices: A row (i, j) of global numbers for each, with i ≤ j.
    """

    def __init__(self, reading: sparse.csr_array) -> None:
        self._R, used = compressed(reading)
        ones = with_data(self._R, np.ones(self._R.nnz))
        self._upper = sparse.triu(ones.T @ ones, format="coo")
        self.indices = np.c_[used[self._upper.row], used[self._upper.col]].astype(np.int64)

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        """The diagonal of R C Rᵀ."""
        i, j = self._upper.coords
        C = sparse.csr_array((np.where(i == j, 1, 2) * entries, (i, j)), self._upper.shape)
        blocks = (self._R[rows] for rows in chunks(self._R.shape[0], _CHUNK))
        return np.concatenate([[], *(((R @ C) * R).sum(axis=1) for R in blocks)])

    def bound(self, entries: np.ndarray) -> np.ndarray:
        """A bound on that diagonal for a semidefinite C, from the entries with i = j."""
        i, j = self._upper.coords
        roots = np.sqrt(np.bincount(i[i == j], entries[i == j], self._upper.shape[0]))
        return (with_data(self._R, np.abs(self._R.data)) @ roots) ** 2


class Spectrum(NamedTuple):
    """Bounds on the scaled pencil's eigenvalues, and its `stiffness_condition`."""

    lowest: float
    highest: float
    condition: float


class CovarianceFit(NamedTuple):
    """Resolvents that sum to the covariance, and their error beside the field that is sampled."""

    rule: Rule
    error: float


def fit_covariance(
    comm: MPI.Comm, s: Exponent, rules: tuple[Rule, ...], ratio: float, high_accuracy: bool
) -> CovarianceFit | None:
    """The fit to the square of `rules`, or None if none is found. Collective."""
    sampled = max(rule.error for rule in rules)
    try:
        with collective(comm):
            if high_accuracy and len(rules) == 1:  # Follow the quadrature's own ripple.
                fit = fit_rule(
                    lambda s, x: rules[0](s, x) ** 2, _FLOOR, s.low, s.high, ratio, _HIGH_ACCURACY
                )
                return CovarianceFit(fit, fit.error)
            tol = max(2 * sampled, _HIGH_ACCURACY) if sampled else 1e-4
            fit = fit_rule(lambda s, x: x ** (-2 * s), _FLOOR, s.low, s.high, ratio, tol)
            return CovarianceFit(fit, fit.error + 2 * sampled)
    except ConvergenceError:
        return None


def power_diagonal(
    team: Team,
    anchors: Anchors,
    s: Exponent,
    fit: CovarianceFit,
    spectrum: Spectrum,
    amplitude: float,
    pairs: Pairs,
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of R C Rᵀ and a bound on its error. Collective.

    C_ij = Σ (amplitude · λ / lowest)^(-s_i - s_j) ψ_i ψ_j, with each ψ pinned by `anchors`.
    """
    lowest, highest, condition = spectrum
    comm, shifts = anchors.comm, lowest * fit.rule.shifts
    route = Groups(comm, len(pairs.indices), team.groups.count, single=True)
    indices, local = route.spread(pairs.indices), team.spread_anchors(anchors)
    powers = team.groups.spread(s.values)[indices].mean(axis=1) if s.varies else s.values
    sums = np.zeros((len(indices), 2))  # the entries, and the errors that do not scale with them
    floor = fit.error * _FLOOR * lowest
    mine, seconds = list(team.share(len(shifts))), team.problem.inverting_seconds(len(shifts))
    with collective(comm), Task("Computing the exact variance", seconds, len(mine)) as task:
        tables = [fit.rule.weights(powers[c])[mine] for c in chunks(max(len(powers), 1), _CHUNK)]
        resolvents = _resolvent_entries(team.solver, local, shifts[mine], indices)
        for k, weights in zip(mine, lowest * np.hstack(tables), strict=True):
            entries, magnitudes = next(resolvents)
            # Each factor has roundoff of its own, which the weights' signs do not cancel.
            lost = 1 / (1 / condition + shifts[k] / highest)
            roundoff = 4 * np.finfo(float).eps * (4 * magnitudes + lost * np.abs(entries))
            sums[:, 0] += weights * entries
            sums[:, 1] += roundoff * np.abs(weights) + (k == 0) * floor * abs(entries)
            task.advance()
    entries, errors = route.collect(sums * amplitude ** (-2 * powers[:, None])).T
    values = np.maximum(pairs.diagonal(entries), 0)
    return values, fit.error * values + pairs.bound(errors)


def _resolvent_entries(
    solver: Solver | None, anchors: Anchors, shifts: np.ndarray, indices: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each shift, entries of P (L + σ M)⁻¹ Pᵀ and the magnitudes of their terms.

    P is `anchors.pin`.
    """
    assert isinstance(solver, BatchedSolver)
    invert, (i, j) = solver.inverter(indices, anchors.weights), indices.T
    parts = solver.leave(anchors.labels)
    joined = parts[i] == parts[j]
    for shift in shifts:
        entries, image = invert(shift)
        pinned = solver.leave(anchors.pin(image[:, None].copy()))[:, 0]
        first, second = joined * solver.leave(image)[i], joined * pinned[j]
        yield entries - first - second, np.abs(entries) + np.abs(first) + np.abs(second)
