"""Climb a law's closed form from many starts, on ever more of the data. Collective throughout."""

from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.inference.climbing.search import (
    Objective,
    Optimum,
    climb_each,
    finish,
    likeliest_starts,
    maximise,
    with_final_score,
)
from dolfinx_riesz.inference.climbing.starts import starting_trials
from dolfinx_riesz.inference.coordinates import Coordinates, Trial, relative_length
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.likelihoods.blockwise import (
    Blockwise,
    Cluster,
    all_clusters,
    some_clusters,
)
from dolfinx_riesz.inference.likelihoods.closed_form import closed_forms
from dolfinx_riesz.inference.likelihoods.exact import Exact
from dolfinx_riesz.inference.likelihoods.score import Request, Score
from dolfinx_riesz.inference.likelihoods.trend import CentredTrend
from dolfinx_riesz.inference.problem import DENSE_LIMIT, FitProblem, Outcome, outcome_at, regular
from dolfinx_riesz.kriging.likelihood import LogLikelihood

#: The most observations whose exact likelihood is climbed.
EXACT_LIMIT = 2_000
_POINTS_EACH = 4  # of functionals, that count as one observation towards the limits
_DEAR = 800  # observations, beyond which exact derivatives are spared
#: Of a cluster. With fewer than `_MANY` observations, the last climb has up to thrice as many.
NEIGHBOURS, _MANY = 96, 40_000
# Clusters of each generation: in the sample on which starts are climbed, and in the next stage.
_SAMPLE, _LARGER_SAMPLE = 3, 32
_CLIMBS, _MORE_CLIMBS = 3, 3  # The latter are added for a grain, and for nested scales.
# Tolerances: on a sample; and on all clusters for each value, as the neighbours' error grows so.
_ROUGH, _FINE_EACH = 0.02, 1e-6
# How far below the best an optimum may lie and still be followed: from a sample, and to the end.
_FAR_BELOW, _JUST_BELOW = 10.0, 2.0


def fit_in_free_space(problem: FitProblem) -> Outcome:
    """For a law that is its closed form.

    Neighbours also serve for smooth data without errors, whose whole matrix roundoff can ruin.
    """
    data, exact = problem.data, exact_likelihood(problem, problem.law.comm)
    size = max(len(data.x), len(data.points) / _POINTS_EACH)
    margin = _JUST_BELOW if data.censored is None else _FAR_BELOW
    starts = leading(closed_form_optima(problem, data.x[:, :0]), margin)
    if size <= EXACT_LIMIT or data.censored is not None:
        found = _climb_exactly(problem.objective(exact), starts, size)
        if found or data.censored is not None:
            return outcome_at(*regular(found), exact, "exact, in free space", lambda: exact)

    start = _in_order(problem.coordinates, starts[0])

    def blockwise(neighbours: int) -> Blockwise:
        clusters = clusters_for(problem, start, neighbours)
        return blockwise_likelihood(problem, data, data.x[:, :0], clusters)

    neighbours = int(NEIGHBOURS * np.clip(np.sqrt(_MANY / size), 1, 3))
    again, tolerance = partial(blockwise, neighbours), _FINE_EACH * len(data.x)
    best = regular(maximise(problem.objective(again()), start, tolerance))
    request = Request(best.trial, final=True)
    if size <= DENSE_LIMIT and (final := exact.score(request)):
        method = "exact, in free space, at the maximum that neighbours give"
        return outcome_at(best, final, exact, method, again)
    wider = blockwise(2 * neighbours)
    final, method = regular(wider.score(request)), "in free space, from each value's neighbours"
    value = LogLikelihood(final.value, abs(final.value - best.score.value))
    return outcome_at(best, final, wider, method, again)._replace(log_likelihood=value)


def _climb_exactly(
    objective: Objective, starts: list[Trial], size: float
) -> tuple[Optimum, Score] | None:
    if size > _DEAR and len(starts) == 1:
        return finish(objective, _in_order(objective.coordinates, starts[0]))
    for best in climb_each(objective, starts)[:1]:
        ordered = best._replace(trial=_in_order(objective.coordinates, best.trial))
        return with_final_score(objective, ordered)
    return None


def closed_form_optima(problem: FitProblem, constants: np.ndarray) -> list[Optimum]:
    """The distinct maxima, roughly, and the highest first.

    Bounds count as guessed values, and of very many observations a sample stands for all.
    `constants` is as for `CentredTrend`.
    """
    data, coordinates = problem.data.with_guessed_values(), problem.coordinates

    def objective(clusters: list[Cluster]) -> Objective:
        return problem.objective(blockwise_likelihood(problem, data, constants, clusters))

    clusters = clusters_for(problem, None, NEIGHBOURS)
    sample = some_clusters(clusters, _SAMPLE, weighted=False)
    optima = regular(climb_from_starts(objective(sample), data.amplitudes))
    if not any(cluster.generation for cluster in clusters):
        return optima
    if coordinates.grain:
        clusters = clusters_for(problem, optima[0].trial, NEIGHBOURS)
    larger = some_clusters(clusters, _LARGER_SAMPLE, weighted=True)
    tolerance = _ROUGH * len(clusters) / len(larger)
    return regular(climb_each(objective(larger), leading(optima, _FAR_BELOW), tolerance))


def climb_from_starts(objective: Objective, amplitudes: Sequence[np.ndarray]) -> list[Optimum]:
    """Roughly, from the likeliest starts. `amplitudes` is as in `Data`."""
    coordinates, typical = objective.coordinates, [float(np.median(a)) for a in amplitudes]
    trials = on_root(objective.likelihood.comm, lambda: starting_trials(coordinates, typical))
    count = _CLIMBS + _MORE_CLIMBS * (coordinates.grain + (len(coordinates.scales) > 1))
    return climb_each(objective, likeliest_starts(objective, trials, count), _ROUGH)


def leading(optima: Sequence[Optimum], margin: float) -> list[Trial]:
    """The first few that lie within `margin` of the highest. Not collective."""
    lowest = optima[0].score.value - margin
    return [optimum.trial for optimum in optima[:_CLIMBS] if optimum.score.value >= lowest]


def exact_likelihood(problem: FitProblem, comm: MPI.Comm) -> Exact:
    """That of the closed form, on any communicator. Not collective."""
    data = problem.data
    covariance = closed_forms(problem.coordinates.scales, data.amplitudes, data)
    return Exact(comm, data, CentredTrend(data, data.x[:, :0]), covariance)


def blockwise_likelihood(
    problem: FitProblem, data: Data, constants: np.ndarray, clusters: list[Cluster]
) -> Blockwise:
    """That of the closed form, for `data` in the place of the problem's. Not collective."""
    covariance = closed_forms(problem.coordinates.scales, data.amplitudes, data)
    return Blockwise(problem.law.comm, data, CentredTrend(data, constants), covariance, clusters)


def clusters_for(problem: FitProblem, trial: Trial | None, neighbours: int) -> list[Cluster]:
    """With neighbours in the grain of the finest scale, or before any trial in the survey's."""
    coordinates, frame = problem.coordinates, problem.coordinates.lags.frame
    if trial is not None:
        pairs = zip(coordinates.scales, trial.shapes, strict=True)
        scale, shape = min(pairs, key=lambda pair: relative_length(*pair))
        frame = scale.frame(shape)
    return on_root(
        problem.law.comm, lambda: all_clusters(problem.data, frame, neighbours, problem.seed)
    )


def _in_order(coordinates: Coordinates, trial: Trial) -> Trial:
    """Among scales that could swap their estimates, with the shortest first. Not collective."""
    scales = coordinates.scales
    for k, scale in enumerate(scales):
        alike = [k, *(j for j in range(k + 1, len(scales)) if scale.is_like(scales[j]))]
        if length := scale.name_of("length"):
            lengths = [scale.numbers(trial.shapes[j])[length] for j in alike]
            j = alike[int(np.argmin(lengths))]
            swapped = trial.with_scale(k, trial.shapes[j], trial.variances[j])
            trial = swapped.with_scale(j, trial.shapes[k], trial.variances[k])
    return trial
