"""What a scheme is: a recipe for each variable of a path. Nothing here is collective.

No recipe depends on the step, but for its mantissa. The step only says on which level a path is
read. So halving it leaves the values at the former multiples as they were.
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import NamedTuple

from dolfinx_riesz.processes.lattice import TimeLattice


class Kind(IntEnum):
    """What a variable is. Interval k of a level runs from its node k to its node k + 1."""

    VALUE = 0  #: The path at a node, less its mean.
    CHANGE = 1  #: The increment over an interval.
    AVERAGE = 2  #: The average over an interval, less that of the values at its two ends.
    NOISE = 3  #: A sample of the field, for a value or a change.
    AVERAGE_NOISE = 4  #: Another, for an average.


class Variable(NamedTuple):
    """One random vector of a path, at a node or an interval of one level."""

    kind: Kind
    level: int
    position: int


class Recipe(NamedTuple):
    """A weighted sum of other variables. Without inputs and weights, the variable is *drawn*."""

    inputs: tuple[Variable, ...] = ()
    weights: tuple[float, ...] | None = None


#: A weighted sum of variables.
type Terms = list[tuple[Variable, float]]


class Scheme(ABC):
    """A law in time.

    Attributes:
        reach: How many intervals of each level a path needs behind it, in order to go on.
        rescaled_levels: The levels of the noise, if values must be rescaled to the variance 1.
    """

    reach = 1
    rescaled_levels = range(0)

    def __init__(self, lattice: TimeLattice) -> None:
        self.lattice = lattice

    @abstractmethod
    def recipe(self, variable: Variable) -> Recipe:
        """How to compute a variable that is not noise."""

    @abstractmethod
    def value(self, node: int) -> Terms:
        """The path at node · step."""

    def change(self, start: int, stop: int) -> Terms:
        """The increment from start · step to stop · step."""
        return self.value(stop) + [(variable, -weight) for variable, weight in self.value(start)]


class Stationary(Scheme):
    """A scheme whose values on the level `top` are independent."""

    def __init__(self, lattice: TimeLattice, top: int) -> None:
        super().__init__(lattice)
        self.top = top

    def value(self, node: int) -> Terms:
        """One variable."""
        return [(self.value_at(self.lattice.level, node), 1.0)]

    def value_at(self, level: int, node: int) -> Variable:
        """The one name of a value: on the highest level up to `top` that has its node."""
        if level >= self.top or node == 0:
            return Variable(Kind.VALUE, self.top, node << max(level - self.top, 0))
        shift = min(twos_in(node), self.top - level)
        return Variable(Kind.VALUE, level + shift, node >> shift)


def twos_in(number: int) -> int:
    """How often 2 divides a number other than 0."""
    return (number & -number).bit_length() - 1
