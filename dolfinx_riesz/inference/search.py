"""Fisher scoring within bounds. Every rank takes the same steps."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.inference.coordinates import Coordinates
from dolfinx_riesz.inference.score import Likelihood, Score
from dolfinx_riesz.kriging.likelihood import SINGULAR

MOST_STEPS = 100
_MOST_HALVINGS = 8
# A gain that is not chance; and one for each value that is more than a slightly false law gives.
_CLEAR, _CLEAR_EACH = 4.0, 0.01
_NEAR = 0.01  # a gain at which a step that fails shows roundoff, and not a false model


class Optimum(NamedTuple):
    """Where the search ended."""

    u: np.ndarray
    score: Score
    converged: bool
    doubt: np.ndarray | float = 0.0  #: A step to another point that the data allow as well.


def best_start(likelihood: Likelihood, coordinates: Coordinates) -> np.ndarray:
    """The likeliest of the coordinates' starting points. Collective."""
    starts = coordinates.starts()
    scores = [likelihood.score(coordinates.trial(u)) for u in starts]
    return starts[int(np.argmax([-np.inf if s is None else s.value for s in scores]))]


def score_at(likelihood: Likelihood, coordinates: Coordinates, u: np.ndarray) -> Score | None:
    """With derivatives by differences of the covariance, in the coordinates that are free."""
    free = np.flatnonzero(coordinates.lower < coordinates.upper)
    steps = [likelihood.step] * len(free)
    nudged = [coordinates.trial(u + likelihood.step * unit) for unit in np.eye(len(u))[free]]
    return likelihood.score(coordinates.trial(u), nudged, steps)


def maximise(
    likelihood: Likelihood,
    coordinates: Coordinates,
    u: np.ndarray,
    tolerance: float,
    report: Callable[[np.ndarray, Score], None],
) -> Optimum:
    """Climb from `u` until a step promises less than `tolerance`. Collective."""
    lower, upper = coordinates.lower, coordinates.upper
    free, score, last = lower < upper, score_at(likelihood, coordinates, u), None
    if score is None:
        raise ValueError(SINGULAR)
    for _ in range(MOST_STEPS):
        report(u, score)
        step, gain = next_step(likelihood, coordinates, u, score, last)
        if gain < tolerance:
            return Optimum(u, score, True)
        for _ in range(_MOST_HALVINGS):
            v = u.copy()
            v[free] += step
            v = np.where(v < lower + 1e-12, lower, np.where(v > upper - 1e-12, upper, v))
            new = score_at(likelihood, coordinates, v)
            if new is not None and _rise(score, new, step) > 0:
                break
            if gain < _NEAR + tolerance:
                return Optimum(u, score, True)
            step = step / 3
        else:
            break
        u, score, last = v, new, (step, score.gradient - new.gradient)
    return Optimum(u, score, False)


def question_share(
    likelihood: Likelihood,
    coordinates: Coordinates,
    found: Optimum,
    report: Callable[[np.ndarray, Score], None],
) -> Optimum:
    """Put back less than all that the mesh misses, if the data clearly ask for it. Collective.

    Those that were simulated on the mesh do. If they only lean that way, the doubt is kept.
    """
    coordinates.free_the_share()
    other = maximise(likelihood, coordinates, found.u, max(likelihood.tolerance, _NEAR), report)
    gain, count = other.score.value - found.score.value, likelihood.data.seen.sum()
    if gain > max(_CLEAR, _CLEAR_EACH * count):
        return maximise(likelihood, coordinates, other.u, likelihood.tolerance, report)
    coordinates.free_the_share(False)
    return found._replace(doubt=(other.u - found.u)[:-1])


def next_step(
    likelihood: Likelihood,
    coordinates: Coordinates,
    u: np.ndarray,
    score: Score,
    last: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """In the free coordinates, and the gain that it promises. Collective."""
    lower, upper, strides = coordinates.lower, coordinates.upper, coordinates.strides(u)
    box = (
        x[lower < upper] for x in (np.maximum(lower - u, -strides), np.minimum(upper - u, strides))
    )
    return on_root(likelihood.comm, partial(_step, score, last, *box))


def _rise(old: Score, new: Score, step: np.ndarray) -> float:
    """A random value is too rough to judge a step, but its gradient is not."""
    if old.error:
        return max(
            float((old.gradient + new.gradient) @ step / 2), new.value - old.value - 5 * old.error
        )
    return new.value - old.value


def _step(
    score: Score, last: tuple[np.ndarray, np.ndarray] | None, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, float]:
    """The maximum of the quadratic model within a box, and its gain."""
    from scipy.optimize import lsq_linear

    gradient, curvature = score.gradient, score.information
    if not len(gradient):
        return gradient, 0.0
    if last is not None:  # Correct the curvature along the last step to what that step found.
        step, change = last
        expected = curvature @ step
        if 0 < 0.1 * (step @ expected) < step @ change < 10 * (step @ expected):
            curvature = curvature + np.outer(change, change) / (step @ change)
            curvature -= np.outer(expected, expected) / (step @ expected)
    scale = np.sqrt(np.abs(curvature.diagonal()) + 1e-12)
    values, axes = np.linalg.eigh(curvature / scale / scale[:, None])
    roots = np.sqrt(np.maximum(values, 1e-10))
    target, bounds = axes.T @ (gradient / scale) / roots, (lower * scale, upper * scale)
    step = lsq_linear(roots[:, None] * axes.T, target, bounds, "bvls").x / scale
    return step, float(gradient @ step - step @ curvature @ step / 2)
