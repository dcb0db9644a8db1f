"""What a map is: X = A ξ, with ξ independent standard normals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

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


class RandomMap(ABC):
    """A matrix A, and the standard normals ξ that it is applied to. Collective throughout.

    Three methods define a map: `normals`, `apply` and `transpose`. All others have defaults.
    A map that owns solvers is also a `SolverOwner`, from `lifetime.py`.

    A block has this rank's rows and up to `LANES` columns; in `draw`, up to `block_width` if that
    is more.

    Attributes:
        rows: This rank's share of X.
        parts: The maps that this one is made of. The attributes below follow from theirs, and a
            map without parts sets those that differ from the defaults.
        streams: How many consecutive streams of normals it takes, from the one that it is given.
        block_width: How many samples cost little more than one.
        error: A bound on the relative error that its methods leave in any variance.
        solve_error: The part of that which differs between solves, and so does not cancel.
        row_error: A bound on how much the relative errors of two rows' amplitudes differ, as they
            do where H varies. It does not cancel in a difference of rows.
        coefficients: How many numbers `expand` takes, or None if the map has no modes.
        highest_derivative: Of those that have the right law, whatever the field's smoothness. It
            speaks of this map alone, and not of its parts.
    """

    highest_derivative = np.inf

    def __init__(
        self,
        comm: MPI.Comm,
        rows: int,
        columns: int | Callable[[], int],
        parts: tuple[RandomMap, ...] = (),
    ) -> None:
        self.comm, self.rows, self._columns, self.parts = comm, rows, columns, parts
        self.streams: int = sum(part.streams for part in parts) or 1
        self.block_width: int = min((part.block_width for part in parts), default=LANES)
        self.error: float = max((part.error for part in parts), default=0.0)
        self.solve_error: float = max((part.solve_error for part in parts), default=0.0)
        self.row_error: float = max((part.row_error for part in parts), default=0.0)
        counts = [part.coefficients for part in parts if part.coefficients is not None]
        self.coefficients: int | None = sum(counts) if 0 < len(counts) == len(parts) else None

    @property
    def columns(self) -> int:
        """This rank's share of ξ. Samples do not need it, so a map may count them on demand."""
        return self._columns() if callable(self._columns) else self._columns

    # The definition.

    @abstractmethod
    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """ξ, a column for each draw (seed, index)."""

    @abstractmethod
    def apply(self, block: np.ndarray) -> np.ndarray:
        """A times a block."""

    @abstractmethod
    def transpose(self, block: np.ndarray) -> np.ndarray:
        """Aᵀ times a block."""

    # Shortcuts. Each follows from the definition, and a map replaces those that it can do better.

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples A ξ, a column for each draw. It may overwrite `loads`."""
        return self.apply(self.normals(draws, stream))

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """Samples, and for each entry the magnitude of the terms that may have cancelled in it."""
        X = self.draw(draws, stream)
        return X, np.abs(X)

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """A Aᵀ times a block."""
        return self.apply(self.transpose(block))

    def variance(self, reading: SparseMap) -> VarianceEstimate | None:
        """The variance of each row of `reading` times X, if the map has a formula of its own.

        Call `best_variance` instead, which chooses between this and the other ways.
        """
        return None

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """The covariance matrix of `reading` times X, if there is a shortcut to it.

        The rows, and so the result, are all on rank 0. The shortcut may be inexact.
        """
        return None

    # What only some maps can do.

    def precision(self) -> Operator | None:
        """The inverse of the covariance on the rows that vary, if the map knows it."""
        return None

    def with_tolerance(self, tol: float) -> RandomMap:
        """The same law, computed to `tol` where that can be had; or else this map."""
        return self

    def expand(self, z: np.ndarray) -> np.ndarray:
        """Samples from a block of `coefficients` standard normals, equal on all ranks."""
        raise NotImplementedError

    # What it is made of.

    def leaves(self) -> Iterator[RandomMap]:
        """The maps at the bottom, which have no parts, in the order of their streams."""
        return (A for A in all_maps(self) if not A.parts)

    def info(self) -> dict[str, Any]:
        """What a leaf chose and achieved. Not collective."""
        return {}


def all_maps(A: RandomMap) -> Iterator[RandomMap]:
    """A map, its parts, their parts and so on. One that is used twice comes twice."""
    yield A
    for part in A.parts:
        yield from all_maps(part)
