"""Climb the likelihood of a law on the mesh, from the maxima of its closed form. Collective."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from dolfinx_riesz.inference.coordinates import Trial
from dolfinx_riesz.inference.estimated import Estimated
from dolfinx_riesz.inference.exact import Exact
from dolfinx_riesz.inference.in_free_space import closed_form_optima, leading
from dolfinx_riesz.inference.meshed import MissedVariance, Pilot
from dolfinx_riesz.inference.problem import Outcome, Problem, outcome_at, regular
from dolfinx_riesz.inference.resolvents import ResolventTable
from dolfinx_riesz.inference.score import Among, Likelihood
from dolfinx_riesz.inference.search import Optimum, climb_each, maximise
from dolfinx_riesz.inference.trend import CentredTrend
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Shape

#: The most observations whose likelihood is exact, unless some are bounds.
MESH_LIMIT = 3_000
#: The mesh alone must gain so much, and so much for each value, to be taken for the data's source.
#: The first is more than chance gives, and the second more than a slightly false law does.
CLEAR_GAIN, CLEAR_GAIN_EACH = 4.0, 0.01
_FAR_BELOW, _JUST_BELOW = 10.0, 5.0  # a start beside the best: in closed form, and on the mesh
_ROUGH = 0.1
_TABLE_ERROR = 0.02  # in the log-likelihood
_REBUILT_STEP, _REBUILT_TOLERANCE = 2e-3, 1e-3


def fit_on_the_mesh(problem: Problem) -> Outcome:
    """With what the mesh misses, unless the data clearly prefer none."""
    ways = _Ways(problem, tabulate=True)
    optima = closed_form_optima(problem, ways.pilot.constants, whole=False)
    best, missed = _climb(problem, ways, leading(optima, _FAR_BELOW))
    if ways.tabulated and not (best.converged and ways.table_holds(best, missed)):
        ways.drop_table()
        best, missed = _climb(problem, ways, [best.trial])

    shape, variance = best.trial.shapes[0], best.trial.variances[0]
    subgrid = missed if missed and shape.grain is None else ways.pilot.missed(shape)
    likelihood = ways.likelihood(missed and subgrid)
    final = regular(problem.objective(likelihood).score(best.trial, final=True))
    again = partial(_set_up_again, problem, shape if missed else None, ways.tabulated)
    method = "exact, on the mesh" if ways.dense else "on the mesh, estimated"
    variances = variance * problem.data.amplitudes[0] ** 2 * subgrid.variances(shape)
    outcome = outcome_at(best, final, likelihood, final, method, again)
    return outcome._replace(counts_missed=missed is not None, missed=variances)


class _Ways:
    """To the likelihood, with or without what the mesh misses. They share their matrices."""

    def __init__(self, problem: Problem, tabulate: bool) -> None:
        law, data = problem.law, problem.data
        assert isinstance(law, OperatorParametrization)
        self._problem = problem
        self.dense = len(data.x) <= MESH_LIMIT or data.censored is not None
        with law.pilot() as field:
            self.pilot = Pilot(law, data, field)
            wanted = tabulate and self.dense and law.one_operator
            self._table = ResolventTable(law, self.pilot) if wanted else None
        self._basis = CentredTrend(data, self.pilot.constants)
        self._shapes = 1 + sum(
            c.kind not in ("amplitude", "errors") for c in problem.coordinates.free
        )
        if self._table and self._table.shifts.size:
            self._on_mesh = lru_cache(self._shapes)(self._table.matrix)
        else:
            self.drop_table()

    @property
    def tabulated(self) -> bool:
        return self._table is not None

    def drop_table(self) -> None:
        """Build a field for each shape from now on."""
        self._table, self._on_mesh = None, lru_cache(self._shapes)(self.pilot.matrix)

    def likelihood(self, missed: MissedVariance | None) -> Likelihood:
        problem = self._problem
        if not self.dense:
            observed = partial(self.pilot.observed, missed=missed)
            return Estimated(problem.law.comm, problem.data, self._basis, observed, problem.seed)
        likelihood = self._exact(self._on_mesh, missed)
        if not self.tabulated:
            likelihood.step, likelihood.tolerance = _REBUILT_STEP, _REBUILT_TOLERANCE
        return likelihood

    def table_holds(self, best: Optimum, missed: MissedVariance | None) -> bool:
        """Whether fewer shifts give the same likelihood."""
        assert self._table is not None
        rough = self._exact(partial(self._table.matrix, rough=True), missed)
        return (
            abs(self._problem.objective(rough).value(best.trial) - best.score.value) < _TABLE_ERROR
        )

    def _exact(
        self, on_mesh: Callable[[Shape], np.ndarray], missed: MissedVariance | None
    ) -> Exact:
        @lru_cache(self._shapes)
        def covariance(_: int, shape: Shape) -> Among:
            K = on_mesh(shape) if missed is None else on_mesh(shape) + missed.matrix(shape)
            return lambda rows: K if len(rows) == len(K) else K[np.ix_(rows, rows)]

        return Exact(self._problem.law.comm, self._problem.data, self._basis, covariance)


def _climb(
    problem: Problem, ways: _Ways, starts: list[Trial]
) -> tuple[Optimum, MissedVariance | None]:
    """The maximum of the model that the data choose, and what the mesh misses if that counts."""
    missed = ways.pilot.missed(starts[0].shapes[0])
    objective = problem.objective(ways.likelihood(missed))
    if len(starts) > 1:
        values = [objective.value(trial) for trial in starts]
        starts = [t for t, x in zip(starts, values, strict=True) if x >= max(values) - _JUST_BELOW]
    best = regular(climb_each(objective, starts, _ROUGH if problem.coordinates.grain else None))[0]
    if problem.coordinates.grain:
        missed = ways.pilot.missed(best.trial.shapes[0])
        best = regular(maximise(problem.objective(ways.likelihood(missed)), best.trial))

    start, amplitudes = best.trial, problem.data.amplitudes[0]
    variance = start.variances[0] * np.mean(amplitudes**2 * missed.variances(start.shapes[0]))
    if not variance:
        return best, missed
    if problem.coordinates.errors:
        start = start._replace(error_variance=start.error_variance + float(variance))
    alone = problem.objective(ways.likelihood(None))
    other = maximise(alone, start, _ROUGH)
    clear = max(CLEAR_GAIN, CLEAR_GAIN_EACH * problem.data.seen.sum())
    if other and other.score.value - best.score.value > clear + 2 * other.score.error:
        return regular(maximise(alone, other.trial)), None
    return best, missed


def _set_up_again(problem: Problem, anchor: Shape | None, tabulate: bool) -> Likelihood:
    """Without an `anchor`, what the mesh misses does not count."""
    ways = _Ways(problem, tabulate)
    return ways.likelihood(None if anchor is None else ways.pilot.missed(anchor))
