"""Laws that start from 0 at t = 0, and among them the Wiener process, exactly.

Their variables are changes rather than values, so an increment is as precise at t = 10^9 as at 0.
They have no top level. The intervals next to t = 0 grow outward from those of level 0, and every
other interval is half of a longer one.
"""

import math
from abc import abstractmethod

from dolfinx_riesz.processes.schemes.base import (
    Kind,
    Recipe,
    Scheme,
    Terms,
    Variable,
    twos_in,
)


class FromOrigin(Scheme):
    """A scheme whose values are sums of changes."""

    def value(self, node: int) -> Terms:
        """One variable, or none at t = 0."""
        return [(_value_at(self.lattice.level, node), 1.0)] if node else []

    def change(self, start: int, stop: int) -> Terms:
        """The fewest intervals that fill the span."""
        if stop < start:
            return [(variable, -weight) for variable, weight in self.change(stop, start)]
        terms = []
        while start < stop:
            shift = (stop - start).bit_length() - 1
            if start:
                shift = min(shift, twos_in(start))
            terms.append((Variable(Kind.CHANGE, self.lattice.level + shift, start >> shift), 1.0))
            start += 1 << shift
        return terms

    def recipe(self, variable: Variable) -> Recipe:
        """A value is that of its neighbour towards t = 0, and the change between them."""
        kind, level, node = variable
        if kind != Kind.VALUE:
            return self.interval_recipe(variable)
        inner = node - 1 if node > 0 else node + 1
        change, sign = Variable(Kind.CHANGE, level, min(node, inner)), float(node - inner)
        if inner == 0:
            return Recipe((change,), (sign,))
        return Recipe((_value_at(level, inner), change), (1.0, sign))

    @abstractmethod
    def interval_recipe(self, variable: Variable) -> Recipe:
        """How to compute a change or an average."""


class Wiener(FromOrigin):
    """Independent increments, whose variance is their duration."""

    reach = 2

    def interval_recipe(self, variable: Variable) -> Recipe:
        """Near t = 0 a sum of two halves or fresh noise, and elsewhere a Brownian bridge."""
        _, level, k = variable
        spacing = self.lattice.spacing(level)
        if level > 0 and k in (-1, 0):
            halves = (Variable(Kind.CHANGE, level - 1, 2 * k + side) for side in (0, 1))
            return Recipe(tuple(halves), (1.0, 1.0))
        if level >= 0 and -2 <= k < 2:
            return Recipe((Variable(Kind.NOISE, level, k),), (math.sqrt(spacing),))
        inputs = Variable(Kind.CHANGE, level + 1, k >> 1), Variable(Kind.NOISE, level, k | 1)
        return Recipe(inputs, (0.5, (-1) ** (k & 1) * math.sqrt(spacing / 2)))


def _value_at(level: int, node: int) -> Variable:
    shift = twos_in(node)
    return Variable(Kind.VALUE, level + shift, node >> shift)
