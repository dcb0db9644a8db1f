"""Recognise the samples that two ensembles share, from a bounded record of each.

A fingerprint is a few fixed projections of a sample. It is not a hash, because the same sample
differs by roundoff, or by a solver's tolerance, between numbers of ranks.

Equal values prove nothing: independent samples of an indicator are often equal. But if all samples
are independent and have one law, every way to deal them to the places of the two ensembles is
equally likely, whatever that law is. Shared samples show as twins that lie in different ensembles,
and in step with each other, more than such a deal explains.
"""

from bisect import bisect_left
from dataclasses import dataclass
from math import comb, factorial, perm

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

PROJECTIONS = 3
#: Up to twice this many samples all are recorded, and after that at least this many.
KEPT = 2048
# Two samples are twins if their distance is below this share of that to any third.
_CLOSE = 1e-3


def projections(keys: np.ndarray, size: int) -> np.ndarray:
    """Rows of weights for the values with these `keys`, of `size` in all. Files depend on them."""
    bits = [(keys >> np.uint64(43 - 21 * row)) % np.uint64(2**21) for row in range(PROJECTIONS)]
    return (np.array(bits, float) / 2**21 - 0.5) / size


@dataclass(frozen=True)
class Fingerprints:
    """Those of the samples of an ensemble, or of the ones whose first projection is least.

    That choice depends on the values alone, so two ensembles keep the same shared samples.
    """

    count: int  #: of all samples, recorded or not
    places: np.ndarray  #: of the recorded ones, in the order of arrival
    values: np.ndarray  #: (recorded, PROJECTIONS)

    @classmethod
    def of_none(cls, count: int = 0) -> "Fingerprints":
        """Of `count` samples, none of which was recorded."""
        return cls(count, np.empty(0, np.int64), np.empty((0, PROJECTIONS)))

    def added(self, fingerprint: np.ndarray) -> "Fingerprints":
        """With one more sample."""
        return self.joined(Fingerprints(1, np.zeros(1, np.int64), fingerprint[None]))

    def joined(self, other: "Fingerprints") -> "Fingerprints":
        """Of these samples, followed by the others."""
        places = np.concatenate([self.places, self.count + other.places])
        values = np.concatenate([self.values, other.values])
        if len(places) > 2 * KEPT:
            order = np.argsort(values[:, 0], kind="stable")
            # A frequent value, such as 0, must not fill the record. Three copies are no twins.
            surplus = np.r_[[False] * 3, (values[order[3:]] == values[order[:-3]]).all(axis=1)]
            kept = order[~surplus][:KEPT]
            places, values = places[kept], values[kept]
        return Fingerprints(self.count + other.count, places, values)

    def has_ties(self) -> bool:
        """Whether some samples are equal, as those of a discrete law are."""
        return len(np.unique(self.values, axis=0)) < len(self.values)


def chance_of_twins(a: Fingerprints, b: Fingerprints) -> float:
    """About how likely independent samples are to look as much like shared ones as these do."""
    if not (len(a.places) and len(b.places)):
        return 1.0
    first, second = _twins(np.concatenate([a.values, b.values]))
    across = (first < len(a.places)) & (second >= len(a.places))
    if not across.any():
        return 1.0
    i, j = a.places[first[across]], b.places[second[across] - len(a.places)]
    # A deal parts two twins about half of the time, and less often if the counts differ.
    parted = float(bdtrc(len(i) - 1, len(first), 0.5))
    return parted * min(1.0, _chance_of_order(i, j), _chance_of_offset(i, j, a.count, b.count))


def _twins(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later row of each pair that lies far closer together than to the rest."""
    distances, nearest = KDTree(values).query(values, k=3, p=np.inf)
    pairs = np.sort(nearest[distances[:, 1] < _CLOSE * distances[:, 2], :2], axis=1)
    first, second = np.unique(pairs, axis=0).T
    return first, second


def _chance_of_order(i: np.ndarray, j: np.ndarray) -> float:
    """That so many twins arrive in the same order in both ensembles, as interleaved ranges do."""
    ends: list[int] = []  # the least last place of an increasing subsequence of each length
    for place in j[np.argsort(i)].tolist():
        length = bisect_left(ends, place)
        ends[length : length + 1] = [place]
    return _probability(comb(len(i), len(ends)), factorial(len(ends)))


def _chance_of_offset(i: np.ndarray, j: np.ndarray, n: int, m: int) -> float:
    """That so many twins line up when one ensemble is slid along the other, with so short a lap."""
    offsets, counts = np.unique(i - j, return_counts=True)
    offset, aligned = int(offsets[counts.argmax()]), int(counts.max())
    lap = min(n, m + offset) - max(0, offset)
    slides = 2 * (lap - aligned + 1) + (abs(n - m) - 1 if lap == min(n, m) else 0)
    ways = comb(len(i), aligned) * slides * perm(lap, aligned)
    return _probability(ways, perm(n, aligned) * perm(m, aligned))


def _probability(ways: int, of: int) -> float:
    """A bound from counts that may be too large for floats."""
    return min(ways, of) / of
