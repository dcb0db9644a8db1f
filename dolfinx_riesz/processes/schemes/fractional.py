"""Fractional Brownian motion. Every level has the same weights, but for that of the noise."""

from functools import partial

import numpy as np

from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.schemes import halves
from dolfinx_riesz.processes.schemes.base import Recipe, Variable
from dolfinx_riesz.processes.schemes.regression import Regression
from dolfinx_riesz.processes.schemes.wiener import FromOrigin

# So many intervals on each side of t = 0 grow outward. With fewer, halving the next one would need
# the next one of the level above, and so on for ever.
_OUTWARD = 6


class FractionalBrownian(FromOrigin):
    """Increments of the variance |t - s|^(2H)."""

    reach = _OUTWARD

    def __init__(self, lattice: TimeLattice, hurst: float) -> None:
        super().__init__(lattice)
        self._hurst = hurst
        regression = Regression(partial(_power_integrals, 2 * hurst), 0.0)
        self._left_halves = [halves.left_half(regression, given) for given in halves.TWO_TURNS]
        # Each variable is drawn given those nearer to t = 0. Above level 0, the inner half of the
        # intervals is known on the level below, and the outermost of those are given as halves too.
        order = halves.intervals(0, [side for k in range(_OUTWARD) for side in (k, ~k)])
        finer = halves.intervals(-1, (-_OUTWARD, _OUTWARD - 2))
        self._on_level_0 = {
            v: halves.regressed(regression, v, order[:i], v.position) for i, v in enumerate(order)
        }
        self._above = {
            v: halves.regressed(regression, v, order[:i] + finer, v.position)
            for i, v in enumerate(order)
        }

    def interval_recipe(self, variable: Variable) -> Recipe:
        """Near t = 0 a sum of two halves or a step outward, and elsewhere a half."""
        kind, level, k = variable
        distance = max(k, ~k)  # how many intervals lie between this one and t = 0
        if level > 0 and 2 * distance < _OUTWARD:
            return halves.joined(variable)
        if level >= 0 and distance < _OUTWARD:
            outward = self._above if level > 0 else self._on_level_0
            inputs, weights = halves.moved(outward[variable._replace(level=0)], level, 0)
        elif k & 1:
            return halves.moved(halves.RIGHT_HALF[kind], level, k - 1)
        else:
            # Beside the intervals that grew outward, on both sides, is one of the second turn.
            turn = (distance if level >= 0 else k) // 2 % 2
            inputs, weights = halves.moved(self._left_halves[turn][kind], level, k)
        assert weights is not None
        factor = self.lattice.spacing(level) ** self._hurst
        return Recipe(inputs, (*weights[:-1], factor * weights[-1]))


def _power_integrals(p: float, lags: np.ndarray) -> np.ndarray:
    """γ = r^p / 2, and its first two integrals."""
    return np.array([lags**p, lags ** (p + 1) / (p + 1), lags ** (p + 2) / (p + 1) / (p + 2)]) / 2
