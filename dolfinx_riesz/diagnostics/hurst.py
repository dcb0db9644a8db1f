"""Estimate the Hurst exponent from how second differences grow with the lag."""

from typing import Any

import numpy as np

from dolfinx_riesz._runtime.collective import warn
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.diagnostics.estimate import Estimate
from dolfinx_riesz.diagnostics.grid import Grid
from dolfinx_riesz.diagnostics.inputs import OneOrMoreFunctions, SampleReader

# The shortest lag, in node spacings. Shorter ones feel the elements, longer ones the boundary.
_LAG = 2
_MULTIPLES = (1, 2, 4)
# A boundary raises or lowers the differences near it, so keep this many longest lags away from
# it: the most that still leaves the given share of a box's width.
_MARGINS = (2, 1.5, 1, 0.5, 0)
_LEAST_SHARE = 0.45
# With less, the bias of Dirichlet fields was measured at 0.08 and more.
_SAFE_MARGIN = 1.5
# Tiles this many longest lags wide are nearly independent, so their scatter gives the error.
_TILE = 2
_FEWEST_TILES = 4


@guarded
def estimate_hurst(samples: OneOrMoreFunctions, *, box: Any = None) -> Estimate:
    """The Hurst exponent of samples on a domain of any shape in 1D, 2D or 3D.

    The mean square of `X(x - r) - 2 X(x) + X(x + r)` along the axes is `a + b r^2H`, for H < 2.
    Three short lags give H. The constant `a` takes up the detail that a mesh lacks or white noise
    adds, and a linear trend has no effect.

    Collective. Every rank holds one sample on a grid as fine as the mesh, and gets the result.

    Args:
        samples: A scalar Function, or an iterable of them in one space.
        box: Two corners (lower, upper), equal on all ranks. Only the part of the mesh between
            them is used, which gives a local exponent.

    Returns:
        H. Its error is infinite if the data are too few to tell it.
    """
    reader = SampleReader(samples)
    grid = Grid(reader.space, box)
    stencils = _Stencils(grid)
    # One row for each tile of each sample, one column for each lag.
    sums = np.concatenate([stencils.squares(x) for x in reader.at(grid.location)])
    growth = np.diff(sums, axis=1)
    short, long = growth.sum(axis=0)
    if min(short, long) <= 1e-9 * sums.sum() + stencils.roundoff:
        raise ValueError(
            "The samples' second differences do not grow with the lag, so they show no power law. "
            "If they should, use more samples or a finer mesh."
        )
    if stencils.is_near_boundary:
        nodes = 2 * _SAFE_MARGIN * _LAG * _MULTIPLES[-1] / (1 - _LEAST_SHARE)
        warn(
            reader.space.mesh.comm,
            f"The region is less than about {nodes:.0f} nodes wide, so a boundary beside it can "
            "bias H by 0.1 or more. Refine the mesh or enlarge the box.",
        )
    influence = growth[:, 1] / long - growth[:, 0] / short
    tiles = len(influence)
    variance = influence @ influence * tiles / (tiles - 1) if tiles >= _FEWEST_TILES else np.inf
    return Estimate(float(np.log(long / short) / np.log(4)), float(np.sqrt(variance) / np.log(4)))


class _Stencils:
    """The grid points that are clear of the boundary, and their differences."""

    def __init__(self, grid: Grid) -> None:
        from scipy.ndimage import minimum_filter, minimum_filter1d

        inside = grid.location.found.reshape(grid.shape)
        lags = np.maximum(np.rint(_LAG * grid.node_spacing / grid.spacing), 1).astype(int)
        longest_lags = lags * _MULTIPLES[-1]
        for margin in _MARGINS:
            core = minimum_filter(
                inside, 2 * (margin * longest_lags).astype(int) + 1, mode="constant"
            )
            if core.sum() >= _LEAST_SHARE**inside.ndim * inside.sum():
                break
        self.is_near_boundary = margin < _SAFE_MARGIN
        self._centres = [
            np.flatnonzero(core & minimum_filter1d(inside, 2 * r + 1, axis, mode="constant"))
            for axis, r in enumerate(longest_lags)
        ]
        centres = np.concatenate(self._centres)
        if len(centres) == 0:
            raise ValueError(
                f"No line along an axis stays in the mesh for {2 * _LAG * _MULTIPLES[-1]} node "
                "spacings, as the longest lag needs. Refine the mesh or enlarge the box."
            )
        self._shifts = lags * np.array(inside.strides) // inside.itemsize
        tile = np.array(np.unravel_index(centres, grid.shape)) // (_TILE * longest_lags[:, None])
        self._tiles = np.unique(np.ravel_multi_index(tile, grid.shape), return_inverse=True)[1]
        #: What the squares so far could add up to by rounding alone.
        self.roundoff = 0.0

    def squares(self, x: np.ndarray) -> np.ndarray:
        """The sums of squared second differences: (tiles, lags)."""
        self.roundoff += len(self._tiles) * (32 * np.spacing(np.abs(x).max())) ** 2
        columns = []
        for multiple in _MULTIPLES:
            pairs = zip(self._centres, multiple * self._shifts, strict=True)
            differences = np.concatenate([x[i - r] - 2 * x[i] + x[i + r] for i, r in pairs])
            columns.append(np.bincount(self._tiles, differences**2))
        return np.column_stack(columns)
