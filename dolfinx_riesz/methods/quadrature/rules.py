"""Choose the fewest shifts that give x^(-s) on [1, ratio] to a checked tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.methods.quadrature.conformal import conformal_rule
from dolfinx_riesz.methods.quadrature.fitting import (
    Target,
    Weights,
    constant_weights,
    fit_resolvents,
)
from dolfinx_riesz.methods.quadrature.rational import check_grid, expected_count, rational_rule

MOST_NODES = 400
# Powers at which a rule for a range of them is checked, spaced to miss its table's own.
_CHECKED_POWERS = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2
_WHOLE = 1e-14  # A power this near a whole number is that number.


@dataclass(frozen=True)
class Rule:
    """x^(-s) ≈ x^(-power) Re Σ_j weights(s)[j] / (x + shifts[j]) for s in [low, high].

    Attributes:
        error: The largest relative error.
        cancellation: The largest ratio of the terms' magnitudes to their sum.
    """

    low: float
    high: float
    power: int
    shifts: np.ndarray
    weights: Weights
    error: float = 0.0
    cancellation: float = 1.0

    def __call__(self, s: float, x: np.ndarray) -> np.ndarray:
        """The approximation of x^(-s)."""
        terms = self.weights(np.array([s])) / (self.shifts[:, None] + x)
        return terms.sum(axis=0).real * x**-self.power


class PowerRange(NamedTuple):
    """The powers that one rule covers, and how much of them plain solves take."""

    low: float
    high: float
    power: int

    @property
    def is_whole(self) -> bool:
        """Whether one more plain solve is all that it needs."""
        return self.low == self.high and abs(self.low - self.power - 1) <= _WHOLE

    def target(self, s: float, x: np.ndarray) -> np.ndarray:
        """What is left for the shifts."""
        return x ** (self.power - s)


def split_powers(low: float, high: float, ratio: float, tol: float) -> list[PowerRange]:
    """Ranges that together cover [low, high]: one, unless the range is very wide."""
    power = max(0, math.ceil(low - _WHOLE) - 1)
    # Past the next whole power, terms cancel by ratio^excess. Allow what roundoff can bear.
    excess = min(0.5, max(0.0, math.log(tol * 1e11) / math.log(16 * ratio) / 2))
    top = min(high, max(low, power + 1 + excess))
    rest = [] if top == high else split_powers(top + 2 * _WHOLE, high, ratio, tol)
    return [PowerRange(low, top, power), *rest]


@lru_cache(maxsize=64)
def choose_rules(
    low: float, high: float, ratio: float, quadrature: str, tol: float, nodes: int | None
) -> tuple[Rule, ...]:
    """The shortest rules that together cover the powers in [low, high]."""

    def build(piece: PowerRange, count: int) -> Rule:
        shifts, weights = _shifts_and_weights(*piece, ratio, quadrature, count)
        return checked_rule(Rule(*piece, shifts, weights), piece.target, 0, ratio)

    def choose(piece: PowerRange) -> Rule:
        if piece.is_whole and piece.high == high:
            return Rule(*piece, np.zeros(1), constant_weights(np.ones(1)))
        if nodes:
            return build(piece, nodes)
        return _shortest(partial(build, piece), expected_count(ratio, tol), tol, ratio)

    return tuple(map(choose, split_powers(low, high, ratio, tol)))


def fit_rule(
    target: Target, floor: float, low: float, high: float, ratio: float, tol: float
) -> Rule:
    """Plain resolvents that give `target(s, x)` to within `tol * (target + floor / x)`."""

    def build(count: int) -> Rule:
        shifts, weights = fit_resolvents(target, floor, low, high, ratio, count)
        return checked_rule(Rule(low, high, 0, shifts, weights), target, floor, ratio)

    return _shortest(build, expected_count(ratio, tol), tol, ratio)


def _shifts_and_weights(
    low: float, high: float, power: int, ratio: float, quadrature: str, count: int
) -> tuple[np.ndarray, Weights]:
    if quadrature == "conformal":
        z, factors = conformal_rule(ratio, count)
        return -z, lambda s: factors[:, None] * z[:, None] ** (power - s)
    if low == high and low < power + 1:
        shifts, weights = rational_rule(low - power, ratio, count)
        return shifts, constant_weights(weights)
    return fit_resolvents(lambda s, x: x ** (power - s), 0, low, high, ratio, count)


def checked_rule(rule: Rule, target: Target, floor: float, ratio: float) -> Rule:
    """The rule with its errors. `target` is for the sum alone, as x^power could overflow."""
    x = check_grid(ratio, len(rule.shifts))
    powers = np.unique(rule.low + (rule.high - rule.low) * _CHECKED_POWERS)
    resolvents = 1 / (rule.shifts[:, None] + x)
    weights, exact = rule.weights(powers).T, np.array([target(s, x) for s in powers])
    size = exact + floor / x
    error = np.max(np.abs((weights @ resolvents).real - exact) / size)
    cancellation = np.max(np.abs(weights) @ np.abs(resolvents) / size)
    return replace(rule, error=float(error), cancellation=float(cancellation))


def _shortest(build: Callable[[int], Rule], count: int, tol: float, ratio: float) -> Rule:
    rule = build(count)
    if rule.error <= tol:
        while count > 1 and (shorter := build(count - 1)).error <= tol:
            rule, count = shorter, count - 1
        return rule
    limit, best = min(MOST_NODES, 4 * count + 20), rule.error
    while count < limit:
        # No rule gains more for each shift than the best rational one, so this never overshoots.
        count += max(1, expected_count(ratio, 4 * tol / rule.error) - 1)
        rule = build(count)
        if rule.error <= tol:
            return rule
        best = min(best, rule.error)
    raise ConvergenceError(
        f"No quadrature reaches a relative error of {tol:.1e} over a spectral ratio of "
        f"{ratio:.1e} in double precision; the best has {best:.1e}. Raise tol."
    )
