"""Fields on a hierarchy of meshes, driven by one white noise."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import is_
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.philox import COUPLING_STREAM, check_draw, consecutive_draws
from dolfinx_riesz.discretization.restriction import Basis, Restriction, restriction
from dolfinx_riesz.discretization.sites import require_same_ranks
from dolfinx_riesz.fields.ensemble import check_ensemble, iterate
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.karhunen_loeve.coupled import CoupledExpansion
from dolfinx_riesz.fields.view import Batch, View
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.kernel import KernelMap
from dolfinx_riesz.maps.operator import OperatorMap


class CoupledLevels:
    """Coupled samples for multilevel Monte Carlo.

    Every level has exactly its own law, and the finest field's sample is its own
    `sample(seed, index)`. Free-space fields see one function of position. For Riesz and Matérn
    fields, each coarser load is the restriction of the next finer one. For the difference between
    levels l and l - 1, couple `fields[l - 1 : l + 1]` and give each l its own seed.

    Construction and all methods are collective, with arguments as in `Field`.

    Args:
        fields: Free-space, Riesz or Matérn fields, or fields derived from them, from coarse to
            fine. Free-space fields take any meshes. For the others, each space must contain the
            one before it; the partitions may differ. Open walls take any meshes of one domain,
            but are refused if their padded boxes have different axes.
    """

    @guarded
    def __init__(self, fields: Sequence[Field]) -> None:
        fields = list(fields)
        if not fields or not all(isinstance(field, Field) for field in fields):
            raise TypeError("fields must be a list of fields, from coarse to fine.")
        self._samplers = [sampler_of(field) for field in fields]
        self._comm = self._samplers[0].comm
        for level, field in enumerate(fields):
            require_same_ranks(
                fields[0].function_space.mesh, field.function_space.mesh, f"Level {level}"
            )
            sampler_of(field).geometry.require_unmoved("CoupledLevels")
        if len({field.function_space.value_shape for field in fields}) > 1:
            raise ValueError("The levels' spaces must have one value shape.")
        functions = [sampler.view.function for sampler in self._samplers]
        pencils = [_pencils(f.source) * f.copies for f in functions]
        if len({tuple(pencil is None for pencil in level) for level in pencils}) > 1:
            raise ValueError("The levels must be built alike, from as many fields of each law.")
        self._chains: dict[int, _Chain] = {}
        for stream, chain in enumerate(zip(*pencils, strict=True)):
            if chain[0] is not None:
                bases = [pencil.basis for pencil in chain]
                known = (c for c in self._chains.values() if all(map(is_, c.bases, bases)))
                self._chains[stream] = next(known, None) or _Chain(bases, chain[-1].noise)

    @guarded
    def sample(
        self, seed: int, index: int = 0, *, out: Sequence[fem.Function] | None = None
    ) -> list[fem.Function]:
        """One sample on each level, from coarse to fine. `out` has a Function for each."""
        draws = consecutive_draws(*check_draw(self._comm, seed, index), 1)
        views, outs = self._views(out)
        return _write(views, next(self._values(views, draws)), outs)

    @guarded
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
        ensemble, (views, outs) = check_ensemble(self._comm, count, seed, start), self._views(out)
        return iterate(
            self._comm,
            ensemble,
            min(max(view.map.block_width, LANES) for view in views),
            lambda draws: self._values(views, draws),
            lambda values: _write(views, values, outs),
            lambda: [sampler.view for sampler in self._samplers],
            progress,
        )

    @guarded
    def karhunen_loeve(self, modes: int | float) -> CoupledExpansion:
        """All levels as functions of the finest one's leading coefficients.

        Args:
            modes: As in `Field.karhunen_loeve`.
        """
        for sampler in self._samplers:
            sampler.geometry.require_unmoved("karhunen_loeve")
        return CoupledExpansion(self._samplers, modes, self._views, self._batches)

    def _batches(self, views: list[View], draws: np.ndarray) -> Iterator[Batch]:
        loads = {stream: chain.loads(draws, stream) for stream, chain in self._chains.items()}
        for level, view in enumerate(views):
            yield Batch(view.function, draws, {stream: b[level] for stream, b in loads.items()})

    def _values(self, views: list[View], draws: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        return zip(*map(Batch.read, self._batches(views, draws), views), strict=True)

    def _views(self, out: Any) -> tuple[list[View], list[Any]]:
        count = len(self._samplers)
        with collective(self._comm):
            if out is not None and not (isinstance(out, Sequence) and len(out) == count):
                raise ValueError(f"out must list {count} Functions, one for each level.")
        outs = [None] * count if out is None else list(out)
        return [s.view_for(f) for s, f in zip(self._samplers, outs, strict=True)], outs


class _Chain:
    """One white noise, as a load in each of some bases from coarse to fine. Collective."""

    def __init__(self, bases: Sequence[Basis], finest: ScalarNoise) -> None:
        self.bases, self._noise = bases, finest
        self._steps: list[Restriction] = []
        for coarse, fine in pairwise(bases):
            if (step := restriction(coarse, fine)) is None:
                raise ValueError(
                    "Each level's space must contain the one before it. List the fields from "
                    "coarse to fine, on meshes refined from each other without moving any node."
                )
            self._steps.append(step)

    def loads(self, draws: np.ndarray, stream: int) -> list[np.ndarray]:
        loads = [self._noise.loads(draws, stream)]
        for level, step in enumerate(reversed(self._steps), 1):
            loads.insert(0, step(loads[0], draws, level * COUPLING_STREAM + stream))
        return loads


def _pencils(A: RandomMap) -> list[Pencil | None]:
    """For each stream of a map, the pencil whose white-noise load `draw` can be given, if any."""
    pencils: list[Pencil | None] = []
    for leaf in A.leaves():
        if isinstance(leaf, KernelMap):  # Its sources are finer than the load of any space.
            raise TypeError(
                "A KernelField cannot be coupled. Use a Riesz, Matérn or free-space field."
            )
        pencils += [leaf.pencil] if isinstance(leaf, OperatorMap) else [None] * leaf.streams
    return pencils


def _write(views: list[View], values: Sequence[np.ndarray], outs: list[Any]) -> list[fem.Function]:
    return [view.output.write(x, out) for view, x, out in zip(views, values, outs, strict=True)]
