"""Draw the variables of a path that are no weighted sums. Collective throughout."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES, transpose_into
from dolfinx_riesz.discretization.philox import TIME_STREAM
from dolfinx_riesz.processes.carrier import Carrier
from dolfinx_riesz.processes.keys import draws_of
from dolfinx_riesz.processes.relaxation.source import RelaxingSource
from dolfinx_riesz.processes.schemes.base import Scheme, Variable

# A path keeps several blocks, so it takes none wider than this.
_WIDEST = 4 * LANES


class Drawing:
    """Gives samples of a field, or under `Relaxation` the values of a path.

    Attributes:
        width: How many variables cost little more than one.
        size: The length of a vector, which holds this rank's rows of each copy in turn.
    """

    def __init__(self, carrier: Carrier, scheme: Scheme, relaxing: RelaxingSource | None) -> None:
        self.carrier, self.scheme, self.relaxing = carrier, scheme, relaxing
        self.width = min((relaxing or carrier.source).block_width, _WIDEST)
        self.size = carrier.copies * carrier.source.rows

    def vectors(self, seed: int, index: int, variables: list[Variable]) -> list[np.ndarray]:
        """For the path (seed, index), a vector for each variable, or for the first few."""
        source, copies = self.carrier.source, self.carrier.copies
        draw: Callable[[np.ndarray, int], np.ndarray] = source.draw
        noises = variables
        if self.relaxing is not None:
            series, noises = self.relaxing.scheme.series(variables)
            draw, variables = partial(self.relaxing.values, series), variables[: series.count]
        draws = draws_of(seed, index, self.scheme.lattice.mantissa, noises)
        columns = np.empty((copies, len(variables), source.rows))
        for copy in range(copies):
            block = draw(draws, TIME_STREAM + copy * source.streams)
            transpose_into(np.ascontiguousarray(block), columns[copy])
        # Each is a copy, as one that is kept for long would otherwise keep its whole block.
        return [columns[:, column].flatten() for column in range(len(variables))]

    def destroy(self, jointly: bool) -> None:
        """Let go of the solvers."""
        if self.relaxing is not None:
            self.relaxing.destroy(jointly)
        self.carrier.destroy(jointly)
