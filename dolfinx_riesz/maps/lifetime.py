"""How long a map's solvers live.

Freeing a solver is collective, so the garbage collector cannot do it. Each field holds the solvers
under its map, and the last one to let go frees them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz.maps.base import RandomMap, all_maps


class SolverOwner(ABC):
    """A second base class, for a map that owns solvers."""

    #: How many calls of `hold` still await their `let_go`.
    holders = 0

    @abstractmethod
    def free_solvers(self) -> None:
        """Free them, once nothing holds them. Collective."""


def hold(A: RandomMap) -> None:
    """Keep the solvers of a map and its parts until a matching `let_go`."""
    for owner in _owners(A):
        owner.holders += 1


def let_go(A: RandomMap) -> None:
    """Free those of the solvers that nothing else holds. Collective."""
    for owner in _owners(A):
        owner.holders -= 1
        if owner.holders == 0:
            owner.free_solvers()


@contextmanager
def holding(A: RandomMap) -> Iterator[None]:
    """Hold the solvers during a block, which every rank must leave together."""
    hold(A)
    try:
        with together(A.comm):
            yield
    finally:
        let_go(A)


def _owners(A: RandomMap) -> Iterator[SolverOwner]:
    return (part for part in all_maps(A) if isinstance(part, SolverOwner))
