"""A random function conditioned on observations."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import extremes, on_root, warn
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import side_by_side
from dolfinx_riesz.fields.observations import ObservedData
from dolfinx_riesz.fields.random_function import LawTerm, RandomFunction, Reading
from dolfinx_riesz.fields.supports import SupportReading
from dolfinx_riesz.fields.survey import Survey
from dolfinx_riesz.fields.trend import Trend
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.kriging.bounds import pseudo_observations
from dolfinx_riesz.kriging.choice import MapCovariance, MatrixCovariance, ObservedCovariance
from dolfinx_riesz.kriging.conditioned import Conditioned
from dolfinx_riesz.kriging.covariance import covariance_matrix, lacking_room, stored_images
from dolfinx_riesz.kriging.model import KrigingSolver, ObservationModel
from dolfinx_riesz.maps.pinning import measure_readings

#: The most observations whose covariance is decomposed.
DENSE_LIMIT = 5_000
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
        solver: The one behind the mean.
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

        A, count = survey.observed, len(survey.rows)
        on_mesh: ObservedCovariance
        if count > DENSE_LIMIT or lacking_room(A, count):
            on_mesh, stored, error, self.stated = MapCovariance(A, survey.x), None, 0.0, None
        else:
            (on_mesh, stored, error), self.stated = _densely(view, survey), survey.stated
        covariance = self.stated.among_observations() if self.stated else on_mesh

        errors, residuals = survey.errors, survey.values - survey.mean
        if survey.bounds is not None:
            found = pseudo_observations(
                covariance, errors, basis.matrix, residuals[:, 0], survey.bounds
            )
            errors, residuals = errors.plus(found.variances), found.residuals[:, None]
        self.solver = covariance.with_solver(errors, basis.matrix, lambda solver: solver)
        _check_fit(self.solver, survey, residuals)

        solver = (
            on_mesh.with_solver(errors, basis.matrix, lambda s: s) if self.stated else self.solver
        )
        model = ObservationModel(A.outer, survey.x, errors, basis.matrix)
        source = Conditioned(A.inner, model, solver, stored)
        source.solve_error += error
        super().__init__(source, prior.meshes, prior.components, prior.copies, 0)
        self._weights, factors = self.solver.solve(residuals)
        on_prior = (
            np.zeros((A.inner.rows, prior.copies)) if self.stated else source.images(self._weights)
        )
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


def _densely(view: View, survey: Survey) -> tuple[MatrixCovariance, np.ndarray | None, float]:
    """The covariance at the observations, C Pᵀ if it is stored, and the error of the former."""
    A = survey.observed
    at_nodes, at_points = measure_readings(A.inner, [view.reading.matrix, A.outer])
    least = float(extremes(A.comm, at_nodes.variances[~at_nodes.pinned])[0])
    if (stored := stored_images(A.inner, A.outer, at_points.pinned)) is None:
        K, error = covariance_matrix(A, survey.errors.std, at_points.pinned)
    else:
        K, error = A.outer.apply(stored), 0.0
        K[at_points.pinned] = 0
    return MatrixCovariance(A.comm, K, least if np.isfinite(least) else 1e-6), stored, error


def _check_fit(solver: KrigingSolver, survey: Survey, residuals: np.ndarray) -> None:
    """Refuse data that no sample can meet, and warn of data that hardly one would."""
    comm, mean, numbers = survey.function.source.comm, survey.mean, survey.numbers
    if len(rows := on_root(comm, lambda: solver.conflicts(mean + residuals, mean))):
        raise ValueError(
            f"The observations in {name_rows(np.unique(numbers[rows]))} conflict: no sample can "
            "pass through them. They repeat a point with another value, crowd one cell, lie where "
            "the field is pinned, or outnumber its modes. Give noise > 0, or drop some."
        )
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
