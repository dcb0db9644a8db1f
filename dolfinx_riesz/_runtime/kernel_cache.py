"""Find a kernel's machine code on disk, keep it there, and say so when it must be compiled.

Numba knows three folders: `NUMBA_CACHE_DIR`, the `__pycache__` beside the source, and one in the
user's own cache. It uses the first that it can write. Here those that cannot be written are read
too, as in a container, a site's installation, or a home folder that compute nodes only read.
"""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numba.core import caching

from dolfinx_riesz._runtime.progress import LONG, follow_up, notice_once

_NOTICE = (
    "Compiling kernels, which takes from 5 s to a minute. This happens once: they are kept on "
    "disk. `dolfinx-riesz compile` compiles them all ahead of time."
)
_NOTICE_WITHOUT_CACHE = (
    "Compiling kernels, which takes from 5 s to a minute. No cache can be written, so every run "
    "will. Set NUMBA_CACHE_DIR to a writable folder, which `dolfinx-riesz compile` can then fill."
)


@dataclass
class _Effort:
    """What this process has compiled."""

    kernels: int = 0
    unsaved: int = 0
    seconds: float = 0.0
    reported_seconds: float = 0.0
    counted_until: float = 0.0


_effort = _Effort()


def compiled_count() -> int:
    """How many kernels this process has compiled, with each signature counted."""
    return _effort.kernels


def unsaved_count() -> int:
    """How many of those it could not keep on disk."""
    return _effort.unsaved


class KernelCache(caching.NullCache):
    """Where a kernel looks for its stored code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        try:  # This notes the state of the source, which must be the one that was imported.
            self._writable = caching.FunctionCache(function)
        except RuntimeError:
            self._writable = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored code, or None, upon which numba compiles it."""
        for cache in filter(None, [self._writable, *self._read_only]):
            with suppress(OSError):
                found = cache.load_overload(signature, context)
                # Ranks that save two signatures at once can leave one under the other's name.
                if found is not None and found.signature.args == tuple(signature):
                    return found
        notice_once(_NOTICE if self._writable else _NOTICE_WITHOUT_CACHE)
        _effort.counted_until = time.monotonic()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep new code. A full disk costs the next run its compilation, and this run nothing."""
        _count_kernel()
        if self._writable is None:
            _effort.unsaved += 1
            return
        try:
            self._writable.save_overload(signature, compiled)
        except OSError:
            _effort.unsaved += 1
            with suppress(OSError):
                self._writable.flush()  # The index may already name a file that holds older code.

    @cached_property
    def _read_only(self) -> list[Any]:
        caches = []
        for kind in _READERS:
            with suppress(RuntimeError):  # Its folder is writable, or there is none.
                caches.append(kind(self._function))
        return caches


def _count_kernel() -> None:
    now = time.monotonic()
    _effort.kernels += 1
    _effort.seconds += now - _effort.counted_until
    _effort.counted_until = now
    if _effort.seconds - _effort.reported_seconds >= LONG / 2:
        _effort.reported_seconds = _effort.seconds
        follow_up(f"Compiling: {_effort.kernels} kernels in {_effort.seconds:.0f} s so far.")


def _reader(locator: Any) -> type:
    """A kind of cache in the folder of one of numba's locators, if that cannot be written."""

    class Locator(locator):
        def ensure_cache_path(self) -> None:
            os.listdir(self.get_cache_path())  # Numba would create a missing folder.
            try:
                super().ensure_cache_path()
            except OSError:
                return
            raise OSError("The folder is writable.")

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Reader(caching.FunctionCache):
        _impl_class = Implementation

    return Reader


_READERS = [
    _reader(locator)
    for locator in getattr(caching.CompileResultCacheImpl, "_locator_classes", ())
    if any(name in locator.__name__ for name in ("UserProvided", "InTree", "UserWide"))
]
