"""Standard normals in single precision, which cost much less than those of `philox.py`.

They reach 6.5 deviations, and are meant to be summed. No operation is fused, so every machine gives
the same bits. Released seeds depend on every constant in this file.
"""

import math

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, strict_kernel
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.simd import LANES, load_like, store, zeros
from dolfinx_riesz.discretization.philox import fill_words, lanes_of

#: The normals that one key gives.
QUAD = 4
_BATCH = 16  # keys, whose words stay in the fastest cache
_CHUNK = 512  # keys, whose normals stay in the next
_f32, _i32 = np.float32, np.int32
_SQRT_HALF = 0x3F3504F3  # as bits
_LOG_4 = _f32(math.log(4))
_A0, _A1, _A2, _A3 = (_f32(4 / (2 * k + 1)) for k in range(4))  # of 4 atanh
_S1, _S2, _S3 = (_f32((-1) ** k / math.factorial(2 * k + 1)) for k in range(1, 4))
_C1, _C2, _C3, _C4 = (_f32((-1) ** k / math.factorial(2 * k)) for k in range(1, 5))


def quad_normals(keys: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
    """Four rows for each uint64 key, and a column for each draw."""
    out, block = np.empty((QUAD * len(keys), len(draws))), np.empty((QUAD * _CHUNK, LANES))
    for columns in chunks(len(draws)):
        for c in chunks(len(keys), _CHUNK):
            fill_normals(keys[c], lanes_of(draws[columns]), stream, block)
            part = out[QUAD * c.start : QUAD * c.stop, columns]
            part[:] = block[: len(part), : part.shape[1]]
    return out


def fill_first_normals(
    keys: np.ndarray, factors: np.ndarray, draws: np.ndarray, stream: int, out: np.ndarray
) -> None:
    """Fill a block with the first normal of each key, times the key's factor."""
    lanes, block = lanes_of(draws), np.empty((QUAD * _CHUNK, LANES))
    for c in chunks(len(keys), _CHUNK):
        fill_normals(keys[c], lanes, stream, block)
        np.multiply(block[: QUAD * len(keys[c]) : QUAD], factors[c, None], out=out[c])


@kernel
def fill_normals(keys: np.ndarray, lanes: np.ndarray, stream: int, block: np.ndarray) -> None:
    """Fill four rows of a block for each uint64 key, for the draws from `lanes_of`."""
    words, normals = np.zeros((QUAD, _BATCH * LANES), _i32), np.empty((QUAD, _BATCH * LANES), _f32)
    rows = normals.reshape((QUAD * _BATCH, LANES))
    for first in range(0, len(keys), _BATCH):
        some = keys[first : first + _BATCH]
        fill_words(some, stream, lanes, words)
        for k in range(0, QUAD, 2):
            _box_muller(words[k], words[k + 1], normals[k], normals[k + 1])
        for i in range(len(some)):
            for k in range(QUAD):
                store(block, QUAD * (first + i) + k, load_like(rows, k * _BATCH + i, zeros()))


@strict_kernel
def _box_muller(radii: np.ndarray, angles: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> None:
    """Two normals from each pair of words. Calls to libm would not vectorise."""
    one = _f32(1)
    for i in range(len(radii)):
        uniform = _f32(_i32(radii[i] & 0x7FFFFFFF | 1)) * _f32(2.0**-31)
        uniform_bits = _i32(_f32(uniform).view(_i32))
        exponent = _i32(_i32(uniform_bits - _SQRT_HALF) >> 23)
        mantissa = _i32(uniform_bits - (exponent << 23)).view(_f32)  # within a factor √2 of 1
        t = (one - mantissa) / (one + mantissa)
        x = t * t
        radius = np.sqrt(t * (_A0 + x * (_A1 + x * (_A2 + x * _A3))) - _f32(exponent) * _LOG_4)

        quarter = _f32(angles[i]) * _f32(math.pi / 2**33)
        x = quarter * quarter
        sin = quarter * (one + x * (_S1 + x * (_S2 + x * _S3)))
        cos = one + x * (_C1 + x * (_C2 + x * (_C3 + x * _C4)))
        cos, sin = cos * cos - sin * sin, (sin + sin) * cos
        xs[i], ys[i] = radius * (cos * cos - sin * sin), radius * (sin + sin) * cos
