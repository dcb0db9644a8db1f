"""Sets of eigenpairs, their clusters, and Rayleigh-Ritz."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.pencil import Pencil

# Eigenvalues closer than this, relatively, are one cluster.
CLUSTER_GAP = 1e-6
# An iteration mixes two modes by about its tolerance over their relative gap.
_MIXING_GAP = 1e-3


class Modes(NamedTuple):
    """Ascending eigenvalues, and this rank's part of each eigenvector.

    The vectors are a list, so that sorting and joining sets copies none of them.
    """

    values: np.ndarray
    vectors: list[np.ndarray]

    def take(self, first: int, last: int | None = None) -> "Modes":
        """A range of the modes."""
        return Modes(self.values[first:last], self.vectors[first:last])

    def count_below(self, bound: float) -> int:
        """How many of the eigenvalues are below `bound`."""
        return int(np.searchsorted(self.values, bound))

    def above(self, bound: float) -> "Modes":
        """The modes that are not below `bound`."""
        return self.take(self.count_below(bound))

    def columns(self) -> np.ndarray:
        """The vectors as the columns of a C-ordered array."""
        block = np.empty((len(self.vectors[0]), len(self.vectors)))
        for rows in chunks(len(block), 2048):  # in tiles that stay in cache
            block[rows] = np.array([vector[rows] for vector in self.vectors]).T
        return block


def joined(*sets: Modes) -> Modes:
    """Several sets of modes as one."""
    values = np.concatenate([modes.values for modes in sets])
    vectors = [vector for modes in sets for vector in modes.vectors]
    order = np.argsort(values, kind="stable")
    return Modes(values[order], [vectors[k] for k in order])


def cluster_ends(values: np.ndarray, gap: float = CLUSTER_GAP) -> np.ndarray:
    """The index after each cluster of ascending eigenvalues."""
    return np.r_[np.flatnonzero(np.diff(values) > gap * values[1:]) + 1, len(values)]


def ritz_pairs(pencil: Pencil, vectors: Sequence[np.ndarray]) -> Modes:
    """The best M-orthonormal modes within the span of some vectors. Collective."""
    from scipy.linalg import eigh

    rows = np.array(vectors)
    small = np.empty((2, len(rows), len(rows)))
    for some in chunks(len(rows)):
        block = np.ascontiguousarray(rows[some].T)
        small[:, :, some] = rows @ pencil.apply_stiffness(block), rows @ pencil.apply_mass(block)
    values, rotation = bulky(pencil.comm).bcast(eigh(*total(pencil.comm, small)))
    return Modes(values, list(rotation.T @ rows))


def unmixed(pencil: Pencil, modes: Modes) -> Modes:
    """The modes after Rayleigh-Ritz within each run of close eigenvalues. Collective."""
    runs = (modes.take(*run) for run in pairwise(np.r_[0, cluster_ends(modes.values, _MIXING_GAP)]))
    return joined(*(ritz_pairs(pencil, r.vectors) if len(r.values) > 1 else r for r in runs))
