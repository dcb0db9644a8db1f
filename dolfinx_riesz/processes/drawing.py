"""Draw the variables of a path that are no weighted sums. Collective throughout."""

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES, transpose_into
from dolfinx_riesz.discretization.philox import TIME_STREAM
from dolfinx_riesz.processes.carrier import Carrier
from dolfinx_riesz.processes.keys import draws_of
from dolfinx_riesz.processes.schemes.base import Scheme, Variable
from dolfinx_riesz.processes.schemes.bisection import Bisection, MidpointRule

# A path keeps several blocks, so it takes none wider than this.
_WIDEST = 4 * LANES


class Drawing:
    """Gives samples of a field, or under a rule the midpoints of a `Bisection`.

    Attributes:
        width: How many variables cost little more than one.
        size: The length of a vector, which holds this rank's rows of each copy in turn.
    """

    def __init__(self, carrier: Carrier, scheme: Scheme, rule: MidpointRule | None) -> None:
        self.carrier, self.scheme, self.rule = carrier, scheme, rule
        self.width = min((rule or carrier.source).block_width, _WIDEST)
        self.size = carrier.copies * carrier.source.rows

    def vectors(
        self, seed: int, index: int, variables: list[Variable], inputs: list[list[np.ndarray]]
    ) -> list[np.ndarray]:
        """For the path (seed, index), a vector for each variable, given those of its inputs."""
        source, copies = self.carrier.source, self.carrier.copies
        draws = draws_of(seed, index, self.scheme.lattice.mantissa, variables)
        columns = np.empty((copies, len(variables), source.rows))
        for copy in range(copies):
            stream = TIME_STREAM + copy * source.streams
            if self.rule is None:
                block = source.draw(draws, stream)
            else:
                assert isinstance(self.scheme, Bisection)
                half_widths = np.array([self.scheme.half_width(v) for v in variables])
                block = self.rule.midpoints(half_widths, self._ends(inputs, copy), draws, stream)
            transpose_into(np.ascontiguousarray(block), columns[copy])
        # Each is a copy, as one that is kept for long would otherwise keep its whole block.
        return [columns[:, column].flatten() for column in range(len(variables))]

    def destroy(self, jointly: bool) -> None:
        """Let go of the solvers."""
        if self.rule is not None:
            self.rule.destroy(jointly)
        self.carrier.destroy(jointly)

    def _ends(self, inputs: list[list[np.ndarray]], copy: int) -> np.ndarray:
        rows = self.carrier.source.rows
        sums = np.zeros((len(inputs), rows))
        for total, ends in zip(sums, inputs, strict=True):
            for end in ends:
                total += end[copy * rows : (copy + 1) * rows]
        return np.ascontiguousarray(sums.T)
