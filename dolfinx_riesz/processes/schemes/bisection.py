"""Stationary Markov laws, exactly: halve intervals, and fill each midpoint from the two ends.

Given the ends of an interval of the half-width Δ, the midpoint of a process with the correlation
exp(-r|t|) is (left + right) / (2 cosh(r Δ)) + sqrt(tanh(r Δ)) · noise.
"""

import math

from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.schemes.base import Kind, Recipe, Stationary, Variable

# After so many times 1/r the correlation is below roundoff.
_FORGOTTEN = 37.0


class Bisection(Stationary):
    """Each value follows from the two ends of its interval. The noise depends on `top`."""

    def __init__(self, lattice: TimeLattice, slowest_rate: float) -> None:
        super().__init__(lattice, lattice.level_above(_FORGOTTEN / slowest_rate))


class Exponential(Bisection):
    """The rate is one number, so each value is a weighted sum."""

    def __init__(self, lattice: TimeLattice, rate: float) -> None:
        super().__init__(lattice, rate)
        self._rate = rate

    def recipe(self, variable: Variable) -> Recipe:
        """The two ends and the noise, or on the top level the noise alone."""
        _, level, node = variable
        noise = Variable(Kind.NOISE, level, node)
        if level == self.top:
            return Recipe((noise,), (1.0,))
        ends = self.value_at(level, node - 1), self.value_at(level, node + 1)
        x = self._rate * self.lattice.spacing(level)
        on_an_end = 0.5 / math.cosh(x)
        return Recipe((*ends, noise), (on_an_end, on_an_end, math.sqrt(math.tanh(x))))
