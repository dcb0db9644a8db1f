"""Each model as a mixture of Gaussian correlations, Σ w exp(-(r/l)²), on a fine grid of l."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln

from dolfinx_riesz.models.correlations import exponential_integral
from dolfinx_riesz.models.families import (
    Brownian,
    Cauchy,
    CovarianceModel,
    Gaussian,
    Matern,
    PowerLaw,
    Stable,
)

#: How many lengths the grid has in an octave.
PER_OCTAVE = 64
# The grid spans this many octaves on either side of the model's own length.
_OCTAVES = 60
_GRID = np.arange(-_OCTAVES * PER_OCTAVE, _OCTAVES * PER_OCTAVE + 1) / PER_OCTAVE
# The lengths between neighbouring entries of the grid, and one below the first.
_EDGES = 2.0 ** (_GRID - 0.5 / PER_OCTAVE)
_SERIES_TERMS = np.arange(1, 61)
_ANGLES = np.polynomial.legendre.leggauss(200)


class Mixture(NamedTuple):
    """The variogram Σ w (1 - exp(-(r/l)²)) + white. If it is stationary, that tends to 1."""

    length: float  #: The model's own, in the middle of the grid.
    log_lengths: np.ndarray  #: Of l, to the base 2.
    weights: np.ndarray  #: The last stands for all longer lengths too.
    white: float  #: The weight of all lengths below the grid.
    #: The span of `log_lengths` in which the weights change little within an octave.
    gradual: tuple[float, float]


def mixture(model: CovarianceModel, stretch: float = 1.0) -> Mixture:
    """The mixture whose variogram at r is that of `model` at r / stretch."""
    low, high, total = -math.inf, _OCTAVES - 1.0, 1.0
    match model:  # `below` is the weight of all lengths under each edge.
        case Matern(nu, correlation_range):  # l² has a gamma distribution.
            length, below = correlation_range / math.sqrt(2), gammainc(nu, nu * _EDGES**2)
            high = min(high, 0.5 - math.log2(nu) / 2)
        case Gaussian(length) | Stable(2, length):
            below, high = (_EDGES > 1).astype(float), low
        case Stable(power, length):  # 1/l² has a one-sided stable distribution.
            below, high = _stable_tail(power / 2, _EDGES**power), 2.5 - 1.5 * power
        case Cauchy(power, scale):  # 1/l² has a gamma distribution.
            shape = power / 2
            length = scale / math.sqrt(1 + shape)
            below, low = gammaincc(shape, (1 + shape) / _EDGES**2), 3.0
        case PowerLaw(hurst, length, shortest):
            low = math.log2(shortest / length) if shortest else low
            # At a low H averages feel all lengths alike. At a high one slopes feel the cut-off.
            high = low * min(-hurst, 1) if hurst < 0 else -hurst / 2
            below = _power_law_share(hurst, low * math.log(2), np.log(_EDGES))
        case Brownian(hurst):
            length, below = 1.0, _EDGES ** (2 * hurst) / (2 * math.gamma(1 - hurst))
            # The last length takes the slope of all beyond it, as it cannot take their variance.
            total = below[-1] * (1 + hurst / (1 - hurst) * 2 ** (1 / PER_OCTAVE))
        case _:
            raise TypeError(f"{type(model).__name__} is not one of the models in dr.models.")
    shift = math.log2(length * stretch)
    weights = np.diff(np.maximum.accumulate(np.append(below, total)))
    return Mixture(
        length * stretch, _GRID + shift, weights, float(below[0]), (low + shift, high + shift)
    )


def _power_law_share(hurst: float, low: float, log_l: np.ndarray) -> np.ndarray:
    """The share of ∫ exp(2Hv) dv from `low` to 0 that lies below each `log_l`."""
    shift = 0.0 if hurst > 0 else low  # so that no power overflows
    ends = np.clip(log_l, low, 0) - shift
    parts = exponential_integral(2 * hurst, low - shift, ends)
    return parts / parts[-1]


def _stable_tail(a: float, z: np.ndarray) -> np.ndarray:
    """P(S^(-a) < z), for the positive S with E exp(-tS) = exp(-t^a).

    SciPy's `levy_stable` integrates for each value on its own, and loses the far tail.
    """
    small, k = z < 0.5, _SERIES_TERMS
    terms = (-1.0) ** (k + 1) * np.sin(math.pi * a * k) * np.exp(gammaln(a * k) - gammaln(k + 1))
    tail = np.ones(len(z))
    tail[small] = np.polynomial.polynomial.polyval(z[small], np.append(0, terms)) / math.pi
    # Kanter's integral over an angle. Beyond z = 100 it is 1 in double precision.
    large, angles = ~small & (z < 100), math.pi * (_ANGLES[0] + 1) / 2
    factors = np.sin(a * angles) ** a * np.sin((1 - a) * angles) ** (1 - a) / np.sin(angles)
    exponents = np.log(z[large, None] * factors) / (1 - a)
    tail[large] = -np.expm1(-np.exp(np.minimum(exponents, 10))) @ _ANGLES[1] / 2
    return np.minimum(tail, 1)
