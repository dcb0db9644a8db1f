"""The derivative of the map x = F⁻¹(Φ(z)), which is φ(z) / f(x) for the density f.

That quotient fails in two places. Next to a bound of the support x has lost the digits that f
needs, and far out in a heavy tail f underflows. Nothing here communicates.
"""

import numpy as np
from scipy.special import log_ndtr

from dolfinx_riesz.transforms.distributions import Distribution
from dolfinx_riesz.transforms.quantiles import FARTHEST, continuous_quantiles

_FLOATS = np.finfo(float)
# Within this share of a bound, or this distance of a bound at 0, x is too coarse for the density.
_NEAR, _NEAR_ZERO = 2.0**-25, 2.0**-900
_STEP = 1e-4  # of a difference quotient in z


def quantile_slopes(distribution: Distribution, z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """dx/dz for a continuous distribution, from a vector of scores z and their quantiles x."""
    with np.errstate(all="ignore"):
        log_density = distribution.log_density(x)
        lost = ~(log_density > np.log(_FLOATS.tiny))
        for side, bound in zip((-1, 1), distribution.support(), strict=True):
            width = max(_NEAR * abs(bound), _NEAR_ZERO)
            near = np.flatnonzero((abs(x - bound) < width) & np.isfinite(bound))
            if len(near):
                extended = _log_density_at_bound(distribution, bound, side * width, side * z[near])
                if extended is not None:
                    log_density[near], lost[near] = extended, False
        slopes = np.exp(-(z**2 + np.log(2 * np.pi)) / 2 - log_density)
        moving = abs(z) < FARTHEST
        lost &= moving
        if lost.any():
            slopes[lost] = _by_differences(distribution, z[lost], x[lost])
    return np.where(moving, slopes.clip(max=_FLOATS.max), 0)


def _log_density_at_bound(
    distribution: Distribution, bound: float, outward: float, z: np.ndarray
) -> np.ndarray | None:
    """Log f at the quantiles that leave the probability Φ(-z) between them and `bound`.

    At a distance d from the bound the density is c dᵃ⁻¹, and the probability beyond is c dᵃ / a.
    Three points within `outward` of the bound give a and c, or None if there is no such law.
    """
    points = bound - outward * 2.0 ** -np.array([4, 8, 12])
    log_distances, log_densities = np.log(abs(bound - points)), distribution.log_density(points)
    outer, a = 1 + np.diff(log_densities) / np.diff(log_distances)
    if not abs(outer - a) < 1e-4 * a:
        return None
    log_probability = log_densities[-1] + log_distances[-1] - np.log(a)
    return log_densities[-1] + (1 - 1 / a) * (log_ndtr(-z) - log_probability)


def _by_differences(distribution: Distribution, z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """X times the slope of log |x|, which in a heavy tail is nearly a parabola in z."""
    steps = _STEP * np.array([[1], [2]])
    above, below = (continuous_quantiles(distribution, z + side * steps) for side in (1, -1))
    fine, coarse = np.where(above == below, 0, np.log(above / below)) / (2 * steps)
    steep = ~np.isclose(fine, coarse, rtol=1e-3, atol=1e-10) & (abs(above[1]) < _FLOATS.max)
    if steep.any():
        raise ValueError(
            f"marginal has no derivative where X / sigma is {z[steep][0]:.6g}, since the density "
            f"of {distribution.name} is 0 at {x[steep][0]:.6g}. Use a distribution whose density "
            "is positive between its bounds, such as a histogram without empty bins."
        )
    return abs(x * fine)
