"""The terms of a likelihood that any solver of the observation model gives."""

from collections.abc import Sequence

import numpy as np

from dolfinx_riesz.inference.likelihoods.score import (
    Sums,
    add_columns,
    pooled,
    residual_combination,
)
from dolfinx_riesz.kriging.model import KrigingSolver


def add_density(
    sums: Sums,
    solver: KrigingSolver,
    columns: np.ndarray,
    rows: np.ndarray,
    replicates: np.ndarray,
    final: bool,
) -> np.ndarray:
    """Add one group's density, and give the precision times its columns. Collective if `solver` is.

    `columns` has one for each replicate, and then one for each function of the trend.
    """
    r, (logarithm, error) = len(replicates), solver.log_determinant()
    images, constants = solver.solve(columns)
    sums.count += r * (len(rows) - solver.basis.shape[1])
    sums.log_determinant += r * logarithm
    sums.determinant_variance += (r * error) ** 2
    sums.form += pooled(columns, images, r)
    if final:
        sums.details.precisions[rows[:, None], replicates] = solver.precisions()[:, None]
        add_columns(sums.details.images, rows, replicates, images)
        add_columns(sums.details.floating, rows, replicates, solver.basis @ constants)
    return images


def average_information(
    solver: KrigingSolver,
    columns: np.ndarray,
    images: np.ndarray,
    changed: Sequence[np.ndarray],
    r: int,
) -> np.ndarray:
    """The mean of the observed and Fisher's, in which the traces cancel. Collective likewise.

    `changed` has each derivative of the covariance times the `images` of `add_density`.
    """
    form = pooled(columns, images, r)
    # A group of replicates alone need not settle the trend.
    form[1:, 1:] += np.diag(1e-10 * form.diagonal()[1:] + 1e-300)
    factors = residual_combination(form)[1:]
    block = np.hstack([each[:, :r] + (each[:, r:] @ factors)[:, None] for each in changed])
    left, right = (x.reshape(len(block), -1, r) for x in (block, solver.solve(block)[0]))
    information = np.einsum("iar,ibr->ab", left, right)
    return (information + information.T) / 4
