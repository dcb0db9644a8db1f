"""Expectation propagation for Gaussian measurements between bounds. Nothing here communicates.

Each pair of bounds is replaced by a Gaussian pseudo-observation. It is chosen so that the
measurement has the same mean and variance under either, given all the other pseudo-observations.
The source is Minka (2001).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.kriging.response import corrections

_TOLERANCE, _MOST_SWEEPS = 1e-5, 400  # The former is in posterior deviations.
_WIDENINGS, _MOST_WIDENING = 10, 10.0  # steps, and the factor on an error's variance
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_IMPOSSIBLE = -50.0  # a log-probability
_TAIL = 9.0  # deviations, beyond which a normal density counts as 0


class Quadratic(NamedTuple):
    """-log density = zᵀ matrix z / 2 + gradientᵀ z. z has the measurements, and then factors."""

    matrix: np.ndarray
    gradient: np.ndarray

    def root(self, precisions: np.ndarray) -> np.ndarray:
        """U, where Uᵀ U is the measurements' covariance given the pseudo-observations too."""
        matrix = np.array(self.matrix[: len(precisions), : len(precisions)].T)
        matrix[np.diag_indices(len(matrix))] += precisions
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            raise ConvergenceError(
                "The bounded observations nearly repeat each other. Give more noise, or thin them."
            )
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]

    def marginals(
        self, precisions: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each measurement's mean and variance likewise, at the likeliest factors."""
        count, U = len(values), self.root(precisions)
        load = U @ (precisions * values - self.gradient[:count])
        across, among_factors = U @ self.matrix[:count, count:], self.matrix[count:, count:]
        factors = np.linalg.solve(
            among_factors - across.T @ across, -self.gradient[count:] - across.T @ load
        )
        return U.T @ (load - across @ factors), np.einsum("ij,ij->j", U, U)


class Truncated(NamedTuple):
    """A standard normal between two bounds."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    moments: np.ndarray  #: The third to the fifth, standardised: (3, normals).


class Propagation:
    """Updates all pseudo-observations at once, by shorter steps where they overshoot together.

    Args:
        prior: The measurements' law without their bounds.
        lower, upper: Those.
        precisions, values: The pseudo-observations to start from.
        weakest: The least precision that each may have.

    Attributes:
        precisions, values: The result.
    """

    def __init__(
        self,
        prior: Quadratic,
        lower: np.ndarray,
        upper: np.ndarray,
        precisions: np.ndarray,
        values: np.ndarray,
        weakest: np.ndarray,
    ) -> None:
        step, last = 1.0, np.zeros(len(values))
        for _ in range(_MOST_SWEEPS):
            mean, variance = prior.marginals(precisions, values)
            # The cavity is the law of a measurement without its own pseudo-observation.
            cavity = np.maximum(1 / variance - precisions, weakest)
            centre, root = mean + precisions / cavity * (mean - values), np.sqrt(cavity)
            bounded = truncated_normal((lower - centre) * root, (upper - centre) * root)
            new = np.maximum(cavity * (1 / bounded.variance - 1), weakest)
            change = (centre + bounded.mean / root - mean) / np.sqrt(variance)
            if np.all(np.maximum(np.abs(change), np.abs(new - precisions) * variance) < _TOLERANCE):
                break
            step = step * 0.6 if change @ last < 0 else min(1.0, step * 1.15)
            loads = new * centre + (new + cavity) * bounded.mean / root
            loads = step * loads + (1 - step) * precisions * values
            precisions = step * new + (1 - step) * precisions
            values, last = loads / precisions, change
        else:
            raise ConvergenceError(
                f"The bounds were not met after {_MOST_SWEEPS} sweeps. They may contradict each "
                "other or the values. Check them, or give more noise."
            )
        self.precisions, self.values, self._prior, self._bounded = (
            precisions,
            values,
            prior,
            bounded,
        )
        self._mean, self._variance, self._centre, self._cavity = mean, variance, centre, cavity

    def contradicted(self, variances: np.ndarray) -> np.ndarray:
        """Whether the others put each measurement beyond its bounds, to within such a variance."""
        return (self._bounded.log_probability < _IMPOSSIBLE) & (self._cavity * variances > 1)

    def log_factor(self) -> float:
        """The log-probability of the bounds, less the log-density of the pseudo-observations."""
        spread = 1 / self._cavity + 1 / self.precisions
        log_density = -(np.log(2 * np.pi * spread) + (self.values - self._centre) ** 2 / spread) / 2
        return float(np.sum(self._bounded.log_probability - log_density))

    def corrected(self) -> tuple[np.ndarray, np.ndarray]:
        """Precisions and values that give the corrected means and variances."""
        variance, precisions = self._variance, self.precisions
        U = self._prior.root(precisions) / np.sqrt(variance)
        shifts, ratios = corrections(U.T @ U, self._bounded.moments)
        shifts, wanted = np.sqrt(variance) * shifts, variance * ratios
        for _ in range(_WIDENINGS):
            precisions = precisions * (variance / wanted) ** 1.5
            precisions = precisions.clip(self.precisions / _MOST_WIDENING, self.precisions)
            variance = np.sum(self._prior.root(precisions) ** 2, axis=0)
        loads = self.precisions * (self.values - self._mean) + self._prior.matrix @ shifts
        return precisions, self._mean + shifts + loads / precisions


def truncated_normal(a: np.ndarray, b: np.ndarray) -> Truncated:
    """By quadrature, which keeps its digits in far tails and narrow intervals, unlike formulas."""
    peak = np.clip(0, a, b)
    width = _TAIL**2 / (np.hypot(peak, _TAIL) + np.abs(peak))
    first, last = np.maximum(a - peak, -width)[:, None], np.minimum(b - peak, width)[:, None]
    t = first + (last - first) * (_NODES + 1) / 2
    weights = (last - first) / 2 * _WEIGHTS * np.exp(-t * (t / 2 + peak[:, None]))
    mass = weights.sum(axis=1)
    mean = np.sum(weights * t, axis=1) / mass
    variance = np.sum(weights * (t - mean[:, None]) ** 2, axis=1) / mass
    z = (t - mean[:, None]) / np.sqrt(variance)[:, None]
    moments = np.array([np.sum(weights * z**k, axis=1) / mass for k in (3, 4, 5)])
    log_probability = np.log(mass) - (peak**2 + np.log(2 * np.pi)) / 2
    return Truncated(log_probability, peak + mean, variance, moments)
