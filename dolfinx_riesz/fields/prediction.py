"""A field's mean and deviation at points, or those of functionals. Collective throughout."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import erf

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import bulky, collective, require_same, warn
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap, side_by_side
from dolfinx_riesz.fields.derived.posterior import Posterior
from dolfinx_riesz.fields.functionals import check_supports
from dolfinx_riesz.fields.missed import Refinement
from dolfinx_riesz.fields.observations import check_covariates
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.fields.supports import SupportReading
from dolfinx_riesz.fields.variance import best_variance
from dolfinx_riesz.fields.view import View

_CHECKED = 200  # targets, at which a plain posterior is compared with what its mesh misses
_LEAST_COVERAGE = 0.9  # of its 95% intervals, without a warning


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
            mean, *rest = _moments(function, at, at.matrix)
        for table, values in zip(tables, (mean.T, *rest), strict=True):
            table[kept] = values.reshape(-1, kept.sum()).T
    return Prediction.of(
        *(tables if V.value_shape and not supports.forms else tables[..., 0].copy())
    )


def _covariates(function: RandomFunction, given: Any, used: np.ndarray, noun: str) -> np.ndarray:
    comm = function.source.comm
    count = function.evidence.data.covariates.shape[1] if isinstance(function, Posterior) else 0
    with collective(comm):
        table = check_covariates(
            np.zeros((len(used), count)) if given is None else given, used, noun
        )
        if table.shape[1] != count:
            raise ValueError(
                f"covariates has {table.shape[1]} columns, but this field has factors for {count}. "
                "Give the columns that it was conditioned with, and predict with that field itself."
            )
    require_same(comm, covariates=table)
    return table


def _moments(function: RandomFunction, at: SupportReading, matrix: SparseMap) -> _Rows:
    """With `matrix` in place of the reading's own, for the variances."""
    A, known = function.source, at.at_points.known if at.supports.plain else None
    reading = at.at_points._replace(matrix=matrix, known=known)
    values, errors = best_variance(A, reading, lambda: np.ones(matrix.rows), high_accuracy=True)
    return _Rows(at.mean, *bulky(A.comm).bcast((values, errors + A.error * values)))


def _of_posterior(posterior: Posterior, at: SupportReading, covariates: np.ndarray) -> _Rows:
    """The covariates and what the mesh misses each add to the reading of the source."""
    source, survey, comm = posterior.source, posterior.survey, posterior.source.comm
    on_factors = SparseMap.on_root(comm, sparse.csr_array(survey.basis.of_covariates(covariates)))
    on_prior, rest = (
        SparseMap.zeros(comm, at.matrix.rows, source.prior.rows),
        np.zeros(len(at.mean)),
    )
    stated = None if at.supports.forms else posterior.stated
    if survey.refinement and not stated:
        on_prior, rest = survey.refinement.beside(at)
    added = side_by_side([on_prior, on_factors])
    change, rest = bulky(comm).bcast((added.apply(posterior.estimate), rest))
    if stated:
        basis = (at.matrix + added).split([source.prior.rows, source.factor_rows])[1].matrix
        basis = bulky(comm).bcast(basis).toarray()
        return _Rows(at.mean + change, *stated.kriging_variances(at, basis, posterior.exact_solver))
    _, variances, errors = _moments(posterior, at, at.matrix + added)
    if not survey.refinement and not at.supports.forms:
        _warn_if_too_sure(posterior, at, at.matrix + added, variances)
    return _Rows(at.mean + change, variances + rest, errors)


def _warn_if_too_sure(
    posterior: Posterior, at: SupportReading, matrix: SparseMap, variances: np.ndarray
) -> None:
    """Sample the error that comes from what the mesh misses, at the data and at some targets."""
    survey, source, data = posterior.survey, posterior.source, posterior.evidence.data.supports
    prior, comm, observed, count = (
        survey.function,
        source.comm,
        len(data.sizes),
        len(at.supports.sizes),
    )
    chosen = np.linspace(0, count - 1, min(count, _CHECKED)).round().astype(int)
    both = data.joined(at.supports.take(chosen))._replace(forms=())
    components = np.arange(prior.components)[:, None]
    data_rows = survey.rows // observed * len(both.sizes) + survey.numbers
    target_rows = (components * len(both.sizes) + observed + np.arange(len(chosen))).ravel()
    refinement = Refinement(prior, SupportReading(prior, both), np.r_[data_rows, target_rows])
    samples = refinement.source.draw(consecutive_draws(0, 0, LANES), PROBE_STREAM)
    at_data, at_targets = np.split(
        bulky(comm).bcast(refinement.matrix.apply(samples)), [len(data_rows)]
    )

    rows = (components * count + chosen).ravel()
    kriged = matrix.take(rows[: matrix.rows]).apply(source.correction(at_data))
    missed = np.mean((at_targets - bulky(comm).bcast(kriged)) ** 2, axis=1)
    # At an exact observation both are roundoff.
    stated = variances[rows] + 1e-6 * np.median(source.strategy.solver.scale) ** 2
    coverage = np.mean(erf(1.96 * np.sqrt(stated / (stated + missed) / 2)))
    if coverage < _LEAST_COVERAGE:
        warn(
            comm,
            "These deviations leave out what the mesh misses between its nodes, so 95% intervals "
            f"would hold only about {coverage:.0%} of the true values. Pass missed_variance=True "
            "to condition, or refine the mesh.",
        )
