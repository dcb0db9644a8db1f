"""Any stationary model: halve intervals, from a level on which they are independent."""

from functools import partial

import numpy as np

from dolfinx_riesz.models.integrals import integrated_variogram
from dolfinx_riesz.models.mixtures import Mixture
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.schemes import halves
from dolfinx_riesz.processes.schemes.base import Kind, Recipe, Stationary, Variable
from dolfinx_riesz.processes.schemes.regression import Regression

# On the top level, the averages of neighbours have less than this covariance.
_UNCORRELATED = 2e-3
# A level takes four turns if its second neighbours explain this share of the variogram. They do on
# the few levels around a smooth model's length.
_WORTH_FOUR_TURNS = 2e-4
# The mixture resolves lags down to this share of the model's length.
_SHORTEST = 1e-16


class Subdivision(Stationary):
    """Its values have the variance 1 nearly, and exactly once they are rescaled."""

    reach = 3

    def __init__(self, lattice: TimeLattice, mixture: Mixture) -> None:
        if lattice.step < _SHORTEST * mixture.length:
            raise ValueError(
                f"step is {lattice.step:g}, which is under {_SHORTEST:g} of the model's length. "
                "Give both in one unit of time. For a power law without an end, use Brownian."
            )
        super().__init__(lattice, _top_level(lattice, mixture))
        self.rescaled_levels = range(min(lattice.level, self.top), self.top + 1)
        self._mixture = mixture
        self._left_halves: dict[int, list[halves.Half]] = {}
        average, ends = Variable(Kind.AVERAGE, 0, 0), [Variable(Kind.VALUE, 0, k) for k in (0, 1)]
        self._on_top = {
            Kind.VALUE: Recipe((Variable(Kind.NOISE, 0, 0),), (1.0,)),
            Kind.CHANGE: Recipe(tuple(ends), (-1.0, 1.0)),
            Kind.AVERAGE: halves.regressed(self._regression(self.top), average, ends, 0),
        }

    def recipe(self, variable: Variable) -> Recipe:
        """A value is that before it, and the change between them."""
        kind, level, k = variable
        if level == self.top:
            return halves.moved(self._on_top[kind], level, k)
        if kind == Kind.VALUE:
            before = self.value_at(level, k - 1)
            return Recipe((before, Variable(Kind.CHANGE, level, k - 1)), (1.0, 1.0))
        if k & 1:
            return halves.moved(halves.RIGHT_HALF[kind], level, k - 1)
        if level not in self._left_halves:
            self._left_halves[level] = self._in_turns(level)
        turns = self._left_halves[level]
        inputs, weights = halves.moved(turns[k // 2 % len(turns)][kind], level, k)
        return Recipe((self.value_at(level, k), *inputs[1:]), weights)

    def _in_turns(self, level: int) -> list[halves.Half]:
        """The left half in each turn. The first input is the value at the interval's start."""
        regression, start = self._regression(level), Variable(Kind.VALUE, 1, 0)
        near, far = (
            [halves.left_half(regression, [start, *given]) for given in turns]
            for turns in (halves.TWO_TURNS, halves.FOUR_TURNS)
        )
        gain = max(
            halves.deviation(near[0][kind]) ** 2 - halves.deviation(far[2][kind]) ** 2
            for kind in near[0]
        )
        return far if gain > _WORTH_FOUR_TURNS * regression.variogram else near

    def _regression(self, level: int) -> Regression:
        integrals = partial(integrated_variogram, self._mixture, self.lattice.spacing(level))
        return Regression(integrals, 1.0)


def _top_level(lattice: TimeLattice, mixture: Mixture) -> int:
    level = lattice.level_above(mixture.length)
    while True:
        one, two = integrated_variogram(mixture, lattice.spacing(level), np.array([1.0, 2.0]))[2]
        if 1 - (two - 2 * one) < _UNCORRELATED:
            return level
        level += 1
