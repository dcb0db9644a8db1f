"""How strongly each row of a map varies, and so which rows are pinned rather than faint.

A boundary condition leaves a row empty. An origin or an exact observation makes its terms cancel.
Either way a row is compared with its own terms alone, never with the rest of the mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.maps.base import RandomMap

# Of the square of a row's terms: what is left if they cancel, and what kriging can still resolve.
_CANCELLED, _RESOLVED = 1e-15, 1e-13


class Magnitudes(NamedTuple):
    """One entry for each of this rank's rows."""

    variances: np.ndarray  #: To within a factor of about two.
    pinned: np.ndarray
    roundoff: np.ndarray  #: The least error that a variance has there.


def measure_magnitudes(A: RandomMap) -> Magnitudes:
    """From one block of samples. Collective."""
    return _magnitudes(*_probes(A))


def measure_readings(source: RandomMap, readings: Sequence[SparseMap]) -> list[Magnitudes]:
    """Those of several readings of a map's first rows, from one block of samples. Collective."""
    X, terms = _probes(source)
    return [
        _magnitudes(R.apply(X[: R.columns]), R.absolute().apply(terms[: R.columns]))
        for R in readings
    ]


def measure_cancelled(A: RandomMap) -> np.ndarray:
    """The deviation of the terms that cancel in each row, from one block of samples. Collective."""
    X, terms = _probes(A)
    return np.sqrt(np.mean((terms - np.abs(X)) ** 2, axis=1))


def measure_remaining(A: RandomMap, R: SparseMap) -> np.ndarray:
    """The share of its terms' deviation that each row of R A keeps, or 0. Collective."""
    X = A.draw(consecutive_draws(0, 0, LANES), PROBE_STREAM)
    sums, terms = (np.linalg.norm(x, axis=1) for x in (R.apply(X), R.absolute().apply(np.abs(X))))
    return np.divide(sums, terms, out=np.zeros_like(sums), where=terms > 0)


def _probes(A: RandomMap) -> tuple[np.ndarray, np.ndarray]:
    return A.draw_with_magnitudes(consecutive_draws(0, 0, LANES), PROBE_STREAM)


def _magnitudes(X: np.ndarray, terms: np.ndarray) -> Magnitudes:
    variances, squares = (np.einsum("ij,ij->i", x, x) / LANES for x in (X, terms))
    return Magnitudes(variances, variances <= _CANCELLED * squares, _RESOLVED * squares)
