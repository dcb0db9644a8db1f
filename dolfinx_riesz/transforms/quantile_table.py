"""A smooth increasing map of the normal score z, as verified polynomial pieces.

A quantile of beta or gamma costs microseconds, and a sample about 150 ns a node. A piece costs a
few nanoseconds. Pieces are halved until they match the exact map between their nodes and provably
increase. Where none does, as at a kink or a jump, the table gives NaN.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import comb, ndtr

from dolfinx_riesz._runtime.jit import kernel, u64

_TOLERANCE = 1e-11
_DEGREE = 7
_WIDEST, _NARROWEST = 1 / 4, 1 / 1024
# A piece this narrow is halved only while this share of a sample falls into it.
_NARROW, _SHARE = 1 / 32, 3e-4

# Chebyshev's extreme points in [0, 1]. The even ones are fitted, and the odd ones test the fit.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
_ORDERS = np.arange(_DEGREE + 1)
_POWERS = _POINTS[:, None] ** _ORDERS
_TO_BERNSTEIN = comb(_ORDERS[:, None], _ORDERS) / comb(_DEGREE, _ORDERS)
# A piece is a row: the coefficients of a polynomial p(t), for t from 0 to 1, and then these.
_START, _WIDTH, _FIRST, _LAST, _FORM = range(_DEGREE + 1, _DEGREE + 6)
# The value is first + p(t), or first · exp(p(t)), which follows a power of the tail's probability.
_NONE, _SUM, _PRODUCT = range(3)


class QuantileTable:
    """Stands in for `exact`, a non-decreasing function of an array of normal scores.

    It covers the scores from `lowest` to `highest`, which are multiples of 1/4.
    """

    def __init__(
        self, exact: Callable[[np.ndarray], np.ndarray], lowest: float, highest: float
    ) -> None:
        width, starts = _WIDEST, np.arange(lowest, highest, _WIDEST)
        kept = []
        while len(starts):
            pieces = _fit(starts, width, exact(starts[:, None] + width * _POINTS))
            share = ndtr(starts + width) - ndtr(starts)
            worthwhile = (width > _NARROW) | ((width > _NARROWEST) & (share > _SHARE))
            halve = (pieces[:, _FORM] == _NONE) & worthwhile
            kept.append(pieces[~halve])
            width /= 2
            starts = np.concatenate([starts[halve], starts[halve] + width])
        pieces = np.concatenate(kept)
        self._pieces = pieces = pieces[np.argsort(pieces[:, _START])]
        spans = np.rint(pieces[:, _WIDTH] / _NARROWEST).astype(int)
        self._piece_at = np.repeat(np.arange(len(pieces), dtype=np.uint16), spans)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The values at a vector of scores, and NaN where the table does not hold."""
        values = np.empty(len(z))
        _evaluate(self._pieces, self._piece_at, z, values)
        return values


def _fit(starts: np.ndarray, width: float, values: np.ndarray) -> np.ndarray:
    """The pieces that start at `starts`, from a row for each of its exact values at `_POINTS`."""
    pieces = np.zeros((len(starts), _FORM + 1))
    first, last = values[:, :1], values[:, -1:]
    pieces[:, _START], pieces[:, _WIDTH] = starts, width
    pieces[:, [_FIRST, _LAST]] = values[:, [0, -1]]
    with np.errstate(all="ignore"):
        allowed = _allowed_error(values, (last - first) / width)
        for form, coefficients in (
            (_SUM, _interpolate(values - first)),
            (_PRODUCT, _interpolate(np.log(values / first))),
            (_SUM, (last - first) * (_ORDERS == 1)),  # where only rounding errors bend the values
        ):
            p = coefficients @ _POWERS.T
            fitted = first + p if form == _SUM else first * np.exp(p)
            # A polynomial is monotone if its coefficients in Bernstein's basis are.
            rises = np.diff(coefficients @ _TO_BERNSTEIN.T) * (
                1 if form == _SUM else np.sign(first)
            )
            good = (abs(fitted - values) <= allowed).all(axis=1) & (rises >= 0).all(axis=1)
            good &= np.isfinite(allowed).all(axis=1) & (pieces[:, _FORM] == _NONE)
            pieces[good, : _DEGREE + 1], pieces[good, _FORM] = coefficients[good], form
    return pieces


def _interpolate(values: np.ndarray) -> np.ndarray:
    return np.linalg.solve(_POWERS[::2], values[:, ::2].T).T


def _allowed_error(values: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Relative to the value and also to its rate of change, but no less than rounding explains."""
    rounding = 16 * np.finfo(float).eps * (abs(values) + slope) + np.finfo(float).tiny
    return _TOLERANCE * np.minimum(abs(values), slope) + rounding


@kernel
def _evaluate(pieces: np.ndarray, piece_at: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    lowest, highest = pieces[0, _START], pieces[-1, _START] + pieces[-1, _WIDTH]
    origin = round(lowest / _NARROWEST)
    for i in range(len(z)):
        out[i] = np.nan
        if not lowest <= z[i] < highest:
            continue
        k = piece_at[u64(math.floor(z[i] / _NARROWEST) - origin)]
        if pieces[k, _FORM] == _NONE:
            continue
        t = (z[i] - pieces[k, _START]) / pieces[k, _WIDTH]
        p = pieces[k, _DEGREE]
        for order in range(_DEGREE - 1, -1, -1):
            p = p * t + pieces[k, order]
        first = pieces[k, _FIRST]
        value = first + p if pieces[k, _FORM] == _SUM else first * math.exp(p)
        out[i] = min(max(value, first), pieces[k, _LAST])
