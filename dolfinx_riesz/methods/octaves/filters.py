"""The filters that turn each lattice's normals into its share of a mixture. No mesh enters here.

Octave e has a lattice of the spacing 2^e. Normals on it, passed through a filter and read with
splines, have nearly the correlation exp(-(r/l)²). Where the mixture is gradual, one *narrow* filter
stands for an octave of lengths, as in the trapezoidal rule. Where it has a peak or a cut-off, two
*wide* filters take the mean and the variance of log l in their octave. They cost much more.

All of this is continuous in the model's parameters, and so are the weights' square roots. Released
seeds depend on the constants in this file.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.methods.octaves.splines import OVERLAPS
from dolfinx_riesz.models.mixtures import PER_OCTAVE, Mixture

# Lengths are in spacings, and their logarithms to the base 2.
_NARROW_TAPS, _NARROW_LENGTH = np.ones(2), 1.8
# Wide filters take the octave of lengths from this logarithm on, with edges of the given width.
_WIDE_START, _WIDE_EDGE = 1.125, 0.25
# They hand over to the narrow ones in the course of so many octaves.
_HANDOVER = 2.5
# A wide filter ends where it has fallen to this share of its peak.
_CUT = 1e-3
# The longest lengths are left out while they hold less than this share of the variance.
_NEGLIGIBLE = 1e-10


class Filters(NamedTuple):
    """Independent terms of a field, ordered from the finest octave to the coarsest."""

    exponents: np.ndarray  #: Of each octave's spacing. They are consecutive.
    starts: np.ndarray  #: Each octave's first filter, and then their number.
    labels: np.ndarray  #: For each filter, a number that names its normals for every model.
    variances: np.ndarray
    lengths: np.ndarray  #: The l of its correlation.
    taps: np.ndarray  #: A row for each filter, which gives unit variance along one axis.
    widths: np.ndarray  #: How many of those taps there are.
    white: float  #: The variance below the finest octave.


class _Term(NamedTuple):
    exponent: int
    kind: int  #: 0 for the narrow filter, and 1 or 2 for a wide one.
    variance: float
    length: float  #: In spacings.


def design_filters(mixture: Mixture, normalize: bool) -> Filters:
    """The filters of a mixture. With `normalize` the variances sum to 1, as its weights do."""
    u, (low, high) = mixture.log_lengths, mixture.gradual
    narrow = _step((u - low) / _HANDOVER) * _step((high - u) / _HANDOVER)
    terms = _narrow_terms(u, narrow * mixture.weights)
    terms += _wide_terms(u, (1 - narrow) * mixture.weights)
    terms.sort()
    while terms and terms[-1].variance < _NEGLIGIBLE:
        terms.pop()
    terms = terms or [_Term(math.floor(u[0]), 0, 0.0, _NARROW_LENGTH)]  # All is white.

    exponent, kind, variances, lengths = map(np.array, zip(*terms, strict=True))
    scale = 1 / (variances.sum() + mixture.white) if normalize else 1.0
    rows = [_taps(term) for term in terms]
    widths = np.array([len(row) for row in rows])
    taps = np.zeros((len(rows), widths.max()))
    taps[np.arange(widths.max()) < widths[:, None]] = np.concatenate(rows)
    return Filters(
        exponents=np.arange(exponent[0], exponent[-1] + 1),
        starts=exponent.searchsorted(np.arange(exponent[0], exponent[-1] + 2)),
        labels=4 * exponent + kind,
        variances=scale * variances,
        lengths=lengths * 2.0**exponent,
        taps=taps,
        widths=widths,
        white=scale * mixture.white,
    )


def _step(x: np.ndarray) -> np.ndarray:
    """From 0 at x = 0 to 1 at x = 1, with a square root whose slope is bounded."""
    return np.sin(math.pi / 2 * np.clip(x, 0, 1)) ** 2


def _narrow_terms(u: np.ndarray, weights: np.ndarray) -> list[_Term]:
    """Each takes the weight per octave at its own length."""
    exponents = np.arange(math.floor(u[0]) - 1, math.ceil(u[-1]))
    roots = np.interp(exponents + math.log2(_NARROW_LENGTH), u, np.sqrt(weights), 0, 0)
    return [
        _Term(int(exponent), 0, PER_OCTAVE * root**2, _NARROW_LENGTH)
        for exponent, root in zip(exponents, roots, strict=True)
        if root**2 > 0
    ]


def _wide_terms(u: np.ndarray, weights: np.ndarray) -> list[_Term]:
    """Two for each octave that has any weight, a deviation either side of its mean log length."""
    u, weights = u[weights > 0], weights[weights > 0]
    terms = []
    for exponent in range(math.floor(u[0]) - 3, math.ceil(u[-1])) if len(u) else ():
        offsets = u - exponent
        rise = (offsets - _WIDE_START) / _WIDE_EDGE + 0.5
        share = weights * _step(rise) * _step(1 + 1 / _WIDE_EDGE - rise)
        if (variance := share.sum()) > 0:
            mean = share @ offsets / variance
            deviation = math.sqrt(share @ (offsets - mean) ** 2 / variance)
            for kind, offset in (1, mean - deviation), (2, mean + deviation):
                length = 2 ** max(offset, _WIDE_START - _WIDE_EDGE / 2)
                terms.append(_Term(exponent, kind, variance / 2, length))
    return terms


def _taps(term: _Term) -> np.ndarray:
    taps = _NARROW_TAPS
    if term.kind:
        # The filter and the spline, which has the second moment 1/2, each enter a covariance twice.
        moment = term.length**2 / 4 - 0.5
        radius = int(math.sqrt(-2 * moment * math.log(_CUT)))
        taps = np.exp(-(np.arange(-radius, radius + 1) ** 2) / (2 * moment)) - _CUT
    centre = len(OVERLAPS) // 2
    return taps / math.sqrt(taps @ np.convolve(taps, OVERLAPS)[centre:-centre])
