"""What storing a factor in single precision does to its solves.

Let G + E be the stored factor of A = G Gᵀ. To first order a solution then has the relative error
‖F + Fᵀ‖ in the energy norm, with F = G⁻¹ E. Each entry of E is at most u times that of G, and the
squares in a row of G add up to A's diagonal entry. Roundings of either sign so give
‖Eᵀ x‖² < u² xᵀ diag(A) x, and the error is below 2 u sqrt(c), where c is the largest ratio of
xᵀ diag(A) x to xᵀ A x.
"""

import math

import numpy as np

_UNIT_ROUNDOFF = 2.0**-24


def rounding_error(growth: np.ndarray) -> float:
    """The bound, from `growth` = A⁻¹ diag(A) 1.

    Its largest entry bounds c if A⁻¹ has no negative entries. Otherwise it is near c, as the
    smoothest vectors set c, and the constant is one of them.
    """
    return 2 * _UNIT_ROUNDOFF * math.sqrt(max(1.0, np.abs(growth).max()))
