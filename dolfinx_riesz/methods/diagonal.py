"""Nodal variances without sampling.

The covariance Σ λ^(-2s) ψ ψᵀ is itself a sum of resolvents, and the diagonal of each resolvent
comes from its Cholesky factor by selected inversion.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.methods.base import Exponent
from dolfinx_riesz.methods.quadrature.rules import Rule, fit_rule
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.systems import Team

# Modes this faint beside a plain resolvent's add nothing to a variance, and need no close fit.
_FLOOR = 1e-4
_TIGHT = 1e-7


def power_diagonal(
    team: Team,
    anchors: Anchors,
    s: Exponent,
    rules: tuple[Rule, ...],
    lowest: float,
    ratio: float,
    tight: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The diagonal of Σ (λ / lowest)^(-2s) ψ ψᵀ and a bound on its error. Collective.

    The error is measured from the field that `rules` define. None if no fit is found.
    """
    sampled = max(rule.error for rule in rules)
    try:
        with collective(anchors.comm):
            if tight and len(rules) == 1:  # Follow the quadrature's own ripple.
                fit = fit_rule(
                    lambda s, x: rules[0](s, x) ** 2, _FLOOR, s.low, s.high, ratio, _TIGHT
                )
                error = fit.error
            else:
                tol = max(2 * sampled, _TIGHT) if sampled else 1e-4
                fit = fit_rule(lambda s, x: x ** (-2 * s), _FLOOR, s.low, s.high, ratio, tol)
                error = fit.error + 2 * sampled
    except ConvergenceError:
        return None
    diagonals = lowest * _resolvent_diagonals(team, anchors, lowest * fit.shifts)
    weights = fit.weights(s.values)
    values = np.maximum((weights * diagonals).sum(axis=0), 0)
    # The matrices have entries near 1, so each inverse is uncertain by eps over its lowest value.
    sizes = total(anchors.comm, np.abs(diagonals).max(axis=1, initial=0), MPI.MAX)
    lowest_values = lowest * (fit.shifts + (anchors.count == 0))
    roundoff = np.finfo(float).eps * (sizes * (10 + 1 / lowest_values)) @ np.abs(weights)
    return values, error * (values + _FLOOR * np.abs(diagonals[0])) + roundoff


def _resolvent_diagonals(team: Team, anchors: Anchors, shifts: np.ndarray) -> np.ndarray:
    """The diagonal of P (L + σ M)⁻¹ Pᵀ for each shift, where P is `anchors.pin`."""
    local = team.spread_anchors(anchors)
    diagonals = np.zeros((len(local.labels), len(shifts)))
    with collective(anchors.comm):
        for j in team.share(len(shifts)):
            assert isinstance(team.solver, BatchedSolver)
            diagonal, image = team.solver.invert(shifts[j], local.weights)
            diagonals[:, j] = diagonal - image - local.pin(image[:, None].copy())[:, 0]
    return team.collect(diagonals).T
