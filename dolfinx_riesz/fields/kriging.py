"""The small dense algebra of kriging, among the observations alone."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz.geometry.points import name_rows


class Kriging(NamedTuple):
    """How residuals r at the observations correct a field.

    The unknown constants are first fitted as `trend @ r`. What that leaves is seen through
    contrasts, the combinations of observations that no constant changes.

    Attributes:
        trend: (constants, m).
        contrasts: (m, rank), scaled to be independent standard normals under the prior.
        solve: (rank, m). It is `contrasts.T`, corrected for the asymmetry that solvers leave in K,
            so that noise-free data are met to roundoff.
    """

    trend: np.ndarray
    contrasts: np.ndarray
    solve: np.ndarray


def krige(
    K: np.ndarray, typical: float, basis: np.ndarray, values: np.ndarray, mean: np.ndarray
) -> Kriging:
    """Decompose K, and check that the data are possible under it.

    Args:
        K: The covariance of the observations, their errors included.
        typical: A typical variance of the field, by which to judge a point that has none.
        basis: The value of each unknown constant's function at the points.
        values: The data, a column for each component.
        mean: The prior mean at the points.
    """
    scale = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), 1e-6 * typical))
    free = np.linalg.qr(basis / scale[:, None], mode="complete")[0][:, basis.shape[1] :]
    trend = np.linalg.pinv(basis / scale[:, None]) / scale
    free /= scale[:, None]
    reduced = free.T @ K @ free
    variances, axes = np.linalg.eigh((reduced + reduced.T) / 2)
    faintest = 2e-14 * max(1.0, variances.max(initial=0))
    seen = variances > faintest
    contrasts = free @ (axes[:, seen] / np.sqrt(variances[seen]))

    # The other contrasts have no variance, so the data must not move them either.
    fixed = free @ axes[:, ~seen]
    misfit = scale[:, None] * (fixed @ (fixed.T @ (values - mean)))
    roundoff = (
        1e-9 * np.abs(scale[:, None] * fixed) @ np.abs(fixed.T) @ np.maximum(abs(values), abs(mean))
    )
    if len(
        rows := np.flatnonzero((np.abs(misfit) > 10 * np.sqrt(faintest) + roundoff).any(axis=1))
    ):
        raise ValueError(
            f"The observations in {name_rows(rows)} conflict: no sample can pass through them. "
            "They repeat a point with another value, crowd one cell, lie where the field is "
            "pinned, or outnumber its modes. Give noise > 0, or drop some."
        )
    return Kriging(trend, contrasts, np.linalg.solve(contrasts.T @ K @ contrasts, contrasts.T))
