"""Where the search begins: at many lengths and grains, of which the likeliest are climbed."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product

import numpy as np

from dolfinx_riesz.inference.coordinates import Coordinates, Trial, relative_length
from dolfinx_riesz.inference.grain import aligned, unimodular
from dolfinx_riesz.inference.likelihoods.closed_form import variogram
from dolfinx_riesz.laws.parameters import Shape

_RATIO = 3.0  # of one starting length to the next
_FEW_LENGTHS = 0.03, 0.15, 0.75  # for each grain, in diameters of the survey
_MOST_COMBINATIONS = 60  # of the lengths of nested scales
_CUT_OFF = 0.3  # of the short lag, or of the length
_BINS = 24
_LEAST_SHARE = 0.05  # of the semivariance in some bin, that each variance starts with
# How many times longer one axis is: in a plane with the number of its directions, and in space.
_PLANE_GRAINS = (4.0, 4), (16.0, 12), (100.0, 2), (1000.0, 2)
_ALONG_AXES, _OBLIQUE = (6.0, 40.0, 300.0), 6.0


def starting_trials(coordinates: Coordinates, amplitudes: Sequence[float]) -> list[Trial]:
    """Each has the variances that suit the survey's variogram. Not collective.

    `amplitudes` has a typical value of each one that is given, and otherwise 1.
    """
    lags = coordinates.lags
    shortest = min(2 * lags.spacing, lags.extent / _RATIO**2)
    count = 1 + math.ceil(math.log(lags.extent / shortest, _RATIO))
    lengths = np.geomspace(shortest, lags.extent, count).tolist()
    shapes = list(_shapes(coordinates, lengths, lags.frame if coordinates.grain else None))
    few = [lags.extent * share for share in _FEW_LENGTHS]
    for frame in _frames(coordinates) if coordinates.grain else ():
        shapes += _shapes(coordinates, few, aligned(lags.frame, frame))
    return [_with_variances(coordinates, each, amplitudes) for each in dict.fromkeys(shapes)]


def separation(coordinates: Coordinates, first: Trial, second: Trial) -> float:
    """The greatest factor between the lengths of two trials, in any direction. Not collective."""
    factor = 1.0
    for scale, one, other in zip(coordinates.scales, first.shapes, second.shapes, strict=True):
        frames = []
        for shape in (one, other):
            length = min(relative_length(scale, shape), coordinates.lags.extent * _RATIO)
            frames.append(scale.frame(shape) / (length * scale.diameter(shape)))
        ratios = np.linalg.svd(np.linalg.solve(*frames), compute_uv=False)
        factor = max(factor, ratios.max(), 1 / ratios.min())
    return float(factor)


def _shapes(
    coordinates: Coordinates, lengths: list[float], frame: np.ndarray | None
) -> Iterator[tuple[Shape, ...]]:
    """With each assignment of the lengths to the scales. Scales that are alike go upwards."""
    scales = coordinates.scales
    free = [k for k, scale in enumerate(scales) if any(p.kind == "length" for p in scale.unknown)]
    if len(lengths) <= len(free):
        lengths = np.geomspace(lengths[0], lengths[-1], len(free) + 1).tolist()
    alike = all(scales[k].is_like(scales[free[0]]) for k in free)
    chosen = list((combinations if alike else permutations)(lengths, len(free)))
    for assigned in chosen[:: math.ceil(len(chosen) / _MOST_COMBINATIONS)]:
        length_of = dict(zip(free, assigned, strict=True))
        yield tuple(_shape(coordinates, k, length_of.get(k), frame) for k in range(len(scales)))


def _shape(
    coordinates: Coordinates, k: int, length: float | None, frame: np.ndarray | None
) -> Shape:
    scale = coordinates.scales[k]
    shape = Shape() if frame is None else Shape().with_frame(frame)
    diameter = scale.diameter(shape)
    for parameter in scale.unknown:
        value = parameter.start
        if parameter.kind == "length":
            assert length is not None
            cut_off = scale.typical.get(scale.name_of("cut-off") or "", 0.0)
            value = max(length * diameter, 2 * cut_off)
        elif parameter.kind == "cut-off":
            longest = scale.numbers(shape)[scale.name_of("length") or ""]
            value = _CUT_OFF * min(coordinates.lags.short * diameter, longest)
        shape = shape.with_values({parameter.name: value})
    return shape


def _frames(coordinates: Coordinates) -> Iterator[np.ndarray]:
    """They are relative to the survey's, and so the same for any order and units of the axes."""
    lags, d = coordinates.lags, len(coordinates.lags.frame)
    yield lags.principal
    for ratio, direction in _plane_grains() if d == 2 else _solid_grains():
        along = np.outer(direction, direction) / (direction @ direction)
        yield lags.frame @ unimodular(np.eye(d) - along + along / ratio)


def _plane_grains() -> Iterator[tuple[float, np.ndarray]]:
    for ratio, count in _PLANE_GRAINS:
        for angle in np.pi * np.arange(count) / count:
            yield ratio, np.array([np.cos(angle), np.sin(angle)])


def _solid_grains() -> Iterator[tuple[float, np.ndarray]]:
    """Needles and layers, along the axes and the diagonals of a cube."""
    for entries in product((-1.0, 0.0, 1.0), repeat=3):
        if entries > (0, 0, 0):
            for ratio in _ALONG_AXES if np.count_nonzero(entries) == 1 else (_OBLIQUE,):
                yield ratio, np.array(entries)
                yield 1 / ratio, np.array(entries)


def _with_variances(
    coordinates: Coordinates, shapes: tuple[Shape, ...], amplitudes: Sequence[float]
) -> Trial:
    """By non-negative least squares on the relative misfit of the binned variogram."""
    from scipy.optimize import nnls

    lags, scales = coordinates.lags, coordinates.scales
    distances = [
        np.linalg.norm(lags.offsets @ scale.frame(shape), axis=1)
        for scale, shape in zip(scales, shapes, strict=True)
    ]
    terms = [
        amplitude**2 * variogram(scale, shape, r)
        for scale, shape, r, amplitude in zip(scales, shapes, distances, amplitudes, strict=True)
    ]
    table = np.column_stack([*terms, np.ones(len(lags.halves)), lags.halves])
    edges = np.linspace(0, len(table), min(_BINS, len(table) // 8 + 1), endpoint=False).astype(int)
    binned = np.add.reduceat(table[np.argsort(distances[0], kind="stable")], edges)
    columns, halves = binned[:, :-1], binned[:, -1]
    columns /= np.maximum(halves, 1e-8 * halves.max() + 1e-300)[:, None]

    free = np.array([*(s.amplitude not in s.given for s in scales), coordinates.errors])
    variances = np.r_[np.ones(len(scales)), 0.0]
    if free.any():
        peaks = np.maximum(columns[:, free].max(axis=0), 1e-300)
        rest = 1 - columns[:, ~free] @ variances[~free]
        shares = nnls(columns[:, free] / peaks, rest, maxiter=100)[0]
        variances[free] = np.maximum(shares, _LEAST_SHARE) / peaks
    *of_scales, of_errors = variances.tolist()
    return Trial(shapes, tuple(of_scales), of_errors)
