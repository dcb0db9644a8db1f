"""A model is a linear map of standard normal numbers. Released seeds depend on this file."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime import checks

# Samples are drawn in batches of about this many numbers, to bound the work arrays.
_BATCH = 2**18
# One work array of this many numbers takes 2 GB.
_MOST_NUMBERS = 2**28


class Stream(IntEnum):
    """Keeps different models independent under one seed."""

    MOTION = 1
    HOSKING = 2
    SURFACE = 3
    SHEET = 4
    SERIES = 5


class Model(NamedTuple):
    """A centred Gaussian law of arrays."""

    stream: Stream
    sources: int  #: How many standard normal numbers make a sample.
    shape: tuple[int, ...]  #: The shape of a sample.
    apply: Callable[[np.ndarray], np.ndarray]  #: From (samples, sources) to (samples, *shape).

    def draw(self, seed: int, count: int | None) -> np.ndarray:
        """The first `count` samples of a seed, or its first alone if that is None."""
        seed = checks.integer("seed", seed)
        out = np.empty((1 if count is None else checks.integer("count", count), *self.shape))
        step = max(_BATCH // max(self.sources, out[:1].size), 1)
        for start in range(0, len(out), step):
            indices = range(start, min(start + step, len(out)))
            out[start : start + step] = self.apply(self._normals(seed, indices))
        return out[0] if count is None else out

    def _normals(self, seed: int, indices: range) -> np.ndarray:
        """NumPy promises to keep a bit generator's output, but not what `Generator` makes of it."""
        from scipy.special import ndtri

        z = np.empty((len(indices), self.sources))
        for row, index in zip(z, indices, strict=True):
            bits = np.random.Philox(key=seed + (index << 64), counter=self.stream << 192)
            row[:] = bits.random_raw(self.sources) >> 12
        z += 0.5
        z /= 2**52
        return ndtri(z, out=z)


def fft_length(least: int) -> int:
    """A quick length for an FFT. SciPy's choice may change, and it would change the samples."""
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (1, 3, 5))


def require_room(numbers: int, remedy: str) -> None:
    """Refuse a work array that would exhaust the memory."""
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"One sample needs work arrays of {numbers:.3g} numbers, and the limit is "
            f"{_MOST_NUMBERS:.3g}. {remedy}"
        )
