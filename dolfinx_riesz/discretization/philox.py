"""Standard normal numbers as a pure function of a seed, an index and a key.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). The seed is its key, and the
sample index and a 64-bit key for the place fill its counter, so distinct triples share nothing.
Released seeds depend on every constant in this file.
"""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from numba import types
from numba.extending import intrinsic

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.jit import inline, kernel, u64
from dolfinx_riesz._runtime.lanes import LANES, chunks

# Streams are independent for one seed and index. Component c of a field uses stream c, and its
# observation errors OBSERVATION_STREAM + c. The library's own random probes stay apart from both,
# and so does what a coarse level needs beyond the fine one's noise.
OBSERVATION_STREAM = 1 << 20
PROBE_STREAM = 2 << 20
COUPLING_STREAM = 4 << 20
# Paths in time take all their noise from here on, far beyond any multiple of the above in use.
TIME_STREAM = 1 << 40

_LOW = u64(0xFFFFFFFF)
_ONE = u64(0x3FF0000000000000)  # the bits of 1.0
_SQRT_HALF = u64(0x3FE6A09E667F3BCD)
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(10)))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))


def check_draw(comm: MPI.Comm, seed: Any, index: Any, name: str = "index") -> tuple[int, int]:
    """Check a user's seed and sample index. Collective."""
    with collective(comm):
        seed, index = checks.integer("seed", seed), checks.integer(name, index)
    remedy = (
        "All ranks draw one field together, so pass the same value on each (not seed + rank). "
        "For different samples vary the index, or split the communicator."
    )
    require_same(comm, remedy, seed=seed, **{name: index})
    return seed, index


def consecutive_draws(seed: int, start: int, count: int) -> np.ndarray:
    """*Draws*: a uint64 array with one row (seed, index) for each sample."""
    return np.array([(seed, start + i) for i in range(count)], dtype=u64).reshape(count, 2)


def lanes_of(draws: np.ndarray) -> np.ndarray:
    """Up to `LANES` draws as that many seeds and then that many indices."""
    lanes = np.zeros((2, LANES), u64)
    lanes[:, : len(draws)] = draws.T
    return lanes.ravel()


def standard_normals(keys: np.ndarray, draws: np.ndarray, stream: int, each: int = 1) -> np.ndarray:
    """Independent N(0, 1) numbers: `each` rows for a uint64 key, and a column for each draw."""
    out = np.empty((each * len(keys), len(draws)))
    for columns in chunks(len(draws)):
        block = _first_normals(np.array(keys, u64), lanes_of(draws[columns]), stream, each)
        out[:, columns] = block[:, : columns.stop - columns.start]
    return out


@kernel
def _first_normals(keys: np.ndarray, lanes: np.ndarray, stream: int, each: int) -> np.ndarray:
    groups = (each + 3) // 4
    out, z = np.empty((each * len(keys), LANES)), np.empty((4 * groups, LANES))
    for i in range(len(keys)):
        for group in range(groups):
            four_normals(keys[i], stream, group, lanes, z)
        for row in range(each):
            for lane in range(LANES):
                out[each * i + row, lane] = z[row, lane]
    return out


@inline
def mix(h: Any) -> Any:
    """Scramble 64 bits one to one (the SplitMix64 finaliser)."""
    h = (h ^ (h >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> u64(27))) * u64(0x94D049BB133111EB)
    return h ^ (h >> u64(31))


@inline
def four_normals(key: Any, stream: int, group: int, lanes: np.ndarray, z: np.ndarray) -> None:
    """Fill rows `4 * group` to `4 * group + 3` of the block `z`."""
    place = key + mix(u64(stream) << u64(16) | u64(group))
    for lane in range(len(lanes) // 2):
        first, second = _philox(place, lanes[LANES + lane], lanes[lane])
        row = 4 * group
        z[u64(row), lane], z[u64(row + 1), lane] = _box_muller(first)
        z[u64(row + 2), lane], z[u64(row + 3), lane] = _box_muller(second)


@kernel
def fill_words(keys: np.ndarray, stream: int, lanes: np.ndarray, words: np.ndarray) -> None:
    """The generator's four 32-bit words for each key and draw: (4, keys · `LANES`)."""
    for i in range(len(keys)):
        place = keys[i] + mix(u64(stream) << u64(16))
        for lane in range(len(lanes) // 2):
            first, second = _philox(place, lanes[LANES + lane], lanes[lane])
            at = u64(i * LANES + lane)
            words[0, at], words[1, at] = first, first >> u64(32)
            words[2, at], words[3, at] = second, second >> u64(32)


@inline
def _philox(low: Any, high: Any, key: Any) -> tuple[Any, Any]:
    c0, c1, c2, c3 = low & _LOW, low >> u64(32), high & _LOW, high >> u64(32)
    k0, k1 = key & _LOW, key >> u64(32)
    for _ in range(10):  # Upper halves hold rubbish between rounds: only a product masks them.
        p, q = u64(0xD2511F53) * (c0 & _LOW), u64(0xCD9E8D57) * (c2 & _LOW)
        c0, c1, c2, c3 = (q >> u64(32)) ^ c1 ^ k0, q, (p >> u64(32)) ^ c3 ^ k1, p
        k0, k1 = k0 + u64(0x9E3779B9), k1 + u64(0xBB67AE85)
    return (c0 & _LOW) | c1 << u64(32), (c2 & _LOW) | c3 << u64(32)


@inline
def _box_muller(bits: Any) -> tuple[float, float]:
    """Two normals from 40 bits of radius and 24 of angle. Calls to libm would not vectorise."""
    uniform = _as_float(_ONE | (bits >> u64(24)) << u64(12) | u64(1 << 11)) - 1
    turn = _as_float(_ONE | (bits & u64(0xFFFFFF)) << u64(28) | u64(1 << 27)) - 1.5
    radius = math.sqrt(-2 * _log(uniform))
    quarter = turn * (math.pi / 2)
    cos, sin = _horner(_COSINE, quarter * quarter), quarter * _horner(_SINE, quarter * quarter)
    cos, sin = cos * cos - sin * sin, 2 * sin * cos
    return radius * (cos * cos - sin * sin), radius * (2 * sin * cos)


@inline
def _log(x: float) -> float:
    exponent = (_as_bits(x) + (_ONE - _SQRT_HALF)) >> u64(52)
    mantissa = _as_float(_as_bits(x) + _ONE - (exponent << u64(52)))  # within a factor √2 of 1
    power = _as_float(u64(0x4330000000000000) | exponent) - (2.0**52 + 1023)
    t = (mantissa - 1) / (mantissa + 1)
    return power * math.log(2) + t * _horner(_ATANH, t * t)


@inline
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _as_float(_: Any, bits: Any) -> Any:
    return types.float64(types.uint64), _reinterpret


@intrinsic
def _as_bits(_: Any, x: Any) -> Any:
    return types.uint64(types.float64), _reinterpret
