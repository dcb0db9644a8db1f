"""What a fit gives."""

from contextlib import nullcontext
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, on_root, require_same
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz.discretization.built_geometry import BuiltGeometry
from dolfinx_riesz.discretization.profiles import Combination
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.observing.prediction import Prediction
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.inference.climbing.in_free_space import exact_likelihood
from dolfinx_riesz.inference.climbing.search import Objective
from dolfinx_riesz.inference.findings.estimates import estimates_of
from dolfinx_riesz.inference.findings.intervals import Ends, Profiles, quadratic_intervals
from dolfinx_riesz.inference.findings.notes import notes_on
from dolfinx_riesz.inference.findings.residuals import detrended, stated_matrix
from dolfinx_riesz.inference.findings.second_scale import second_scale_note
from dolfinx_riesz.inference.findings.summary import LEVEL, Summary
from dolfinx_riesz.inference.likelihoods.meshed import observed_matrix
from dolfinx_riesz.inference.likelihoods.score import Likelihood
from dolfinx_riesz.inference.problem import FitProblem, Outcome
from dolfinx_riesz.methods.base import Method
from dolfinx_riesz.models.families import CovarianceModel

#: The most points at which a closed form is so cheap that each rank profiles it by itself.
PROFILE_LIMIT = 300
_CHANGED = 0.05  # in the log-likelihood, when it is set up again


class Fit:
    """The result of `fit`. It prints as a summary, and its numbers are equal on all ranks.

    Attributes:
        parameters: The law's or the model's own, its sigma or scale, and "noise", whether estimated
            or given; and "diffusion" if it was estimated. Those of a list of models end in their
            numbers, as "sigma[1]" does. "model" has the fitted model, or the list of them.
        standard_errors: Those of the estimated ones, from the likelihood's information.
        trend: The factor of each function of the trend, and then of each covariate.
        log_likelihood: At the maximum, as a float with the attribute `error`.
        converged: Whether the search did.
        notes: The warnings that the fit gave.
    """

    def __init__(self, problem: FitProblem, outcome: Outcome, trend: Any) -> None:
        law, data, coordinates = problem.law, problem.data, problem.coordinates
        comm = law.comm
        self._problem, self._outcome = problem._replace(report=None), outcome
        self._geometry = BuiltGeometry([law.V.mesh])
        found = on_root(comm, lambda: estimates_of(coordinates, outcome, data.seen.shape[1]))
        given = {name + s.suffix: value for s in law.scales for name, value in s.given.items()}
        self.parameters: dict[str, Any] = given | found.values | law.derived(outcome.trial.shapes)
        if not data.estimates_errors:
            std = data.observed.error_std[:, 0]
            self.parameters["noise"] = float(std[0]) if np.all(std == std[0]) else std.copy()
        self.standard_errors: dict[str, Any] = dict(found.errors)
        self.trend = comm.bcast(outcome.factors[0]).copy()
        self.log_likelihood, self.converged = outcome.log_likelihood, outcome.converged
        self.notes = on_root(comm, lambda: notes_on(problem, outcome, found))
        if wanted := second_scale_note(problem, outcome):
            self.notes.append(wanted)
        self._summary = Summary(problem, outcome, found, self.notes)
        self._estimates = on_root(comm, self._estimated_arguments)

        self._cheap = law.exact and max(len(data.x), len(data.points)) <= PROFILE_LIMIT
        self._intervals: dict[tuple[str, float], Ends] = {}
        factors = [1.0, *self.trend[: len(data.functions)].tolist()]
        self._mean: Any = Combination(factors, [data.mean, *data.functions])
        if all(map(checks.is_number, terms := [law.fixed.get("mean", 0.0), *trend])):
            self._mean = float(np.dot(factors, terms))
        if not all(map(_is_frozen, law.fixed.values())):
            _ = self.prior  # before the user can change an argument

    def __repr__(self) -> str:
        coordinates, outcome = self._problem.coordinates, self._outcome
        if self._cheap:
            names = [each.name for each in coordinates.free if each.kind != "grain"]
            return self._summary.text({name: self._interval(name, LEVEL) for name in names}, True)
        intervals = quadratic_intervals(coordinates, outcome.trial, outcome.score, LEVEL)
        return self._summary.text(intervals, False)

    @cached_property
    def prior(self) -> Field:
        """The fitted law, with the trend in its mean. Collective: it is built at its first use."""
        with together(self._comm, "The first use of Fit.prior"):
            return self._law()

    @cached_property
    def posterior(self) -> Field:
        """The prior given the observations, with the trend's uncertainty. Collective likewise.

        It counts what the mesh misses if the fit did.
        """
        data, outcome = self._problem.data, self._outcome
        if data.values.shape[1] > 1:
            raise ValueError(
                "Each replicate has a posterior of its own. For replicate k, call "
                'fit.prior.condition(points, values[:, k], noise=fit.parameters["noise"], '
                f"missed_variance={outcome.counts_missed})."
            )
        noise = np.sqrt(outcome.trial.error_variance + data.error_variances)
        waiting = together(self._comm, "The first use of Fit.posterior")
        with waiting, self._open_prior() as prior:
            return prior.condition(
                **data.arguments(), noise=noise, missed_variance=outcome.counts_missed
            )

    def leave_one_out(self) -> Prediction:
        """Each value as all the others predict it, with the fitted parameters. Not collective.

        Returns:
            The named tuple (mean, std), with a row for each point. `std` includes the noise, so
            (values - mean) / std should look standard normal. Masked values get NaN.
        """
        columns = slice(None) if self._problem.data.values.shape[1] > 1 else 0
        return Prediction.of(*(np.array(x[:, columns]) for x in self._outcome.left_out))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval, from the profile of the restricted likelihood.

        It costs about as much as a few fits. For a law in free space with up to 300 points, each
        rank works by itself. Otherwise it is collective, and the arguments must agree on all ranks.

        Args:
            name: That of an estimated number, as in `standard_errors`.
            level: How often such intervals should hold the truth.

        Returns:
            The ends (low, high). One that the data leave open is the parameter's limit: 0 or
            infinity, or 2 for the power of `Stable` and 1 for the exponent of `Brownian`.
        """
        comm = MPI.COMM_SELF if self._cheap else self._comm
        with together(comm, "Fit.interval"):
            with collective(comm):
                level = checks.real("level", level, above=0, below=1)
                self._check_name(name)
            require_same(comm, name=name, level=level)
            return self._interval(name, level)

    @property
    def _comm(self) -> MPI.Comm:
        return self._problem.law.comm

    def _check_name(self, name: Any) -> None:
        free = self._problem.coordinates.free
        names = [each.name for each in free if each.kind != "grain"]
        if isinstance(name, str) and name in names:
            return
        cause = "is no parameter of this fit"
        if isinstance(name, str) and name in self.parameters:
            estimated = name == "model" or name in self.standard_errors
            cause = "is not one number" if estimated else "was given"
        remedy = f"Ask for one of {', '.join(names)}." if names else "Nothing was estimated."
        raise ValueError(f"{name!r} {cause}, so it has no interval. {remedy}")

    def _interval(self, name: str, level: float) -> Ends:
        """If the likelihood is cheap this does not communicate, so one rank may print the fit."""
        if (name, level) not in self._intervals:
            profiles = self._own_profiles if self._cheap else self._profiles(self._likelihood())
            self._intervals[name, level] = profiles.interval(name, level)
        return self._intervals[name, level]

    @cached_property
    def _own_profiles(self) -> Profiles:
        return self._profiles(exact_likelihood(self._problem, MPI.COMM_SELF))

    def _profiles(self, likelihood: Likelihood) -> Profiles:
        objective = Objective(likelihood, self._problem.coordinates, restricted=True)
        return Profiles(objective, self._outcome.trial)

    def _likelihood(self) -> Likelihood:
        law, outcome = self._problem.law, self._outcome
        if law.exact:
            return outcome.likelihood()
        self._geometry.require_unmoved("interval")
        likelihood = outcome.likelihood()
        value = self._problem.objective(likelihood).value(outcome.trial)
        if not abs(value - outcome.log_likelihood) < _CHANGED:
            raise RuntimeError(
                "An argument of the law has changed since the fit, and with it the likelihood. "
                "Fit again, or ask for the interval before that change."
            )
        return likelihood

    def _estimated_arguments(self) -> list[dict[str, Any]]:
        trial, found = self._outcome.trial, []
        for scale, shape, variance in zip(
            self._problem.law.scales, trial.shapes, trial.variances, strict=True
        ):
            amplitude = {} if scale.amplitude in scale.given else {scale.amplitude: variance**0.5}
            found.append(shape.arguments() | amplitude)
        return found

    def _law(self) -> Field:
        self._geometry.require_unmoved("the fit")
        return self._problem.law.build(self._estimates, self._mean)

    def _open_prior(self) -> Any:
        """A context that gives the prior, or a new one if the user has destroyed that."""
        return self._law() if sampler_of(self.prior).destroyed else nullcontext(self.prior)


def _is_frozen(argument: Any) -> bool:
    if isinstance(argument, tuple):
        return all(map(_is_frozen, argument))
    return isinstance(argument, str | int | float | Method | CovarianceModel | type | None)


def missed_share(fit: Fit) -> float:
    """1 if the fit counts the variance that the mesh misses, and otherwise 0."""
    return float(fit._outcome.counts_missed)


def residuals_at(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some values less their least-squares trend, and on rank 0 their covariance. Collective.

    In the place of a bound stands a fixed draw from the fitted law, given the other values.
    """
    problem, outcome, comm = fit._problem, fit._outcome, fit._comm
    residuals = K = np.empty((0, 0))
    if not problem.law.exact:
        with fit._open_prior() as prior:
            function = sampler_of(prior).view.function
            at = SupportReading(function, problem.data.observed.supports.take(rows))
            K = observed_matrix(function, at, outcome.counts_missed)
    with collective(comm):
        if comm.rank == 0:
            K = stated_matrix(problem, outcome, rows) if problem.law.exact else K
            residuals, K = detrended(problem, outcome, rows, K)
    return comm.bcast(residuals), K
