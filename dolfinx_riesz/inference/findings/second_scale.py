"""Whether a fit of one scale misses the data's variogram at long lags, where two would not.

The likelihood of many values is ruled by the shortest lags. So two scales are compared with one on
a sample in which all lags count about alike.
"""

import copy
from dataclasses import replace

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.inference.climbing.in_free_space import (
    NEIGHBOURS,
    blockwise_likelihood,
    climb_from_starts,
    clusters_for,
)
from dolfinx_riesz.inference.climbing.search import Objective, Optimum, inverse_root, maximise
from dolfinx_riesz.inference.coordinates import Coordinates, Trial
from dolfinx_riesz.inference.likelihoods.blockwise import some_clusters
from dolfinx_riesz.inference.likelihoods.closed_form import variogram
from dolfinx_riesz.inference.problem import FitProblem, Outcome
from dolfinx_riesz.laws.parameters import Scale, Shape
from dolfinx_riesz.models.families import Matern
from dolfinx_riesz.models.parameters import parameters_of

# What a second scale must gain in the log-likelihood: by the score test, for it to be fitted at
# all, and then to be wanted.
_HINT, _CLEAR = 1.5, 6.5
_SAMPLE = 8  # clusters of each generation
_SMOOTHNESS = 1.0  # of the second scale
_TRIED = 0.01, 0.03, 0.1, 0.3, 1.0  # its ranges in the score test, in diameters of the survey
_FAINT = 1e-3  # its variance there, in semivariances of near neighbours
_LONG_LAGS = np.geomspace(0.025, 0.5, 12)  # in diameters of the survey
_MISSED = 0.1  # the relative error in the variogram that is worth a warning
_PART = 0.1  # of the variogram at some lag, that each of two scales must have
_TOLERANCE = 0.05

_WANTED = (
    "One scale misses the data's variogram at long lags: at a distance of {distance:.2g} it gives "
    "{one:.2g}, where two scales give {two:.2g}. A second scale is wanted. Fit FreeSpaceField with "
    "model=[dr.models.Matern, dr.models.Matern], or try a richer trend."
)


def second_scale_note(problem: FitProblem, outcome: Outcome) -> str | None:
    """A warning, if one is due. Collective."""
    law, (first, *others) = problem.law, problem.law.scales
    scaled_by_hand = first.amplitude in first.given or first.name_of("length") in first.given
    if others or scaled_by_hand or not (law.stationary and outcome.counts_missed):
        return None
    shape = outcome.trial.shapes[0]
    first = replace(first, given_frame=first.frame(shape), suffix="[0]")
    given = {"nu": _SMOOTHNESS}
    parameters, frame = parameters_of(Matern, given), first.given_frame
    second = Scale(Matern, parameters, "sigma", given, given, frame, law.sides, suffix="[1]")
    data = copy.copy(outcome.gaussian)
    data.amplitudes = [data.amplitudes[0]] * 2
    sample = some_clusters(clusters_for(problem, outcome.trial, NEIGHBOURS), _SAMPLE, False)

    def objective(*scales: Scale) -> Objective:
        coordinates = Coordinates(scales, problem.coordinates.lags, False, data.estimates_errors)
        sized = problem._replace(coordinates=coordinates)
        return Objective(blockwise_likelihood(sized, data, data.x[:, :0], sample), coordinates)

    fitted = outcome.trial._replace(shapes=(shape._replace(grain=None),))
    single, nested = objective(first), objective(first, second)
    one = maximise(single, fitted, _TOLERANCE)
    if one is None:
        return None
    hinted = one.score.value - single.value(fitted) > _CLEAR or _hints(nested, one)
    two = climb_from_starts(nested, data.amplitudes) if hinted else []
    if not two or two[0].score.value - one.score.value < _CLEAR:
        return None
    return on_root(law.comm, lambda: _note(nested.coordinates, fitted, two[0].trial))


def _hints(nested: Objective, one: Optimum) -> bool:
    """Whether a little of a second scale, at any of a few ranges, raises the likelihood."""
    coordinates, trial = nested.coordinates, one.trial
    second, lags = coordinates.scales[1], coordinates.lags
    held = nested._replace(coordinates=coordinates.holding("correlation_range[1]"))
    a = [each.name for each in held.coordinates.free].index("sigma[1]")
    for share in (share for share in _TRIED if share * lags.extent > lags.short / 2):
        shape = Shape((("correlation_range", share * lags.extent * second.diameter(Shape())),))
        variances = (*trial.variances, _FAINT * lags.semivariance)
        both = Trial((*trial.shapes, shape), variances, trial.error_variance)
        if (score := held.score(both)) is None:
            continue
        lower, upper = held.coordinates.room(both)
        inside = (lower < 0) & (upper > 0)
        root = np.zeros((len(inside), inside.sum()))
        root[inside] = inverse_root(score.information[np.ix_(inside, inside)])
        z = root[a] @ (score.gradient @ root) / max(np.linalg.norm(root[a]), 1e-300)
        if nested.likelihood.comm.bcast(z > 0 and z**2 / 2 > _HINT):
            return True
    return False


def _note(coordinates: Coordinates, one: Trial, two: Trial) -> str | None:
    lags, scales = coordinates.lags, coordinates.scales
    diameter = scales[0].diameter(Shape())

    def parts(trial: Trial, shares: np.ndarray) -> np.ndarray:
        terms = zip(scales, trial.shapes, trial.variances, strict=False)
        return np.array(
            [v * variogram(scale, shape, shares * diameter) for scale, shape, v in terms]
        )

    each = parts(two, np.geomspace(lags.spacing, lags.extent, 12))
    if np.min(np.max(each / (each.sum(axis=0) + 1e-300), axis=1)) < _PART:
        return None  # It is one scale of another shape.
    long = lags.extent * _LONG_LAGS
    old, new = (parts(trial, long).sum(axis=0) + trial.error_variance for trial in (one, two))
    worst = int(np.argmax(np.abs(np.log(old / new))))
    if abs(old[worst] / new[worst] - 1) < _MISSED:
        return None
    distance = long[worst] * np.linalg.norm(scales[0].sides)
    return _WANTED.format(distance=distance, one=old[worst], two=new[worst])
