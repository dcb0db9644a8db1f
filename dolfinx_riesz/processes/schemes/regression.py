"""The law of one variable given a few near it, from a model's variogram. Nothing is collective.

Values, changes and averages are all sums of the path X and of its integral at a few times. So
their covariances are sums of the variogram γ and of its first two integrals.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dolfinx_riesz.processes.schemes.base import Kind, Variable

#: From positive lags, in the spacing of level 0, to the rows γ, ∫γ and ∫∫γ.
type Integrals = Callable[[np.ndarray], np.ndarray]

# A variance below this share of γ at one spacing is lost to roundoff, and is taken for 0.
_ROUNDOFF = 1e-10


class Regression:
    """Regressions among the variables near node 0 of level 0, on any level.

    Args:
        integrals: The model.
        variance: That of the path. Only values need it.

    Attributes:
        variogram: γ at one spacing.
    """

    def __init__(self, integrals: Integrals, variance: float) -> None:
        self._integrals, self._variance = integrals, variance
        self._known = {0.0: np.zeros(3)}
        self.variogram = float(self._at(np.ones(1))[0, 0])

    def weights(
        self, target: Variable, given: Sequence[Variable], guess: Mapping[Variable, float]
    ) -> tuple[float, ...]:
        """The weights of the conditional mean, and then the conditional standard deviation.

        Where a model is so smooth that roundoff hides the weights, they fall back on `guess`.
        """
        variables, floor = [*given, target], _ROUNDOFF * self.variogram
        times, rows = _functionals(variables)
        guessed = np.array([guess.get(variable, 0.0) for variable in given])
        rows[-1] -= guessed @ rows[:-1]
        is_value = [variable.kind == Kind.VALUE for variable in variables]
        covariance = rows @ self._kernel(times) @ rows.T
        covariance += self._variance * np.outer(is_value, is_value)
        among, with_target = covariance[:-1, :-1] + floor * np.eye(len(given)), covariance[:-1, -1]
        scales = np.sqrt(among.diagonal())
        found = np.linalg.solve(among / np.outer(scales, scales), with_target / scales) / scales
        left = covariance[-1, -1] - with_target @ found - floor
        return *(guessed + found).tolist(), math.sqrt(max(left, 0.0))

    def _kernel(self, times: np.ndarray) -> np.ndarray:
        """The covariances of X and then of its integral, but for terms that only values feel."""
        lags = times[:, None] - times
        distances, places = np.unique(np.abs(lags).ravel(), return_inverse=True)
        plain, once, twice = self._at(distances)[:, places.reshape(lags.shape)]
        once = np.sign(lags) * once
        return np.block([[-plain, once], [-once, twice]])

    def _at(self, lags: np.ndarray) -> np.ndarray:
        if new := [lag for lag in lags.tolist() if lag not in self._known]:
            self._known.update(zip(new, self._integrals(np.array(new)).T, strict=True))
        return np.column_stack([self._known[lag] for lag in lags.tolist()])


def _functionals(variables: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Some times, and each variable's weights on X there and then on the integral of X there."""
    widths = np.array([2.0**level for _, level, _ in variables])
    starts = widths * [position for _, _, position in variables]
    times = np.union1d(starts, starts + widths)
    rows = np.zeros((len(variables), 2, len(times)))
    for variable, (on_path, on_integral), start, width in zip(
        variables, rows, starts, widths, strict=True
    ):
        ends = times.searchsorted([start, start + width])
        if variable.kind == Kind.VALUE:
            on_path[ends[0]] = 1
        elif variable.kind == Kind.CHANGE:
            on_path[ends] = -1, 1
        else:
            on_path[ends], on_integral[ends] = -0.5, (-1 / width, 1 / width)
    return times, rows.reshape(len(variables), -1)
