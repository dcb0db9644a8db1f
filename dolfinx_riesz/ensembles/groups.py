"""Join the moments that groups of ranks hold, each on its own partition of one mesh."""

from functools import reduce

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.slabs import Slabs
from dolfinx_riesz.ensembles.fingerprints import Fingerprints
from dolfinx_riesz.ensembles.moments import Moments
from dolfinx_riesz.ensembles.repeats import warn_of_repeats


def join_groups(
    world: MPI.Comm,
    group: MPI.Comm,
    keys: np.ndarray,
    moments: Moments,
    fingerprints: Fingerprints,
    is_complex: bool,
) -> tuple[Fingerprints, np.ndarray]:
    """All groups' fingerprints, and their table at this rank's `keys`. Collective over `world`."""
    leader = _leader(world, group)
    gathered = world.allgather(fingerprints if world.rank == leader else None)
    records = {rank: record for rank, record in enumerate(gathered) if record is not None}
    counts = {rank: record.count for rank, record in records.items()}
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
    warn_of_repeats(world, parts, list(records.values()))
    joined = reduce(Moments.joined, parts)
    copies = np.repeat(joined.table(len(first)), len(counts), axis=0)
    return reduce(Fingerprints.joined, records.values()), slabs.scatter(copies)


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
