"""Stationary Markov laws, exactly: halve intervals, and fill each midpoint from the two ends.

Given the ends of an interval of the half-width Δ, the midpoint of a process with the correlation
exp(-r|t|) is (left + right) / (2 cosh(r Δ)) + sqrt(tanh(r Δ)) · noise.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.schemes.base import Kind, Recipe, Stationary, Variable

# After so many times 1/r the correlation is below roundoff.
_FORGOTTEN = 37.0


class MidpointRule(ABC):
    """The rule for a rate r that is an operator in space. Collective throughout.

    Attributes:
        slowest_rate: The least r, the same on all ranks. The noise depends on its power of 2.
        block_width: How many midpoints cost little more than one.
    """

    slowest_rate: float
    block_width: int

    @abstractmethod
    def midpoints(
        self, half_widths: np.ndarray, ends: np.ndarray, draws: np.ndarray, stream: int
    ) -> np.ndarray:
        """A block of midpoints, in the rows of the field's source.

        A column of the result must not depend on the other columns.

        Args:
            half_widths: Δ for each column, which may all differ. Where it is infinite, `ends` is 0
                and the result is a sample of the source.
            ends: The block left + right, which may be overwritten.
            draws: The draw of each column's fresh noise.
            stream: Its first stream, as in `RandomMap.draw`.
        """

    @abstractmethod
    def destroy(self, jointly: bool = True) -> None:
        """Free the rule's own solvers. Unless `jointly` it must not communicate."""


class Bisection(Stationary):
    """Each value is drawn given the two ends of its interval, by a `MidpointRule`."""

    def __init__(self, lattice: TimeLattice, slowest_rate: float) -> None:
        super().__init__(lattice, lattice.level_above(_FORGOTTEN / slowest_rate))

    def recipe(self, variable: Variable) -> Recipe:
        """The two ends, or nothing on the top level."""
        _, level, node = variable
        if level == self.top:
            return Recipe()
        return Recipe((self.value_at(level, node - 1), self.value_at(level, node + 1)))

    def half_width(self, variable: Variable) -> float:
        """The time from a value to either end of its interval."""
        return math.inf if variable.level == self.top else self.lattice.spacing(variable.level)


class Exponential(Bisection):
    """The rate is one number, so each value is a weighted sum."""

    def __init__(self, lattice: TimeLattice, rate: float) -> None:
        super().__init__(lattice, rate)
        self._rate = rate

    def recipe(self, variable: Variable) -> Recipe:
        """The two ends, and the noise."""
        ends, x = super().recipe(variable).inputs, self._rate * self.half_width(variable)
        weights = *(0.5 / math.cosh(x) for _ in ends), math.sqrt(math.tanh(x))
        return Recipe((*ends, variable._replace(kind=Kind.NOISE)), weights)
