"""One set of real shifts for all the functions of the operator that a series needs.

The lowest eigenvalue is scaled to 1. Each function is x^(-s) times a term's factor at the rate
x^(exponent/2), and its weights are a least-squares fit. The fit is one linear map, the same for
all terms, so an increment is fitted as well as a value is. Nothing here is collective.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.processes.relaxation.series import Series

#: The largest error of a mode's variance, and of its variogram at any lag, as a share of each.
TOLERANCE = 7e-3
_FITTED_PER_SHIFT, _CHECKED_PER_SHIFT = 4, 7
# The check goes down to steps in which the fastest mode changes by this share of its variance.
_FINEST_CHANGE = 0.01
_WIDEST = 32  # of the checked terms, in correlation times of the slowest mode


class ShiftFit:
    """x^(-s) f(x) ≈ Σ_j w_j / (x + shifts[j]) on [1, ratio], for 0 < s <= 1.

    Attributes:
        eigenvalues: The x at which `weights` needs f.
        error: As for `TOLERANCE`.
        sizes: For each shift, the largest norm that its weights have over the terms of one value.
        cancellation: How many times the shifts' magnitudes can add up to a mode's deviation.
    """

    def __init__(self, s: float, exponent: float, ratio: float, count: int) -> None:
        self._s, self._exponent, self._ratio = s, exponent, ratio
        # As s goes to 1 or to 0, x^(-s) wants a pole near 0 or near infinity.
        self.shifts, _ = _zolotarev(ratio, _spread(count, 0.9 - 0.8 * s))
        _, self.eigenvalues = _zolotarev(ratio, _spread(_FITTED_PER_SHIFT * count, 0.5))
        # A slow mode changes little in a short time. This emphasis makes the error of an increment
        # fall towards the slow modes as fast as the increment does.
        emphasis = self.eigenvalues ** (-exponent / 8)
        basis = emphasis[:, None] * self._basis(self.eigenvalues)
        norms = np.linalg.norm(basis, axis=0)
        self._projection = np.linalg.pinv(basis / norms, 1e-14) * emphasis / norms[:, None]
        self.error, self.sizes = self._check()
        self.cancellation = float(np.max(self._basis(self.eigenvalues) @ self.sizes))

    def weights(self, values: np.ndarray) -> np.ndarray:
        """From values of functions f along the first axis, their weights along it."""
        return np.tensordot(self._projection, values, 1)

    def _basis(self, x: np.ndarray) -> np.ndarray:
        return x[:, None] ** self._s / (x[:, None] + self.shifts)

    def _check(self) -> tuple[float, np.ndarray]:
        """Compare with the exact law, for pairs of times at every scale.

        Some start at 0, where the widest term has its peak. The others lie round a third of its
        width, where the terms of all narrower ones overlap.
        """
        _, x = _zolotarev(self._ratio, np.linspace(0, 1, _CHECKED_PER_SHIFT * len(self.shifts)))
        rates, fitted_rates = (y ** (self._exponent / 2) for y in (x, self.eigenvalues))
        halvings = math.ceil(math.log2(_WIDEST * rates[-1] / _FINEST_CHANGE))
        step, basis = _WIDEST / 2**halvings, self._basis(x)
        errors, sizes = [], np.zeros(len(self.shifts))
        lags = [2**k for k in range(halvings + 1)]
        for base, lag in product((0, 2**halvings // 3), lags):
            start = base - base % lag
            series = Series([start, start + lag], step, halvings)
            weights = self.weights(series.factors(fitted_rates))
            values = np.tensordot(basis, weights, 1)
            variogram = np.sum((values[..., 0] - values[..., 1]) ** 2, axis=1) / 2
            errors.append(np.abs(np.sum(values**2, axis=1) - 1).max())
            errors.append(np.abs(variogram / np.expm1(-rates * lag * step) + 1).max())
            sizes = np.maximum(sizes, np.linalg.norm(weights, axis=1).max(axis=1))
        return float(np.max(errors)), sizes


@lru_cache(maxsize=16)
def fewest_shifts(s: float, exponent: float, ratio: float) -> ShiftFit:
    """The first fit that meets `TOLERANCE`, from a count that is a little too small."""
    # exp(-rt) is bounded in a strip of log x whose width is 2π / exponent, and x^(-s) in one of 2π.
    width = math.log(16 * ratio)
    for count in range(max(2, math.floor(width * max(exponent / 2, 0.4))), math.ceil(2 * width)):
        if (fit := ShiftFit(s, exponent, ratio, count)).error <= TOLERANCE:
            return fit
    raise ConvergenceError(
        f"No sum of shifted solves gives Relaxation to {TOLERANCE:.1%} over a spectral ratio of "
        f"{ratio:.1e}; the last has {fit.error:.1%}. Use a mesh whose cells differ less in size, "
        "a lower exponent, or method=Spectral(modes)."
    )


def _spread(count: int, offset: float) -> np.ndarray:
    return (np.arange(count) + offset) / count


def _zolotarev(ratio: float, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and points of [1, ratio], spread as those of the best rational functions are."""
    from scipy.special import ellipj, ellipkm1

    # The upper half follows by symmetry; there cn and dn would lose their digits.
    lower, u = fractions <= 0.5, np.minimum(fractions, 1 - fractions) * ellipkm1(1 / ratio)
    sn, cn, dn, _ = ellipj(u, 1 - 1 / ratio)
    with np.errstate(divide="ignore"):
        poles = np.where(lower, (sn / cn) ** 2, ratio * (cn / sn) ** 2)
    return poles, np.where(lower, dn**-2, ratio * dn**2)
