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
    powers = np.unique([low, (low + high) / 2, high])
    shifts = min(
        (np.geomspace(np.exp(-margin), ratio * np.exp(margin), count) for margin in _MARGINS),
        key=lambda shifts: fit_error(target, floor, powers, ratio, shifts),
    )
    return shifts, fit_weights(target, floor, low, high, ratio, shifts)


def fit_weights(
    target: Target, floor: float, low: float, high: float, ratio: float, shifts: np.ndarray
) -> Weights:
    """The weights of `fit_resolvents`, for shifts that are given."""
    x = _grid(ratio, shifts)
    if low == high:
        return constant_weights(_fit(target(low, x), floor, x, shifts)[0])
    from scipy.interpolate import make_interp_spline

    steps = max(_SPLINE_DEGREE, int((high - low) * np.log(16 * ratio) / _TABLE_STEP))
    table = np.linspace(low, high, steps + 1)
    weights = [_fit(target(s, x), floor, x, shifts)[0] for s in table]
    spline = make_interp_spline(table, weights, k=_SPLINE_DEGREE)
    return lambda s: spline(s).T


def fit_error(
    target: Target, floor: float, powers: np.ndarray, ratio: float, shifts: np.ndarray
) -> float:
    """About the largest error that `fit_weights` leaves at some powers."""
    x = _grid(ratio, shifts)
    return max(_fit(target(s, x), floor, x, shifts)[1] for s in powers.tolist())


def constant_weights(weights: np.ndarray) -> Weights:
    """The weights of a rule for a single power."""
    return lambda s: np.repeat(weights[:, None], len(s), axis=1)


def _grid(ratio: float, shifts: np.ndarray) -> np.ndarray:
    return check_grid(ratio, len(shifts))[::12]


def _fit(
    values: np.ndarray, floor: float, x: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weights for a function's values at x, and their largest error there."""
    from scipy.linalg import qr_multiply, solve_triangular

    size = values + floor / x
    resolvents = 1 / (x[:, None] + shifts) / size[:, None]
    projected, triangle = qr_multiply(resolvents, values / size)
    weights = solve_triangular(triangle, projected)
    return weights, np.abs(resolvents @ weights - values / size).max()
