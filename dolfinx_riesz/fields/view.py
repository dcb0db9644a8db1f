"""A random function as one space sees it: X = mean + A ξ at the space's points."""

from functools import cached_property

import numpy as np

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.lanes import transpose_into
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.fields.variance import best_variance
from dolfinx_riesz.maps.base import Loads, VarianceEstimate
from dolfinx_riesz.maps.composed import Product, has_many_parts


class View:
    """Holds the mean and the map, so the transfer to the space is built once. Collective."""

    def __init__(self, function: RandomFunction, output: Output) -> None:
        self.function, self.output = function, output
        self.reading = function.read(output.sites)
        if output.pointwise is not output and function.lies_in is not output.V:
            self.reading = _interpolant(self.reading, output)
        self.map = Product(self.reading.matrix, function.source)

    def values(self, blocks: list[np.ndarray]) -> np.ndarray:
        """From a block of the source for each copy, to (columns, components, owned points)."""
        values = self.fluctuations(blocks)
        if self.reading.mean.any():
            values += self.reading.mean
        return values

    def fluctuations(self, blocks: list[np.ndarray]) -> np.ndarray:
        """The `values` without the mean."""
        matrix, mean, width = self.reading.matrix, self.reading.mean, blocks[0].shape[1]
        values = work_array(len(blocks), width, matrix.rows)
        for block, rows in zip(blocks, values, strict=True):
            read = block if matrix.diagonal is not None else matrix.apply(block)
            transpose_into(np.ascontiguousarray(read), rows)
        if matrix.diagonal is not None and np.any(matrix.diagonal != 1):
            values *= matrix.diagonal
        return values.transpose(1, 0, 2).reshape(width, *mean.shape)

    def drawn(self, draws: np.ndarray, loads: Loads) -> np.ndarray:
        """The `values` of some draws, without a block of the whole source."""
        streams, mean = self.function.source.streams, self.reading.mean
        blocks = [self.map.draw(draws, c * streams, loads) for c in range(self.function.copies)]
        return np.ascontiguousarray(np.vstack(blocks).T).reshape(len(draws), *mean.shape) + mean

    def variance(
        self,
        samples: int | None = None,
        seed: int = 0,
        avoid_estimate: bool = False,
        advice: str = "",
    ) -> VarianceEstimate:
        """The variances, with a row for each of the function's components.

        The `advice` to estimate them is given only for solids: elsewhere that saves no time.
        """
        count, sites = self.function.components, self.output.sites
        solid = any(mesh.topology.dim == 3 for mesh in self.function.meshes)
        found = best_variance(
            self.function.source,
            self.reading,
            lambda: np.tile(sites.volumes(), count),
            avoid_estimate=avoid_estimate,
            samples=samples,
            seed=seed,
            advice=advice if solid else "",
        )
        return VarianceEstimate(*(x.reshape(count, sites.count) for x in found))


def _interpolant(reading: Reading, output: Output) -> Reading:
    """The values of the Function that has a reading's moments. Collective."""
    basis, moments = output.from_unknowns(output.sites), output.to_unknowns
    mean = basis.apply(moments.apply(reading.mean.reshape(-1, 1))).reshape(reading.mean.shape)
    matrix = basis.after(moments.after(reading.matrix))
    return reading._replace(matrix=matrix, mean=mean, known=None)


class Batch:
    """Samples of a function's source, which any view of it can read. Collective throughout.

    A source of many parts is too large to keep, so it is drawn again for each view.
    """

    def __init__(self, function: RandomFunction, draws: np.ndarray, loads: Loads = None) -> None:
        self._function, self._draws, self._loads = function, draws, loads
        self._values: dict[View, np.ndarray] = {}

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """One of the source for each copy."""
        source, copies = self._function.source, range(self._function.copies)
        return [source.draw(self._draws, c * source.streams, self._loads) for c in copies]

    def read(self, view: View) -> np.ndarray:
        """The samples with their mean: (draws, components, owned points)."""
        if view in self._values:
            return self._values[view]
        if has_many_parts(self._function.source):
            self._values[view] = view.drawn(self._draws, self._loads)
        else:
            self._values[view] = view.values(self.blocks)
        return self._values[view]
