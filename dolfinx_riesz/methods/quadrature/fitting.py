"""Weights for geometric shifts, so that one set of solves serves many powers."""

from collections.abc import Callable

import numpy as np

from dolfinx_riesz.methods.quadrature.rational import check_grid

type Target = Callable[[float, np.ndarray], np.ndarray]
type Weights = Callable[[np.ndarray], np.ndarray]

# How far in log x the shifts may lie beyond the spectrum. Tighter tolerances like more.
_MARGINS = (2.0, 3.0, 3.75, 4.5, 6.0)
# Weights are tabulated at powers so close that ratio^s changes by this much between them, and
# interpolated by splines of this degree. That leaves an error near 1e-14.
_TABLE_STEP = 0.07
_SPLINE_DEGREE = 7


def fit_resolvents(
    target: Target, floor: float, low: float, high: float, ratio: float, count: int
) -> tuple[np.ndarray, Weights]:
    """Shifts σ, and weights for s in [low, high], with target(s, x) ≈ Σ w / (x + σ) on [1, ratio].

    The error is least in squares, relative to `target + floor / x`. The weights map an array of
    powers to a row for each shift and a column for each power.
    """
    from scipy.interpolate import make_interp_spline
    from scipy.linalg import qr_multiply, solve_triangular

    x = check_grid(ratio, count)[::12]

    def fit(shifts: np.ndarray, s: float) -> tuple[np.ndarray, float]:
        values = target(s, x)
        size = values + floor / x
        resolvents = 1 / (x[:, None] + shifts) / size[:, None]
        projected, triangle = qr_multiply(resolvents, values / size)
        weights = solve_triangular(triangle, projected)
        return weights, np.abs(resolvents @ weights - values / size).max()

    shifts = min(
        (np.geomspace(np.exp(-margin), ratio * np.exp(margin), count) for margin in _MARGINS),
        key=lambda shifts: max(fit(shifts, s)[1] for s in {low, (low + high) / 2, high}),
    )
    if low == high:
        return shifts, constant_weights(fit(shifts, low)[0])
    steps = max(_SPLINE_DEGREE, int((high - low) * np.log(16 * ratio) / _TABLE_STEP))
    table = np.linspace(low, high, steps + 1)
    spline = make_interp_spline(table, [fit(shifts, s)[0] for s in table], k=_SPLINE_DEGREE)
    return shifts, lambda s: spline(s).T


def constant_weights(weights: np.ndarray) -> Weights:
    """The weights of a rule for a single power."""
    return lambda s: np.repeat(weights[:, None], len(s), axis=1)
