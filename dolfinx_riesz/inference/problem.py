"""What every stage of a fit works on, and what the last one leaves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.inference.climbing.search import Objective, Optimum, Report
from dolfinx_riesz.inference.coordinates import Coordinates, Trial
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.likelihoods.score import Likelihood, Score
from dolfinx_riesz.kriging.likelihood import SINGULAR, LogLikelihood
from dolfinx_riesz.laws.parameters import Parametrization

#: The most observations whose covariance is decomposed at all, and so may have bounds.
DENSE_LIMIT = 5_000


class FitProblem(NamedTuple):
    """Equal on all ranks."""

    law: Parametrization
    data: Data
    coordinates: Coordinates
    seed: int
    report: Report | None

    def objective(self, likelihood: Likelihood) -> Objective:
        """A likelihood over all that is estimated."""
        return Objective(likelihood, self.coordinates, report=self.report)


class Outcome(NamedTuple):
    """The maximum, and what is known there. It holds no large matrix."""

    trial: Trial
    converged: bool
    score: Score  #: For its derivatives.
    probes: float  #: As of the likelihood behind those.
    log_likelihood: LogLikelihood
    method: str
    left_out: tuple[np.ndarray, np.ndarray, np.ndarray]  #: As from `Likelihood.left_out`.
    factors: tuple[np.ndarray, np.ndarray]  #: As from `Likelihood.factors`.
    gaussian: Data  #: The data, with any pseudo-observations in the place of their bounds.
    likelihood: Callable[[], Likelihood]  #: Sets up the one that was climbed again. Collective.
    counts_missed: bool = True  #: Whether the data have the variance that the mesh misses.
    missed: np.ndarray | None = None  #: That variance at each point, if the mesh entered the fit.


def outcome_at(
    optimum: Optimum,
    final: Score,
    likelihood: Likelihood,
    method: str,
    again: Callable[[], Likelihood],
) -> Outcome:
    """From an optimum, and the `final` score of `likelihood` there. Not collective."""
    data, details = likelihood.data, final.details
    if data.censored is not None:
        data = data.without_bounds(details.shifts[:, 0], details.extra_variances[:, 0])
    return Outcome(
        optimum.trial,
        optimum.converged,
        optimum.score,
        likelihood.probes,
        LogLikelihood(final.value, final.error),
        method,
        likelihood.left_out(final),
        likelihood.factors(final),
        data,
        again,
    )


def regular[T](found: T | None) -> T:
    """What a likelihood gave, unless its covariance was singular. Not collective."""
    if not found:
        raise ValueError(SINGULAR)
    return found
