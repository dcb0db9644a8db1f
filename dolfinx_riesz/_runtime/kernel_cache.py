"""Find a kernel's machine code on disk, keep it there, and say so when it must be compiled.

Numba knows three folders: `NUMBA_CACHE_DIR`, the `__pycache__` beside the source, and one in the
user's own cache. It uses the first that it can write. Here those that cannot be written are read
too, as in a container, a site's installation, or a home folder that compute nodes only read.

The files are our own. Numba lists numbered files in an index, without a lock, so a kill or a second
job can leave an entry that names the code of another signature, processor or source. Here a file is
named by what it holds, appears in one step, and begins with a checksum.
"""

import hashlib
import os
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from dolfinx_riesz._runtime.disk import cause_of, replacing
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
        self._writable: _KernelFiles | None = None
        with suppress(RuntimeError):  # No folder can be written.
            self._writable = _KernelFiles(function, caching.CompileResultCacheImpl)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored code, or None, upon which numba compiles it."""
        context.refresh()
        for files in filter(None, [self._writable, *self._read_only]):
            if (found := files.load(signature, context)) is not None:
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
            self._writable.save(signature, compiled)
        except OSError as error:
            _effort.unsaved += 1
            notice_once(
                f"The kernels cannot be kept ({cause_of(error)}), so the next run will compile "
                "them again. Set NUMBA_CACHE_DIR to a writable folder that has room."
            )

    @cached_property
    def _read_only(self) -> list["_KernelFiles"]:
        found = []
        for kind in _READERS:
            with suppress(RuntimeError):  # Its folder is writable, or there is none.
                found.append(_KernelFiles(self._function, kind))
        return found


class _KernelFiles:
    """One kernel's files in one folder: a file for each signature and kind of processor.

    `kind` is numba's class that finds the folder, and turns compiled code into data and back.
    """

    def __init__(self, function: Callable[..., Any], kind: type) -> None:
        self._function, self._storage = function, kind(function)
        # This notes the state of the source, which must be the one that was imported.
        self._origin = repr((numba.__version__, self._storage.locator.get_source_stamp()))

    def load(self, signature: Any, context: Any) -> Any:
        """The code, or None if its file is missing, damaged or out of date."""
        path = self._path(signature, context.codegen())
        try:
            checksum, _, data = path.read_bytes().partition(b"\n")
            if checksum != self._checksum(path, data):
                return None
            stored_signature, code = pickle.loads(data)
        except (OSError, ImportError, AttributeError):  # An argument's class may have moved.
            return None
        return self._storage.rebuild(context, code) if stored_signature == signature else None

    def save(self, signature: Any, compiled: Any) -> None:
        """Write the code, in place of any that is damaged or out of date."""
        if not self._storage.check_cachable(compiled):
            return
        self._storage.locator.ensure_cache_path()
        path = self._path(signature, compiled.codegen)
        data = serialize.dumps((signature, self._storage.reduce(compiled)))
        with replacing(path) as file:
            file.write(self._checksum(path, data) + b"\n" + data)

    def _path(self, signature: Any, generator: Any) -> Path:
        variant = hashlib.sha256(repr((signature, generator.magic_tuple())).encode())
        variant.update(self._function.__code__.co_code)
        for cell in self._function.__closure__ or ():
            variant.update(serialize.dumps(cell.cell_contents))
        name = f"{self._storage.filename_base}.{variant.hexdigest()[:16]}.nbc"
        return Path(self._storage.locator.get_cache_path(), name)

    def _checksum(self, path: Path, data: bytes) -> bytes:
        """It also covers the file's name, the source and numba's version."""
        return hashlib.sha256(f"{path.name} {self._origin}".encode() + data).hexdigest().encode()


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

    return Implementation


_READERS = [
    _reader(locator)
    for locator in getattr(caching.CompileResultCacheImpl, "_locator_classes", ())
    if any(name in locator.__name__ for name in ("UserProvided", "InTree", "UserWide"))
]
