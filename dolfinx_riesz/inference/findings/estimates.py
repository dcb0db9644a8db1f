"""The estimates and their standard errors, by the delta method. Nothing here is collective."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz.inference.climbing.search import inverse_root
from dolfinx_riesz.inference.coordinates import Coordinates, Trial
from dolfinx_riesz.inference.problem import Outcome

_NUDGE = 1e-5


class Estimates(NamedTuple):
    """By the names of `Fit.parameters`."""

    values: dict[str, Any]
    errors: dict[str, Any]
    axes: list[tuple[str, float, float]]  #: The grains in plain words: names, values and errors.


def estimates_of(coordinates: Coordinates, outcome: Outcome, replicates: int) -> Estimates:
    """Probes add the variance of their own estimate."""
    trial = outcome.trial
    root = inverse_root(outcome.score.information) * math.sqrt(1 + replicates / outcome.probes)
    nudged, steps = coordinates.nudged(trial, _NUDGE)
    values, others = _quantities(coordinates, trial), [_quantities(coordinates, t) for t in nudged]
    errors = {}
    for name, value in values.items():
        changes = np.array([other[name] - value for other in others])
        if "degrees" in name:  # An axis is the same after half a turn.
            changes = (changes + 90) % 180 - 90
        spread = np.linalg.norm(np.tensordot(root / np.c_[steps], changes, (0, 0)), axis=0)
        errors[name] = spread if spread.ndim else float(spread)
    if "noise" in values:  # Near 0, the root of the variance's error tells how large it could be.
        values["noise"], spread = math.sqrt(values["noise"]), math.sqrt(errors["noise"])
        errors["noise"] = spread**2 / max(2 * values["noise"], spread)
    named = {each.name for each in coordinates.free}
    axes = [
        (name, values.pop(name), errors.pop(name)) for name in list(values) if name not in named
    ]
    return Estimates(values, errors, axes)


def _quantities(coordinates: Coordinates, trial: Trial) -> dict[str, Any]:
    """Here "noise" is a variance."""
    found = coordinates.estimates(trial)
    if "noise" in found:
        found["noise"] = trial.error_variance
    for scale, shape in zip(coordinates.scales, trial.shapes, strict=True):
        if shape.grain is not None:
            found |= {f"{k} {scale.suffix}".strip(): x for k, x in _axes(shape.frame()).items()}
    return found


def _axes(frame: np.ndarray) -> dict[str, float]:
    axes, factors, _ = np.linalg.svd(frame)
    found = {"longest / shortest": float(factors[0] / factors[-1])}
    if len(frame) > 2:
        found["middle / shortest"] = float(factors[0] / factors[1])
    x, y, *z = axes[:, -1] * math.copysign(1, axes[0, -1] + 1e-3 * axes[1, -1])
    found["angle from x, degrees"] = math.degrees(math.atan2(y, x))
    if z:
        found["rise, degrees"] = math.degrees(math.atan2(z[0], math.hypot(x, y)))
    return found
