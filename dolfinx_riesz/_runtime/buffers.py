"""Recycle large work arrays, so that drawing an ensemble asks the system for no fresh memory.

Each fresh page must be faulted in and cleared. For the blocks of one sample that took a tenth of
the time, and more in a virtual machine.
"""

import math
import weakref
from collections import deque

import numpy as np

CACHE_LINE = 64
_SMALLEST = 1 << 17  # numbers; below this the allocator recycles well enough
_SPARE: deque[np.ndarray] = deque(maxlen=8)


def work_array(*shape: int) -> np.ndarray:
    """An uninitialised float64 array that starts on a cache line.

    Its memory is offered again once the array and all views of it are gone.
    """
    size = math.prod(shape)
    length = size + CACHE_LINE // 8
    raw = _spare(length) if size >= _SMALLEST else np.empty(length)
    start = -raw.ctypes.data % CACHE_LINE // 8
    lent = np.frombuffer(raw.data)  # Views then refer to this array rather than to `raw`.
    if size >= _SMALLEST:
        weakref.finalize(lent, _SPARE.append, raw).atexit = False
    return lent[start : start + size].reshape(shape)


def aligned(size: int, dtype: type) -> np.ndarray:
    """A vector of zeros that starts on a cache line, to be kept rather than recycled."""
    raw = np.zeros(size * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % CACHE_LINE :][: len(raw) - CACHE_LINE].view(dtype)


def _spare(length: int) -> np.ndarray:
    for _ in range(len(_SPARE)):
        if len(raw := _SPARE.popleft()) == length:
            return raw
        _SPARE.append(raw)
    return np.empty(length)


def release_spares() -> None:
    """Give the memory of unused work arrays back."""
    _SPARE.clear()
