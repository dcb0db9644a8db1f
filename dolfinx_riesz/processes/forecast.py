"""Guess at which times a path will be read next. Nothing here is collective.

A wrong guess costs time, and never changes a value.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from itertools import count, pairwise

from dolfinx_riesz.processes.lattice import Instant

_REMEMBERED = 8
# Strides that differ by less than so many steps are equal. At t = 10^9 times are no more precise.
_EQUAL = 1e-2
# An irregular stride is covered by at most so many guesses, and at least half as many.
_GUESSES_IN_A_STRIDE = 16


class Forecast:
    """Remembers the latest times, and continues them."""

    def __init__(self) -> None:
        self._history: deque[Instant] = deque(maxlen=_REMEMBERED)

    def note(self, instant: Instant) -> None:
        """Remember that the path was read there."""
        if not self._history or self._history[-1] != instant:
            self._history.append(instant)

    @property
    def direction(self) -> int:
        """1 if most of the latest strides went forward, and else -1."""
        back = sum(second < first for first, second in pairwise(self._history))
        return -1 if 2 * back >= len(self._history) else 1

    def upcoming(self) -> Iterator[Instant]:
        """The latest time, and then those that are likely to follow it, without end."""
        latest = self._history[-1]
        yield latest
        strides = [_steps_between(*pair) for pair in pairwise(self._history)] or [1.0]
        if len(strides) > 1 and abs(strides[-1]) > 1 and abs(strides[-1] - strides[-2]) < _EQUAL:
            for i in count(1):
                steps = latest.fraction + i * strides[-1]
                whole = math.floor(steps + _EQUAL)
                yield Instant(latest.node + whole, steps - whole if steps - whole > _EQUAL else 0.0)
        # Whatever the next times are, they need the nodes of a lattice that is a little finer.
        typical = statistics.median(map(abs, strides))
        spacing = 1 << int(typical / _GUESSES_IN_A_STRIDE).bit_length()
        direction = self.direction
        for i in count(direction > 0):
            yield Instant((latest.node // spacing + direction * i) * spacing)


def _steps_between(first: Instant, second: Instant) -> float:
    nodes = max(-(2**100), min(second.node - first.node, 2**100))  # so that a float can hold it
    return nodes + second.fraction - first.fraction
