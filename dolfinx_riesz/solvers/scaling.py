"""Scale loads by powers of 2, which changes none of their digits."""

from collections.abc import Callable

import numpy as np


def solve_scaled(
    solve: Callable[[np.ndarray], np.ndarray], b: np.ndarray, exponents: np.ndarray
) -> np.ndarray:
    """`solve(b)`, computed as 2^e solve(2^(-e) b).

    The `exponents` e broadcast against b. They must be equal in any two entries that the linear
    map `solve` couples.
    """
    if not exponents.any():
        return solve(b)
    return np.ldexp(solve(np.ldexp(b, -exponents)), exponents)
