"""How strongly each row of a map varies, and so which rows are pinned rather than faint.

A boundary condition leaves a row empty. An origin or an exact observation makes its terms cancel.
Either way a row is compared with its own terms alone, never with the rest of the mesh.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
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
    probes = A.draw_with_magnitudes(consecutive_draws(0, 0, LANES), PROBE_STREAM)
    variances, magnitudes = (np.einsum("ij,ij->i", x, x) / LANES for x in probes)
    return Magnitudes(variances, variances <= _CANCELLED * magnitudes, _RESOLVED * magnitudes)
