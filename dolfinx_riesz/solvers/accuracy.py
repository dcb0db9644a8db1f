"""How accurate a shifted solve must be."""

from typing import Any, NamedTuple


class Accuracy(NamedTuple):
    """The same demand in the terms of each iterative solver. A direct one ignores it."""

    residual: float  #: For a KSP: the residual's norm over the load's.
    #: For multigrid: the error's energy norm over the solution's. A sum takes one for each shift.
    energy: Any
