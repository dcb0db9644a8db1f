"""Maps made of other maps: one after the other, or independent and side by side."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.philox import standard_normals
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import Loads, Operator, RandomMap, VarianceEstimate

# With more independent parts than this, a block of them all would dwarf the field's own.
_FEW_PARTS = 4
_BLOCKS_AT_ONCE = 4  # of all the parts, that the callers of a map hold at their peak
_SMALL_BYTES = 1e8  # up to which free memory is not looked up


def has_many_parts(A: RandomMap) -> bool:
    """Whether a reading of the map should take its parts one at a time."""
    return isinstance(A, Independent) and len(A.parts) > _FEW_PARTS


class _PartReading(NamedTuple):
    """What one of many independent parts adds to a product."""

    part: RandomMap
    stream: int  #: Its first one, counted from that of the whole.
    rows: np.ndarray  #: Those of the product that it reaches.
    matrix: SparseMap  #: From the part to those rows.


class Product(RandomMap):
    """R A: a random map, and then a sparse one that scales, interpolates or sums.

    If A has many parts, samples and covariances never hold the rows of more than one.
    """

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
        if not has_many_parts(self.inner):
            return self.outer.apply(self.inner.draw(draws, stream, loads))
        X = np.zeros((self.rows, len(draws)))
        for part, first, rows, R in self._part_readings:
            X[rows] += R.apply(part.draw(draws, stream + first, loads))
        return X

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """R times the samples, and |R| times their magnitudes."""
        if not has_many_parts(self.inner):
            X, magnitudes = self.inner.draw_with_magnitudes(draws, stream)
            return self.outer.apply(X), self.outer.absolute().apply(magnitudes)
        X, magnitudes = np.zeros((2, self.rows, len(draws)))
        for part, first, rows, R in self._part_readings:
            own, terms = Product(R, part).draw_with_magnitudes(draws, stream + first)
            X[rows] += own
            magnitudes[rows] += terms
        return X, magnitudes

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """R C Rᵀ times a block."""
        if not has_many_parts(self.inner):
            return self.outer.apply(self.inner.covariance(self.outer.transpose(block)))
        result = np.zeros(block.shape)
        for part, _, rows, R in self._part_readings:
            result[rows] += R.apply(_covariance_where_loaded(part, R.transpose(block[rows])))
        return result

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

    @cached_property
    def _part_readings(self) -> list[_PartReading]:
        """Those of the parts that any rank reads."""
        assert isinstance(self.inner, Independent)
        found, pieces = [], self.inner.split_reading(self.outer)
        for (part, R), first in zip(pieces, self.inner.firsts, strict=True):
            rows = np.flatnonzero(np.diff(R.matrix.indptr))
            if total(self.comm, len(rows)):
                found.append(_PartReading(part, first, rows, R.take(rows)))
        return found


class Independent(RandomMap):
    """A block-diagonal map. Each part takes its own streams, even one that is given twice.

    Attributes:
        firsts: The first stream of each part, counted from that of the whole.
    """

    def __init__(self, parts: Sequence[RandomMap]) -> None:
        parts, rows = tuple(parts), sum(part.rows for part in parts)
        super().__init__(parts[0].comm, rows, lambda: sum(part.columns for part in parts), parts)
        self.firsts = np.cumsum([0] + [part.streams for part in parts[:-1]]).tolist()

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The normals of each part in turn."""
        self._require_room(self.columns, len(draws))
        pairs = zip(self.parts, self.firsts, strict=True)
        return np.vstack([part.normals(draws, stream + first) for part, first in pairs])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """Each part, applied to its own rows of the block."""
        return self._each(block, [p.columns for p in self.parts], lambda p, x: p.apply(x))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """Each part's transpose, applied to its own rows of the block."""
        self._require_room(self.columns, block.shape[1])
        return self._each(block, [p.rows for p in self.parts], lambda p, x: p.transpose(x))

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Each part's samples."""
        self._require_room(self.rows, len(draws))
        pairs = zip(self.parts, self.firsts, strict=True)
        return np.vstack([part.draw(draws, stream + first, loads) for part, first in pairs])

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """Each part's samples and magnitudes."""
        self._require_room(2 * self.rows, len(draws))
        pairs = zip(self.parts, self.firsts, strict=True)
        drawn = [part.draw_with_magnitudes(draws, stream + first) for part, first in pairs]
        X, magnitudes = zip(*drawn, strict=True)
        return np.vstack(X), np.vstack(magnitudes)

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """Each part's covariance."""
        self._require_room(self.rows, block.shape[1])
        return self._each(block, [part.rows for part in self.parts], _covariance_where_loaded)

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
        return zip(self.parts, reading.pieces([part.rows for part in self.parts]), strict=True)

    def _require_room(self, rows: int, width: int) -> None:
        if not has_many_parts(self):
            return
        on_rank = _BLOCKS_AT_ONCE * 8 * width * float(total(self.comm, rows, MPI.MAX))
        if on_rank > _SMALL_BYTES:
            room = free_memory(self.comm)
            if needed := room.shortfall(room.ranks * on_rank, on_rank):
                raise MemoryError(
                    f"This holds the whole of each of the field's {len(self.parts):,} independent "
                    f"parts at once, which needs {needed}. Build each part on the submesh of its "
                    "own region, or use more nodes."
                )

    def _each(
        self,
        block: np.ndarray,
        sizes: list[int],
        act: Callable[[RandomMap, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        pieces = np.split(block, np.cumsum(sizes)[:-1])
        return np.vstack([act(part, x) for part, x in zip(self.parts, pieces, strict=True)])


def _covariance_where_loaded(A: RandomMap, loads: np.ndarray) -> np.ndarray:
    """A map's covariance times a block, which skips the columns that are 0."""
    used, result = total(A.comm, loads.any(axis=0) + 0) > 0, np.zeros(loads.shape)
    if used.any():
        result[:, used] = A.covariance(np.ascontiguousarray(loads[:, used]))
    return result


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
