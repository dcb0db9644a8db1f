"""What storing a factor in single precision does to its solves.

Let G + E be the stored factor of A = G Gᵀ. To first order a solution then has the relative error
‖F + Fᵀ‖ in the energy norm, with F = G⁻¹ E. Each entry of E is at most u times that of G, and the
squares in a row of G add up to A's diagonal entry. Roundings of either sign so give
‖Eᵀ x‖² < u² xᵀ diag(A) x, and the error is below 2 u sqrt(c), where c is the largest ratio of
xᵀ diag(A) x to xᵀ A x.
"""

import math
from collections.abc import Callable

import numpy as np

_UNIT_ROUNDOFF = 2.0**-24
_MARGIN = 1.5  # for the inverted triangles, and for equal cells that are rounded alike


def rounding_error(diagonal: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> float:
    """The bound for the matrix with this diagonal, from one solve.

    If A⁻¹ has no negative entry, c is at most the largest entry of A⁻¹ diag(A) 1. Random signs on
    top of the ones find a rough x too, which is the worst for a mass matrix.
    """
    probe = np.random.default_rng(0).choice([0.0, 2.0], len(diagonal))
    growth = np.abs(solve((diagonal * probe)[:, None])).max()
    return _MARGIN * 2 * _UNIT_ROUNDOFF * math.sqrt(max(1.0, growth))
