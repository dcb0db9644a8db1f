"""The pointwise statistics of an ensemble."""

import copy
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.failure import guarded, together
from dolfinx_riesz.discretization.spaces import is_same_space, require_whole_space
from dolfinx_riesz.ensembles import storage
from dolfinx_riesz.ensembles.fingerprints import Fingerprints
from dolfinx_riesz.ensembles.groups import join_groups
from dolfinx_riesz.ensembles.moments import Moments
from dolfinx_riesz.ensembles.plain_values import PlainValues
from dolfinx_riesz.ensembles.repeats import warn_of_repeats
from dolfinx_riesz.ensembles.values import PointValues

type Values = PointValues | PlainValues


class Statistics:
    """The mean, variance and exceedance probabilities of samples that arrive one at a time.

    The samples are Functions, or numbers such as a flux, or arrays of one shape, and the results
    are of the same kind. They hold for each node and component, or for each entry. Memory is
    bounded, whatever the count. Construction and the methods are collective. The attributes are
    not, and each reading of one makes a new Function or array.

    Args:
        V: The space of the Functions: any element, blocked or mixed too. For numbers or arrays,
            the communicator whose ranks all hold each sample, such as `mesh.comm`.
        thresholds: Numbers, for `exceedance`.

    Attributes:
        function_space: The space of the results. It is `V` if the degrees of freedom of `V` are
            values at points. Otherwise, as for Nédélec elements, it is the DG space that
            contains `V`. For numbers and arrays it is None.
        thresholds: As given, in a tuple.
    """

    @guarded
    def __init__(
        self, V: fem.FunctionSpace | MPI.Comm, *, thresholds: Iterable[float] = ()
    ) -> None:
        values = _values_of(V)
        self._comm, self.function_space = values.comm, values.space
        with collective(self._comm):
            self.thresholds = _check_thresholds(thresholds)
        require_same(self._comm, thresholds=self.thresholds)
        self._keep(values, self._no_moments(values), Fingerprints.of_none())

    def __repr__(self) -> str:
        return f"Statistics(count={self.count}, thresholds={self.thresholds})"

    @guarded
    def add(self, X: Any) -> None:
        """Count one more sample. `X` may be overwritten afterwards. An error changes nothing.

        A number or array must be the same on all ranks, and have the shape of the first.
        """
        values, moments = self._values, self._moments
        x = values.read(X)
        if values.space is None and values.shape is None:
            values = PlainValues(self._comm, x.shape)
            moments = self._no_moments(values)
        x = x.ravel()
        with collective(self._comm):
            if not np.isfinite(x).all():
                raise ValueError("X holds NaN or infinity. Check that its solver converged.")
            if self.thresholds and np.iscomplexobj(x) and x.imag.any():
                raise ValueError("X is complex, and thresholds need real values. Pass its modulus.")
            with np.errstate(over="ignore"):
                moments = moments.added(x, self.thresholds)
            if not np.isfinite(moments.squares).all():
                raise ValueError("The variance overflows. Scale X down, or pass its logarithm.")
        projected = total(self._comm, values.weights @ x[: values.owned])
        fingerprint = projected.real + np.sqrt(2) * projected.imag
        self._keep(values, moments, self._fingerprints.added(fingerprint))

    @property
    def count(self) -> int:
        """The number of samples."""
        return self._moments.count

    @property
    def mean(self) -> Any:
        """Their mean."""
        self._require(1, "A mean")
        return self._values.result(self._moments.mean, "mean")

    @property
    def variance(self) -> Any:
        """The unbiased estimate Σ |X - mean|² / (count - 1)."""
        self._require(2, "A variance")
        return self._values.result(self._moments.squares / (self.count - 1), "variance")

    @property
    def standard_error(self) -> Any:
        """That of the mean of independent samples: √(variance / count)."""
        self._require(2, "A standard error")
        squared = self._moments.squares / (self.count - 1) / self.count
        return self._values.result(np.sqrt(squared), "standard_error")

    @property
    def exceedance(self) -> tuple[Any, ...]:
        """For each of `thresholds` in turn, the share of the samples that were greater."""
        self._require(1, "A probability")
        shares = zip(self._moments.above.T / self.count, self.thresholds, strict=True)
        return tuple(
            self._values.result(share, f"exceedance_{threshold:g}") for share, threshold in shares
        )

    def merged(self, other: "MPI.Comm | Statistics") -> Self:
        """New statistics of these samples and of others. Those that exist stay as they are.

        It warns if the parts share samples, as far as their values show. That may miss a single
        shared sample, a share below about 1 in 500, and any overlap of values that recur by
        themselves, as those of an indicator do.

        Args:
            other: Other statistics of the same space or shape. Or a communicator that was split
                into ensemble groups, each with its own copy of the mesh: then all its ranks call
                this, and every group gets the total. The groups may differ in size.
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
        record |= {"samples": self._kind, "shape": self._values.shape}
        table = self._moments.table(self._values.owned)
        storage.save(self._comm, Path(path), record, self._values.keys(), table, self._fingerprints)

    @classmethod
    @guarded
    def load(cls, path: str | os.PathLike[str], V: fem.FunctionSpace | MPI.Comm) -> Self:
        """What `save` wrote on any number of ranks.

        `V` is the same element on an equal mesh, or for numbers and arrays a communicator.
        """
        loaded = cls(V)
        require_same(loaded._comm, path=os.fspath(path))

        def keys_for(record: dict[str, Any]) -> np.ndarray:
            if record["samples"] != loaded._kind:
                needed = "a communicator" if record["samples"] == "numbers" else "their space"
                raise ValueError(f"{path} holds statistics of {record['samples']}. Pass {needed}.")
            loaded._values = loaded._shaped([record["shape"]])
            return loaded._values.keys()

        record, table, fingerprints = storage.load(loaded._comm, Path(path), keys_for)
        loaded.thresholds = tuple(record["thresholds"])
        return loaded._with_table(loaded._values, table, record["complex"], fingerprints)

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self._moments.mean)

    @property
    def _kind(self) -> str:
        return "numbers" if self.function_space is None else "Functions"

    def _merged_across_groups(self, world: MPI.Comm) -> Self:
        require_same(
            world, "Give every group the same ones.", thresholds=self.thresholds, samples=self._kind
        )
        values = self._shaped(world.allgather(self._values.shape))
        moments = self._moments if self.count else self._no_moments(values)
        is_complex = bool(total(world, int(self._is_complex)))
        fingerprints, table = join_groups(
            world, self._comm, values.keys(), moments, self._fingerprints, is_complex
        )
        return self._with_table(values, table, is_complex, fingerprints)

    def _merged_with(self, other: "Statistics") -> Self:
        with collective(self._comm):
            if not isinstance(other, Statistics):
                raise TypeError(f"Merge with a communicator or Statistics, not {other!r}.")
            if other._kind != self._kind:
                raise ValueError("One holds Functions and the other numbers. Merge like with like.")
            V, W = self.function_space, other.function_space
            if V is not None and W is not None and not is_same_space(V, W):
                raise ValueError("The spaces differ. Save the statistics and load them in one.")
            if self._comm.Compare(other._comm) == MPI.UNEQUAL:
                raise ValueError(
                    "The statistics belong to different ranks. To join groups, call merged with "
                    "the communicator that was split."
                )
            if other.thresholds != self.thresholds:
                raise ValueError("The thresholds differ. Give both the same ones.")
            values = self._shaped([self._values.shape, other._values.shape])
        fingerprints = [self._fingerprints, other._fingerprints]
        warn_of_repeats(self._comm, [self._moments, other._moments], fingerprints)
        moments = self._moments.joined(other._moments)
        return self._with(values, moments, self._fingerprints.joined(other._fingerprints))

    def _shaped(self, shapes: list[Any]) -> Values:
        """The values with the one shape among these that is not None. A Function's have none."""
        known = sorted({tuple(shape) for shape in shapes if shape is not None})
        if len(known) > 1:
            raise ValueError(
                f"The samples have different shapes, {known[0]} and {known[1]}. Merge only "
                "statistics of the same quantity."
            )
        return PlainValues(self._comm, known[0]) if known else self._values

    def _no_moments(self, values: Values) -> Moments:
        return Moments.of_nothing(values.size, len(self.thresholds))

    def _with_table(
        self, values: Values, table: np.ndarray, is_complex: bool, fingerprints: Fingerprints
    ) -> Self:
        moments = Moments.of_table(fingerprints.count, values.with_ghosts(table), is_complex)
        return self._with(values, moments, fingerprints)

    def _with(self, values: Values, moments: Moments, fingerprints: Fingerprints) -> Self:
        result = copy.copy(self)
        result._keep(values, moments, fingerprints)
        return result

    def _keep(self, values: Values, moments: Moments, fingerprints: Fingerprints) -> None:
        self._values, self._moments, self._fingerprints = values, moments, fingerprints
        if self._is_complex:
            values.prepare(complex)

    def _require(self, count: int, what: str) -> None:
        if self.count < count:
            raise ValueError(f"{what} needs at least {count} sample(s). Call add(X) first.")


def _values_of(V: Any) -> Values:
    if isinstance(V, MPI.Comm):
        return PlainValues(V)
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"V must be a dolfinx.fem.FunctionSpace, or for numbers and arrays a communicator such "
            f"as mesh.comm, not {type(V).__name__}."
        )
    require_whole_space(V, "V")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with dtype=np.float64.")
    return PointValues(V)


def _check_thresholds(thresholds: Iterable[float]) -> tuple[float, ...]:
    listed = list(thresholds) if isinstance(thresholds, Iterable) else [thresholds]
    values = as_floats("thresholds", listed)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"thresholds must be a list of finite numbers, got {values.tolist()}.")
    return tuple(values.tolist())
