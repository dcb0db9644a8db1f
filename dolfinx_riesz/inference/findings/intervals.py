"""Confidence intervals from the profile of the restricted likelihood.

An interval holds the values of one parameter at which the others can bring that likelihood to
within χ²/2 of its maximum.
"""

import math
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.inference.climbing.search import Objective, Optimum, inverse_root, maximise
from dolfinx_riesz.inference.coordinates import Coordinate, Coordinates, Trial
from dolfinx_riesz.inference.likelihoods.score import Score

_TOLERANCE = 4e-3  # in the log-likelihood
_CLOSE = 0.06  # in the root of the deviance; an interpolation does the rest
_MOST_POINTS = 25
_LONGEST_STEP = 1.5  # in a logarithm, at first
_SHORT_STEP = 1.0  # below which the step is trusted
_FARTHEST = math.log(1e8)  # from the maximum, beyond which an end counts as open
_NUDGE = 1e-5

type Ends = tuple[float, float]


class _Axis(NamedTuple):
    """A parameter on the scale on which its profile is nearest to a parabola."""

    coordinates: Coordinates
    coordinate: Coordinate

    @property
    def logarithmic(self) -> bool:
        parameter = self.coordinate.parameter
        return self.coordinate.kind != "errors" and (parameter is None or parameter.positive)

    @property
    def limits(self) -> Ends:
        return self.coordinate.parameter.limits if self.coordinate.parameter else (0.0, math.inf)

    def position(self, trial: Trial) -> float:
        return self.position_of(self.coordinates.value(trial, self.coordinate))

    def position_of(self, value: float) -> float:
        if self.coordinate.kind == "errors":
            return value**2 / self.coordinates.lags.semivariance
        return math.log(value) if self.logarithmic else value

    def value_at(self, position: float) -> float:
        if self.coordinate.kind == "errors":
            return math.sqrt(max(position, 0) * self.coordinates.lags.semivariance)
        return math.exp(min(position, 700)) if self.logarithmic else position

    def bound(self, trial: Trial, side: int) -> float:
        """The position of the search's lower bound for the side -1, or else of its upper."""
        if self.coordinate.kind == "amplitude" and side > 0:
            return math.inf
        return self.position_of(self.coordinates.bounds(trial, self.coordinate)[side > 0])

    def linearized(self, trial: Trial, information: np.ndarray) -> tuple[float, np.ndarray]:
        """The position's standard error, and the likeliest step that moves it by 1."""
        nudged, steps = self.coordinates.nudged(trial, _NUDGE)
        slopes = (
            np.array([self.position(other) for other in nudged]) - self.position(trial)
        ) / steps
        root = inverse_root(information)
        variance = float(np.sum((slopes @ root) ** 2))
        return math.sqrt(variance), root @ (slopes @ root) / variance


def quadratic_intervals(
    coordinates: Coordinates, trial: Trial, score: Score, level: float
) -> dict[str, Ends]:
    """Those of parabolas that fit the restricted likelihood at a trial. Not collective.

    A profile levels off towards long lengths and the variances that go with them. So their upper
    ends come from the parabola in the reciprocal.
    """
    z, intervals = NormalDist().inv_cdf((1 + level) / 2), {}
    lower, upper = coordinates.room(trial)
    gradient = np.where((lower < 0) & (upper > 0), score.restricted_gradient, 0)
    with_length = {each.scale for each in coordinates.free if each.kind == "length"}
    for coordinate in (each for each in coordinates.free if each.kind != "grain"):
        axis = _Axis(coordinates, coordinate)
        error, direction = axis.linearized(trial, score.information)
        shift = float(np.clip(error**2 * (direction @ gradient), -error, error))
        ends, widths = [], [z * error, z * error]
        if coordinate.kind in ("length", "amplitude") and coordinate.scale in with_length:
            power = 1 if coordinate.kind == "length" else 2
            widths[1] = -math.log(max(1 - power * z * error, 1e-300)) / power
        for side, limit, width in zip((-1, 1), axis.limits, widths, strict=True):
            position = axis.position(trial) + shift + side * width
            beyond = side * (position - axis.bound(trial, side)) >= 0 or width > _FARTHEST
            ends.append(limit if beyond else axis.value_at(position))
        intervals[coordinate.name] = ends[0], ends[1]
    return intervals


class Profiles:
    """Collective throughout.

    Args:
        objective: The restricted likelihood over all free parameters.
        start: A trial near its maximum.
    """

    def __init__(self, objective: Objective, start: Trial) -> None:
        self._objective, self._comm = objective, objective.likelihood.comm
        top = maximise(objective, start, _TOLERANCE / 40)
        assert top is not None  # The likelihood had a value there, so the restricted one has.
        self._top = top

    def interval(self, name: str, level: float) -> Ends:
        """That of a free parameter."""
        coordinates, z = self._objective.coordinates, NormalDist().inv_cdf((1 + level) / 2)
        axis = _Axis(coordinates, next(each for each in coordinates.free if each.name == name))
        for _ in range(3):  # A profile may find a higher maximum, and must then begin again.
            top, ends = self._top, (self._end(axis, -1, z), self._end(axis, 1, z))
            if self._top is top:
                break
        return ends

    def _end(self, axis: _Axis, side: int, z: float) -> float:
        """Where the root of the deviance reaches z. Offsets are from the maximum, outwards."""
        top, limit = self._top, axis.limits[side > 0]
        centre, error, direction = on_root(
            self._comm,
            lambda: (axis.position(top.trial), *axis.linearized(top.trial, top.score.information)),
        )
        longest = _LONGEST_STEP * (1 + centre * (axis.coordinate.kind == "errors"))
        inner, outer, offset = _Point(0.0, 0.0, top), None, min(z * error, longest)
        for _ in range(_MOST_POINTS):
            bound = on_root(self._comm, partial(axis.bound, inner.optimum.trial, side))
            room = side * (bound - centre)
            if outer is None and (room <= inner.offset + 1e-9 or self._is_open(axis, side, inner)):
                return limit
            offset = min(offset, room) if outer is None else offset
            step = side * (offset - inner.offset) * direction
            point = self._point(axis, inner.optimum.trial, step, centre + side * offset, offset)
            if point.optimum.score.value > top.score.value + _TOLERANCE + 3 * top.score.error:
                self._top = maximise(self._objective, point.optimum.trial) or top
            last = inner
            inner, outer = (point, outer) if point.root < z else (inner, point)
            offset = _secant(inner, outer or last, z)
            if abs(point.root - z) < _CLOSE or (outer and outer.offset < 1.0001 * inner.offset):
                break
            if outer is None:
                offset = min(offset, inner.offset + max(longest, inner.offset))
            else:  # Each point must cut off a fair part of the bracket.
                margin = (outer.offset - inner.offset) / 10
                offset = min(max(offset, inner.offset + margin), outer.offset - margin)
        else:
            if outer is None:
                return limit
        if self._is_open(axis, side, point if point.root < z + _CLOSE else inner):
            return limit
        offset = min(offset, 1.05 * point.offset)
        return min(max(axis.value_at(centre + side * offset), axis.limits[0]), axis.limits[1])

    def _point(
        self, axis: _Axis, trial: Trial, step: np.ndarray, position: float, offset: float
    ) -> "_Point":
        """The profile at a position, from a trial with a step or, if that is better, without."""
        coordinates, value = axis.coordinates, axis.value_at(position)

        def guesses() -> list[Trial]:
            lower, upper = coordinates.room(trial)
            strides = 3 * coordinates.strides(trial)
            moved = coordinates.moved(trial, step.clip(lower, upper).clip(-strides, strides))
            return [coordinates.with_value(each, axis.coordinate, value) for each in (moved, trial)]

        held = self._objective._replace(coordinates=coordinates.holding(axis.coordinate.name))
        first, second = on_root(self._comm, guesses)
        small = np.abs(step).max() < _SHORT_STEP
        found = maximise(held, first if small else max(first, second, key=held.value), _TOLERANCE)
        if found is None:
            return _Point(offset, math.inf, self._top)
        deviance = 2 * (self._top.score.value - found.score.value)
        return _Point(offset, math.sqrt(max(deviance, 0)), found)

    def _is_open(self, axis: _Axis, side: int, point: "_Point") -> bool:
        """Whether only a bound of the search would close the interval beyond a point within it.

        A longer length and a greater amplitude change nothing that an unknown mean leaves.
        """
        coordinates, own, trial = axis.coordinates, axis.coordinate, point.optimum.trial
        if axis.logarithmic and point.offset > _FARTHEST:
            return True
        if side < 0 or own.kind not in ("amplitude", "length"):
            return False

        def at_a_bound() -> bool:
            rooms = zip(coordinates.free, coordinates.room(trial)[1], strict=True)
            longest = any(
                c.scale == own.scale and c.kind == "length" and x < 1e-6 for c, x in rooms
            )
            has_trend = self._objective.likelihood.basis.functions.shape[1] > 0
            at_longest = longest and (has_trend or own.kind == "length")
            return at_longest or coordinates.at_strongest_grain(trial.shapes[own.scale])

        return on_root(self._comm, at_a_bound)


class _Point(NamedTuple):
    """Of a profile."""

    offset: float
    root: float  #: Of the deviance: twice the fall from the maximum.
    optimum: Optimum


def _secant(a: _Point, b: _Point, z: float) -> float:
    """The offset at which the line through two points reaches z; infinite if it never does."""
    if math.isinf(b.root):
        return (a.offset + b.offset) / 2
    slope = (b.root - a.root) / (b.offset - a.offset)
    return a.offset + (z - a.root) / slope if slope > 0 else math.inf
