"""A random function conditioned on observations."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root, warn
from dolfinx_riesz._runtime.progress import one_task
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import side_by_side
from dolfinx_riesz.fields.observing.intake import ObservedData
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.fields.observing.survey import Survey
from dolfinx_riesz.fields.observing.trend import Trend
from dolfinx_riesz.fields.observing.truncation import warn_of_dropped_modes
from dolfinx_riesz.fields.random_function import LawTerm, RandomFunction, Reading
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.kriging.bounds import pseudo_observations
from dolfinx_riesz.kriging.conditioned import Conditioned
from dolfinx_riesz.kriging.model import KrigingSolver, ObservationModel
from dolfinx_riesz.kriging.strategy import Strategy

_OUTLIER = 6.0  # deviations, which one observation in 500 million exceeds by chance


class Evidence(NamedTuple):
    """The checked arguments of `Field.condition`."""

    data: ObservedData
    unknown_mean: bool | None
    trend: Trend
    missed_variance: bool

    def joined(self, later: "Evidence") -> "Evidence":
        """What one call would take for both."""
        return Evidence(
            self.data.joined(later.data),
            self.unknown_mean if later.unknown_mean is None else later.unknown_mean,
            (*later.trend, *self.trend),
            self.missed_variance or later.missed_variance,
        )


@one_task("Conditioning")
def conditioned(view: View, evidence: Evidence) -> RandomFunction:
    """The view's function given the evidence. Collective."""
    function = view.function
    if not isinstance(function, Posterior):
        return Posterior(view, evidence)
    # Starting again from the prior lets the new data inform factors that the old did not.
    SupportReading(function.prior, evidence.data.supports._replace(forms=())).require_inside()
    prior, both = View(function.prior, view.output), function.evidence.joined(evidence)
    try:
        return Posterior(prior, both)
    except ValueError as error:
        earlier = len(function.evidence.data.values)
        raise ValueError(f"{error} The {earlier} earlier observations are counted first.") from None


class Posterior(RandomFunction):
    """The prior, read from a conditioned source, plus the trend that the data estimate.

    Attributes:
        prior: The function before any observation.
        evidence: All that it was conditioned on.
        survey: The same, in the terms of the observation model.
        stated: The stated covariance, if the mean is kriged with that and not with the source's.
        exact_solver: The solver for that covariance, if so.
        estimate: The source's mean, with a column for each copy. The factors are its last rows.
    """

    source: Conditioned

    def __init__(self, view: View, evidence: Evidence) -> None:
        self.prior, self.evidence = view.function, evidence
        self.survey = survey = Survey(view.function, *evidence)
        prior, basis, sites = survey.function, survey.basis, view.output.sites
        if evidence.trend or evidence.data.covariates.size:
            basis.require_settled(
                sites, view.reading if prior is view.function else prior.read(sites)
            )

        A, residuals = survey.observed, survey.values - survey.mean
        model = ObservationModel(A.outer, survey.x, survey.errors, basis.matrix)
        strategy = Strategy(A.inner, model, view.reading.matrix)
        self.stated = survey.stated if strategy.may_be_dense else None
        exact = self.stated and self.stated.among_observations()
        if survey.bounds is not None:
            found = pseudo_observations(
                exact or strategy.covariance(),
                model.errors,
                model.basis,
                residuals[:, 0],
                survey.bounds,
                for_posterior=True,
            )
            _refuse_conflicts(survey.numbers[found.conflicts])
            strategy.model = model._replace(errors=model.errors.plus(found.variances))
            residuals = found.residuals[:, None]
        source = Conditioned(A.inner, strategy)
        super().__init__(source, prior.meshes, prior.components, prior.copies, 0)
        self.inherit(prior)

        if exact:  # Then the source needs no solver before its first sample.
            self.exact_solver = exact.solver(source.model.errors, model.basis)
            self._weights, factors = self.exact_solver.solve(residuals)
            on_prior = np.zeros((A.inner.rows, prior.copies))
        else:
            self._weights, factors = strategy.solve(residuals)
            on_prior = source.images(self._weights)
        solver = self.exact_solver if exact else strategy.solver
        _check_fit(solver, survey, residuals)
        warn_of_dropped_modes(A, solver)
        self.estimate = np.vstack([on_prior, factors[: source.factor_rows]])

    def read(self, sites: Sites) -> Reading:
        """The prior's reading of the source's first rows, and the trend from its last."""
        reading = self.survey.function.read(sites)
        on_prior = reading.matrix.widened(self.source.prior.rows)
        matrix = side_by_side([on_prior, self.survey.basis.at(sites, reading)])
        change = matrix.apply(self.estimate)
        if self.stated:
            change += self.stated.images(sites, self._weights)
        mean = reading.mean + change.T.reshape(reading.mean.shape)
        return Reading(matrix, mean, reading.inside, np.full(matrix.rows, -1))

    def terms(self, sites: Sites) -> list[LawTerm]:
        """Those of the prior."""
        return self.survey.function.terms(sites)


def _check_fit(solver: KrigingSolver, survey: Survey, residuals: np.ndarray) -> None:
    """Refuse data that no sample can meet, and warn of data that hardly one would."""
    comm, mean, numbers = survey.function.source.comm, survey.mean, survey.numbers
    _refuse_conflicts(numbers[on_root(comm, lambda: solver.conflicts(mean + residuals, mean))])
    deviations = on_root(comm, lambda: solver.standardized_residuals(residuals))
    if len(rows := np.flatnonzero(deviations > _OUTLIER)):
        remedy = "" if solver.basis[rows].any() else ", or pass unknown_mean=True"
        warn(
            comm,
            f"The observations in {name_rows(np.unique(numbers[rows]))} lie up to "
            f"{deviations.max():.3g} standard deviations from the field's mean, so this law can "
            "hardly have produced them. Check their units and missing-value codes, and the "
            f"field's mean and sigma or scale{remedy}.",
        )


def _refuse_conflicts(numbers: np.ndarray) -> None:
    if len(numbers):
        raise ValueError(
            f"The observations in {name_rows(np.unique(numbers))} conflict: no sample can "
            "pass through them. They repeat a point with another value, crowd one cell, lie where "
            "the field is pinned, or outnumber its modes. Give noise > 0, or drop some."
        )
