"""The exact map F⁻¹(Φ(z)), which is slow but holds in both tails.

Far out, many of SciPy's quantile functions give infinity, NaN or a wrong number where the
distribution function is still good: those of beta, F, Student's t and Poisson among them. So each
quantile is put back into the distribution function, and searched for anew if the two disagree.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from dolfinx_riesz.transforms.distributions import Distribution

#: Beyond this many deviations the probability underflows, so scores must be clipped.
FARTHEST = 37.5
_AGREEMENT = 1e-12
_LARGEST = np.finfo(float).max
_LARGEST_WHOLE = 2.0**53
_BINADE = 2**52  # floats from one power of two to the next

type Tail = Callable[[Distribution, np.ndarray, bool], np.ndarray]


def continuous_quantiles(distribution: Distribution, z: np.ndarray) -> np.ndarray:
    """F⁻¹(Φ(z)) for a continuous distribution: finite, and within the support."""
    return _by_tail(_continuous, distribution, z)


def discrete_quantiles(distribution: Distribution, z: np.ndarray) -> np.ndarray:
    """The least value k with F(k) ≥ Φ(z), for a distribution on shifted whole numbers."""
    return _by_tail(_discrete, distribution.unshifted(), z) + distribution.shift()


def is_direct(distribution: Distribution, z: float) -> bool:
    """Whether SciPy's own quantile holds at z, so that `continuous_quantiles` needs no search."""
    if distribution.searches:
        return False
    q, upper = ndtr(-abs(z)), z > 0
    with np.errstate(all="ignore"):
        return bool(_agrees(distribution, distribution.quantile(q, upper), q, upper))


def _by_tail(solve: Tail, distribution: Distribution, z: np.ndarray) -> np.ndarray:
    """Work with the smaller tail's probability, since Φ(z) rounds to 1 from z = 8.3."""
    values = np.empty(z.shape)
    for upper, side in (False, z <= 0), (True, z > 0):
        if side.any():
            with np.errstate(all="ignore"):
                values[side] = solve(distribution, ndtr(-abs(z[side])), upper)
    return values


def _continuous(distribution: Distribution, q: np.ndarray, upper: bool) -> np.ndarray:
    ends = np.clip(distribution.support(), -_LARGEST, _LARGEST)
    x = np.full(len(q), np.nan) if distribution.searches else distribution.quantile(q, upper)
    x = np.where(np.isfinite(x), x.clip(*ends), np.nan)
    missing = np.isnan(x)
    if missing.any():
        x[missing] = distribution.median()
    agree = _agrees(distribution, x, q, upper)
    if agree.all():
        return x
    disagreeing, q = np.flatnonzero(~agree), q[~agree]
    found = _least(
        lambda rows, at: _is_at_or_above(distribution, _number(at), q[rows], upper),
        _ordinal(x[disagreeing]),
        *_ordinal(ends),
        step=_BINADE if missing.any() else 16,
    )
    step = _number(np.stack([found - 1, found]))
    better = missing[disagreeing] | _is_resolved(distribution, step, q, upper)
    x[disagreeing[better]] = step[1, better]
    return x


def _agrees(distribution: Distribution, x: np.ndarray, q: np.ndarray, upper: bool) -> np.ndarray:
    """Whether the tail at x is q, allowing for x's rounding, which counts near a support's end."""
    slack = 4 * np.spacing(abs(x))
    near = distribution.tail(np.stack([x - slack, x + slack]), upper)
    return (near.min(axis=0) <= q * (1 + _AGREEMENT)) & (near.max(axis=0) >= q * (1 - _AGREEMENT))


def _is_resolved(
    distribution: Distribution, step: np.ndarray, q: np.ndarray, upper: bool
) -> np.ndarray:
    """Whether the tail rises between two neighbouring numbers no faster than its density allows.

    One computed as 1 - F rises in jumps of 1e-16, and is then no better than the quantile function.
    """
    allowed = 8 * distribution.density(step).max(axis=0) * (step[1] - step[0]) + _AGREEMENT * q
    return np.ptp(distribution.tail(step, upper), axis=0) <= allowed


def _discrete(distribution: Distribution, q: np.ndarray, upper: bool) -> np.ndarray:
    ends = np.clip(distribution.support(), -_LARGEST_WHOLE, _LARGEST_WHOLE)
    guess = np.full(len(q), np.nan) if distribution.searches else distribution.quantile(q, upper)
    guess = np.where(np.isfinite(guess), guess, distribution.median()).clip(*ends)
    return _least(
        lambda rows, at: _is_at_or_above(distribution, at.astype(float), q[rows], upper),
        guess.astype(np.int64),
        *ends.astype(np.int64),
        step=1,
    ).astype(float)


def _is_at_or_above(
    distribution: Distribution, x: np.ndarray, q: np.ndarray, upper: bool
) -> np.ndarray:
    """Whether x is at or above the quantile. A tail that is NaN counts as 0."""
    tail = distribution.tail(x, upper)
    return ~(tail > q) if upper else tail >= q


def _least(
    holds: Callable[[np.ndarray, np.ndarray], np.ndarray],
    guess: np.ndarray,
    lowest: int,
    highest: int,
    *,
    step: int,
) -> np.ndarray:
    """For each row the least integer in a range at which `holds(rows, integers)`, or else the last.

    Steps grow away from the guess until they pass the answer, and then bisection takes over.
    """
    below, above = np.full_like(guess, lowest - 1), np.full_like(guess, highest)
    rows, at = np.arange(len(guess)), guess
    while len(rows):
        true = holds(rows, at)
        above[rows[true]], below[rows[~true]] = at[true], at[~true]
        unsettled = below[rows] + 1 < above[rows]
        rows, true = rows[unsettled], true[unsettled]
        # The difference of two ordinals may overflow, and that of their halves cannot.
        move = np.clip((above[rows] >> 1) - (below[rows] >> 1), 1, step)
        at = np.where(true, above[rows] - move, below[rows] + move)
        step = min(4 * step, 2**62)
    return above


def _ordinal(x: np.ndarray) -> np.ndarray:
    """Number the floats in order, so that a bisection ends in 64 steps at any scale."""
    return np.where(x < 0, -1, 1) * abs(x).view(np.int64)


def _number(ordinal: np.ndarray) -> np.ndarray:
    return np.copysign(abs(ordinal).view(float), ordinal)
