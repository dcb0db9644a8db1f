"""Fields on a hierarchy of meshes, driven by one white noise."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.philox import check_draw, consecutive_draws
from dolfinx_riesz.discretization.restriction import Restriction
from dolfinx_riesz.fields.base import Field
from dolfinx_riesz.fields.ensemble import check_ensemble, iterate


class CoupledLevels:
    """Coupled samples for multilevel Monte Carlo.

    The finest field's sample is its own `sample(seed, index)`. Each coarser load is the
    restriction of the next finer one, so every level has exactly its own law. For the difference
    between levels l and l - 1, couple `fields[l - 1 : l + 1]` and give each l its own seed.

    Construction and both methods are collective, with arguments as in `Field`.

    Args:
        fields: Riesz or Matérn fields, or fields derived from them, from coarse to fine. Each
            space must contain the one before it; the partitions may differ.
    """

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields = list(fields)
        if not fields or not all(isinstance(field, Field) for field in fields):
            raise TypeError("fields must be a list of fields, from coarse to fine.")
        self._comm = fields[0]._comm
        if any(
            MPI.Comm.Compare(self._comm, f._comm) not in (MPI.IDENT, MPI.CONGRUENT) for f in fields
        ):
            raise ValueError("The levels' meshes must share one communicator.")
        if len({field.function_space.value_shape for field in fields}) > 1:
            raise ValueError("The levels' spaces must have one value shape.")
        self._require_alive()
        self._noise = ScalarNoise(fields[-1]._space)
        self._restrictions = [Restriction(a._space, b._space) for a, b in pairwise(fields)]

    def sample(
        self, seed: int, index: int = 0, *, out: Sequence[fem.Function] | None = None
    ) -> list[fem.Function]:
        """One sample on each level, from coarse to fine. `out` has a Function for each."""
        self._require_alive()
        draws = consecutive_draws(*check_draw(self._comm, seed, index), 1)
        outs = self._check_out(out)
        return self._write(next(self._values(draws)), outs)

    def samples(
        self,
        count: int,
        seed: int,
        *,
        start: int = 0,
        out: Sequence[fem.Function] | None = None,
        progress: bool = False,
    ) -> Iterator[list[fem.Function]]:
        """Iterate over `sample(seed, start)` and the next `count - 1`, in fast blocks."""
        self._require_alive()
        ensemble, outs = check_ensemble(self._comm, count, seed, start), self._check_out(out)
        width = max(field._block_width for field in self._fields)
        stream = iterate(self._comm, ensemble, width, self._values, self._require_alive, progress)
        return (self._write(values, outs) for values in stream)

    def _values(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        loads: list[list[np.ndarray]] = [[] for _ in self._fields]
        for component in range(self._fields[0]._output.components.count):
            b = self._noise.loads(draws, component)
            loads[-1].append(b)
            for level in reversed(range(len(self._restrictions))):
                b = self._restrictions[level](b)
                loads[level].append(b)
        values = (field._values(draws, b) for field, b in zip(self._fields, loads, strict=True))
        return zip(*values, strict=True)

    def _write(self, values: Sequence[np.ndarray], outs: list[Any]) -> list[fem.Function]:
        levels = zip(self._fields, values, outs, strict=True)
        return [field._output.write(level, out) for field, level, out in levels]

    def _check_out(self, out: Any) -> list[Any]:
        with collective(self._comm):
            if out is not None and not (
                isinstance(out, Sequence) and len(out) == len(self._fields)
            ):
                raise ValueError(
                    f"out must list {len(self._fields)} Functions, one for each level."
                )
        outs = [None] * len(self._fields) if out is None else list(out)
        for field, function in zip(self._fields, outs, strict=True):
            field._output.check(function)
        return outs

    def _require_alive(self) -> None:
        for field in self._fields:
            field._require_alive()
