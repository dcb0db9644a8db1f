"""A random function conditioned on point observations."""

import numpy as np

from dolfinx_riesz._runtime.collective import extremes, on_root, warn
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import side_by_side
from dolfinx_riesz.fields.observations import PointData, read_points
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.fields.survey import Survey
from dolfinx_riesz.fields.trend import Trend
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.kriging.conditioned import Conditioned, Design
from dolfinx_riesz.kriging.dense import DenselyConditioned, lacking_room
from dolfinx_riesz.kriging.iterative import IterativelyConditioned
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.pinning import measure_readings

#: The most observations whose covariance is decomposed.
DENSE_LIMIT = 5_000
_OUTLIER = 6.0  # deviations, which one observation in 500 million exceeds by chance


def conditioned(
    view: View, data: PointData, unknown_mean: bool | None, trend: Trend
) -> RandomFunction:
    """The view's function given the data. Collective."""
    function = view.function
    if not isinstance(function, Posterior):
        return Posterior(view, data, unknown_mean, trend)
    # Starting again from the prior lets the new data inform factors that the old did not.
    read_points(function.prior, data.points)
    unknown_mean = function.unknown_mean if unknown_mean is None else unknown_mean
    prior, both = View(function.prior, view.output), function.data.joined(data)
    try:
        return Posterior(prior, both, unknown_mean, (*trend, *function.trend))
    except ValueError as error:
        earlier = len(function.data.points)
        raise ValueError(f"{error} The {earlier} earlier observations are counted first.") from None


class Posterior(RandomFunction):
    """The prior, read from a conditioned source, plus the trend that the data estimate."""

    def __init__(
        self, view: View, data: PointData, unknown_mean: bool | None, trend: Trend
    ) -> None:
        self.prior, self.data = view.function, data
        self.unknown_mean, self.trend = unknown_mean, trend
        self._survey = survey = Survey(view.function, data, unknown_mean, trend)
        prior, count, sites = survey.function, len(survey.numbers), view.output.sites
        if trend:
            survey.require_settled(
                sites, view.reading if prior is view.function else prior.read(sites)
            )
        source: Conditioned
        if count > DENSE_LIMIT or lacking_room(prior.source, count):
            source = IterativelyConditioned(prior.source, survey.design)
        else:
            source = _densely(view, prior.source, survey.design)
        super().__init__(source, prior.meshes, prior.components, prior.copies, 0)
        _check_fit(source, survey)
        self._estimate = source.correction(survey.values - survey.mean)

    def read(self, sites: Sites) -> Reading:
        """The prior's reading of the source's first rows, and the trend from its last."""
        reading = self._survey.function.read(sites)
        matrix = side_by_side([reading.matrix, self._survey.basis(sites, reading)])
        mean = reading.mean + matrix.apply(self._estimate).T.reshape(reading.mean.shape)
        return Reading(matrix, mean, reading.inside, np.full(matrix.rows, -1))


def _densely(view: View, prior: RandomMap, design: Design) -> DenselyConditioned:
    """`prior` is the view's source, or has it as its first part."""
    at_nodes, at_points = measure_readings(prior, [view.reading.matrix, design.P])
    least = extremes(prior.comm, at_nodes.variances[~at_nodes.pinned])[0]
    least_variance = float(least) if np.isfinite(least) else 1e-6
    return DenselyConditioned(prior, design, least_variance, at_points.pinned)


def _check_fit(source: Conditioned, survey: Survey) -> None:
    """Refuse data that no sample can meet, and warn of data that hardly one would."""
    comm, values, mean, numbers = source.comm, survey.values, survey.mean, survey.numbers
    if len(rows := on_root(comm, lambda: source.conflicts(values, mean))):
        raise ValueError(
            f"The observations in {name_rows(np.unique(numbers[rows]))} conflict: no sample can "
            "pass through them. They repeat a point with another value, crowd one cell, lie where "
            "the field is pinned, or outnumber its modes. Give noise > 0, or drop some."
        )
    deviations = on_root(comm, lambda: source.standardized_residuals(values - mean))
    if len(rows := np.flatnonzero(deviations > _OUTLIER)):
        remedy = "" if survey.design.basis[rows].any() else ", or pass unknown_mean=True"
        warn(
            comm,
            f"The observations in {name_rows(np.unique(numbers[rows]))} lie up to "
            f"{deviations.max():.3g} standard deviations from the field's mean, so this law can "
            "hardly have produced them. Check their units and missing-value codes, and the "
            f"field's mean and sigma or scale{remedy}.",
        )
