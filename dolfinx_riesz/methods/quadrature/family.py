"""One family of shifts for every power, so that a change of the power needs no new factor.

The shifts are geometric and only their weights are fitted. That takes about a third more shifts
than the best rule for one power.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.methods.quadrature.fitting import fit_error, fit_weights
from dolfinx_riesz.methods.quadrature.rational import expected_count
from dolfinx_riesz.methods.quadrature.rules import PowerRange, Rule, checked_rule

# A family is made for this share of the tolerance. The rest allows for the powers and the Matérn
# ranges that it was not tried on, and keeps its samples close to those of the best rule.
_SHARE = 0.65
# How far in log x the shifts may lie beyond the spectrum. Tighter tolerances like more.
_MARGINS = (2.5, 3.0, 3.5, 4.5, 6.0)
_TRIED_POWERS = np.array([0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1])  # times the highest
# The lattice ends at κ² over this power of its error. That suffices down to a tolerance of 1e-7.
_BENDING = 0.3
_POWER_STEP = 1 / 8  # between the highest powers of two families


class Spacing(NamedTuple):
    """In log x: between two shifts of a family, and from the spectrum to the outermost."""

    step: float
    margin: float


def family_spacing(pieces: list[PowerRange], ratio: float, tol: float) -> Spacing | None:
    """That of the shortest family for these pieces and their like, if there is one."""
    highest = max(piece.high - piece.power for piece in pieces)
    return _spacing(max(1, _POWER_STEP * math.ceil(highest / _POWER_STEP - 1e-9)), ratio, tol)


def family_shifts(spacing: Spacing, lowest: float, highest: float, kappa2: float) -> np.ndarray:
    """The family for K + κ² M, ascending, as shifts of K itself.

    All but the few that are not far above κ² lie on a lattice that hangs from `highest`, and so
    are the same for every κ². `lowest` bounds the spectrum of K + κ² M from below.
    """
    step, margin = spacing
    top, bottom = highest * math.exp(margin), lowest * math.exp(-margin)
    # Taking κ² away bends the lattice, which adds to its own error of about exp(-2π² / step).
    floor = max(kappa2 * math.exp(2 * math.pi**2 / step) ** _BENDING, bottom * math.exp(step / 2))
    lattice = top * np.exp(-step * np.arange(max(1, math.ceil(math.log(top / floor) / step))))
    first = max(lattice[-1] - kappa2, bottom * math.exp(step / 2))
    count = math.ceil(math.log(first / bottom) / step - 1e-6)
    return np.r_[kappa2 + first * np.exp(-step * np.arange(count, 0, -1)), lattice[::-1]]


def rules_on(
    shifts: np.ndarray, pieces: list[PowerRange], ratio: float, tol: float
) -> tuple[Rule, ...] | None:
    """A rule on these shifts for each piece, or None if they do not all reach the tolerance."""

    def rule(piece: PowerRange) -> Rule:
        weights = fit_weights(piece.target, 0, piece.low, piece.high, ratio, shifts)
        return checked_rule(Rule(*piece, shifts, weights), piece.target, 0, ratio)

    if shifts.min() <= 0:
        return None
    rules = tuple(map(rule, pieces))
    return rules if all(each.error <= tol for each in rules) else None


@lru_cache(maxsize=64)
def _spacing(highest: float, ratio: float, tol: float) -> Spacing | None:
    target, fewest = PowerRange(0, highest, 0).target, max(2, expected_count(ratio, tol))

    def error(count: int, margin: float) -> float:
        shifts = np.geomspace(math.exp(-margin), ratio * math.exp(margin), count)
        return fit_error(target, 0, highest * _TRIED_POWERS, ratio, shifts)

    count = fewest
    while count < 3 * fewest + 6:
        least, margin = min((error(count, margin), margin) for margin in _MARGINS)
        if least <= _SHARE * tol:
            return Spacing((math.log(ratio) + 2 * margin) / (count - 1), margin)
        # No family gains more for each shift than the best rule, so this never overshoots.
        count += max(1, expected_count(ratio, 4 * _SHARE * tol / least) - 1)
    return None
