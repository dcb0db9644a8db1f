"""Fisher scoring within bounds and a trust region. Every rank takes the same steps."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.inference.climbing.starts import separation
from dolfinx_riesz.inference.coordinates import Coordinates, Trial
from dolfinx_riesz.inference.likelihoods.score import Likelihood, Request, Score

MOST_STEPS = 100
_MOST_FAILURES = 8  # of one step
_NEAR = 0.01  # a gain at which steps that fail show roundoff, and not a false model
# Where the law is not quite the data's, Fisher's information is not the curvature. The last step
# corrects it, and so do a few earlier ones if they were shorter than some share of a stride.
_SECANTS, _SHORT = 5, 0.3
_DAMPING = 0.1  # the curvature that is added to each coordinate, over the promised gain
_ONE_STEP, _LEFT = 0.5, 0.005  # the most that a last step may gain, and that it may leave
_DISTINCT_STARTS = 4.0  # the factor between their lengths
_SAME_OPTIMUM = 1.3  # likewise

type Report = Callable[[Trial, Score], None]


class Optimum(NamedTuple):
    """Where a climb ended."""

    trial: Trial
    score: Score
    converged: bool


class Objective(NamedTuple):
    """A likelihood over some coordinates. Collective throughout."""

    likelihood: Likelihood
    coordinates: Coordinates
    restricted: bool = False  #: Whether it is that of the contrasts, which no trend changes.
    report: Report | None = None  #: Hears of each step.

    def value(self, trial: Trial) -> float:
        """The logarithm, or minus infinity if the covariance is singular."""
        score = self.likelihood.score(Request(trial, restricted=self.restricted))
        return -np.inf if score is None else score.value

    def score(self, trial: Trial, final: bool = False) -> Score | None:
        """With derivatives, by differences of the covariance."""
        nudge = partial(self.coordinates.nudged, trial, self.likelihood.step)
        nudged, steps = on_root(self.likelihood.comm, nudge)
        return self.likelihood.score(Request(trial, nudged, steps, self.restricted, final))


def maximise(
    objective: Objective,
    trial: Trial,
    tolerance: float | None = None,
    known: Sequence[Optimum] = (),
) -> Optimum | None:
    """Climb until a step promises less than `tolerance`, by default the likelihood's. Collective.

    Returns:
        The optimum; or None if the start is singular, or the climb is about to reach a `known` one.
    """
    coordinates, comm = objective.coordinates, objective.likelihood.comm
    tolerance = max(tolerance or 0.0, objective.likelihood.tolerance)
    score = objective.score(trial)
    if score is None:
        return None
    curvature, radius = score.information, 1.0
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_SECANTS)
    for _ in range(MOST_STEPS):
        if objective.report:
            objective.report(trial, score)
        for failures in range(_MOST_FAILURES):
            proposal = on_root(
                comm, partial(_propose, coordinates, trial, score, curvature, radius)
            )
            if proposal.gain < tolerance:
                return Optimum(trial, score, True)
            if comm.bcast(_leads_to(coordinates, proposal, score, known)):
                return None
            new = objective.score(proposal.trial)
            if new is not None and (rise := _rise(score, new, proposal.step)) > 0:
                break
            if failures and proposal.gain < _NEAR + tolerance:
                return Optimum(trial, score, True)
            radius = proposal.size / 3
        else:
            break
        radius = min(2 * radius, 1.0) if rise > proposal.gain / 4 else proposal.size / 2
        strides = coordinates.strides(trial)
        secants.append((proposal.step, score.gradient - new.gradient))
        if not coordinates.are_parallel(trial, proposal.trial):
            secants.clear()
        curvature = new.information
        for step, change in secants:
            if step is proposal.step or np.abs(step / strides).max() < _SHORT:
                curvature = _corrected(curvature, step, change)
        trial, score = proposal.trial, new
    return Optimum(trial, score, False)


def finish(objective: Objective, trial: Trial) -> tuple[Optimum, Score] | None:
    """The maximum and its final score, from a trial nearby, with few derivatives. Collective.

    If one step does what it promised, the information at its start serves for its end.
    """
    coordinates, likelihood = objective.coordinates, objective.likelihood
    if (score := objective.score(trial, final=True)) is None:
        return None
    propose = partial(_propose, coordinates, trial, score, score.information, 1.0)
    proposal = on_root(likelihood.comm, propose)
    if proposal.gain < max(likelihood.tolerance, _LEFT / 5):
        return Optimum(trial, score, True), score
    final = likelihood.score(Request(proposal.trial, final=True))
    if final is not None and (rise := final.value - score.value) > 0:
        left = (rise - proposal.gain) ** 2 / proposal.gain
        parallel = likelihood.comm.bcast(coordinates.are_parallel(trial, proposal.trial))
        if proposal.gain < _ONE_STEP and left < _LEFT and parallel:
            at_top = score.restricted_gradient - score.gradient
            score = final._replace(
                gradient=0 * score.gradient,
                restricted_gradient=at_top,
                information=score.information,
            )
            return Optimum(proposal.trial, score, True), final
        trial = proposal.trial
    return with_final_score(objective, maximise(objective, trial, _LEFT))


def with_final_score(objective: Objective, best: Optimum | None) -> tuple[Optimum, Score] | None:
    """An optimum with Fisher's information, and that score again. Collective."""
    if best is None or (final := objective.score(best.trial, final=True)) is None:
        return None
    return best._replace(score=final), final


def likeliest_starts(objective: Objective, trials: Sequence[Trial], count: int) -> list[Trial]:
    """Up to `count` of some trials, which differ clearly from each other. Collective."""
    coordinates, rated = objective.coordinates, []
    scalable = coordinates.errors and not any(s.amplitude in s.given for s in coordinates.scales)
    for trial in trials:
        score = objective.likelihood.score(Request(trial))
        if score is not None and scalable:
            rated.append(_rescaled(trial, score))
        elif score is not None:
            rated.append((score.value, trial))

    def choose() -> list[Trial]:
        chosen: list[Trial] = []
        for _, trial in sorted(rated, key=lambda pair: -pair[0]):
            gaps = (separation(coordinates, trial, other) for other in chosen)
            if len(chosen) < count and all(gap > _DISTINCT_STARTS for gap in gaps):
                chosen.append(trial)
        return chosen

    return on_root(objective.likelihood.comm, choose)


def climb_each(
    objective: Objective, trials: Sequence[Trial], tolerance: float | None = None
) -> list[Optimum]:
    """The distinct optima that some starts lead to, the highest first. Collective."""
    found: list[Optimum] = []
    for trial in trials:
        if optimum := maximise(objective, trial, tolerance, found):
            found.append(optimum)
    return sorted(found, key=lambda optimum: -optimum.score.value)


def inverse_root(information: np.ndarray) -> np.ndarray:
    """R with R Rᵀ the inverse. A direction without information gets a vast error."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-100)
    values, axes = np.linalg.eigh(information / scale / scale[:, None])
    return axes / np.sqrt(np.maximum(values, 1e-14)) / scale[:, None]


class _Proposal(NamedTuple):
    trial: Trial
    step: np.ndarray
    gain: float
    size: float  #: In strides.


def _propose(
    coordinates: Coordinates, trial: Trial, score: Score, curvature: np.ndarray, radius: float
) -> _Proposal:
    """The maximum of the quadratic model within the bounds and `radius` strides.

    Coordinates that promise little beside the others wait, as they would drift onto a plateau.
    """
    gradient, strides = score.gradient, coordinates.strides(trial)
    if not len(gradient):
        return _Proposal(trial, gradient, 0.0, 0.0)
    lower, upper = coordinates.room(trial)
    box = np.maximum(lower, -radius * strides), np.minimum(upper, radius * strides)

    def gain(step: np.ndarray) -> float:
        return float(gradient @ step - step @ curvature @ step / 2)

    damping = min(_DAMPING * max(gain(_best_step(gradient, curvature, *box)), 0), 1.0)
    step = _best_step(gradient, curvature + np.diag(damping / strides**2), *box)
    size = float(np.abs(step / strides).max())
    return _Proposal(coordinates.moved(trial, step), step, gain(step), size)


def _best_step(
    gradient: np.ndarray, curvature: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    from scipy.optimize import lsq_linear

    scale = np.sqrt(np.abs(curvature.diagonal()) + 1e-12)
    values, axes = np.linalg.eigh(curvature / scale / scale[:, None])
    roots = np.sqrt(np.maximum(values, 1e-10))
    target, bounds = axes.T @ (gradient / scale) / roots, (lower * scale, upper * scale)
    step = lsq_linear(roots[:, None] * axes.T, target, bounds, "bvls").x / scale
    return np.clip(step, lower, upper)


def _corrected(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """With the curvature along the last step as that step found it, to within a factor of 10."""
    expected = curvature @ step
    if not 0 < 0.1 * (step @ expected) < step @ change < 10 * (step @ expected):
        return curvature
    found = np.outer(change, change) / (step @ change)
    return curvature + found - np.outer(expected, expected) / (step @ expected)


def _rise(old: Score, new: Score, step: np.ndarray) -> float:
    """A random value is too rough to judge a step, but its gradient is not."""
    if not old.error:
        return new.value - old.value
    by_gradients = float((old.gradient + new.gradient) @ step / 2)
    return max(by_gradients, new.value - old.value - 5 * old.error)


def _leads_to(
    coordinates: Coordinates, proposal: _Proposal, score: Score, known: Sequence[Optimum]
) -> bool:
    return any(
        abs(score.value + proposal.gain - optimum.score.value) < 0.1
        and score.value < optimum.score.value
        and separation(coordinates, proposal.trial, optimum.trial) < _SAME_OPTIMUM
        for optimum in known
    )


def _rescaled(trial: Trial, score: Score) -> tuple[float, Trial]:
    """The log-likelihood and the trial at the best common factor on all variances."""
    factor = max(score.squares / score.freedom, 1e-100)
    value = score.value + score.freedom * (factor - 1 - np.log(factor)) / 2
    variances = tuple(factor * variance for variance in trial.variances)
    return value, Trial(trial.shapes, variances, factor * trial.error_variance)
