"""Correlations at millions of distances. Nothing here is collective."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.models.families import CovarianceModel, Matern, PowerLaw

#: The share of the variance that a closed form adds at each distinct point. It covers roundoff and
#: the error of a table, which would otherwise make a smooth model's matrix indefinite.
JITTER = 1e-11
_STEP = 0.003  # in log r, which leaves a spline the error 1e-12
_PANEL_STEPS, _PANEL_DEGREE = 128, 14  # One polynomial spans so many steps, with the error 1e-14.
_NEAREST = 1e-12  # of the model's length; a shorter distance counts as that

type Correlation = Callable[[np.ndarray], np.ndarray]


def fast_correlation(model: CovarianceModel) -> Correlation:
    """What gives `model(r)` for an array, from a spline where the formula is slow."""
    match model:
        case Matern(nu, length):
            return _scaled(Matern(nu, 1.0), (45 + 20 * math.sqrt(nu)) / math.sqrt(8 * nu), length)
        case PowerLaw(hurst, longest, shortest):
            return _scaled(PowerLaw(hurst, 1.0, shortest / longest), 7.0, longest)
    return model


def _scaled(unit: CovarianceModel, farthest: float, length: float) -> Correlation:
    """For a model of length 1 that is 0 beyond `farthest`, stretched to `length`."""
    pieces, first = _spline(unit, farthest), math.log(_NEAREST * length)

    def correlation(r: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            values = np.log(np.ravel(r))
        _evaluate(pieces, first, values)
        return values.reshape(np.shape(r))

    return correlation


@lru_cache(maxsize=32)
def _spline(unit: CovarianceModel, farthest: float) -> np.ndarray:
    """A row of four coefficients for each step of log r.

    A fit needs a new spline at every trial. So the model is called only at Chebyshev points, and
    the cubics are read off the polynomials through those.
    """
    nodes, to_cubics = _panel()
    width = _STEP * _PANEL_STEPS
    starts = np.arange(math.log(_NEAREST), math.log(farthest), width)
    values = unit(np.exp(starts[:, None] + width * nodes))
    pieces = ((values - values[:, :1]) @ to_cubics).reshape(len(starts), _PANEL_STEPS, 4)
    pieces[..., 3] += values[:, :1]  # Taken out above, so that it adds no roundoff to the slopes.
    return pieces.reshape(-1, 4)


@cache
def _panel() -> tuple[np.ndarray, np.ndarray]:
    """Points between 0 and 1, and the matrix from values there to the coefficients of all steps."""
    from numpy.polynomial.chebyshev import chebpts2, chebvander

    nodes, within = chebpts2(_PANEL_DEGREE + 1), np.array([0, 0.25, 0.75, 1])
    x = 2 * (np.arange(_PANEL_STEPS)[:, None] + within) / _PANEL_STEPS - 1
    values = chebvander(x, _PANEL_DEGREE) @ np.linalg.inv(chebvander(nodes, _PANEL_DEGREE))
    return (nodes + 1) / 2, np.linalg.solve(np.vander(within), values).reshape(-1, len(nodes)).T


@kernel
def _evaluate(pieces: np.ndarray, first: float, values: np.ndarray) -> None:
    """Replace each log r by the spline's value."""
    last = len(pieces) - 1.0
    for k in range(len(values)):
        t = min(max((values[k] - first) * (1 / _STEP), 0.0), last)
        i = int(t)
        t -= i
        value = ((pieces[i, 0] * t + pieces[i, 1]) * t + pieces[i, 2]) * t + pieces[i, 3]
        values[k] = 1.0 if values[k] == -np.inf else value
