"""Near-best rational approximation of x^(-s) with real, positive shifts and weights.

The function is interpolated at Zolotarev's points, which gives the best approximation for s = 1/2
and comes close to it otherwise. As x^(-s) is a Stieltjes function for 0 < s < 1, the interpolant's
poles are negative and its residues positive. Finding them is badly conditioned, so it is done in
decimal arithmetic with digits to spare, in milliseconds.
"""

import math
from decimal import Decimal, localcontext
from functools import lru_cache

import numpy as np

type Polynomial = list[Decimal]  # coefficients, the constant first


@lru_cache(maxsize=512)
def rational_rule(s: float, ratio: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Shifts σ and weights w with x^(-s) ≈ Σ w / (x + σ) on [1, ratio], for 0 < s < 1."""
    # The interpolant's error shows about how many digits cancel in its divided differences.
    digits = 2 * math.pi**2 * count / math.log(16 * ratio) / math.log(10)
    with localcontext(prec=50 + 2 * math.ceil(digits)):
        logs = [Decimal(t) for t in np.log(_zolotarev_points(ratio, 2 * count))]
        top, bottom = _thiele([t.exp() for t in logs], [(Decimal(s) * t).exp() for t in logs])
        poles = _negative_roots(top)
        residues = [_evaluate(bottom, pole)[0] / _evaluate(top, pole)[1] for pole in poles]
    shifts, weights = -np.array(poles, float), np.array(residues, float)
    grid = check_grid(ratio, count)
    quotient = grid**s * (weights @ (1 / (shifts[:, None] + grid)))
    return shifts, weights * 2 / (quotient.min() + quotient.max())


def expected_count(ratio: float, tol: float) -> int:
    """The number of shifts that s = 1/2, the hardest power, needs."""
    return math.ceil(math.log(4 / tol) * math.log(16 * ratio) / (2 * math.pi**2))


def check_grid(ratio: float, count: int) -> np.ndarray:
    """Points of [1, ratio] that resolve the error of a rule with `count` shifts."""
    return ratio ** ((1 - np.cos(np.linspace(0, np.pi, 100 * count + 100))) / 2)


def _zolotarev_points(ratio: float, count: int) -> np.ndarray:
    from scipy.special import ellipj, ellipkm1

    u = (np.arange(count // 2) + 0.5) * ellipkm1(1 / ratio) / count
    squares = ellipj(u, 1 - 1 / ratio)[2] ** 2
    # The lower half follows by symmetry; there dn would lose its digits.
    return np.r_[1 / squares, ratio * squares[::-1]]


def _thiele(x: list[Decimal], y: list[Decimal]) -> tuple[Polynomial, Polynomial]:
    """Numerator and denominator of the continued fraction through the points (x, y)."""
    terms = list(y)
    for k in range(1, len(x)):
        for i in range(k, len(x)):
            terms[i] = (x[i] - x[k - 1]) / (terms[i] - terms[k - 1])
    top, bottom, zero = [terms[-1]], [Decimal(1)], Decimal(0)
    for term, point in zip(terms[-2::-1], x[-2::-1], strict=True):
        # term + (x - point) * bottom / top
        shifted = zip([*top, zero], [zero, *bottom], [*bottom, zero], strict=False)
        top, bottom = [term * a + b - point * c for a, b, c in shifted], top
    return top, bottom


def _evaluate(polynomial: Polynomial, x: Decimal) -> tuple[Decimal, Decimal]:
    """The value and the derivative."""
    value = slope = Decimal(0)
    for coefficient in reversed(polynomial):
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def _negative_roots(polynomial: Polynomial) -> list[Decimal]:
    """All roots, nearest to zero first. From their right, Newton's method cannot overshoot."""
    roots, x = [], Decimal(0)
    while len(polynomial) > 1:
        for _ in range(200):
            value, slope = _evaluate(polynomial, x)
            x -= value / slope
            if abs(value / slope) <= abs(x) * Decimal("1e-30"):
                break
        roots.append(x)
        quotient = [polynomial[-1]]
        for coefficient in polynomial[-2:0:-1]:
            quotient.append(coefficient + x * quotient[-1])
        polynomial = quotient[::-1]
    return roots
