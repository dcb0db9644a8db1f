"""Climb the likelihood of a law on the mesh, from the maxima of its closed form. Collective."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.inference.climbing.in_free_space import closed_form_optima, leading
from dolfinx_riesz.inference.climbing.search import (
    Optimum,
    climb_each,
    finish,
    maximise,
    with_final_score,
)
from dolfinx_riesz.inference.coordinates import Trial
from dolfinx_riesz.inference.likelihoods.estimated import Estimated
from dolfinx_riesz.inference.likelihoods.exact import Exact
from dolfinx_riesz.inference.likelihoods.meshed import MissedVariance, OnMesh, Pilot
from dolfinx_riesz.inference.likelihoods.resolvents import ResolventTable
from dolfinx_riesz.inference.likelihoods.score import Among, Likelihood
from dolfinx_riesz.inference.likelihoods.trend import CentredTrend
from dolfinx_riesz.inference.problem import FitProblem, Outcome, outcome_at, regular
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Shape

#: The most observations whose likelihood is exact, unless some are bounds.
MESH_LIMIT = 3_000
#: Beyond so many, an estimate is climbed first, if the mesh has fewer than so many nodes for each.
PROBED_FROM, _NODES_WITH_TABLE, _NODES_WITHOUT = 1_000, 3, 12
#: The mesh alone must gain so much, and so much for each value, to be taken for the data's source.
#: The first is more than chance gives, and the second more than a slightly false law does.
CLEAR_GAIN, CLEAR_GAIN_EACH = 4.0, 0.01
_FAR_BELOW, _JUST_BELOW = 10.0, 5.0  # a start beside the best: in closed form, and on the mesh
_ROUGH = 0.1
_TABLE_ERROR = 0.02  # in the log-likelihood
_REBUILT_STEP, _REBUILT_TOLERANCE = 2e-3, 1e-3


def fit_on_the_mesh(problem: FitProblem) -> Outcome:
    """With what the mesh misses, unless the data clearly prefer none."""
    data, roughly = problem.data, _starts_with_probes(problem)
    dense = len(data.x) <= MESH_LIMIT or data.censored is not None
    ways = _Ways(problem, tabulate=dense and not roughly)
    starts = leading(closed_form_optima(problem, ways.pilot.constants), _FAR_BELOW)
    found = None
    if roughly:
        with suppress(ConvergenceError):  # Only the dense solver copes with next to no noise.
            found = _climb(problem, ways, starts, dense=False)
    roughly = found is not None
    best, missed = regular(found or _climb(problem, ways, starts, dense))
    if ways.tabulated and not (best.converged and ways.table_holds(best, missed)):
        ways.drop_table()
        best, missed = regular(_climb(problem, ways, [best.trial], dense))

    anchor = best.trial.shapes[0]
    subgrid = ways.pilot.missed(anchor)
    objective = problem.objective(ways.likelihood(subgrid if missed else None, dense))
    best, final = regular(
        finish(objective, best.trial) if roughly else with_final_score(objective, best)
    )
    again = partial(_set_up_again, problem, anchor if missed else None, dense, ways.tabulated)
    method = "exact, on the mesh" if dense else "on the mesh, estimated"
    outcome = outcome_at(best, final, objective.likelihood, method, again)
    return outcome._replace(
        counts_missed=bool(missed), missed=_missed(problem, subgrid, best.trial)
    )


def _starts_with_probes(problem: FitProblem) -> bool:
    """Whether the exact likelihood is so much dearer than the estimate that it only finishes."""
    law, count = problem.law, len(problem.data.x)
    assert isinstance(law, OperatorParametrization)
    nodes_each = law.space.dofmap.index_map.size_global / count
    cheaper = nodes_each < (_NODES_WITH_TABLE if law.one_operator else _NODES_WITHOUT)
    return PROBED_FROM < count <= MESH_LIMIT and cheaper and problem.data.censored is None


def _missed(problem: FitProblem, missed: MissedVariance, trial: Trial) -> np.ndarray:
    """The variance at each point."""
    return trial.variances[0] * problem.data.amplitudes[0] ** 2 * missed.variances(trial.shapes[0])


class _Ways:
    """To the likelihood, with or without what the mesh misses. They share their matrices."""

    def __init__(self, problem: FitProblem, tabulate: bool) -> None:
        law, data = problem.law, problem.data
        assert isinstance(law, OperatorParametrization)
        self._problem = problem
        with law.pilot() as field:
            self.pilot = Pilot(law, data, field)
            wanted = tabulate and law.one_operator
            self._table = ResolventTable(law, self.pilot) if wanted else None
        self._basis = CentredTrend(data, self.pilot.constants)
        self._shapes = 1 + sum(
            c.kind not in ("amplitude", "errors") for c in problem.coordinates.free
        )
        if self._table and self._table.shifts.size:
            self._on_mesh = lru_cache(self._shapes)(self._table.on_mesh)
        else:
            self.drop_table()

    @property
    def tabulated(self) -> bool:
        return self._table is not None

    def drop_table(self) -> None:
        """Build a field for each shape from now on."""
        self._table, self._on_mesh = None, lru_cache(self._shapes)(self.pilot.on_mesh)

    def likelihood(self, missed: MissedVariance | None, dense: bool) -> Likelihood:
        problem = self._problem
        if not dense:
            observed = partial(self.pilot.observed, missed=missed)
            return Estimated(problem.law.comm, problem.data, self._basis, observed, problem.seed)
        likelihood = self._exact(self._on_mesh, missed)
        if not self.tabulated:
            likelihood.step, likelihood.tolerance = _REBUILT_STEP, _REBUILT_TOLERANCE
        return likelihood

    def table_holds(self, best: Optimum, missed: MissedVariance | None) -> bool:
        """Whether fewer shifts give the same likelihood."""
        assert self._table is not None
        rough = self._exact(partial(self._table.on_mesh, rough=True), missed)
        return (
            abs(self._problem.objective(rough).value(best.trial) - best.score.value) < _TABLE_ERROR
        )

    def _exact(self, on_mesh: Callable[[Shape], OnMesh], missed: MissedVariance | None) -> Exact:
        @lru_cache(self._shapes)
        def covariance(_: int, shape: Shape) -> Among:
            K, factors = on_mesh(shape)
            if missed is not None:
                K = K + missed.matrix(shape, factors)
            return lambda rows: K if len(rows) == len(K) else K[np.ix_(rows, rows)]

        return Exact(self._problem.law.comm, self._problem.data, self._basis, covariance)


def _climb(
    problem: FitProblem, ways: _Ways, starts: list[Trial], dense: bool
) -> tuple[Optimum, MissedVariance | None] | None:
    """The maximum of the model that the data choose, and what the mesh misses if that counts."""
    missed, grain = ways.pilot.missed(starts[0].shapes[0]), problem.coordinates.grain
    objective = problem.objective(ways.likelihood(missed, dense))
    if len(starts) > 1:
        values = [objective.value(trial) for trial in starts]
        starts = [t for t, x in zip(starts, values, strict=True) if x >= max(values) - _JUST_BELOW]
    best = next(iter(climb_each(objective, starts, _ROUGH if grain else None)), None)
    if best and grain:
        missed = ways.pilot.missed(best.trial.shapes[0])
        best = maximise(problem.objective(ways.likelihood(missed, dense)), best.trial)
    if best is None:
        return None

    start, variance = best.trial, float(_missed(problem, missed, best.trial).mean())
    if not variance:
        return best, missed
    if problem.coordinates.errors:
        start = start._replace(error_variance=start.error_variance + variance)
    alone, other = problem.objective(ways.likelihood(None, dense)), None
    with suppress(ConvergenceError):  # Exact values that crowd a cell rule the mesh alone out.
        other = maximise(alone, start, _ROUGH)
    clear = max(CLEAR_GAIN, CLEAR_GAIN_EACH * problem.data.seen.sum())
    if other and other.score.value - best.score.value > clear + 2 * other.score.error:
        return regular(maximise(alone, other.trial)), None
    return best, missed


def _set_up_again(
    problem: FitProblem, anchor: Shape | None, dense: bool, tabulate: bool
) -> Likelihood:
    """Without an `anchor`, what the mesh misses does not count."""
    ways = _Ways(problem, tabulate)
    return ways.likelihood(None if anchor is None else ways.pilot.missed(anchor), dense)
