"""The nested lattices of times. Nothing here is collective.

A step is a mantissa times 2^level, and the lattice of each level has that mantissa times 2^level
as its spacing. So steps that differ by a power of 2 have the same lattices.
"""

import math
import sys
from fractions import Fraction
from typing import NamedTuple

# A time counts as a multiple of the step if it is one to this relative error, which covers
# start + n * step in floating point. Near 0 the error is taken of so many steps.
_ROUNDOFF, _FEWEST_STEPS = 2 * sys.float_info.epsilon, 1024
# Steps that agree to so many bits, about ten digits, have the same noise. Seeds depend on this.
_NOMINAL_BITS = 32


class Instant(NamedTuple):
    """The time (node + fraction) · step, with 0 <= fraction < 1."""

    node: int
    fraction: float = 0.0


class TimeLattice:
    """The multiples of a step, and of the step times every power of 2.

    Attributes:
        mantissa: From 0.5 to below 1. It is rounded, so that 0.1 and 0.3 / 3 have the same.
        level: That of the step itself.
    """

    def __init__(self, step: float) -> None:
        self.step, self._exact_step = step, Fraction(step)
        mantissa, level = math.frexp(step)
        nominal = math.ldexp(round(math.ldexp(mantissa, _NOMINAL_BITS)), level - _NOMINAL_BITS)
        self.mantissa, self.level = math.frexp(nominal)

    def spacing(self, level: int) -> float:
        """The time between the nodes of a level."""
        return math.ldexp(self.step, level - self.level)

    def level_above(self, span: float) -> int:
        """The lowest level whose spacing is more than `span`."""
        return math.frexp(span / self.mantissa)[1]

    def locate(self, t: float) -> Instant:
        """Where a time lies, in exact arithmetic."""
        steps = Fraction(t) / self._exact_step
        nearest = round(steps)
        offset = float(steps - nearest)
        if abs(offset) / _ROUNDOFF <= max(abs(nearest), _FEWEST_STEPS):
            return Instant(nearest)
        return Instant(nearest, offset) if offset > 0 else Instant(nearest - 1, 1 + offset)
