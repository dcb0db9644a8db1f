"""What the Riesz and Matérn laws share: the eigenpairs of their operator."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.failure import guarded, together
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.laws.matern.open_walls import OpenMap
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.dropped import dropped_blocks, is_truncated
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.methods.spectral import SpectralPower

_TAIL_SAMPLES = 2 * LANES


class OperatorField(Field):
    """A field whose source is a power of an elliptic operator applied to white noise."""

    def eigenpairs(self) -> tuple[np.ndarray, Sequence[fem.Function]]:
        """The kept eigenvalues, ascending, and their eigenfunctions. Under `Spectral` only.

        Not collective, but taking a Function from the sequence is. The eigenfunctions are
        the same on any number of ranks, and orthonormal in L², with two exceptions for a Matérn
        field. Where its range or det D varies, they are orthonormal with a weight proportional to
        range^(-d) / sqrt(det D), whose largest value is 1. With open walls they are the modes of
        the padded box, seen through the mesh.
        """
        operator, power = self._spectral("eigenpairs")
        output, source = sampler_of(self).view.output, self._source()

        @cache
        def transfer() -> SparseMap:
            to_nodes = operator.pencil.extension()
            return source.window.after(to_nodes) if isinstance(source, OpenMap) else to_nodes

        numbers = range(len(power.values))
        return power.values.copy(), Eigenfunctions(output, transfer, power.vectors, numbers)

    @guarded
    def retained_variance(self) -> float:
        """The share of the full field's integrated variance that the kept modes carry.

        Collective; under `Spectral` only. The other modes' part is estimated from 32 samples of
        a `CIM` that is set up for the purpose.
        """
        operator, power = self._spectral("retained_variance")
        pencil, view = operator.pencil, sampler_of(self).view
        if not is_truncated(operator):
            return 1.0
        with sampler_of(self).geometry.as_built():
            reading, M = view.reading.matrix, view.output.sites.mass()
        count, source = view.function.components, self._source()

        def energy(block: np.ndarray) -> float:
            nodal = pencil.extend(block)
            nodal = source.outer.apply(nodal) if isinstance(source, OpenMap) else nodal
            values = np.split(reading.apply(np.tile(nodal, (count, 1))), count)
            return float(total(pencil.comm, sum(np.vdot(x, M.apply(x)) for x in values)))

        tail = sum(map(energy, dropped_blocks(operator, _TAIL_SAMPLES // LANES))) / _TAIL_SAMPLES
        kept = sum(energy(power.amplitudes[:, modes]) for modes in chunks(len(power.values)))
        return kept / (kept + tail)

    def _source(self) -> RandomMap:
        """The map of one component."""
        function = sampler_of(self).view.function
        return function.source.parts[0] if function.components > 1 else function.source

    def _spectral(self, name: str) -> tuple[OperatorMap, SpectralPower]:
        operator = next(sampler_of(self).view.map.leaves())
        assert isinstance(operator, OperatorMap)
        if operator.spectral is None:
            raise ValueError(f"{name}() needs the modes. Build the field with method=Spectral(n).")
        return operator, operator.spectral


class Eigenfunctions(Sequence[fem.Function]):
    """Eigenvectors, made into Functions one at a time. Taking one is collective.

    In a blocked space every component holds the same scalar mode.
    """

    def __init__(
        self, output: Output, transfer: Callable[[], SparseMap], vectors: np.ndarray, numbers: range
    ) -> None:
        self._output, self._transfer, self._vectors = output, transfer, vectors
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        if isinstance(chosen, range):
            return Eigenfunctions(self._output, self._transfer, self._vectors, chosen)
        with together(self._output.V.mesh.comm, "Taking an eigenfunction"):
            values = self._transfer().apply(self._vectors[:, [chosen]]).T
            return self._output.new(values, f"mode_{chosen}")


def check_method(comm: MPI.Comm, method: Any) -> Method:
    """Raise unless `method` is a method, the same on all ranks. Collective."""
    with collective(comm):
        if not isinstance(method, Method):
            raise TypeError(f"method must be CIM(...) or Spectral(modes), got {method!r}.")
    require_same(comm, method=method)
    return method
