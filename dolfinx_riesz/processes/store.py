"""Compute the variables of one path on demand, draw them in full blocks, and forget the old ones.

Each variable follows from its recipe alone, so what is kept affects only the cost. All ranks keep
the same variables.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.processes.schemes.base import Kind, Recipe, Scheme, Variable

#: From variables to a vector for each, or for the first few. Collective.
type DrawVariables = Callable[[list[Variable]], Iterable[np.ndarray]]

# To fill a block, so many times as many upcoming readings are searched as it has columns.
_HORIZON = 8
# For a stepper that goes back, the variables of so many blocks are kept, and so many sums.
_RECENT_BLOCKS, _RECENT_SUMS = 3, 32
# Ahead of a time, its inputs' inputs lie up to so many times as far as the scheme's reach.
_AHEAD = 4
# A jump computes several times the vectors that stay, so it forgets after each so many.
_GROWTH_WITHIN_A_READING = 96
_NOISE = Recipe()


class Store:
    """The variables that are in memory. Collective throughout.

    Args:
        scheme: The recipes.
        draw: What computes the variables that are no weighted sums.
        width: How many of those cost little more than one.
    """

    def __init__(self, scheme: Scheme, draw: DrawVariables, width: int) -> None:
        self._scheme, self._draw, self._width = scheme, draw, width
        self._vectors: dict[Variable, np.ndarray] = {}
        self._drawn: deque[Variable] = deque(maxlen=_RECENT_BLOCKS * width)
        self._summed: deque[Variable] = deque(maxlen=_RECENT_SUMS)
        self._awaited: set[Variable] = set()  # by the upcoming readings
        self._size_after_forgetting = 0

    def __len__(self) -> int:
        return len(self._vectors)

    def get(
        self,
        variables: Sequence[Variable],
        upcoming: Callable[[], Iterator[Iterable[Variable]]],
        nodes: Sequence[int],
        direction: int,
    ) -> list[np.ndarray]:
        """The vectors of some variables, which the caller must not change.

        Args:
            variables: Those that are wanted now.
            upcoming: Gives the variables of each reading that is likely to follow.
            nodes: Multiples of the step, near which later readings are expected.
            direction: In which they move: 1 or -1.
        """
        missing = list(self._missing(variables, set()))
        for place, (variable, recipe) in enumerate(missing):
            if recipe.weights is not None:
                inputs = [self._vectors[other] for other in recipe.inputs]
                self._vectors[variable] = weighted_sum(recipe.weights, inputs)
                self._summed.append(variable)
            elif variable not in self._vectors:
                self._draw_block(missing[place:], upcoming())
            if len(self._vectors) >= self._size_after_forgetting + _GROWTH_WITHIN_A_READING:
                later = (other for _, rest in missing[place + 1 :] for other in rest.inputs)
                self._forget(nodes, direction, needed=chain(variables, later))
        vectors = [self._vectors[variable] for variable in variables]
        if len(self._vectors) >= self._size_after_forgetting + self._width:
            self._forget(nodes, direction)
        return vectors

    def _forget(
        self, nodes: Sequence[int], direction: int, needed: Iterable[Variable] = ()
    ) -> None:
        """Drop what is not `needed`, not recent, and of no use near the nodes."""
        kept = {*needed, *self._drawn, *self._summed, *self._awaited}
        base, reach = self._scheme.lattice.level, self._scheme.reach

        def near(kind: Kind, level: int, position: int) -> bool:
            if kind >= Kind.NOISE:
                return False
            up, down = max(level - base, 0), max(base - level, 0)
            leads = (direction * (position - (node << down >> up)) for node in nodes)
            return any(-reach <= lead <= _AHEAD * reach for lead in leads)

        self._vectors = {v: x for v, x in self._vectors.items() if v in kept or near(*v)}
        self._size_after_forgetting = len(self._vectors)

    def _missing(
        self, variables: Iterable[Variable], seen: set[Variable]
    ) -> Iterator[tuple[Variable, Recipe]]:
        """What must be computed, each after its inputs. All that it meets is added to `seen`."""
        for wanted in variables:
            stack: list[tuple[Variable, Recipe | None]] = [(wanted, None)]
            while stack:
                variable, recipe = stack.pop()
                if recipe is not None:
                    yield variable, recipe
                elif variable not in seen:
                    seen.add(variable)
                    if variable not in self._vectors:
                        is_noise = variable.kind >= Kind.NOISE
                        recipe = _NOISE if is_noise else self._scheme.recipe(variable)
                        stack.append((variable, recipe))
                        stack.extend((other, None) for other in recipe.inputs)

    def _draw_block(
        self, missing: list[tuple[Variable, Recipe]], upcoming: Iterator[Iterable[Variable]]
    ) -> None:
        """Draw the first of the missing variables, and fill the block with later ones."""
        seen = {variable for variable, _ in missing}
        later = chain.from_iterable(islice(upcoming, _HORIZON * self._width))
        undrawn = (
            variable
            for variable, recipe in chain(missing, self._missing(later, seen))
            if recipe.weights is None and variable not in self._vectors
        )
        block = list(islice(undrawn, self._width))
        drawn = dict(zip(block, self._draw(block), strict=False))
        self._vectors.update(drawn)
        self._drawn.extend(drawn)
        self._awaited = seen.difference(variable for variable, _ in missing)


def weighted_sum(weights: Sequence[float], vectors: Sequence[np.ndarray]) -> np.ndarray:
    """A new vector, from at least one. The terms are added in their order."""
    total = weights[0] * vectors[0]
    for first in range(1, len(vectors) - 1, 2):
        _add_two(total, weights[first], vectors[first], weights[first + 1], vectors[first + 1])
    if len(vectors) % 2 == 0:
        _add_two(total, weights[-1], vectors[-1], 0.0, vectors[-1])
    return total


@kernel
def _add_two(total: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += a * x[i] + b * y[i]
