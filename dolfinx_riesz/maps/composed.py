"""Maps made of other maps: one after the other, or independent and side by side."""

import sys
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.philox import standard_normals
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import Loads, Operator, RandomMap, VarianceEstimate


class Product(RandomMap):
    """R A: a random map, and then a sparse one that scales, interpolates or sums."""

    def __init__(self, outer: SparseMap, inner: RandomMap) -> None:
        super().__init__(inner.comm, outer.rows, lambda: inner.columns, (inner,))
        self.outer, self.inner = outer, inner

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The normals of A."""
        return self.inner.normals(draws, stream)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """R A times a block."""
        return self.outer.apply(self.inner.apply(block))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """Aᵀ Rᵀ times a block."""
        return self.inner.transpose(self.outer.transpose(block))

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """R times samples of A."""
        return self.outer.apply(self.inner.draw(draws, stream, loads))

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """R times the samples, and |R| times their magnitudes."""
        X, magnitudes = self.inner.draw_with_magnitudes(draws, stream)
        return self.outer.apply(X), self.outer.absolute().apply(magnitudes)

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """R C Rᵀ times a block."""
        return self.outer.apply(self.inner.covariance(self.outer.transpose(block)))

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """That of A, read through R."""
        return self.inner.gram(reading.after(self.outer))

    def precision(self) -> Operator | None:
        """That of A, if R only scales the rows."""
        if (scale := self.outer.diagonal) is None or not (inner := self.inner.precision()):
            return None
        factors = np.divide(1, scale, out=np.zeros(len(scale)), where=scale != 0)[:, None]
        return lambda block: factors * inner(factors * block)

    def with_tolerance(self, tol: float) -> "Product":
        """R times the more accurate A."""
        return Product(self.outer, self.inner.with_tolerance(tol))

    def expand(self, z: np.ndarray) -> np.ndarray:
        """R times the expansion of A."""
        return self.outer.apply(self.inner.expand(z))


class Independent(RandomMap):
    """A block-diagonal map. Each part takes its own streams, even one that is given twice."""

    def __init__(self, parts: Sequence[RandomMap]) -> None:
        parts, rows = tuple(parts), sum(part.rows for part in parts)
        super().__init__(parts[0].comm, rows, lambda: sum(part.columns for part in parts), parts)
        self._firsts = np.cumsum([0] + [part.streams for part in parts[:-1]]).tolist()

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The normals of each part in turn."""
        pairs = zip(self.parts, self._firsts, strict=True)
        return np.vstack([part.normals(draws, stream + first) for part, first in pairs])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """Each part, applied to its own rows of the block."""
        return self._each(block, [p.columns for p in self.parts], lambda p, x: p.apply(x))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """Each part's transpose, applied to its own rows of the block."""
        return self._each(block, [p.rows for p in self.parts], lambda p, x: p.transpose(x))

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Each part's samples."""
        pairs = zip(self.parts, self._firsts, strict=True)
        return np.vstack([part.draw(draws, stream + first, loads) for part, first in pairs])

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """Each part's samples and magnitudes."""
        pairs = zip(self.parts, self._firsts, strict=True)
        drawn = [part.draw_with_magnitudes(draws, stream + first) for part, first in pairs]
        X, magnitudes = zip(*drawn, strict=True)
        return np.vstack(X), np.vstack(magnitudes)

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """Each part's covariance, for the columns in which it has a load."""

        def apply(part: RandomMap, loads: np.ndarray) -> np.ndarray:
            used, result = total(self.comm, loads.any(axis=0) + 0) > 0, np.zeros(loads.shape)
            if used.any():
                result[:, used] = part.covariance(np.ascontiguousarray(loads[:, used]))
            return result

        return self._each(block, [part.rows for part in self.parts], apply)

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """The sum of the parts' matrices."""
        K = np.zeros((reading.rows, reading.rows))
        for part, piece in self.split_reading(reading):
            if (found := part.gram(piece)) is None:
                return None
            K += found
        return K

    def precision(self) -> Operator | None:
        """Each part's precision, if all have one."""
        found = {part: inverse for part in self.parts if (inverse := part.precision())}
        if len(found) < len(set(self.parts)):
            return None
        return lambda block: self._each(
            block, [p.rows for p in self.parts], lambda p, x: found[p](x)
        )

    def with_tolerance(self, tol: float) -> RandomMap:
        """The more accurate parts. One that is given twice is still set up once."""
        found = {part: part.with_tolerance(tol) for part in dict.fromkeys(self.parts)}
        return Independent([found[part] for part in self.parts])

    def expand(self, z: np.ndarray) -> np.ndarray:
        """Each part takes the next coefficients."""
        return self._each(z, [p.coefficients or 0 for p in self.parts], lambda p, x: p.expand(x))

    def split_reading(self, reading: SparseMap) -> Iterator[tuple[RandomMap, SparseMap]]:
        """Each part, and the columns of `reading` that read it."""
        return zip(self.parts, reading.split([part.rows for part in self.parts]), strict=True)

    def _each(
        self,
        block: np.ndarray,
        sizes: list[int],
        act: Callable[[RandomMap, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        pieces = np.split(block, np.cumsum(sizes)[:-1])
        return np.vstack([act(part, x) for part, x in zip(self.parts, pieces, strict=True)])


class Normals(RandomMap):
    """The identity: an independent standard normal for each uint64 key."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        super().__init__(comm, len(keys), len(keys))
        self._keys, self.block_width = keys, sys.maxsize

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """A row for each key."""
        return standard_normals(self._keys, draws, stream)

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The block itself."""
        return block

    transpose = apply

    def variance(self, reading: SparseMap) -> VarianceEstimate:
        """The sums of squares of the reading's rows."""
        return VarianceEstimate(reading.matrix.power(2).sum(axis=1), np.zeros(reading.rows))

    def gram(self, reading: SparseMap) -> np.ndarray:
        """The reading times its transpose."""
        return (reading.matrix @ reading.matrix.T).toarray()
