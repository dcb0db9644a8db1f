"""An Ornstein-Uhlenbeck process as a series, with one normal for each node of the time lattice.

Unrolling the midpoint rule of `bisection.py` gives Lévy's series. At the rate r, the normal of an
interval of the half-width Δ adds sqrt(tanh(rΔ)) sinh(r(Δ - d)) / sinh(rΔ) at the distance d < Δ
from its centre, and nothing beyond. So a value needs no other value, and only one normal for each
halving. Nothing here is collective.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.schemes.base import Recipe, Variable
from dolfinx_riesz.processes.schemes.bisection import Bisection

# Values that are far apart share few terms, and each term takes a vector of memory. A series has
# at most so many more than one value can have.
_MORE_TERMS = 4 * LANES


class Series:
    """The terms that make up the values at some nodes.

    Args:
        nodes: Multiples of `spacing`. Later ones are left out if they would add too many terms.
        spacing: In the unit of time of the rates.
        halvings: Values at the multiples of 2^halvings are independent.

    Attributes:
        count: How many of the nodes it has.
        centres: The node that each term's normal belongs to.
    """

    def __init__(self, nodes: Iterable[int], spacing: float, halvings: int) -> None:
        half_widths: dict[int, int] = {}
        terms: list[tuple[int, int, int]] = []
        self.count = 0
        for node in nodes:
            own = dict(_covering(node, halvings))
            if len(half_widths | own) > halvings + 2 + _MORE_TERMS:
                break
            half_widths |= own
            terms += [(centre, self.count, abs(node - centre)) for centre in own]
            self.count += 1
        # A value adds its terms in one order, whichever other values there are.
        self.centres = sorted(half_widths, key=lambda centre: (half_widths[centre], centre))
        rows = {centre: row for row, centre in enumerate(self.centres)}
        self._rows, self._columns = np.transpose([(rows[c], column) for c, column, _ in terms])
        lengths = [(d, half_widths[c] - d, half_widths[c]) for c, _, d in terms]
        self._lengths = spacing * np.array(lengths, float).T

    def factors(self, rates: np.ndarray) -> np.ndarray:
        """What multiplies each normal: (rates, centres, nodes)."""
        distance, rest, half_width = self._lengths[:, None] * rates[:, None]
        decay = np.exp(-distance) * np.expm1(-2 * rest) / np.expm1(-2 * half_width)
        factors = np.zeros((len(rates), len(self.centres), self.count))
        factors[:, self._rows, self._columns] = np.sqrt(np.tanh(half_width)) * decay
        return factors


class Unrolled(Bisection):
    """Each value is drawn as a series, for rates of at least 1 / `time`."""

    reach = 0

    def __init__(self, lattice: TimeLattice, time: float) -> None:
        super().__init__(lattice, 1 / time)
        self._time = time

    def recipe(self, variable: Variable) -> Recipe:
        """It needs no other value."""
        return Recipe()

    def series(self, values: list[Variable]) -> tuple[Series, list[Variable]]:
        """That of the first values, in units of `time`, and the name of each term's normal."""
        finest = min(value.level for value in values)
        nodes = (position << level - finest for _, level, position in values)
        series = Series(nodes, self.lattice.spacing(finest) / self._time, self.top - finest)
        return series, [self.value_at(finest, centre) for centre in series.centres]


def _covering(node: int, halvings: int) -> Iterator[tuple[int, int]]:
    """The centre and the half-width of each term that is not 0 at a node."""
    width = 1 << halvings
    left = node - node % width
    yield left, width
    if node != left:
        yield left + width, width
    while node != left:
        width //= 2
        yield left + width, width
        left = node - node % width
