"""Compile numerical loops with numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np

from dolfinx_riesz._runtime.version import __version__

u64 = np.uint64  # As an index it spares numba's test for a negative one.

# Python's division check would stop loops from vectorising. Of the fast-math licences only
# fused multiply-add is taken.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call, and keep the machine code on disk if we can."""
    # The name goes into the cache's file names. Numba alone would miss that an upgrade changed a
    # function or type in another module.
    function.__qualname__ += "_v" + __version__.replace(".", "_")
    try:
        compiled = numba.njit(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:  # No writable cache folder: compile in each process instead.
        return numba.njit(**_OPTIONS | options)(function)
    if (cache := getattr(compiled, "_cache", None)) is not None:
        cache.save_overload = partial(_save_if_possible, cache, cache.save_overload)
    return compiled


def _save_if_possible(cache: Any, save: Callable[..., None], *arguments: Any) -> None:
    """A full disk or quota costs the next run its compilation, and this run nothing."""
    try:
        save(*arguments)
    except OSError:
        with suppress(OSError):
            cache.flush()  # The index may already name a file that holds older code.


def strict_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel` without fused multiply-add, so that equal products cancel exactly."""
    return kernel(function, fastmath=False)


def borrowing(function: Callable[..., Any]) -> Any:
    """Like `inline` for a function that allocates nothing: it counts no references to arrays.

    For a tuple of arrays that counting takes longer than the work, to run and to compile.
    """
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile `function` into the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
