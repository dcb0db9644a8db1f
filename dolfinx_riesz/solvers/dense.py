"""Every eigenpair of a small pencil, each with a small relative error. Nothing here communicates.

LAPACK's errors are relative to the largest eigenvalue, so on a graded mesh it leaves no digit of
the lowest. The pencil (M, L + σ M) has the same vectors, and resolves the eigenvalues within a few
decades of σ. A wide spectrum therefore takes one decomposition for each of several σ.
"""

import math

import numpy as np
from scipy import sparse

# The ratio of the eigenvalues that one σ serves. It costs them half its digits.
_WINDOW = 1e8
_OVERLAP = 30.0  # Two windows meet in the widest gap within this factor of their border.


def all_pairs(
    L: sparse.csr_array, M: sparse.csr_array, magnitudes: np.ndarray, floating: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues and M-orthonormal vectors, less the constants.

    For each row, `magnitudes` is about L's diagonal, and `floating` says whether to leave out the
    lowest mode of its connected part. The parts are solved apart, so that the roundoff of a large
    one stays out of a small one.
    """
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(M, directed=False)
    parts = [np.flatnonzero(labels == part) for part in range(count)]
    found = []
    for rows in parts:
        stiffness, mass = L[rows][:, rows], M[rows][:, rows]
        vectors = _vectors(stiffness, mass, magnitudes[rows] / mass.diagonal())
        if floating[rows[0]]:
            vectors = vectors[:, 1:]
        vectors /= np.sqrt(np.einsum("ik,ik->k", vectors, mass @ vectors))
        found.append((np.einsum("ik,ik->k", vectors, stiffness @ vectors), vectors))
    values = np.concatenate([part for part, _ in found])
    places = np.split(values.argsort().argsort(), np.cumsum([len(part) for part, _ in found]))
    whole = np.zeros((len(labels), len(values)))
    for rows, columns, (_, vectors) in zip(parts, places, found, strict=False):
        whole[np.ix_(rows, columns)] = vectors
    return np.sort(values), whole


def _vectors(L: sparse.csr_array, M: sparse.csr_array, quotients: np.ndarray) -> np.ndarray:
    """The eigenvectors of one connected part, from the lowest mode up, in any scaling."""
    # The lower end is Weyl's estimate in 2D. Far below it, roundoff in L itself sets the accuracy.
    low, high = 1 / np.sum(1 / quotients), quotients.max()
    windows = max(1, math.ceil(math.log(high / low, _WINDOW)))
    borders, done, pieces = np.geomspace(low, high, windows + 1), 0, []
    for window in range(windows):
        shift, reciprocals, vectors = _inverted(
            L, M, math.sqrt(np.prod(borders[window:][:2])), high
        )
        end = len(quotients)
        if window + 1 < windows:
            end = max(done, _widest_gap(reciprocals, borders[window + 1] + shift))
        pieces.append(vectors[:, done:end].copy())
        done = end
    return np.hstack(pieces)


def _inverted(
    L: sparse.csr_array, M: sparse.csr_array, shift: float, high: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """A shift at which L + σ M is definite in spite of roundoff, each 1 / (λ + σ), and vectors."""
    from scipy.linalg import eigh

    while True:
        try:
            dense = M.toarray("F"), (L + shift * M).toarray("F")
            reciprocals, vectors = eigh(*dense, overwrite_a=True, overwrite_b=True)
            return shift, reciprocals[::-1], vectors[:, ::-1]
        except np.linalg.LinAlgError:
            if (shift := 100 * shift) > high:
                raise


def _widest_gap(reciprocals: np.ndarray, border: float) -> int:
    """How many modes lie below the widest gap near `border`."""
    first, last = (int(np.sum(reciprocals * border > f)) for f in (_OVERLAP, 1 / _OVERLAP))
    inner = np.r_[_OVERLAP, reciprocals[first:last] * border, 1 / _OVERLAP]
    return first + int(np.argmax(inner[:-1] / inner[1:]))
