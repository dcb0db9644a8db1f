"""A field's mean and deviation at points, or those of functionals. Collective throughout."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import bulky, collective, require_same
from dolfinx_riesz._runtime.progress import one_task
from dolfinx_riesz.discretization.sparse_map import SparseMap, side_by_side
from dolfinx_riesz.fields.derived.posterior import Posterior
from dolfinx_riesz.fields.observing.coverage import warn_if_too_sure
from dolfinx_riesz.fields.observing.functionals import check_supports
from dolfinx_riesz.fields.observing.intake import check_covariates
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.fields.variance import best_variance
from dolfinx_riesz.fields.view import View


class _MeanAndStd(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


class Prediction(_MeanAndStd):
    """The named tuple (mean, std), with an entry or a row of components for each point.

    Attributes:
        error: The error of `std`: a standard error if it was estimated, and otherwise a bound.
    """

    error: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, variance: np.ndarray, error: np.ndarray) -> "Prediction":
        """From variances and their errors."""
        result = cls(mean, np.sqrt(variance))
        result.error = np.sqrt(variance + error) - result.std
        return result


class _Rows(NamedTuple):
    """Of the rows of a reading, on all ranks."""

    mean: np.ndarray  #: A column for each copy.
    variances: np.ndarray
    errors: np.ndarray  #: Of those.


@one_task("Predicting")
def prediction(view: View, points: Any, covariates: Any, outside: Any) -> Prediction:
    """The result of `Field.predict`."""
    V, function = view.output.V, view.function
    supports, comm = check_supports(V.mesh, V.value_shape, points), V.mesh.comm
    count, components = len(supports.sizes), view.output.count
    with collective(comm):
        outside = checks.choice("outside", outside, ("raise", "nan"))
    require_same(comm, outside=outside)
    tables, kept = np.full((3, count, components), np.nan), np.ones(count, bool)
    if supports.forms:
        function = function.joint()
    at = SupportReading(function, supports)
    if outside == "raise":
        at.require_inside()
    elif not at.inside.all():
        kept = abs(supports.weights) @ ~at.inside == 0
        at = SupportReading(function, supports.take(np.flatnonzero(kept)))
    known = _covariates(function, covariates, kept, "point" if supports.plain else "functional")

    if kept.any():
        if isinstance(function, Posterior):
            mean, *rest = _of_posterior(function, at, known[kept])
        else:
            mean, *rest = _of_reading(function, at, at.matrix)
        for table, values in zip(tables, (mean.T, *rest), strict=True):
            table[kept] = values.reshape(-1, kept.sum()).T
    one_value = not V.value_shape or supports.forms
    return Prediction.of(*(tables[..., 0].copy() if one_value else tables))


def _covariates(function: RandomFunction, given: Any, used: np.ndarray, noun: str) -> np.ndarray:
    comm = function.source.comm
    count = function.evidence.data.covariates.shape[1] if isinstance(function, Posterior) else 0
    with collective(comm):
        given = np.zeros((len(used), count)) if given is None else given
        table = check_covariates(given, used, noun)
        if table.shape[1] != count:
            raise ValueError(
                f"covariates has {table.shape[1]} columns, but this field has factors for {count}. "
                "Give the columns that it was conditioned with, and predict with that field itself."
            )
    require_same(comm, covariates=table if table.size else None)
    return table


def _of_reading(function: RandomFunction, at: SupportReading, matrix: SparseMap) -> _Rows:
    """With `matrix` in place of the reading's own, for the variances."""
    A, known = function.source, at.at_points.known if at.supports.plain else None
    reading = at.at_points._replace(matrix=matrix, known=known)
    values, errors = best_variance(A, reading, lambda: np.ones(matrix.rows), high_accuracy=True)
    return _Rows(at.mean, *bulky(A.comm).bcast((values, errors + A.error * values)))


def _of_posterior(posterior: Posterior, at: SupportReading, covariates: np.ndarray) -> _Rows:
    """The covariates and what the mesh misses each add to the reading of the source."""
    source, survey, comm = posterior.source, posterior.survey, posterior.source.comm
    stated = None if at.supports.forms else posterior.stated
    on_factors = SparseMap.on_root(comm, sparse.csr_array(survey.basis.of_covariates(covariates)))
    on_prior = SparseMap.zeros(comm, at.matrix.rows, source.prior.rows)
    independent = np.zeros(len(at.mean))  # The variance that is missed, and that no datum sees.
    if survey.refinement and not stated:
        on_prior, independent = survey.refinement.beside(at)
    added = side_by_side([on_prior, on_factors])
    change, independent = bulky(comm).bcast((added.apply(posterior.estimate), independent))
    mean, matrix = at.mean + change, at.matrix + added

    if stated:
        basis = matrix.split([source.prior.rows, source.factor_rows])[1].matrix
        basis = bulky(comm).bcast(basis).toarray()
        return _Rows(mean, *stated.kriging_variances(at, basis, posterior.exact_solver))
    _, variances, errors = _of_reading(posterior, at, matrix)
    if not survey.refinement:
        warn_if_too_sure(posterior, at.supports, matrix, variances)
    return _Rows(mean, variances + independent, errors)
