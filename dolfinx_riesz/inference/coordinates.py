"""The coordinates in which a fit takes its steps. Nothing here is collective.

They are chosen so that the likelihood is nearly quadratic in them: the logarithms of the
smoothness, of a length over the mesh's diameter and of the variogram at a short lag, and the
variance of the errors. Those of a grain are in `grain.py`.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz.inference.grain import have_the_same_axes, is_strongest, strain_count, strained
from dolfinx_riesz.inference.lags import Lags
from dolfinx_riesz.inference.likelihoods.closed_form import variogram
from dolfinx_riesz.laws.parameters import Scale, Shape
from dolfinx_riesz.models.parameters import Parameter

_SHORTEST, LONGEST = 0.1, 20.0  # lengths: in spacings of the observations, and in diameters
_FINER_BY_GRAIN = 0.01  # Across a strong grain, the points are closer than their spacing.
_SHORTEST_CUT_OFF = 0.01  # of the shortest length
_APART, _LEAST_APART = 1.05, 1.02  # a length over its cut-off: as a bound, and after any step
_VARIOGRAMS = 1e-8, 1e10  # times the semivariance of near neighbours
_ROUNDOFF = 1e-9  # of a variance, below which a variogram is too inexact to divide by


class Trial(NamedTuple):
    """A point of the search. The covariance is the sum of each scale's, plus that of the errors."""

    shapes: tuple[Shape, ...]
    variances: tuple[float, ...]  #: The squared amplitudes, or 1 for one that is given.
    error_variance: float  #: 0 if it is given.

    def with_scale(self, k: int, shape: Shape, variance: float) -> "Trial":
        """With one scale changed."""
        shapes, variances = list(self.shapes), list(self.variances)
        shapes[k], variances[k] = shape, float(variance)
        return Trial(tuple(shapes), tuple(variances), self.error_variance)


class Coordinate(NamedTuple):
    """One direction in which a trial can move."""

    name: str  #: As in `Fit.parameters`.
    kind: str  #: That of `parameter`, or "amplitude", "grain" or "errors".
    scale: int  #: The number of its scale, or -1.
    parameter: Parameter | None = None


class Coordinates:
    """Those of the parameters that are estimated.

    Args:
        scales: The parts of the law.
        lags: The survey's.
        grain, errors: Whether these are estimated.
        held: The names of further parameters that keep the values they have.

    Attributes:
        free: The coordinates, in the order of a step's entries.
    """

    def __init__(
        self,
        scales: Sequence[Scale],
        lags: Lags,
        grain: bool,
        errors: bool,
        held: Collection[str] = (),
    ) -> None:
        self.scales, self.lags, self.grain, self.errors = scales, lags, grain, errors
        self.free = [each for each in self._all() if each.name not in held]

    def holding(self, *names: str) -> "Coordinates":
        """Without some parameters."""
        return Coordinates(self.scales, self.lags, self.grain, self.errors, names)

    def estimates(self, trial: Trial) -> dict[str, Any]:
        """The value of each free parameter, by name."""
        return {each.name: self.value(trial, each) for each in self.free}

    def value(self, trial: Trial, coordinate: Coordinate) -> Any:
        """That of the parameter behind a coordinate."""
        if coordinate.kind == "errors":
            return math.sqrt(trial.error_variance)
        if coordinate.kind == "amplitude":
            return math.sqrt(trial.variances[coordinate.scale])
        name = coordinate.parameter.name if coordinate.parameter else "diffusion"
        return trial.shapes[coordinate.scale].arguments()[name]

    def with_value(self, trial: Trial, coordinate: Coordinate, value: float) -> Trial:
        """With another value of one parameter. A change of shape keeps the short variogram."""
        k, parameter = coordinate.scale, coordinate.parameter
        if coordinate.kind == "errors":
            return trial._replace(error_variance=value**2)
        if parameter is None:
            return trial.with_scale(k, trial.shapes[k], value**2)
        shape = trial.shapes[k].with_values({parameter.name: value})
        return self._reshaped(trial, k, self._apart(k, shape, keep=parameter.kind), 0.0)

    def bounds(self, trial: Trial, coordinate: Coordinate) -> tuple[float, float]:
        """Those of the parameter behind a coordinate, while the others stay as they are."""
        if coordinate.kind in ("errors", "grain"):
            return 0.0, math.inf
        k, parameter = coordinate.scale, coordinate.parameter
        scale, shape = self.scales[k], trial.shapes[k]
        if parameter is None:
            unit = self._variogram(k, shape, self._lag(trial, k)) / self.lags.semivariance
            return math.sqrt(_VARIOGRAMS[0] / unit), math.sqrt(_VARIOGRAMS[1] / unit)
        if parameter.kind not in ("length", "cut-off"):
            return parameter.bounds
        diameter, numbers = scale.diameter(shape), scale.numbers(shape)
        shortest = _SHORTEST * self.lags.spacing * diameter * (_FINER_BY_GRAIN if self.grain else 1)
        if parameter.kind == "cut-off":
            upper = numbers[scale.name_of("length") or ""] / _APART
            return min(_SHORTEST_CUT_OFF * shortest, upper / 2), upper
        lower = max(shortest, _APART * numbers.get(scale.name_of("cut-off") or "", 0.0))
        return lower, max(LONGEST * diameter, 2 * lower)

    def room(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest step in each coordinate that the bounds allow."""
        room = np.tile([-np.inf, np.inf], (len(self.free), 1))
        for a, each in enumerate(self.free):
            if each.kind == "errors":
                room[a, 0] = -trial.error_variance / self.lags.semivariance
            elif each.kind != "grain":
                bounds, value = np.array(self.bounds(trial, each)), self.value(trial, each)
                if each.parameter is None:
                    room[a] = 2 * np.log(bounds / value)
                else:
                    room[a] = np.log(bounds / value) if each.parameter.positive else bounds - value
        room[np.abs(room) < 1e-12] = 0
        return np.minimum(room[:, 0], 0), np.maximum(room[:, 1], 0)

    def strides(self, trial: Trial) -> np.ndarray:
        """How far one step may go in each coordinate."""
        strides = {"errors": 1 + trial.error_variance / self.lags.semivariance, "amplitude": 2.0}
        return np.array([strides.get(each.kind, 1.0) for each in self.free])

    def moved(self, trial: Trial, step: np.ndarray) -> Trial:
        """The trial after a step."""
        result = trial
        for k in range(len(self.scales)):
            mine = [(c, x) for c, x in zip(self.free, step.tolist(), strict=True) if c.scale == k]
            if any(x for _, x in mine):
                growth = sum(x for each, x in mine if each.kind == "amplitude")
                changed = self._reshaped(trial, k, self._shape(k, trial.shapes[k], mine), growth)
                result = result.with_scale(k, changed.shapes[k], changed.variances[k])
        for each, x in zip(self.free, step.tolist(), strict=True):
            if each.kind == "errors" and x:
                variance = trial.error_variance + x * self.lags.semivariance
                at_zero = variance < 1e-9 * trial.error_variance + 1e-14 * self.lags.semivariance
                result = result._replace(error_variance=0.0 if at_zero else variance)
        return result

    def nudged(self, trial: Trial, size: float) -> tuple[list[Trial], list[float]]:
        """A trial for a derivative in each coordinate, and its step, which stays within bounds."""
        steps = np.where(self.room(trial)[1] < size, -size, size)
        return [self.moved(trial, step) for step in np.diag(steps)], steps.tolist()

    def at_strongest_grain(self, shape: Shape) -> bool:
        """Whether an estimated grain has reached its limit."""
        return shape.grain is not None and is_strongest(self.lags.frame, shape.frame())

    def are_parallel(self, first: Trial, second: Trial) -> bool:
        """Whether a step means about the same at two trials."""
        pairs = zip(first.shapes, second.shapes, strict=True) if self.grain else ()
        return all(have_the_same_axes(self.lags.frame, a.frame(), b.frame()) for a, b in pairs)

    def _all(self) -> Iterator[Coordinate]:
        for k, scale in enumerate(self.scales):
            for parameter in scale.unknown:
                yield Coordinate(parameter.name + scale.suffix, parameter.kind, k, parameter)
            for _ in range(strain_count(len(self.lags.frame)) if self.grain else 0):
                yield Coordinate("diffusion" + scale.suffix, "grain", k)
            if scale.amplitude not in scale.given:
                yield Coordinate(scale.amplitude + scale.suffix, "amplitude", k)
        if self.errors:
            yield Coordinate("noise", "errors", -1)

    def _shape(self, k: int, shape: Shape, steps: list[tuple[Coordinate, float]]) -> Shape:
        scale, new = self.scales[k], shape
        strain = [x for each, x in steps if each.kind == "grain"]
        if any(strain):
            length = relative_length(scale, shape) / self.lags.extent
            new = shape.with_frame(
                strained(self.lags.frame, shape.frame(), np.array(strain), length)
            )
        stretch, values = scale.diameter(new) / scale.diameter(shape), {}
        for parameter, x in ((each.parameter, x) for each, x in steps if each.parameter):
            value = shape.value(parameter.name)
            value = value * math.exp(x) if parameter.positive else value + x
            if parameter.kind in ("length", "cut-off"):
                value *= stretch
            values[parameter.name] = min(value, parameter.bounds[1])
        free_kinds = [each.kind for each, _ in steps]
        keep = "length" if "cut-off" in free_kinds else "cut-off"
        return self._apart(k, new.with_values(values), keep)

    def _apart(self, k: int, shape: Shape, keep: str) -> Shape:
        """With the cut-off below the length. The one of the kind `keep` does not give way."""
        scale = self.scales[k]
        length, cut_off, numbers = *map(scale.name_of, ("length", "cut-off")), scale.numbers(shape)
        if not length or not cut_off or numbers[length] >= _LEAST_APART * numbers[cut_off]:
            return shape
        if length not in scale.given and (keep == "cut-off" or cut_off in scale.given):
            return shape.with_values({length: _LEAST_APART * numbers[cut_off]})
        if cut_off not in scale.given:
            return shape.with_values({cut_off: numbers[length] / _LEAST_APART})
        return shape

    def _reshaped(self, trial: Trial, k: int, shape: Shape, growth: float) -> Trial:
        """With another shape, and if the amplitude is free, exp(growth) times the variogram."""
        variance = trial.variances[k]
        if any(each.kind == "amplitude" and each.scale == k for each in self.free):
            lag = self._lag(trial, k)
            ratio = self._variogram(k, trial.shapes[k], lag) / self._variogram(k, shape, lag)
            variance *= math.exp(growth) * ratio
        return trial.with_scale(k, shape, variance)

    def _lag(self, trial: Trial, k: int) -> float:
        """The shortest at which a scale shows, in diameters. Finer scales hide it below theirs."""
        lengths = [relative_length(*pair) for pair in zip(self.scales, trial.shapes, strict=True)]
        finer = [min(length, self.lags.extent) for length in lengths if length < lengths[k]]
        return max([self.lags.short, *finer])

    def _variogram(self, k: int, shape: Shape, lag: float) -> float:
        scale = self.scales[k]
        distance = np.array([lag * scale.diameter(shape)])
        floor = _ROUNDOFF * scale.closed_form(shape)[1] if scale.name_of("length") else 0.0
        return float(variogram(scale, shape, distance)[0]) + floor


def relative_length(scale: Scale, shape: Shape) -> float:
    """A scale's length in diameters of the mesh. That of a power law is infinite."""
    name = scale.name_of("length")
    return scale.numbers(shape)[name] / scale.diameter(shape) if name else math.inf
