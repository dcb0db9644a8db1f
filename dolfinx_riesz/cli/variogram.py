"""The picture of a fit: the data's variogram, beside what the fitted law makes of it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.diagnostics.canvas import canvas
from dolfinx_riesz.diagnostics.variograms import Variogram, scattered_variogram
from dolfinx_riesz.inference.result import residuals_at
from dolfinx_riesz.io import Observations

_MOST_POINTS = 1000
_SIMULATED = 39  # surveys, whose extremes hold a 40th with a probability of 95%


class Variograms(NamedTuple):
    """All in the same bins."""

    empirical: Variogram
    fitted: np.ndarray  #: Its expected value.
    envelope: np.ndarray  #: A lower and an upper row.


def draw_variograms(
    fit: dr.Fit, data: Observations, unit: str | None, logarithmic: bool, path: Path
) -> None:
    """Collective."""
    rows = np.random.default_rng(0).permutation(len(data.values))[:_MOST_POINTS]
    (residuals, K), comm = residuals_at(fit, rows), fit.prior.function_space.mesh.comm
    with collective(comm):
        if comm.rank == 0:
            chosen = f", at {len(rows):,} random points" * (len(rows) < len(data.values))
            label = "semivariance" + " of the natural logarithm" * logarithmic
            _draw(variograms(data.points[rows], residuals[:, 0], K), path, unit, chosen, label)


def variograms(x: np.ndarray, values: np.ndarray, K: np.ndarray) -> Variograms:
    """Of values, and of values with the covariance K, in straight distances."""
    cutoff = np.linalg.norm(np.ptp(x, axis=0)) / (2 if len(x) > 30 else 1)
    variances, axes = np.linalg.eigh(K)
    root = (axes * np.sqrt(variances.clip(0))).T
    surveys = np.random.default_rng(0).standard_normal((_SIMULATED, len(x))) @ root
    # Over the rows of the root, squared differences add up to their expected value.
    empirical, fitted, *simulated = (
        scattered_variogram(x, z, cutoff=cutoff) for z in (values, len(x) ** 0.5 * root, *surveys)
    )
    envelope = np.quantile([each.gamma for each in simulated], [0, 1], axis=0)
    return Variograms(empirical, fitted.gamma, envelope)


def _draw(found: Variograms, path: Path, unit: str | None, chosen: str, label: str) -> None:
    distance, gamma, pairs = found.empirical
    with canvas(None, path, spatial=False) as ax:
        ax.fill_between(distance, *found.envelope, alpha=0.15, label="95% of such surveys")
        ax.plot(distance, found.fitted, label="fitted law, with its noise")
        ax.scatter(distance, gamma, 10 + 50 * pairs / pairs.max(), "k", label="data", zorder=3)
        ax.set(xlim=0, ylim=0, ylabel=label, title=f"Variogram about the trend{chosen}")
        ax.set_xlabel(f"distance ({unit})" if unit else "distance")
        ax.legend(loc="upper left")
