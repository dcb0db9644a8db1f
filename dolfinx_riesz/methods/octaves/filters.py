"""The filters that turn each lattice's normals into its share of a mixture. No mesh enters here.

Octave e has a lattice of the spacing 2^e. Normals on it, passed through a filter and read with
splines, have nearly the correlation exp(-(r/l)²). Where the mixture is gradual, the *narrow* filter
(1, 1) stands for an octave of lengths, as in the trapezoidal rule. Near a peak or a cut-off the
octave has two wider filters, each with its own normals. They match the means of 1, l³ and
1/l³ over its lengths. Averages feel a positive power of l, and derivatives a negative one.

All of this is continuous in the model's parameters, and so are the variances' square roots.
Released seeds depend on the constants in this file.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.methods.octaves.splines import OVERLAPS, SLOPE_OVERLAPS
from dolfinx_riesz.models.mixtures import PER_OCTAVE, Mixture

# The narrow filters hand the mixture over to the wide ones in the course of this many octaves.
_HANDOVER = 2.25
# The shares of two neighbouring octaves overlap by this many, so that no length jumps between them.
_BORDER = 0.25
# Wide filters cost most on the finest lattice. So where the handover starts, each octave's share
# begins up to this many octaves lower, and leaves the finer lattice less. The moments still match,
# because the weights there grow fast with the length.
_LIFT = 0.7
# An octave's first length lies below the mean of its lengths by so many deviations and octaves.
_SPREAD, _LEAST_GAP = 0.9, 0.1
# A filter is a Gaussian, cut off where it has fallen to this share of its middle taps.
_CUT = 3e-4
# Its deviation, in spacings. The first leaves only the two middle taps.
_DEVIATIONS = np.linspace(0.35, 2.5, 65)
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


def design_filters(mixture: Mixture, normalize: bool) -> Filters:
    """The filters of a mixture. With `normalize` the variances sum to 1, as its weights do."""
    narrow_length = _lengths()[0]
    exponents, offsets, weights = _shares(mixture, math.log2(narrow_length))
    offsets, variances = _two_lengths(exponents - exponents[0], offsets, weights)
    used = variances > 0
    used[np.flatnonzero(variances >= _NEGLIGIBLE).max(initial=0) + 1 :] = False
    used[0] |= not used.any()  # Even white noise has one octave.
    labels = 2 * exponents[0] + np.flatnonzero(used)
    exponents, variances, lengths = labels // 2, variances[used], narrow_length * 2 ** offsets[used]

    deviations = np.interp(lengths, _lengths(), _DEVIATIONS)
    rows = [_taps(deviation) for deviation in deviations.tolist()]
    widths = np.array([len(row) for row in rows])
    taps = np.zeros((len(rows), widths.max()))
    taps[np.arange(widths.max()) < widths[:, None]] = np.concatenate(rows)
    scale = 1 / (variances.sum() + mixture.white) if normalize else 1.0
    return Filters(
        exponents=np.arange(exponents[0], exponents[-1] + 1),
        starts=exponents.searchsorted(np.arange(exponents[0], exponents[-1] + 2)),
        labels=labels,
        variances=scale * variances,
        lengths=lengths * 2.0**exponents,
        taps=taps,
        widths=widths,
        white=scale * mixture.white,
    )


def _shares(mixture: Mixture, log_narrow: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deal the lengths out to the octaves, and give each one's exponent, offset and variance.

    The offset is in octaves above the length of the narrow filter. The first exponent is the least.
    """
    u, (low, high) = mixture.log_lengths, mixture.gradual
    early = _step((high - u) / _HANDOVER)
    gradual = early * _step((u - low) / _HANDOVER)
    u = u - log_narrow
    whole = np.arange(math.floor(u[0]) - 1, math.ceil(u[-1]) + 1)
    narrow = PER_OCTAVE * np.interp(whole, u, np.sqrt(gradual * mixture.weights), 0, 0) ** 2
    # The rest of a length goes to the octave below it, and near a border partly to the next.
    lifted = u + _LIFT * early * _step((mixture.log_lengths - low) / _HANDOVER - 1)
    below = np.floor(lifted).astype(int)
    offsets, rest = u - below, (1 - gradual) * mixture.weights
    kept = _step((lifted - below) / _BORDER)
    return (
        np.concatenate([whole, below, below - 1]),
        np.concatenate([np.zeros(len(whole)), offsets, offsets + 1]),
        np.concatenate([narrow, kept * rest, (1 - kept) * rest]),
    )


def _two_lengths(
    octaves: np.ndarray, offsets: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each octave, two offsets and two variances that stand for all of its own."""
    totals = np.bincount(octaves, weights)
    shares = np.divide(weights, totals[octaves], out=np.zeros(len(weights)), where=weights > 0)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(octaves, shares * values)

    centres = mean(offsets)
    deviations = np.sqrt(mean((offsets - centres[octaves]) ** 2))
    first = np.maximum(centres - _SPREAD * deviations - _LEAST_GAP, 0)
    # Let x be l³ over the first length's. The second has the x and the share w that give the means
    # of x - 1 and of 1 - 1/x.
    excess = np.expm1(math.log(8) * (offsets - first[octaves]))
    above, below = mean(excess), mean(excess / (1 + excess))
    needed = (above > below) & (below > 0)
    x = np.divide(above, below, out=np.full(len(totals), 2.0), where=needed)
    w = np.where(needed, above / (x - 1), 0)
    w[w > 1 - 1e-12] = 1  # There is only one length.
    both = np.column_stack([first, first + np.log2(x) / 3])
    return both.ravel(), (totals[:, None] * np.column_stack([1 - w, w])).ravel()


def _step(x: np.ndarray) -> np.ndarray:
    """From 0 at x = 0 to 1 at x = 1, with a square root whose slope is bounded."""
    return np.sin(math.pi / 2 * np.clip(x, 0, 1)) ** 2


def _taps(deviation: float) -> np.ndarray:
    """An even number of taps. They stop the shortest wave, which would show the lattice."""
    offsets = np.arange(-12, 12) + 0.5
    taps = np.exp((0.25 - offsets**2) / (2 * deviation**2)) - _CUT
    taps = taps[taps > 0]
    return taps / math.sqrt(_quadratic_form(taps, OVERLAPS))


def _quadratic_form(taps: np.ndarray, overlaps: np.ndarray) -> float:
    centre = len(overlaps) // 2
    return float(taps @ np.convolve(taps, overlaps)[centre:-centre])


@cache
def _lengths() -> np.ndarray:
    """For each of the deviations, the l that gives a slope the same variance, 2/l²."""
    slopes = [_quadratic_form(_taps(deviation), SLOPE_OVERLAPS) for deviation in _DEVIATIONS]
    return np.sqrt(2 / np.array(slopes))
