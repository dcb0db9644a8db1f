"""Join the moments that groups of ranks hold, each on its own partition of one mesh."""

from functools import reduce
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective, total, warn
from dolfinx_riesz._runtime.slabs import Slabs
from dolfinx_riesz.ensembles.moments import Moments

# Means that agree to this many standard errors come from the same samples.
_SAME = 1e-5
_REPEATS = (
    "Two of the merged statistics hold the same samples, which now count twice. Give each group "
    "its own range with samples(..., start=...), and load a saved total into one group only."
)


def join_groups(
    world: MPI.Comm, group: MPI.Comm, keys: np.ndarray, moments: Moments, is_complex: bool
) -> tuple[int, np.ndarray]:
    """The count of all groups, and their table at this rank's `keys`. Collective over `world`."""
    leader = _leader(world, group)
    counts = dict(sorted(set(world.allgather((leader, moments.count)))))
    slabs = Slabs(world, keys)
    leaders = slabs.collect(np.full(len(keys), leader))
    with collective(world):
        first = slabs.keys[leaders == min(counts)]
        if not all(np.array_equal(slabs.keys[leaders == each], first) for each in counts):
            raise ValueError(
                "The groups' spaces differ. Give every group the same mesh and the same element."
            )
    rows = slabs.collect(moments.table(len(keys)))
    parts = [Moments.of_table(n, rows[leaders == each], is_complex) for each, n in counts.items()]
    warn_of_repeats(world, parts)
    joined = reduce(Moments.joined, parts)
    copies = np.repeat(joined.table(len(first)), len(counts), axis=0)
    return joined.count, slabs.scatter(copies)


def warn_of_repeats(comm: MPI.Comm, parts: list[Moments]) -> None:
    """Samples that count twice would make the standard error too small. Collective."""
    sums = total(comm, [part.squares.sum() for part in parts])
    # Equal samples have equal sums, so only neighbours in this order need comparing.
    for a, b in pairwise(np.argsort(sums)):
        if sums[a] > 0 and parts[a].count == parts[b].count:
            apart = total(comm, np.sum(np.abs(parts[a].mean - parts[b].mean) ** 2))
            if apart * parts[a].count ** 2 <= _SAME**2 * sums[a]:
                warn(comm, _REPEATS)
                return


def _leader(world: MPI.Comm, group: MPI.Comm) -> int:
    """The rank in `world` of the group's first rank."""
    inner, outer = group.Get_group(), world.Get_group()
    ranks = MPI.Group.Translate_ranks(inner, range(group.size), outer)
    inner.Free()
    outer.Free()
    with collective(world):
        if MPI.UNDEFINED in ranks:
            raise ValueError(
                "The communicator lacks some ranks of the mesh. Pass the one that was split."
            )
    return ranks[0]
