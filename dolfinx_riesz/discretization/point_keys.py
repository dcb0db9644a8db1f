"""Name points by their position alone. Released seeds depend on the constants in this file."""

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz.discretization.philox import mix

# Rounding changes at this fraction of a step, where no regular grid puts a point.
_THRESHOLD = 0.3183098861837907
# Points share their rounding while their spacings stay within so many octaves.
_OCTAVES = 4
_GOLDEN_RATIO = u64(0x9E3779B97F4A7C15)


def point_keys(x: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """A uint64 for each point, which differs from that of any point a spacing or more away.

    Positions are rounded as coarsely as that allows, so that roundoff does not change a key.
    """
    exponents = _OCTAVES * np.floor((np.log2(spacings) + _THRESHOLD) / _OCTAVES) - 2
    return _hash_points(np.ascontiguousarray(x), exponents.astype(np.int64))


def distinct_points(x: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray] | None:
    """One of each group of points within `tolerance`, and each point's group; None if all differ.

    Now and then rounding parts a group. No group has points that are further apart.
    """
    exponent = np.floor(np.log2(tolerance)) - 1
    keys = _hash_points(np.ascontiguousarray(x), np.full(len(x), exponent, np.int64))
    if np.all(np.diff(np.sort(keys))):
        return None
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)  # Neighbours in space then stay neighbours in memory.
    return firsts[order], np.argsort(order)[groups]


@kernel
def _hash_points(x: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    keys = np.empty(len(x), u64)
    for point in range(len(x)):
        key, steps = mix(u64(exponents[point] + 8192)), 2.0 ** -exponents[point]
        for axis in range(x.shape[1]):
            step = np.int64(np.floor(x[point, axis] * steps + _THRESHOLD))
            key = mix(key + _GOLDEN_RATIO * u64(step))
        keys[point] = key
    return keys
