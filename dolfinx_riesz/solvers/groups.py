"""Shift groups: sets of ranks that each hold the whole problem and solve whole shifts."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.collective import bulky, exchange
from dolfinx_riesz._runtime.communicators import lasting_split
from dolfinx_riesz._runtime.events import logged


class Groups:
    """Moves blocks between the user's partition and the groups'. Collective throughout.

    Args:
        comm: All ranks.
        owned: This rank's rows in the user's partition.
        count: The number of groups.
        single: Whether only the first rank of each group works.

    Attributes:
        index: This rank's group, or None if it does no solving.
        comm: The working ranks of the group.
    """

    def __init__(self, comm: MPI.Comm, owned: int, count: int, single: bool) -> None:
        self.count, self._world = count, comm
        group_of = np.arange(comm.size) * count // comm.size
        members = np.bincount(group_of)[group_of]
        place = np.arange(comm.size) - np.searchsorted(group_of, group_of)
        if single:
            members[:] = 1
        works = place < members
        self.index = int(group_of[comm.rank]) if works[comm.rank] else None
        self.comm = (
            MPI.COMM_SELF
            if members.max() == 1
            else lasting_split(comm, count, int(group_of[comm.rank]))
        )
        self._unmoved = count == 1 and bool(works.all())

        user = np.r_[0, np.cumsum(comm.allgather(owned))]
        lower, upper = (np.where(works, user[-1] * p // members, 0) for p in (place, place + 1))
        self._owned = owned
        self._rows = owned if self._unmoved else int(upper[comm.rank] - lower[comm.rank])
        # Rows that this rank owns, by the rank that solves them, and the other way round.
        mine = user[comm.rank], user[comm.rank + 1]
        self._user_side = _overlaps(*mine, lower, upper)
        self._group_side = _overlaps(lower[comm.rank], upper[comm.rank], user[:-1], user[1:])
        self._group_of = group_of

    def spread(self, block: np.ndarray) -> np.ndarray:
        """Give each group a copy of a vector or block. The result may be `block` itself."""
        return self.spread_blocks(np.ascontiguousarray(block)[None], np.zeros(self.count, int))

    def collect(self, block: np.ndarray) -> np.ndarray:
        """The sum over the groups of their C-ordered blocks, on the user's partition."""
        return self.collect_blocks(block, np.zeros(self.count, int))[0]

    @logged("Exchange")
    def spread_blocks(self, stack: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Give each group g the block `stack[wanted[g]]`, or no rows where that is -1."""
        if self._unmoved:
            return stack[wanted[0]]
        (counts, starts), active = self._user_side, wanted[self._group_of] >= 0
        to = active * np.array([counts, starts + wanted[self._group_of] * self._owned])
        mine = active[self._world.rank]
        shape = mine * self._rows, *stack.shape[2:]
        out = work_array(*shape) if stack.dtype == np.float64 else np.empty(shape, stack.dtype)
        rows = stack.reshape(len(stack) * self._owned, *stack.shape[2:])
        exchange(self._world, rows, to, out, mine * self._group_side)
        return out

    @logged("Exchange")
    def collect_blocks(self, block: np.ndarray, wanted: np.ndarray) -> dict[int, np.ndarray]:
        """The way back: for each number in `wanted`, the sum of its groups' blocks."""
        if self._unmoved:
            return {int(wanted[0]): block}
        (counts, starts), active = self._user_side, wanted[self._group_of] >= 0
        places = np.cumsum(wanted >= 0) - 1
        parts = work_array(places[-1] + 1, self._owned, block.shape[1])
        origin = active * np.array([counts, starts + places[self._group_of] * self._owned])
        exchange(self._world, block, active[self._world.rank] * self._group_side, parts, origin)
        sums: dict[int, np.ndarray] = {}
        for number, part in zip(wanted[wanted >= 0].tolist(), parts, strict=True):
            sums[number] = np.add(sums[number], part, out=sums[number]) if number in sums else part
        return sums

    def spread_rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Give each group a copy of a matrix."""
        if self._unmoved:
            return rows
        pieces = [
            rows[start : start + count] if count else None for count, start in self._user_side.T
        ]
        pieces = [piece for piece in bulky(self._world).alltoall(pieces) if piece is not None]
        return sparse.vstack([rows[:0], *pieces], format="csr")


def _overlaps(first: int, last: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The lengths and offsets of the parts of [first, last) that lie in each [lower, upper)."""
    lower, upper = np.clip(lower, first, last), np.clip(upper, first, last)
    return np.array([upper - lower, lower - first])
