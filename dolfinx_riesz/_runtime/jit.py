"""Compile numerical loops with numba.

A user's first run waits for every kernel on its path. What makes one cheap to compile:

- It allocates nothing and returns no array: Python passes the results and the work arrays. Then no
  references are counted, and no `np.empty` or `np.zeros` is compiled for each type and shape.
- It has loops and scalars only. An array expression, an assignment to a slice, `reshape`, `sort`
  or `np.dot` costs as much as a small kernel or several. Call BLAS from Python.
- It takes the arrays that it reads, and not a tuple of many more. Each array is seven arguments.
- It has one signature. Each width of integer, layout and read-only flag makes another, so convert
  in Python. For an inner function so does each literal number, `True` and `False`.
- It calls few inner functions. Each signature of one costs a third of the smallest kernel, and
  its body is optimised again at each place that calls it.
- Work that takes NumPy a few milliseconds needs no kernel at all.

Add each new path to `cli/compile/paths.py`, so that `dolfinx-riesz compile` reaches its kernels.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from dolfinx_riesz._runtime.compiler import lean_options
from dolfinx_riesz._runtime.kernel_cache import KernelCache
from dolfinx_riesz._runtime.version import __version__

u64 = np.uint64  # As an index it spares numba's test for a negative one.

# Python's division check would stop loops from vectorising. Of the fast-math licences only
# fused multiply-add is taken.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "no_cfunc_wrapper": True,
    **lean_options(),
}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call, and keep the machine code on disk if we can."""
    # The name goes into the cache's file names. Numba alone would miss that an upgrade changed a
    # function or type in another module.
    function.__qualname__ += "_v" + __version__.replace(".", "_")
    compiled = numba.njit(**_OPTIONS | options)(function)
    compiled._cache = KernelCache(function)
    return compiled


def strict_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel` without fused multiply-add, so that equal products cancel exactly."""
    return kernel(function, fastmath=False)


def borrowing(function: Callable[..., Any]) -> Any:
    """Like `inline` for a function that allocates nothing: it counts no references to arrays.

    For a tuple of arrays that counting takes longer than the work, to run and to compile.
    """
    return inline(function, _nrt=False)


def inline(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` into the kernels that call it. Python cannot call it."""
    compiled = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS | options)(function)
    # On a call from Python, numba would jump to a wrapper that is not there.
    compiled._insert, compiled._compile_for_args = lambda *_: None, _refuse_call
    return compiled


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that gives a kernel one signature for the arrays that it can and cannot write."""
    view = array.view()
    view.flags.writeable = False
    return view


def _refuse_call(*_: Any, **__: Any) -> None:
    raise TypeError("Only a kernel can call an inline function.")
