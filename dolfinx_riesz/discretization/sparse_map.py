"""A sparse matrix whose rows and columns are both shared among the ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.matrices import compressed, localised, row_starts, with_data


class SparseMap:
    """A map on blocks: an interpolation, a scaling, a sum. Collective throughout.

    Args:
        comm: The communicator.
        matrix: This rank's rows, with global column numbers.
        columns: How many of the columns this rank owns. Each rank owns the next ones.

    Attributes:
        diagonal: This rank's entries if the whole matrix is square and diagonal, else None.
    """

    def __init__(self, comm: MPI.Comm, matrix: sparse.csr_array, columns: int) -> None:
        self.comm, self.matrix, self.rows, self.columns = comm, matrix, matrix.shape[0], columns
        self.starts = row_starts(comm, columns)
        each = np.arange(columns + 1)
        plain = np.array_equal(matrix.indptr, each) and np.array_equal(
            matrix.indices, self.starts[comm.rank] + each[:-1]
        )
        self.diagonal = None if total(comm, int(not plain)) else matrix.data

    @classmethod
    def of_rows(
        cls, comm: MPI.Comm, indices: np.ndarray, weights: np.ndarray, columns: int
    ) -> SparseMap:
        """From a table of global columns and one of weights. Zero weights make no entry."""
        kept = weights != 0
        pointers = np.r_[0, np.cumsum(kept.sum(axis=1))]
        shape = len(indices), int(total(comm, columns))
        return cls(comm, sparse.csr_array((weights[kept], indices[kept], pointers), shape), columns)

    @classmethod
    def identity(cls, comm: MPI.Comm, size: int) -> SparseMap:
        """The identity, of which this rank has `size` rows."""
        own = row_starts(comm, size)[comm.rank] + np.arange(size)
        return cls.of_rows(comm, own[:, None], np.ones((size, 1)), size)

    @classmethod
    def zeros(cls, comm: MPI.Comm, rows: int, columns: int) -> SparseMap:
        """The map without entries, of which this rank has so many rows and columns."""
        return cls(comm, sparse.csr_array((rows, int(total(comm, columns)))), columns)

    @classmethod
    def on_root(cls, comm: MPI.Comm, matrix: sparse.csr_array) -> SparseMap:
        """The map whose rows and columns are all on rank 0, which alone need have `matrix`."""
        empty = sparse.csr_array((0, comm.bcast(matrix.shape[1])))
        return cls(comm, matrix, matrix.shape[1]) if comm.rank == 0 else cls(comm, empty, 0)

    def __add__(self, other: SparseMap) -> SparseMap:
        return SparseMap(self.comm, sparse.csr_array(self.matrix + other.matrix), self.columns)

    def widened(self, columns: int) -> SparseMap:
        """This map with empty columns after its own, so that this rank has `columns`."""
        if not total(self.comm, columns - self.columns):
            return self
        return side_by_side([self, SparseMap.zeros(self.comm, self.rows, columns - self.columns)])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The matrix times a block."""
        if self.diagonal is not None:
            return self.diagonal[:, None] * block
        local, halo = self._local
        return local @ halo.extended(block)

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transposed matrix times a block."""
        if self.diagonal is not None:
            return self.diagonal[:, None] * block
        local, halo = self._local
        result = local.T @ block
        halo.accumulate(result)
        return result[: self.columns]

    def scaled(self, factors: np.ndarray) -> SparseMap:
        """This map followed by a factor for each row."""
        data = self.matrix.data * np.repeat(factors, np.diff(self.matrix.indptr))
        return SparseMap(self.comm, with_data(self.matrix, data), self.columns)

    def absolute(self) -> SparseMap:
        """The map of the entries' magnitudes."""
        return SparseMap(self.comm, with_data(self.matrix, np.abs(self.matrix.data)), self.columns)

    def without_roundoff(self, magnitudes: SparseMap, share: float) -> SparseMap:
        """This map without the entries that are at most a `share` of their terms' magnitudes."""
        matrix = sparse.csr_array(self.matrix * (abs(self.matrix) > share * magnitudes.matrix))
        matrix.eliminate_zeros()
        return SparseMap(self.comm, matrix, self.columns)

    def after(self, inner: SparseMap) -> SparseMap:
        """The product: first `inner`, then this map."""
        if self.diagonal is not None:
            return inner.scaled(self.diagonal)
        left, wanted = compressed(self.matrix)
        right, used = compressed(
            fetch_rows(self.comm, self.starts, wanted, inner.matrix.__getitem__)
        )
        product = left @ right
        arrays = product.data, used[product.indices], product.indptr
        shape = self.rows, inner.matrix.shape[1]
        return SparseMap(self.comm, sparse.csr_array(arrays, shape), inner.columns)

    def take(self, rows: np.ndarray | slice) -> SparseMap:
        """The map of some of each rank's rows."""
        return SparseMap(self.comm, self.matrix[rows], self.columns)

    def split(self, widths: Sequence[int]) -> list[SparseMap]:
        """The maps that `side_by_side` would join, given how many columns of each this rank has."""
        return list(self.pieces(widths))

    def pieces(self, widths: Sequence[int]) -> Iterator[SparseMap]:
        """Those of `split`, one at a time."""
        sizes = np.array(self.comm.allgather(list(widths)), np.int64)  # by rank and piece
        firsts = self.starts[:-1, None] + sizes.cumsum(axis=1) - sizes
        ends = (firsts + sizes).ravel()
        entries = self.matrix.tocoo()
        rank, piece = np.divmod(
            np.searchsorted(firsts.ravel(), entries.col, "right") - 1, len(widths)
        )
        kept = np.flatnonzero(entries.col < ends[rank * len(widths) + piece])
        kept = kept[np.argsort(piece[kept], kind="stable")]
        cuts = piece[kept].searchsorted(np.arange(1, len(widths)))
        for k, mine in enumerate(np.split(kept, cuts)):
            starts = np.r_[0, sizes[:, k].cumsum()]
            columns = entries.col[mine] + (starts[:-1] - firsts[:, k])[rank[mine]]
            triples = entries.data[mine], (entries.row[mine], columns)
            yield SparseMap(
                self.comm, sparse.csr_array(triples, (self.rows, starts[-1])), widths[k]
            )

    @cached_property
    def _local(self) -> tuple[sparse.csr_array, Halo]:
        return localised(self.comm, self.matrix, self.columns)


def side_by_side(maps: Sequence[SparseMap]) -> SparseMap:
    """The sum of maps that each have their own input. A rank's inputs follow each other."""
    return _joined(maps, [0] * len(maps), maps[0].rows)


def block_diagonal(maps: Sequence[SparseMap]) -> SparseMap:
    """Maps that each have their own input and their own output."""
    tops = np.cumsum([0] + [part.rows for part in maps]).tolist()
    return _joined(maps, tops[:-1], tops[-1])


def _joined(maps: Sequence[SparseMap], tops: list[int], height: int) -> SparseMap:
    starts = np.sum([part.starts for part in maps], axis=0)
    pieces = ((part.matrix, part.starts, top) for part, top in zip(maps, tops, strict=True))
    matrix = joined_rows(pieces, starts, height)
    return SparseMap(maps[0].comm, matrix, sum(part.columns for part in maps))


def joined_rows(
    pieces: Iterable[tuple[sparse.sparray, np.ndarray, int]], starts: np.ndarray, height: int
) -> sparse.csr_array:
    """This rank's rows of maps that each have their own input. Not collective.

    A piece is a map's matrix, its `starts`, and the row of the result at which it begins.
    """
    firsts, triples = starts[:-1], []
    for matrix, own_starts, top in pieces:
        entries = matrix.tocoo()
        rank = np.searchsorted(own_starts, entries.col, "right") - 1
        columns = firsts[rank] + entries.col - own_starts[rank]
        kept = entries.data != 0
        triples.append((entries.data[kept], top + entries.row[kept], columns[kept]))
        firsts = firsts + np.diff(own_starts)
    data, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    return sparse.csr_array((data, (rows, columns)), (height, starts[-1]))


def averaged(
    comm: MPI.Comm,
    blocks: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, int],
) -> SparseMap:
    """Join a small matrix from each cell. A row that several cells have is their mean.

    Args:
        comm: The communicator.
        blocks: (cells, rows, columns).
        rows: The global numbers of each cell's rows.
        columns: Likewise.
        shape: How many of each this rank owns.
    """
    each = np.repeat(columns, rows.shape[1], axis=0)
    stacked = SparseMap.of_rows(comm, each, blocks.reshape(each.shape), shape[1])
    starts, firsts = row_starts(comm, shape[0]), row_starts(comm, rows.size)
    order = np.argsort(rows, axis=None)
    pairs = np.c_[rows.ravel()[order], firsts[comm.rank] + order]
    pieces = np.split(pairs, pairs[:, 0].searchsorted(starts[1:-1]))
    targets, sources = np.vstack(bulky(comm).alltoall(pieces)).T
    targets = targets - starts[comm.rank]
    shares = 1 / np.bincount(targets)[targets]
    means = sparse.csr_array((shares, (targets, sources)), (shape[0], firsts[-1]))
    return SparseMap(comm, means, rows.size).after(stacked)


def fetch_rows(
    comm: MPI.Comm,
    starts: np.ndarray,
    wanted: np.ndarray,
    extract: Callable[[np.ndarray], sparse.csr_array],
) -> sparse.csr_array:
    """The rows with the ascending global numbers `wanted`, which their owners `extract`."""
    asked = bulky(comm).alltoall(np.split(wanted, wanted.searchsorted(starts[1:-1])))
    rows = extract(np.concatenate(asked) - starts[comm.rank])
    ends = np.cumsum([len(numbers) for numbers in asked])
    pieces = [rows[end - len(numbers) : end] for numbers, end in zip(asked, ends, strict=True)]
    return sparse.vstack(bulky(comm).alltoall(pieces), format="csr")
