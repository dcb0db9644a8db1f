"""Go on searching until no mode below a gap in the spectrum is missing."""

from typing import Protocol

import numpy as np

from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.eigen.pairs import Modes, cluster_ends, joined, unmixed

SPARE_MODES = 4  # to see the gap after the last wanted cluster
_ROUNDS = 12


class ModeSearch(Protocol):
    """A way to find modes and to tell whether any were overlooked. Collective throughout."""

    def lowest(self, count: int, known: Modes) -> Modes:
        """About `count` of the lowest modes that are orthogonal to the known ones."""

    def missed(self, bound: float, known: Modes) -> int:
        """How many eigenvalues below `bound` are not known. It is 0 only if there are none."""


def complete_modes(pencil: Pencil, count: int, search: ModeSearch) -> Modes:
    """The lowest nonzero modes, up to the first gap after `count` of them. Collective.

    An iteration can overlook copies of a repeated eigenvalue, so the search is resumed, away from
    the known modes, until it has missed none below the gap.
    """
    constants = pencil.means.count
    known = Modes(np.zeros(constants), [1.0 * (pencil.means.labels == k) for k in range(constants)])
    wanted, missing = constants + count, count + SPARE_MODES
    for _ in range(_ROUNDS):
        known = joined(known, search.lowest(missing, known))
        values = known.values
        ends = constants + cluster_ends(values[constants:])
        end = ends[np.searchsorted(ends, min(wanted, len(values)))]
        if len(values) == pencil.size:
            missing = 0
        elif end < wanted:
            missing = wanted - end + SPARE_MODES
        elif end == len(values):
            missing = max(SPARE_MODES, end - wanted)
        else:
            missing = search.missed((values[end - 1] + values[end]) / 2, known)
        if missing == 0:
            return unmixed(pencil, known.take(constants)).take(0, end - constants)
        missing = min(max(missing, 1), pencil.size - len(values))
    raise ConvergenceError(
        f"SLEPc did not find all of the lowest {count} modes. Check petsc_options, or use CIM()."
    )
