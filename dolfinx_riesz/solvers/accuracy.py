"""How accurate a shifted solve must be."""

from typing import Any, NamedTuple


class Accuracy(NamedTuple):
    """The same demand in the terms of each solver. For a sum the last two may vary by shift."""

    residual: float  #: For a KSP: the residual's norm over the load's.
    energy: Any  #: For multigrid: the error's energy norm over the solution's.
    rounding: Any = 0.0  #: For the batched solver: how much of that single precision may cause.


#: As accurate as each solver can be.
EXACT = Accuracy(0.0, 0.0)
