"""The pointwise statistics of an ensemble."""

import copy
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.failure import guarded, together
from dolfinx_riesz.discretization.spaces import blank_vector, is_same_space, require_whole_space
from dolfinx_riesz.ensembles import storage
from dolfinx_riesz.ensembles.groups import join_groups, warn_of_repeats
from dolfinx_riesz.ensembles.moments import Moments
from dolfinx_riesz.ensembles.values import PointValues


class Statistics:
    """The mean, variance and exceedance probabilities of Functions that arrive one at a time.

    They hold at the nodes of the space, for each component. Memory does not grow with the count.
    Construction and the methods are collective. The attributes are not, and each reading of one
    makes a new Function.

    Args:
        V: The space of the Functions: any element, blocked or mixed too.
        thresholds: Numbers, for `exceedance`.

    Attributes:
        function_space: The space of the results. It is `V` if the degrees of freedom of `V` are
            values at points. Otherwise, as for Nédélec elements, it is the DG space that
            contains `V`.
        thresholds: As given, in a tuple.
    """

    @guarded
    def __init__(self, V: fem.FunctionSpace, *, thresholds: Iterable[float] = ()) -> None:
        require_whole_space(V, "V")
        self._comm = V.mesh.comm
        with collective(self._comm):
            self.thresholds = _check_thresholds(thresholds)
        require_same(self._comm, thresholds=self.thresholds)
        self._values = PointValues(V)
        self._nodes = self._values.nodes
        self.function_space = self._nodes.space
        blank_vector(self.function_space)  # The first takes all ranks, and reading `mean` must not.
        self._moments = Moments.of_nothing(self._nodes.size, len(self.thresholds))

    def __repr__(self) -> str:
        return f"Statistics(count={self.count}, thresholds={self.thresholds})"

    @guarded
    def add(self, X: fem.Function) -> None:
        """Count one more sample. `X` may be overwritten afterwards. An error changes nothing."""
        x = self._values.read(X)
        with collective(self._comm):
            if not np.isfinite(x).all():
                raise ValueError("X holds NaN or infinity. Check that its solver converged.")
            if self.thresholds and np.iscomplexobj(x) and x.imag.any():
                raise ValueError("X is complex, and thresholds need real values. Pass its modulus.")
            with np.errstate(over="ignore"):
                moments = self._moments.added(x, self.thresholds)
            if not np.isfinite(moments.squares).all():
                raise ValueError("The variance overflows. Scale X down, or pass its logarithm.")
        self._keep(moments)

    @property
    def count(self) -> int:
        """The number of samples."""
        return self._moments.count

    @property
    def mean(self) -> fem.Function:
        """Their mean."""
        self._require(1, "A mean")
        return self._function(self._moments.mean, "mean")

    @property
    def variance(self) -> fem.Function:
        """The unbiased estimate Σ |X - mean|² / (count - 1)."""
        self._require(2, "A variance")
        return self._function(self._moments.squares / (self.count - 1), "variance")

    @property
    def standard_error(self) -> fem.Function:
        """That of the mean of independent samples: √(variance / count)."""
        self._require(2, "A standard error")
        squared = self._moments.squares / (self.count - 1) / self.count
        return self._function(np.sqrt(squared), "standard_error")

    @property
    def exceedance(self) -> tuple[fem.Function, ...]:
        """For each of `thresholds` in turn, the share of the samples that were greater."""
        self._require(1, "A probability")
        shares = zip(self._moments.above.T / self.count, self.thresholds, strict=True)
        return tuple(
            self._function(share, f"exceedance_{threshold:g}") for share, threshold in shares
        )

    def merged(self, other: "MPI.Comm | Statistics") -> Self:
        """New statistics of these samples and of others. Those that exist stay as they are.

        Args:
            other: Other statistics on the same space. Or a communicator that was split into
                ensemble groups, each with its own copy of the mesh: then all its ranks call this,
                and every group gets the total. The groups may differ in size.
        """
        if isinstance(other, MPI.Comm):
            with together(other):
                return self._merged_across_groups(other)
        with together(self._comm):
            return self._merged_with(other)

    @guarded
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which replaces an earlier one only once it is whole."""
        require_same(self._comm, path=os.fspath(path))
        record = {"count": self.count, "thresholds": self.thresholds, "complex": self._is_complex}
        table = self._moments.table(self._nodes.owned)
        storage.save(self._comm, Path(path), record, self._values.keys(), table)

    @classmethod
    @guarded
    def load(cls, path: str | os.PathLike[str], V: fem.FunctionSpace) -> Self:
        """What `save` wrote on any number of ranks. `V` is the same element on an equal mesh."""
        loaded = cls(V)
        require_same(loaded._comm, path=os.fspath(path))
        record, table = storage.load(loaded._comm, Path(path), loaded._values.keys())
        loaded.thresholds = tuple(record["thresholds"])
        return loaded._with(loaded._of_table(record["count"], table, record["complex"]))

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self._moments.mean)

    def _merged_across_groups(self, world: MPI.Comm) -> Self:
        require_same(world, "Give every group the same ones.", thresholds=self.thresholds)
        is_complex = bool(total(world, int(self._is_complex)))
        joined = join_groups(world, self._comm, self._values.keys(), self._moments, is_complex)
        return self._with(self._of_table(*joined, is_complex))

    def _merged_with(self, other: "Statistics") -> Self:
        with collective(self._comm):
            if not isinstance(other, Statistics):
                raise TypeError(f"Merge with a communicator or Statistics, not {other!r}.")
            if not is_same_space(self.function_space, other.function_space):
                raise ValueError("The spaces differ. Save the statistics and load them in one.")
            if other.thresholds != self.thresholds:
                raise ValueError("The thresholds differ. Give both the same ones.")
        warn_of_repeats(self._comm, [self._moments, other._moments])
        return self._with(self._moments.joined(other._moments))

    def _of_table(self, count: int, table: np.ndarray, is_complex: bool) -> Moments:
        return Moments.of_table(count, self._nodes.with_ghosts(table), is_complex)

    def _with(self, moments: Moments) -> Self:
        result = copy.copy(self)
        result._keep(moments)
        return result

    def _keep(self, moments: Moments) -> None:
        self._moments = moments
        if self._is_complex:  # The first such vector takes all ranks, and reading `mean` must not.
            blank_vector(self.function_space, complex)

    def _require(self, count: int, what: str) -> None:
        if self.count < count:
            raise ValueError(f"{what} needs at least {count} sample(s). Call add(X) first.")

    def _function(self, values: np.ndarray, name: str) -> fem.Function:
        function: fem.Function = self._nodes.new_function(name, values.dtype)
        function.x.array[:] = values
        return function


def _check_thresholds(thresholds: Iterable[float]) -> tuple[float, ...]:
    listed = list(thresholds) if isinstance(thresholds, Iterable) else [thresholds]
    values = as_floats("thresholds", listed)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"thresholds must be a list of finite numbers, got {values.tolist()}.")
    return tuple(values.tolist())
