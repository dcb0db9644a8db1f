"""What a user must know about a fit. Nothing here is collective."""

import numpy as np

from dolfinx_riesz.inference.coordinates import LONGEST, Coordinate
from dolfinx_riesz.inference.findings.estimates import Estimates
from dolfinx_riesz.inference.grain import STRONGEST_GRAIN
from dolfinx_riesz.inference.likelihoods.closed_form import variogram
from dolfinx_riesz.inference.problem import FitProblem, Outcome
from dolfinx_riesz.models.families import Brownian

_AT_A_BOUND = 0.01
_VAGUE = 3.0  # the error over the value, of a parameter that the data do not settle
_FAINT = 1e-3  # of the data's semivariance at all lags, below which a scale explains nothing
_WHITE = 0.85  # of its sill, which a scale without correlation has at the points' spacing
_NO_ERRORS = 1e-8  # of the semivariance of near neighbours
_REMOTE = 30.0  # diameters of the survey
_MISSABLE = 0.2  # of the law's variance

_UNCONVERGED = (
    "The search did not converge, so these are not the likeliest parameters. Fix some of them, or "
    "give some noise."
)
_WITHOUT_ERRORS = "noise is at its lower bound, 0. The data ask for none; noise=0 says so."
_COPIES = (
    "Some observations repeat a point with the very same value, which forces noise to 0. Drop the "
    "copies, or give noise."
)
_UNSETTLED = "The data say next to nothing about {}. Fix it, or give more observations."
_BEYOND = {
    ("smoothness", 0): "The data look like noise, or like a field with no point values.",
    ("smoothness", 1): "The data are smoother than they can tell. Fix it at a value that suits.",
    ("decay", 0): "The data show no sill. Try the model Brownian, or a richer trend.",
    ("decay", 1): "The data show no long memory. Try the model Gaussian or Matern.",
    ("length", 0): "The observations are too far apart to show any correlation.",
    ("cut-off", 0): "The data are rough at their shortest lags. Fix it at a value that suits.",
    ("cut-off", 1): "The data show a single length. Try the model Gaussian.",
    ("amplitude", 1): "Check the units of the given parameters.",
}


def notes_on(problem: FitProblem, outcome: Outcome, found: Estimates) -> list[str]:
    """Each names a cause and a remedy."""
    notes: list[str] = []
    coordinates, trial = problem.coordinates, outcome.trial
    unseen = {k: note for k in range(len(trial.shapes)) if (note := _unseen(problem, outcome, k))}
    notes += unseen.values()
    explained = set(unseen)
    for each, *room in zip(coordinates.free, *coordinates.room(trial), strict=True):
        if each.scale not in unseen and (note := _on_bounds(problem, outcome, found, each, room)):
            notes.append(note)
            explained.add(each.scale)
    for each in coordinates.free:
        if each.parameter and each.scale not in explained:
            size = found.values[each.name] if each.parameter.positive else 1.0
            if found.errors[each.name] > _VAGUE * size:
                notes.append(_UNSETTLED.format(each.name))
    if not outcome.converged and _COPIES not in notes:  # which leave the likelihood no maximum
        notes.insert(0, _UNCONVERGED)
    return list(dict.fromkeys(notes + _on_the_origin(problem) + _on_the_mesh(problem, outcome)))


def _unseen(problem: FitProblem, outcome: Outcome, k: int) -> str | None:
    """Why the data cannot show the shape of a scale at all, if so."""
    scale, lags = problem.coordinates.scales[k], problem.coordinates.lags
    near, far = (_semivariance(problem, outcome, k, lag) for lag in (lags.spacing, lags.extent))
    if scale.amplitude not in scale.given and far < _FAINT * lags.semivariance:
        others = ", the other scales" * (len(outcome.trial.shapes) > 1)
        return (
            f"{scale.amplitude}{scale.suffix} is next to 0, so the data say nothing about this "
            f"scale's other parameters. The noise{others} and the trend explain the data."
        )
    length = scale.name_of("length")
    # Along a grain the points are closer than their spacing.
    if length and length not in scale.given and not problem.law.anisotropy and near > _WHITE * far:
        return (
            f"The observations are too far apart to show any correlation within {length}"
            f"{scale.suffix}, so this scale cannot be told from noise. Observe at shorter lags."
        )
    return None


def _semivariance(problem: FitProblem, outcome: Outcome, k: int, lag: float) -> float:
    """A scale's, at a lag in diameters of the mesh."""
    scale, shape = problem.coordinates.scales[k], outcome.trial.shapes[k]
    variance = outcome.trial.variances[k] * np.median(problem.data.amplitudes[k]) ** 2
    return float(variance * variogram(scale, shape, np.array([lag * scale.diameter(shape)]))[0])


def _on_bounds(
    problem: FitProblem, outcome: Outcome, found: Estimates, each: Coordinate, room: list[float]
) -> str | None:
    name, value = each.name, found.values[each.name]
    if each.kind == "grain":
        return _on_grain(problem, outcome, each)
    if each.kind == "errors":
        if value**2 < _NO_ERRORS * problem.coordinates.lags.semivariance and _has_copies(problem):
            return _COPIES
        return None if value else _WITHOUT_ERRORS
    for end in (end for end in (0, 1) if abs(room[end]) < _AT_A_BOUND):
        cause = _BEYOND.get((each.kind, end), "The noise and the trend explain the data.")
        if (each.kind, end) == ("length", 1):
            cause = f"The data show no sill. {problem.law.without_sill}"
        return (
            f"{name} is at its {('lower', 'upper')[end]} bound, {value:.3g}, so the standard "
            f"errors do not hold. {cause}"
        )
    return None


def _has_copies(problem: FitProblem) -> bool:
    """Whether two rows have the same point and the same values."""
    data = problem.data
    rows = np.c_[data.x, data.residuals][data.seen.any(axis=1)]
    return len(np.unique(rows, axis=0)) < len(rows)


def _on_grain(problem: FitProblem, outcome: Outcome, each: Coordinate) -> str | None:
    scale, shape = problem.coordinates.scales[each.scale], outcome.trial.shapes[each.scale]
    remedy = "The data hardly vary in one direction. Give diffusion, or fit without that direction."
    if problem.coordinates.at_strongest_grain(shape):
        return f"{each.name} is at its bound, {STRONGEST_GRAIN:,.0f} to 1. {remedy}"
    # The length of the mesh's box along its shortest axis, in the coordinates without a grain.
    thinnest = np.linalg.svd(scale.sides[:, None] * shape.frame(), compute_uv=False)[-1]
    length = scale.numbers(shape).get(scale.name_of("length") or "", scale.diameter(shape))
    if min(length, scale.diameter(shape)) > 5 * LONGEST * thinnest:
        return f"The longest axis of {each.name} is far longer than the mesh. {remedy}"
    return None


def _on_the_origin(problem: FitProblem) -> list[str]:
    """The variance that all values share has a part in the likelihood, whatever the trend."""
    x = problem.data.points
    for scale in (scale for scale in problem.law.scales if scale.model is Brownian):
        ratio = np.linalg.norm(x[0] - scale.origin) / np.linalg.norm(np.ptp(x, axis=0))
        if ratio > _REMOTE:
            return [
                f"The Brownian field is measured from an origin {ratio:.0f} times as far away as "
                "the survey is wide, which biases the estimates. Give an origin near the points."
            ]
    return []


def _on_the_mesh(problem: FitProblem, outcome: Outcome) -> list[str]:
    """Only a likelihood on the mesh can suffer from it."""
    if outcome.missed is None or not outcome.counts_missed or _unseen(problem, outcome, 0):
        return []
    sill = _semivariance(problem, outcome, 0, problem.coordinates.lags.extent)
    share = float(np.median(outcome.missed)) / sill
    if share <= _MISSABLE:
        return []
    return [
        f"The mesh is too coarse for these data: at a typical point it misses {min(share, 1):.0%} "
        "of the law's variance. The likelihood counts that part only roughly, and samples lack it. "
        "Refine the mesh, or fit FreeSpaceField, whose likelihood needs none."
    ]
