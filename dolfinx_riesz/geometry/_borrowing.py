"""Compile functions that allocate nothing."""

from collections.abc import Callable
from typing import Any

import numba

from dolfinx_riesz._jit import _OPTIONS


def borrowing(function: Callable[..., Any]) -> Any:
    """Like `inline`, but without counting references to arrays.

    For a tuple of arrays that counting takes longer than the work, to run and to compile.
    """
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)
