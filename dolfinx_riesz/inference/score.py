"""A log-likelihood with its gradient and information, at the best factors of the trend."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz.inference.coordinates import Trial
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.subgrid import Sharing
from dolfinx_riesz.kriging.gaussian import log_density
from dolfinx_riesz.kriging.trend import span_of

_PROBED = 0.4  # about the relative error that one probe leaves in a precision


class Sums:
    """What adds up over independent terms, for the precision W and the derivatives K_a of K.

    A *form* is a matrix among the values and the trend's functions, summed over the replicates.
    """

    def __init__(self, shape: tuple[int, int], functions: int, slopes: int) -> None:
        size = 1 + functions
        self.totals = np.zeros(4)  #: Failures, values, log det K, and its error squared.
        self.form = np.zeros((size, size))  #: Of W.
        self.slopes = np.zeros((slopes, size, size))  #: Forms of W K_a W / 2.
        self.traces = np.zeros(slopes)  #: Of W K_a / 2.
        self.information = np.zeros((slopes, slopes))
        self.diagonal = np.zeros(shape)  #: Of W, for each replicate.
        self.images = np.zeros((*shape, size))  #: W times the values and functions.
        self.constants = np.zeros((shape[0], size))  #: Their open constants, at each point.

    def add_images(self, rows: np.ndarray, columns: np.ndarray, images: np.ndarray) -> None:
        """From a column for each replicate, and then for each function."""
        values, functions = np.split(images, [len(columns)], axis=1)
        self.images[rows[:, None], columns, 0] += values
        self.images[rows[:, None], columns, 1:] += functions[:, None]

    def add_constants(self, rows: np.ndarray, replicates: int, constants: np.ndarray) -> None:
        """Likewise."""
        values, functions = np.split(constants, [replicates], axis=1)
        self.constants[rows] += np.c_[values.sum(axis=1), replicates * functions]

    def reduce(self, comm: MPI.Comm) -> None:
        """Sum over the ranks. Collective."""
        for name, array in vars(self).items():
            setattr(self, name, total(comm, array))


def pooled(left: np.ndarray, right: np.ndarray, replicates: int) -> np.ndarray:
    """The form of two blocks with a column for each replicate, and then for each function."""
    r, form = replicates, np.empty((1 + left.shape[1] - replicates,) * 2)
    form[0, 0] = np.einsum("ij,ij", left[:, :r], right[:, :r])
    form[0, 1:], form[1:, 0] = (
        left[:, :r].sum(axis=1) @ right[:, r:],
        right[:, :r].sum(axis=1) @ left[:, r:],
    )
    form[1:, 1:] = r * left[:, r:].T @ right[:, r:]
    return form


class Score(NamedTuple):
    """Equal on all ranks."""

    value: float
    error: float  #: The standard error of `value`, if it is random.
    gradient: np.ndarray
    information: np.ndarray
    sums: Sums
    combination: np.ndarray  #: Of the values and functions, that is the residual.


class Likelihood(ABC):
    """One way to compute the likelihood. Collective throughout.

    Args:
        comm: The ranks.
        data: The observations.
        places: For each point, the number of the constant that the law leaves open there, or -1.
        sharing: The correlation of the variance that the mesh misses, if it misses any.

    Attributes:
        step: By how much a coordinate is nudged for a derivative.
        tolerance: The gain in the log-likelihood that is not worth another step.
        functions: How many independent ones the trend has.
        probes: How many random vectors estimate its traces.
    """

    step, tolerance, probes = 1e-4, 1e-5, np.inf

    def __init__(
        self, comm: MPI.Comm, data: Data, places: np.ndarray, sharing: Sharing | None
    ) -> None:
        self.comm, self.data, self._places, self._sharing = comm, data, places, sharing
        self._span = span = on_root(
            comm, lambda: span_of(data.trend, self.levels(np.arange(len(places))))
        )
        self._functions = span.centred(data.trend, places) @ span.mixing
        self.functions = self._functions.shape[1]
        # A large mean would cost digits, so a first fit is taken off.
        counts = data.seen.sum(axis=1)
        means = data.residuals.sum(axis=1) / np.maximum(counts, 1)
        means[counts == 0] = means[counts > 0].mean()
        self._first = self._functions.T @ means
        levels = np.bincount(places + 1, means) / np.maximum(np.bincount(places + 1), 1)
        self._first_levels = np.where(places < 0, 0, levels[places + 1])
        self._values = (
            data.residuals - (self._functions @ self._first + self._first_levels)[:, None]
        )

    @abstractmethod
    def sums(self, trial: Trial, nudged: Sequence[Trial], steps: Sequence[float]) -> Sums:
        """This rank's terms."""

    def score(
        self, trial: Trial, nudged: Sequence[Trial] = (), steps: Sequence[float] = ()
    ) -> Score | None:
        """With a derivative for each nudged trial; None if the covariance is singular."""
        sums = self.sums(trial, nudged, steps)
        sums.reduce(self.comm)
        failures, count, logarithm, variance = sums.totals
        if failures or not np.isfinite(sums.form).all():
            return None
        v = on_root(self.comm, lambda: residual_combination(sums.form))
        value = self.comm.bcast(log_density(count, logarithm, v @ sums.form @ v))
        gradient = self.comm.bcast(sums.slopes @ v @ v - sums.traces)
        return Score(value, np.sqrt(variance) / 2, gradient, sums.information, sums, v)

    def columns(self, rows: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """The values, and then the trend's functions. Not collective."""
        return np.c_[self._values[rows[:, None], replicates], self._functions[rows]]

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """A column of 0 and 1 for each open constant. Not collective."""
        places = self._places[rows]
        return 1.0 * (places[:, None] == np.unique(places[places >= 0]))

    def errors(self, trial: Trial, rows: np.ndarray) -> sparse.csr_array:
        """The covariance of the noise and of what the mesh misses. Not collective."""
        result = sparse.diags_array(trial.noise[rows], format="csr")
        if self._sharing is None:
            return result
        deviations = sparse.diags_array(np.sqrt(trial.missed[rows]))
        rough, smooth = (w * S for w, S in zip(trial.mixture, self._sharing, strict=True))
        return sparse.csr_array(result + deviations @ (rough + smooth)[rows][:, rows] @ deviations)

    def left_out(self, score: Score) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each value's mean and variance given the rest, and the latter's error. Not collective."""
        sums, functions = score.sums, score.sums.images[..., 1:]
        precisions = sums.diagonal - np.sum(
            functions @ np.linalg.inv(sums.form[1:, 1:]) * functions, 2
        )
        variances = 1 / np.where(self.data.seen & (precisions > 0), precisions, np.nan)
        mean = self.data.values - variances * (sums.images @ score.combination)
        return mean, variances, variances * _PROBED / np.sqrt(self.probes)

    def factors(self, score: Score) -> tuple[np.ndarray, np.ndarray]:
        """The factors of the user's trend, and their standard errors. Not collective.

        A function that the open constants absorb gets their estimate, and no error.
        """
        span, v, sums = self._span, score.combination, score.sums
        factors = span.mixing @ (self._first - v[1:])
        errors = np.sqrt(np.diag(span.mixing @ np.linalg.solve(sums.form[1:, 1:], span.mixing.T)))
        errors[span.dropped] = np.nan
        used = self.data.seen.any(axis=1)
        levels = self._first_levels + sums.constants @ v / np.maximum(self.data.seen.sum(axis=1), 1)
        levels -= span.means[self._places] @ factors
        shapes = self.data.trend @ span.idle
        factors += span.idle @ np.linalg.lstsq(shapes[used], levels[used])[0]
        return factors, errors


def residual_combination(form: np.ndarray) -> np.ndarray:
    """1 for the values, and for each function minus its best factor."""
    return np.r_[1, -np.linalg.solve(form[1:, 1:], form[1:, 0])]
