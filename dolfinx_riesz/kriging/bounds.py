"""Measurements that are known only to lie between bounds, by expectation propagation.

Each becomes a Gaussian *pseudo-observation*: a value, and an extra error. These are chosen so that
the measurement has the same posterior mean and variance under its own bounds as under its own
pseudo-observation, given all the others. The source is Minka (2001).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.kriging.choice import ObservedCovariance
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.model import KrigingSolver

# Shares of a measurement's prior variance: the least error that it has, so that crowded ones stay
# apart, and the inverse of the most that its pseudo-observation has.
_LEAST_ERROR, _WEAKEST = 1e-7, 1e-7
_TOLERANCE, _MOST_SWEEPS = 1e-5, 400  # The former is in posterior deviations.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_TAIL = 9.0  # deviations, beyond which a normal density counts as 0


class Bounds(NamedTuple):
    """Of the censored observations alone."""

    rows: np.ndarray
    lower: np.ndarray  #: On the residual; it may be infinite.
    upper: np.ndarray


class PseudoObservations(NamedTuple):
    """All observations, with Gaussian ones in place of those that were censored."""

    residuals: np.ndarray
    variances: np.ndarray  #: Of the errors that are added to the given ones.
    log_factor: float  #: The log-likelihood of the bounds, less that of these observations.


def pseudo_observations(
    covariance: ObservedCovariance,
    errors: Errors,
    basis: np.ndarray,
    residuals: np.ndarray,
    bounds: Bounds,
    fitted: np.ndarray | None = None,
    start: PseudoObservations | None = None,
) -> PseudoObservations:
    """Replace the bounds. Collective.

    Args:
        covariance: That of the observations, without their errors.
        errors: Those errors.
        basis: The functions whose factors have no prior.
        residuals: One for each observation. Those of the censored ones are ignored.
        bounds: Theirs.
        fitted: Further functions, whose factors take their likeliest values.
        start: The result for a nearby covariance, which saves sweeps.
    """
    rows, fitted = bounds.rows, basis[:, :0] if fitted is None else fitted
    on_root(covariance.comm, lambda: _require_settled(np.c_[basis, fitted], bounds))
    variances = covariance.variances() + errors.std**2
    variances = np.where(variances > 0, variances, variances.max() or 1.0)[rows]
    extra, residuals = np.zeros(len(residuals)), residuals.copy()
    extra[rows] = np.maximum(_LEAST_ERROR * variances - errors.std[rows] ** 2, 0)
    # Measuring from a bound keeps the digits.
    residuals[rows] = origin = np.where(np.isfinite(bounds.upper), bounds.upper, bounds.lower)
    prior = covariance.with_solver(
        errors.plus(extra), basis, lambda solver: _given_the_rest(solver, residuals, rows, fitted)
    )
    precisions, values = 1 / variances, np.zeros(len(rows))
    if start is not None:
        precisions, values = 1 / start.variances[rows], start.residuals[rows] - origin
    lower, upper, weakest = bounds.lower - origin, bounds.upper - origin, _WEAKEST / variances
    precisions, values, log_factor = on_root(
        covariance.comm, lambda: _propagate(prior, lower, upper, precisions, values, weakest)
    )
    residuals[rows] += values
    extra[rows] += 1 / precisions
    return PseudoObservations(residuals, extra, log_factor)


class _Quadratic(NamedTuple):
    """-log density = zᵀ matrix z / 2 + gradientᵀ z. z has the measurements, and then factors."""

    matrix: np.ndarray
    gradient: np.ndarray

    def marginals(
        self, precisions: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each measurement's mean and variance, given the pseudo-observations too."""
        count = len(values)
        across, among_factors = self.matrix[:count, count:], self.matrix[count:, count:]
        factor, failed = lapack.dpotrf(self.matrix[:count, :count] + np.diag(precisions), True)
        if failed:
            raise ConvergenceError(
                "The bounded observations nearly repeat each other. Give more noise, or thin them."
            )
        U = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        load, across = U @ (precisions * values - self.gradient[:count]), U @ across
        factors = np.linalg.solve(
            among_factors - across.T @ across, -self.gradient[count:] - across.T @ load
        )
        return U.T @ (load - across @ factors), np.einsum("ij,ij->j", U, U)


def _given_the_rest(
    solver: KrigingSolver, residuals: np.ndarray, rows: np.ndarray, fitted: np.ndarray
) -> _Quadratic:
    """The law of the censored measurements, given the others."""
    images = solver.solve(np.c_[residuals, -fitted])[0]
    products = np.vstack([images[rows], -fitted.T @ images])
    matrix, count = np.empty((len(products),) * 2), len(rows)
    matrix[:, count:], matrix[count:] = products[:, 1:], products[:, 1:].T
    for c in chunks(count, 512):
        units = 1.0 * (np.arange(len(residuals))[:, None] == rows[c])
        matrix[:count, c] = solver.solve(units)[0][rows]
    return _Quadratic((matrix + matrix.T) / 2, products[:, 0])


def _propagate(
    prior: _Quadratic,
    lower: np.ndarray,
    upper: np.ndarray,
    precisions: np.ndarray,
    values: np.ndarray,
    weakest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Update all pseudo-observations at once, by shorter steps where they overshoot together."""
    step, last = 1.0, np.zeros(len(values))
    for _ in range(_MOST_SWEEPS):
        mean, variance = prior.marginals(precisions, values)
        # The cavity is the law of a measurement without its own pseudo-observation.
        cavity = np.maximum(1 / variance - precisions, weakest)
        centre, root = mean + precisions / cavity * (mean - values), np.sqrt(cavity)
        log_mass, shift, share = truncated_normal((lower - centre) * root, (upper - centre) * root)
        new = np.maximum(cavity * (1 / share - 1), weakest)
        change = (centre + shift / root - mean) / np.sqrt(variance)
        if max(np.abs(change).max(), np.max(np.abs(new - precisions) * variance)) < _TOLERANCE:
            spread = 1 / cavity + 1 / precisions
            log_density = -(np.log(2 * np.pi * spread) + (values - centre) ** 2 / spread) / 2
            return precisions, values, float(np.sum(log_mass - log_density))
        step = step * 0.6 if change @ last < 0 else min(1.0, step * 1.15)
        loads = new * centre + (new + cavity) * shift / root
        loads = step * loads + (1 - step) * precisions * values
        precisions = step * new + (1 - step) * precisions
        values, last = loads / precisions, change
    raise ConvergenceError(
        f"The bounds were not met after {_MOST_SWEEPS} sweeps. They may contradict each other or "
        "the values. Check them, or give more noise."
    )


def truncated_normal(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-probability, mean and variance of a standard normal between a and b.

    Quadrature keeps its digits in far tails and narrow intervals, where the formulas lose them.
    """
    peak = np.clip(0, a, b)
    width = _TAIL**2 / (np.hypot(peak, _TAIL) + np.abs(peak))
    first, last = np.maximum(a - peak, -width)[:, None], np.minimum(b - peak, width)[:, None]
    t = first + (last - first) * (_NODES + 1) / 2
    weights = (last - first) / 2 * _WEIGHTS * np.exp(-t * (t / 2 + peak[:, None]))
    mass = weights.sum(axis=1)
    mean = np.sum(weights * t, axis=1) / mass
    variance = np.sum(weights * (t - mean[:, None]) ** 2, axis=1) / mass
    return np.log(mass) - (peak**2 + np.log(2 * np.pi)) / 2, peak + mean, variance


def _require_settled(basis: np.ndarray, bounds: Bounds) -> None:
    """Raise if some factors can grow without end, and meet the bounds ever better."""
    from scipy.optimize import linprog

    signs = np.zeros(len(basis))
    signs[bounds.rows] = 1.0 * np.isinf(bounds.upper) - np.isinf(bounds.lower)
    axes = np.linalg.qr(basis)[0]
    shares, directions = np.linalg.eigh(axes[signs == 0].T @ axes[signs == 0])
    if (free := directions[:, shares < 1e-14]).size:
        gains = signs[:, None] * axes @ free
        best = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
        if best.fun < -1e-6:
            raise ValueError(
                "Bounds from one side alone cannot settle the unknown mean, trend or covariates' "
                "factors. Give some measured values too, or a known mean."
            )
