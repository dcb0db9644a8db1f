"""How many octaves a point needs. What lies below them it takes as white noise.

No other point is closer than the point's *spacing*, so that changes no variance, and covariances
only at that distance and beyond. Released seeds depend on the constants in this file.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.methods.octaves.filters import Filters

# The relative errors that white noise may bring: to the variogram at one spacing and at two, to
# the variance of a third difference, which keeps the Laplacian right, and to that of an average.
_AT_ONE, _AT_TWO, _THIRD_DIFFERENCE, _AVERAGE = 0.035, 0.015, 0.15, 0.02
# That average is over so many points along each axis.
_AVERAGED = 4
# An octave fades out while the spacing grows by this many octaves, so that samples do not jump.
_FADE = 0.2
_TRIALS_PER_OCTAVE = 4


class Depths(NamedTuple):
    """One entry for each point."""

    finest: np.ndarray  #: The finest octave that it takes, or the number of octaves if none.
    gain: np.ndarray  #: The factor on that octave. The coarser ones count in full.
    white: np.ndarray  #: The variance that it takes as white noise.


def choose_depths(filters: Filters, spacings: np.ndarray, dimension: int) -> Depths:
    """The depths of points with the given spacings."""
    limits, log_spacings = _limits(filters, dimension), np.log2(spacings)
    finest = limits.searchsorted(log_spacings, "right")
    room = np.append(limits, np.inf)[finest] - log_spacings
    angle = math.pi / 2 * np.minimum(room / _FADE, 1)
    own = np.append(_by_octave(filters, filters.variances), 0)
    finer = filters.white + np.append(0, np.cumsum(own[:-1]))
    faded = np.where(room < _FADE, np.cos(angle) ** 2 * own[finest], 0)
    return Depths(finest, np.sin(angle), finer[finest] + faded)


def _limits(filters: Filters, dimension: int) -> np.ndarray:
    """For each octave, the log spacing from which it and all finer ones may be white."""
    first, last = filters.exponents[0] - 60, filters.exponents[-1] + 6
    trials = np.arange(first * _TRIALS_PER_OCTAVE, last * _TRIALS_PER_OCTAVE) / _TRIALS_PER_OCTAVE
    x = (2.0**trials / filters.lengths[:, None]) ** 2

    def error(of_terms: np.ndarray, of_white: float) -> np.ndarray:
        """Of a variance that is `of_terms` for each filter, and `of_white` for white noise."""
        weights = filters.variances[:, None]
        right = (weights * of_terms).sum(axis=0) + filters.white * of_white
        changes = _by_octave(filters, weights * np.abs(of_white - of_terms))
        return np.cumsum(changes, axis=0) / right

    line_sum = 1 + sum(2 * (1 - k / _AVERAGED) * np.exp(-x * k**2) for k in range(1, _AVERAGED))
    excess = np.maximum.reduce(
        [
            error(-np.expm1(-x), 1) / _AT_ONE,
            error(-np.expm1(-4 * x), 1) / _AT_TWO,
            # A third difference has the variance 120 x³ at a small x, and 20 at a large one.
            error(-(np.expm1(-(6 ** (1 / 3)) * x) ** 3), 1) / _THIRD_DIFFERENCE,
            error(line_sum**dimension, 1) / _AVERAGE,
        ]
    )
    rising = np.maximum.accumulate(np.log(np.maximum(excess[:, ::-1], 1e-300)), axis=1)
    limits = np.array([np.interp(0, row, trials[::-1]) for row in rising])
    # No two octaves may fade at once.
    steps = _FADE * np.arange(len(limits))
    return np.maximum.accumulate(limits - steps) + steps


def _by_octave(filters: Filters, values: np.ndarray) -> np.ndarray:
    """The sums over each octave's filters, of values with a row for each filter."""
    sums = np.zeros((len(filters.exponents), *values.shape[1:]))
    np.add.at(sums, np.repeat(np.arange(len(sums)), np.diff(filters.starts)), values)
    return sums
