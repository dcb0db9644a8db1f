"""A log-likelihood with its gradient and information, at the best factors of the trend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz.inference.coordinates import Trial
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.likelihoods.trend import CentredTrend
from dolfinx_riesz.kriging.gaussian import log_density
from dolfinx_riesz.laws.parameters import Shape

_PROBED = 0.4  # about the relative error that one probe leaves in a precision

#: From some rows to their matrix. Not collective.
type Among = Callable[[np.ndarray], np.ndarray]
#: For the number of a scale and its shape, its covariance at the variance 1. Collective.
type UnitCovariance = Callable[[int, Shape], Among]


class Request(NamedTuple):
    """What a likelihood is to compute."""

    trial: Trial
    nudged: Sequence[Trial] = ()  #: One for each derivative.
    steps: Sequence[float] = ()
    restricted: bool = False  #: Whether the density is that of the contrasts.
    final: bool = False  #: Whether Fisher's information and `Details` are wanted at any price.

    def shapes(self) -> list[tuple[int, Shape]]:
        """Those of all trials, each once, with the number of its scale."""
        pairs = (pair for trial in (self.trial, *self.nudged) for pair in enumerate(trial.shapes))
        return list(dict.fromkeys(pairs))

    def changes(self, unit: Callable[[int, Shape], np.ndarray]) -> Iterator[np.ndarray]:
        """The covariance without the errors, and then each of its derivatives.

        `unit` gives a scale's covariance at the variance 1, or any linear function of it.
        """
        trial = self.trial
        units = [unit(k, shape) for k, shape in enumerate(trial.shapes)]
        yield np.asarray(sum(v * K for v, K in zip(trial.variances, units, strict=True)))
        for other, step in zip(self.nudged, self.steps, strict=True):
            slope = np.zeros(units[0].shape)
            for k, (old, new) in enumerate(zip(trial.variances, other.variances, strict=True)):
                if other.shapes[k] != trial.shapes[k]:
                    slope += new / step * unit(k, other.shapes[k])
                    slope -= old / step * units[k]
                elif new != old:
                    slope += (new - old) / step * units[k]
            yield slope

    def error_slopes(self) -> list[float]:
        """The derivatives of the errors' variance."""
        pairs = zip(self.nudged, self.steps, strict=True)
        return [(other.error_variance - self.trial.error_variance) / step for other, step in pairs]


class Details:
    """Arrays with an entry for each value, for the precision W."""

    def __init__(self, shape: tuple[int, int], functions: int) -> None:
        self.precisions = np.zeros(shape)  #: The diagonal of W.
        self.images = np.zeros((*shape, 1 + functions))  #: W times the values and the functions.
        self.floating = np.zeros((*shape, 1 + functions))  #: Their floating constants.
        self.shifts = np.zeros(shape)  #: From a residual to the pseudo-observation in its place.
        self.extra_variances = np.zeros(shape)  #: Those of the pseudo-observations' own errors.


def add_columns(
    target: np.ndarray, rows: np.ndarray, replicates: np.ndarray, block: np.ndarray
) -> None:
    """Add to an array of `Details` a column for each replicate, and then for each function."""
    values, functions = np.split(block, [len(replicates)], axis=1)
    target[rows[:, None], replicates, 0] += values
    target[rows[:, None], replicates, 1:] += functions[:, None]


class Sums:
    """What adds up over independent terms, for the precision W and the derivatives K_a of K.

    A *form* is a matrix among the values and the trend's functions, summed over the replicates.
    """

    def __init__(self, request: Request, shape: tuple[int, int], functions: int) -> None:
        size, slopes = 1 + functions, len(request.nudged)
        self.failures = 0.0  #: How many terms were singular.
        self.count = 0.0  #: Of values, less the floating constants.
        self.log_determinant = 0.0
        self.determinant_variance = 0.0  #: Its squared error, if it is random.
        self.log_factor = 0.0  #: What bounds add to the likelihood of their pseudo-observations.
        self.form = np.zeros((size, size))  #: Of W.
        self.slopes = np.zeros((slopes, size, size))  #: Forms of W K_a W / 2.
        self.traces = np.zeros(slopes)  #: Of W K_a / 2.
        self.information = np.zeros((slopes, slopes))
        self.details = Details(shape if request.final else (0, 0), functions)

    def reduce(self, comm: MPI.Comm) -> None:
        """Sum over the ranks. Collective."""
        for owner in (self, self.details) if comm.size > 1 else ():
            for name, value in vars(owner).items():
                if value is not self.details:
                    setattr(owner, name, total(comm, value)[()])


def pooled(left: np.ndarray, right: np.ndarray, replicates: int) -> np.ndarray:
    """The form of two blocks with a column for each replicate, and then for each function."""
    r = replicates
    if r == 1:
        return left.T @ right
    form = np.empty((1 + left.shape[1] - r,) * 2)
    form[0, 0] = np.einsum("ij,ij", left[:, :r], right[:, :r])
    form[0, 1:] = left[:, :r].sum(axis=1) @ right[:, r:]
    form[1:, 0] = right[:, :r].sum(axis=1) @ left[:, r:]
    form[1:, 1:] = r * left[:, r:].T @ right[:, r:]
    return form


def residual_combination(form: np.ndarray) -> np.ndarray:
    """1 for the values, and for each function minus its best factor."""
    return np.r_[1, -np.linalg.solve(form[1:, 1:], form[1:, 0])]


class Score(NamedTuple):
    """Equal on all ranks."""

    value: float
    error: float  #: The standard error of `value`, if it is random.
    gradient: np.ndarray
    restricted_gradient: np.ndarray  #: That of the restricted likelihood.
    information: np.ndarray
    freedom: float  #: The number of independent residuals.
    squares: float  #: Their sum of squares, once whitened.
    form: np.ndarray  #: As in `Sums`.
    details: Details  #: Empty, unless the request was final.


class Likelihood(ABC):
    """One way to compute the likelihood. Collective throughout.

    Attributes:
        step: By how much a coordinate is nudged for a derivative.
        tolerance: The gain in the log-likelihood that is not worth another step.
        probes: How many random vectors estimate its traces.
    """

    step, tolerance, probes = 1e-4, 1e-5, np.inf

    def __init__(self, comm: MPI.Comm, data: Data, basis: CentredTrend) -> None:
        self.comm, self.data, self.basis = comm, data, basis

    @abstractmethod
    def sums(self, request: Request) -> Sums:
        """This rank's terms."""

    def score(self, request: Request) -> Score | None:
        """None if the covariance is singular."""
        sums = self.sums(request)
        sums.reduce(self.comm)
        numbers = on_root(self.comm, lambda: _combined(sums, request.restricted))
        return numbers and Score(*numbers, sums.form, sums.details)

    def left_out(self, score: Score) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each value's mean and variance given the rest, and the latter's error. Not collective."""
        found, functions = score.details, score.details.images[..., 1:]
        by_trend = np.sum(functions @ np.linalg.inv(score.form[1:, 1:]) * functions, axis=2)
        settled = self.data.seen & (found.precisions - by_trend > 1e-9 * found.precisions)
        variances = 1 / np.where(settled, found.precisions - by_trend, np.nan)
        misses = variances * (found.images @ residual_combination(score.form))
        variances -= found.extra_variances
        mean = self.data.values + found.shifts - misses
        return mean, variances, variances * _PROBED / np.sqrt(self.probes)

    def factors(self, score: Score) -> tuple[np.ndarray, np.ndarray]:
        """Those of the user's trend and covariates, and their standard errors. Not collective."""
        v = residual_combination(score.form)
        return self.basis.factors(-v[1:], score.form[1:, 1:], score.details.floating @ v)


def _combined(
    sums: Sums, restricted: bool
) -> tuple[float, float, np.ndarray, np.ndarray, np.ndarray, float, float] | None:
    among_functions = sums.form[1:, 1:]
    if sums.failures or not np.isfinite(sums.form).all() or not np.isfinite(sums.slopes).all():
        return None
    sign, log_precision = np.linalg.slogdet(among_functions)
    if sign <= 0:
        return None
    v = residual_combination(sums.form)
    count, logarithm, squares = sums.count, sums.log_determinant, float(v @ sums.form @ v)
    gradient = sums.slopes @ v @ v - sums.traces
    of_contrasts = gradient + np.sum(
        sums.slopes[:, 1:, 1:] * np.linalg.inv(among_functions), (1, 2)
    )
    if restricted:
        count, logarithm = count - len(among_functions), logarithm + log_precision
        gradient = of_contrasts
    value = log_density(count, logarithm, squares) + float(sums.log_factor)
    error = float(np.sqrt(sums.determinant_variance)) / 2
    return value, error, gradient, of_contrasts, sums.information, float(count), squares
