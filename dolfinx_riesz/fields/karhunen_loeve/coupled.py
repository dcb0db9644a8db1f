"""An expansion of coupled levels, for multilevel quasi-Monte Carlo."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.fields.karhunen_loeve.coefficients import Coefficients, Remainder
from dolfinx_riesz.fields.karhunen_loeve.expansion import Expansion, check_coefficients, expand
from dolfinx_riesz.fields.read_ahead import ReadAhead
from dolfinx_riesz.fields.sampler import Sampler
from dolfinx_riesz.fields.view import Batch, View


class CoupledExpansion:
    """Coupled levels as functions of the same few normals. See `CoupledLevels.karhunen_loeve`.

    The modes are the finest level's. A coarser level is read at the finest one's points, and its
    coefficients are the same integrals of it. So the levels stay close even where their own
    eigenfunctions would differ.

    Attributes:
        finest: The finest level's own `Expansion`, with the eigenvalues and the modes.
    """

    def __init__(
        self,
        samplers: Sequence[Sampler],
        modes: Any,
        views: Callable[[Any], tuple[list[View], list[Any]]],
        batches: Callable[[list[View], np.ndarray], Iterator[Batch]],
    ) -> None:
        *coarser, finest = samplers
        leading, coefficients = expand(finest, modes)
        self.finest = Expansion(finest, leading, coefficients)
        self._comm, self._views, self._batches = finest.comm, views, batches
        self._levels = [
            Coefficients(View(sampler.view.function, finest.view.output), leading.functionals)
            for sampler in coarser
        ] + [coefficients]
        self._read_ahead: ReadAhead[tuple[Remainder, ...]] = ReadAhead(2)

    def __repr__(self) -> str:
        return f"<{len(self._levels)} coupled levels of {self.finest}>"

    @guarded
    def from_coefficients(
        self,
        z: Any,
        *,
        remainder: tuple[int, int] | None = None,
        out: Sequence[fem.Function] | None = None,
    ) -> list[fem.Function]:
        """A field on each level, from coarse to fine, as `Expansion.from_coefficients` gives one.

        Collective. The remainders are those of the levels' `sample(seed, index)`. With them,
        standard normal `z` give every level exactly its own law.
        """
        views, outs = self._views(out)
        z, draw = check_coefficients(self._comm, z, len(self.finest.eigenvalues), remainder)

        def compute(draws: np.ndarray) -> Iterator[tuple[Remainder, ...]]:
            batches = self._batches(views, draws)
            return zip(*map(Coefficients.remainders, self._levels, batches), strict=True)

        width = min(view.map.block_width for view in views)
        rests = self._read_ahead.get(draw, width, compute) if draw else [None] * len(views)
        return [
            view.output.write(view.values(level.blocks(z, rest))[0], function)
            for view, level, rest, function in zip(views, self._levels, rests, outs, strict=True)
        ]
