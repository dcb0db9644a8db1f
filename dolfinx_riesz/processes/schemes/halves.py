"""How to halve an interval that carries its change and its average. Nothing here is collective.

The change over the left half is drawn given the intervals around it, and then so is its average.
The right half is what remains. Values alone would not do: those of a rough path are mostly local
noise, so a few of them say little about its slow scales, which would fade a little on every level.
The averages hand those scales down without loss.

Intervals are halved in turns. Every other one goes first, and those between are then drawn
given their neighbours' halves too. Else the path would be too rough, or too smooth, across a node.

Recipes here are about node 0 of level 0, so interval 0 of level 1 is the one being halved.
"""

from collections.abc import Mapping, Sequence

from dolfinx_riesz.processes.schemes.base import Kind, Recipe, Variable
from dolfinx_riesz.processes.schemes.regression import Regression

#: The recipes for the change and the average of one half.
type Half = Mapping[Kind, Recipe]

_NOISE_OF = {Kind.CHANGE: Kind.NOISE, Kind.AVERAGE: Kind.AVERAGE_NOISE}
_CHANGE, _AVERAGE = Variable(Kind.CHANGE, 1, 0), Variable(Kind.AVERAGE, 1, 0)
_LEFT_CHANGE, _LEFT_AVERAGE = Variable(Kind.CHANGE, 0, 0), Variable(Kind.AVERAGE, 0, 0)
# What holds for a parabola.
_CHANGE_GUESS = {_CHANGE: 0.5, _AVERAGE: 1.5}
_AVERAGE_GUESS = {_AVERAGE: 1.0, _CHANGE: 0.25, _LEFT_CHANGE: -0.5}

RIGHT_HALF: Half = {
    Kind.CHANGE: Recipe((_CHANGE, _LEFT_CHANGE), (1.0, -1.0)),
    Kind.AVERAGE: Recipe((_AVERAGE, _CHANGE, _LEFT_CHANGE, _LEFT_AVERAGE), (2.0, 0.5, -1.0, -1.0)),
}


def intervals(level: int, positions: Sequence[int]) -> list[Variable]:
    """The change and the average of each."""
    return [Variable(kind, level, k) for k in positions for kind in _NOISE_OF]


def _given(neighbours: int, halved: Sequence[int] = ()) -> list[Variable]:
    """So many intervals on each side, and the left halves of those that had their turn."""
    return intervals(1, range(-neighbours, neighbours + 1)) + intervals(0, [2 * k for k in halved])


#: What interval k is halved given, by the remainder of k. The even ones go first.
TWO_TURNS = _given(1), _given(1, (-1, 1))
#: Likewise, for the order 0, 2, 1, 3.
FOUR_TURNS = _given(2), _given(2, (-1, 1)), _given(2, (-2, 2)), _given(2, (-2, -1, 1, 2))


def left_half(regression: Regression, given: Sequence[Variable]) -> Half:
    """Its noise is that of the midpoint."""
    change = regressed(regression, _LEFT_CHANGE, given, 1, _CHANGE_GUESS)
    average = regressed(regression, _LEFT_AVERAGE, [*given, _LEFT_CHANGE], 1, _AVERAGE_GUESS)
    return {Kind.CHANGE: change, Kind.AVERAGE: average}


def joined(variable: Variable) -> Recipe:
    """A change or an average, from those of its interval's halves."""
    kind, level, k = variable
    halves = intervals(level - 1, (2 * k, 2 * k + 1))
    if kind == Kind.CHANGE:
        return Recipe(tuple(halves[::2]), (1.0, 1.0))
    return Recipe(tuple(halves), (0.25, 0.5, -0.25, 0.5))


def regressed(
    regression: Regression,
    target: Variable,
    given: Sequence[Variable],
    noise_position: int,
    guess: Mapping[Variable, float] | None = None,
) -> Recipe:
    """The conditional mean, and last a noise of level 0."""
    noise = Variable(_NOISE_OF[target.kind], 0, noise_position)
    return Recipe((*given, noise), regression.weights(target, given, guess or {}))


def deviation(recipe: Recipe) -> float:
    """The weight of the noise, in a recipe from `regressed`."""
    assert recipe.weights is not None
    return recipe.weights[-1]


def moved(recipe: Recipe, level: int, node: int) -> Recipe:
    """A recipe about another node and level."""
    inputs = [
        Variable(kind, level + up, k + (node >> up if up >= 0 else node << -up))
        for kind, up, k in recipe.inputs
    ]
    return Recipe(tuple(inputs), recipe.weights)
