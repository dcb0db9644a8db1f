"""The normals on the lattices, named by their octave, filter and node, and by nothing else.

One key gives a *quad*: the normals of four nodes in a row along the last axis.
Released seeds depend on the constants in this file.
"""

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.simd import LANES
from dolfinx_riesz.discretization.philox import mix
from dolfinx_riesz.discretization.single_normals import QUAD
from dolfinx_riesz.methods.octaves.convolution import volume

_GOLDEN_RATIO = u64(0x9E3779B97F4A7C15)
_LATTICES = u64(0x6F63746176657321)  # sets these keys apart from those of cells and points


@kernel
def noise_window(
    corner: np.ndarray, shape: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corner and shape of the normals that a filter needs for a box, and the taps' shifts."""
    centre = (width - 1) // 2
    first, stop = corner + centre - (width - 1), corner + shape + centre
    first[-1] -= first[-1] % QUAD
    stop[-1] += -stop[-1] % QUAD
    return first, stop - first, corner - first + centre


@kernel
def quad_keys(label: int, corner: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """A uint64 for each quad of a window of one filter's normals."""
    last = len(shape) - 1
    across = shape[last] // QUAD
    keys = np.empty(volume(shape) // QUAD, u64)
    for line in range(len(keys) // across):
        key, rest = mix(_LATTICES + u64(label)), line
        for axis in range(last - 1, -1, -1):
            key = mix(key + _GOLDEN_RATIO * u64(corner[axis] + rest % shape[axis]))
            rest //= shape[axis]
        for k in range(across):
            keys[line * across + k] = mix(key + _GOLDEN_RATIO * u64(corner[last] // QUAD + k))
    return keys


@kernel
def gather_quads(normals: np.ndarray, slots: np.ndarray, block: np.ndarray) -> None:
    """Like `fill_normals`, from given normals of the shape (quads, 4, up to `LANES` columns)."""
    for quad in range(len(slots)):
        for k in range(QUAD):
            for lane in range(LANES):
                given = lane < normals.shape[2]
                block[QUAD * quad + k, lane] = normals[slots[quad], k, lane] if given else 0.0


@kernel
def scatter_quads(normals: np.ndarray, slots: np.ndarray, block: np.ndarray) -> None:
    """The transpose of `gather_quads`. It adds to `normals`."""
    for quad in range(len(slots)):
        for k in range(QUAD):
            for lane in range(normals.shape[2]):
                normals[slots[quad], k, lane] += block[QUAD * quad + k, lane]
