"""One path as plain vectors: its values and increments at any time. Collective throughout."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from dolfinx_riesz.processes.forecast import Forecast
from dolfinx_riesz.processes.lattice import Instant
from dolfinx_riesz.processes.schemes.base import Kind, Scheme, Terms, Variable
from dolfinx_riesz.processes.store import DrawVariables, Store, weighted_sum

# What is needed near so many of the latest times stays in memory.
_PLACES = 3
# A value's noises of one kind and level lie fewer than so many nodes apart.
_PERIOD = 64


class Realization:
    """Reads a scheme between its nodes, along straight lines.

    If the scheme's values must be rescaled, each vector carries its own weights on the noises
    after its `size` entries. They go through the same sums, and so give the exact variance.

    Args:
        scheme: The law in time.
        draw: Gives vectors of `size` entries.
        width: How many of those cost little more than one.
        size: This rank's share of a vector.
    """

    def __init__(self, scheme: Scheme, draw: DrawVariables, width: int, size: int) -> None:
        if scheme.rescaled_levels:
            draw = partial(_with_weights, draw, scheme.rescaled_levels)
        self._scheme, self._size, self.store = scheme, size, Store(scheme, draw, width)
        self._forecast = Forecast()
        self._places: deque[int] = deque(maxlen=_PLACES)

    def value(self, t: float) -> np.ndarray:
        """The path less its mean, as a new vector."""
        instant = self._scheme.lattice.locate(t)
        return self._read(self._value, instant, instant)

    def increment(self, t0: float, t1: float) -> np.ndarray:
        """The value at `t1` less that at `t0`, as a new vector."""
        return self._read(self._increment, *map(self._scheme.lattice.locate, (t0, t1)))

    def _read(
        self, terms: Callable[[Instant, Instant], Terms], start: Instant, stop: Instant
    ) -> np.ndarray:
        def upcoming() -> Iterator[Iterable[Variable]]:
            return (_collected(terms(*pair)) for pair in pairwise(self._forecast.upcoming()))

        self._forecast.note(stop)
        weights = _collected(terms(start, stop))
        for node in start.node, stop.node:
            if node in self._places:
                self._places.remove(node)
            self._places.append(node)
        vectors = self.store.get(list(weights), upcoming, self._places, self._forecast.direction)
        if not vectors:
            return np.zeros(self._size)
        factors = list(weights.values())
        if self._scheme.rescaled_levels:
            deviations = [np.sqrt(np.square(x[self._size :]).sum()) for x in vectors]
            factors = [float(w / s) for w, s in zip(factors, deviations, strict=True)]
        return weighted_sum(factors, [x[: self._size] for x in vectors])

    def _value(self, _: Instant, instant: Instant) -> Terms:
        node, fraction = instant
        before, after = self._scheme.value(node), self._scheme.value(node + 1)
        return _times(1 - fraction, before) + _times(fraction, after)

    def _increment(self, start: Instant, stop: Instant) -> Terms:
        terms = self._scheme.change(start.node, stop.node)
        for sign, (node, fraction) in (-1, start), (1, stop):
            if fraction:
                terms += _times(sign * fraction, self._scheme.change(node, node + 1))
        return terms


def _with_weights(
    draw: DrawVariables, levels: range, variables: list[Variable]
) -> Iterator[np.ndarray]:
    """Each noise, followed by its weights: a 1 at its own place."""
    for (kind, level, node), noise in zip(variables, draw(variables), strict=True):
        weights = np.zeros((len(levels), 2, _PERIOD))
        weights[level - levels.start, kind - Kind.NOISE, node % _PERIOD] = 1
        yield np.concatenate([noise, weights.ravel()])


def _times(factor: float, terms: Terms) -> Terms:
    return [(variable, factor * weight) for variable, weight in terms]


def _collected(terms: Terms) -> dict[Variable, float]:
    """The total weight of each variable, unless it is 0."""
    totals: dict[Variable, float] = defaultdict(float)
    for variable, weight in terms:
        totals[variable] += weight
    return {variable: weight for variable, weight in totals.items() if weight}
