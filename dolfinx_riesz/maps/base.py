"""What a map is: X = A ξ, with ξ independent standard normals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.sparse_map import SparseMap

#: White-noise loads by stream, to be used in place of those that the seed gives.
type Loads = Mapping[int, np.ndarray] | None
#: A matrix, as its collective action on a block.
type Operator = Callable[[np.ndarray], np.ndarray]


class VarianceEstimate(NamedTuple):
    """Variances of this rank's rows, and their errors."""

    values: np.ndarray
    errors: np.ndarray

    def times(self, factors: np.ndarray) -> VarianceEstimate:
        """The variances after each row is multiplied by a factor."""
        return VarianceEstimate(factors**2 * self.values, factors**2 * self.errors)


class Effort(NamedTuple):
    """What a caller needs of a variance."""

    high_accuracy: bool = False  #: It must bear the subtraction of a nearly equal number.
    avoid_estimate: bool = False  #: It is worth a direct solver of its own, to spare an estimate.


class RandomMap(ABC):
    """A matrix A, and the standard normals ξ that it is applied to. Collective throughout.

    A block has this rank's rows and up to `LANES` columns; in `draw`, up to `block_width` if that
    is more. `normals`, `apply` and `transpose` define the map. The other methods follow from them,
    and a map replaces those to which it knows a shortcut.

    Attributes:
        rows, columns: This rank's share of X and of ξ.
        parts: The maps that this one is made of.
        streams: How many consecutive noise streams it takes, from the one that it is given.
        block_width: How many samples cost little more than one.
        observed: How many observations it has been conditioned on.
        sampled: Whether `variance` may come from samples, which are too dear to draw again.
        error: A bound on the relative error that its methods leave in any variance.
        solve_error: The part of that which differs between solves, and so does not cancel.
        coefficients: How many numbers `expand` takes, or None if the map has no modes.
    """

    def __init__(
        self, comm: MPI.Comm, rows: int, columns: int, parts: tuple[RandomMap, ...] = ()
    ) -> None:
        self.comm, self.rows, self.columns, self.parts = comm, rows, columns, parts
        self.streams: int = sum(part.streams for part in parts) or 1
        self.block_width: int = min((part.block_width for part in parts), default=LANES)
        self.observed: int = sum(part.observed for part in parts)
        self.sampled: bool = any(part.sampled for part in parts)
        self.error: float = max((part.error for part in parts), default=0.0)
        self.solve_error: float = max((part.solve_error for part in parts), default=0.0)
        counts = [part.coefficients for part in parts if part.coefficients is not None]
        self.coefficients: int | None = sum(counts) if 0 < len(counts) == len(parts) else None

    @abstractmethod
    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """ξ, a column for each draw (seed, index)."""

    @abstractmethod
    def apply(self, block: np.ndarray) -> np.ndarray:
        """A times a block."""

    @abstractmethod
    def transpose(self, block: np.ndarray) -> np.ndarray:
        """Aᵀ times a block."""

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples A ξ, a column for each draw. It may overwrite `loads`."""
        return self.apply(self.normals(draws, stream))

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """Samples, and for each entry the size of the terms that may have cancelled in it."""
        X = self.draw(draws, stream)
        return X, np.abs(X)

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """A Aᵀ times a block."""
        return self.apply(self.transpose(block))

    @abstractmethod
    def variance(self, reading: SparseMap, effort: Effort) -> VarianceEstimate | None:
        """The variance of each row of `reading` times X, if it can be computed affordably."""

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """The covariance matrix of `reading` times X, if there is a shortcut to it.

        The rows, and so the result, are all on rank 0. The shortcut may be inexact.
        """
        return None

    def precision(self) -> Operator | None:
        """The inverse of the covariance on the rows that vary, if the map knows it."""
        return None

    def with_tolerance(self, tol: float) -> RandomMap:
        """The same law with solvers that reach `tol`, where it can be had; or else this map."""
        return self

    def expand(self, z: np.ndarray) -> np.ndarray:
        """Samples from a block of `coefficients` standard normals, equal on all ranks."""
        raise NotImplementedError

    def white_noises(self) -> list[fem.FunctionSpace | None]:
        """For each stream, the space whose white-noise load `draw` can be given, if any."""
        return [space for part in self.parts for space in part.white_noises()] or [None]

    def leaves(self) -> Iterator[RandomMap]:
        """The maps at the bottom, which have no parts."""
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def info(self) -> dict[str, Any]:
        """What a leaf chose and reached."""
        return {}

    @contextmanager
    def kept(self) -> Iterator[Self]:
        """Keep the solvers during a block, which every rank must leave together."""
        self.hold()
        try:
            with together(self.comm):
                yield self
        finally:
            self.let_go()

    def hold(self) -> None:
        """Keep the solvers until a matching `let_go`."""
        for part in self.parts:
            part.hold()

    def let_go(self) -> None:
        """Free the solvers, if nothing else holds them."""
        for part in self.parts:
            part.let_go()
