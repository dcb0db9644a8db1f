"""A step function of the normal score z that takes each of its values with a given probability."""

import numpy as np
from scipy.special import ndtri

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.transforms.distributions import Distribution

# The values that are listed on each side of the median: where the rest can be searched, and where
# a search could exhaust the memory, so that the list is all there is.
_MOST_STEPS, _MOST_SUMMED_STEPS = 2**16, 2**20
_FEW_CUTS = 32


class Steps:
    """Gives `values[j]`, a number or a row, with a probability in proportion to `masses[j]`.

    The lowest scores get the first value, and a score exactly on a cut gets the earlier one.
    """

    def __init__(self, masses: np.ndarray, values: np.ndarray) -> None:
        masses, self._values = masses[masses > 0], values[masses > 0]
        # Summing from both ends keeps a tiny mass at either one from being rounded away.
        below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
        cuts = np.where(below <= above, 1, -1) * ndtri(np.minimum(below, above) / (below + above))
        cuts[abs(cuts) < 1e-14] = 0  # A sample is exactly 0 on a Dirichlet boundary.
        self._cuts = np.maximum.accumulate(cuts)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The values at a vector of scores."""
        search = _count_below if len(self._cuts) <= _FEW_CUTS else np.searchsorted
        return self._values.take(search(self._cuts, z), axis=0)


@kernel
def _count_below(cuts: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`np.searchsorted` without the branches that a rough sample would make hard to predict."""
    counts = np.zeros(len(z), np.intp)
    for start in range(0, len(z), 1024):
        tile, scores = counts[start : start + 1024], z[start : start + 1024]
        for cut in cuts:
            for i in range(len(tile)):
                tile[i] += cut < scores[i]
    return counts


def discrete_steps(distribution: Distribution) -> Steps:
    """F⁻¹(Φ(z)) for a discrete distribution, and NaN beyond the values that there is room for."""
    if (listed := distribution.listed()) is not None:
        return Steps(listed[1], listed[0])
    whole = distribution.unshifted()
    (first, below), (last, above) = _end(whole, upper=False), _end(whole, upper=True)
    values = np.arange(first, last + 1)
    beyond = (first, last) if whole.sums_masses() else (np.nan, np.nan)
    return Steps(
        np.r_[below, whole.mass(values), above],
        np.r_[beyond[0], values, beyond[1]] + distribution.shift(),
    )


def _end(distribution: Distribution, upper: bool) -> tuple[float, float]:
    """The last whole number to list on one side, and the probability beyond it."""
    median, support, distance = distribution.median(), distribution.support(), 64
    while True:
        end = float(np.clip(median + (distance if upper else -distance), *support))
        beyond = float(distribution.tail(end if upper else end - 1, upper))
        # A tail that is computed as 1 - F never falls below its rounding error.
        if end == support[upper] or (beyond < 1e-13 and distribution.mass(end) == 0):
            return end, 0.0
        if distance >= (_MOST_SUMMED_STEPS if distribution.sums_masses() else _MOST_STEPS):
            return end, max(beyond, np.finfo(float).tiny)
        distance *= 4
