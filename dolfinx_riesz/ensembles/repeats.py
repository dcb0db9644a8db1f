"""Warn of samples that count twice in a merge, which would make the standard error too small."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import on_root, total, warn
from dolfinx_riesz.ensembles.fingerprints import Fingerprints, chance_of_twins
from dolfinx_riesz.ensembles.moments import Moments

_UNLIKELY = 1e-5
# Means that agree to this many standard errors come from the same samples, if they have so many
# different values that chance is no explanation.
_SAME, _VARIED = 1e-5, 8
_REPEATS = (
    "Some of the merged statistics hold the same samples, which now count twice. Give each group "
    "its own range with samples(..., start=...), and load a saved total into one group only."
)


def warn_of_repeats(comm: MPI.Comm, parts: list[Moments], records: list[Fingerprints]) -> None:
    """Each part's moments are spread over the ranks, and its record is on all. Collective."""
    if on_root(comm, lambda: _share_samples(records)) or _have_equal_means(comm, parts, records):
        warn(comm, _REPEATS)


def _share_samples(records: list[Fingerprints]) -> bool:
    earlier = Fingerprints.of_none()
    for record in records:
        if chance_of_twins(earlier, record) < _UNLIKELY / (len(records) - 1 or 1):
            return True
        earlier = earlier.joined(record)
    return False


def _have_equal_means(comm: MPI.Comm, parts: list[Moments], records: list[Fingerprints]) -> bool:
    """Finds a whole copy where fingerprints cannot: of a few samples, or of a file of format 1."""
    sums = total(comm, [part.squares.sum() for part in parts])
    # Equal samples have equal sums, so only neighbours in this order need comparing.
    for a, b in pairwise(np.argsort(sums)):
        if sums[a] > (1 - _SAME) * sums[b] and parts[a].count == parts[b].count:
            apart = total(comm, np.sum(np.abs(parts[a].mean - parts[b].mean) ** 2))
            if apart * parts[a].count ** 2 <= _SAME**2 * sums[a]:
                varying = parts[a].mean[parts[a].squares > 0]
                means = np.concatenate(comm.allgather(np.unique(varying)[:_VARIED]))
                is_discrete = records[a].has_ties() or records[b].has_ties()
                if len(np.unique(means)) >= _VARIED and not is_discrete:
                    return True
    return False
