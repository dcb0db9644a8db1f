"""The dense work of the multifrontal method: where it is kept, and its one matrix product.

A panel's *front* is a symmetric matrix over all its rows. It is kept in two pieces. The *strip* has
a row for each of the panel's own columns. The *rest* is the square over the rows below them, which
all belong to the parent's front too. A rest waits on a stack between its panel's turn and its
parent's, whichever comes first.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import kernel, u64
from dolfinx_riesz._runtime.simd import (
    DOUBLES_FOR_SUMS,
    LANES,
    axpy,
    load_like,
    opaque,
    pack,
    store,
)
from dolfinx_riesz.solvers.cholesky.pattern import Pattern, lines_of

_STRIPS = 4  # at the start of the work array
# A product takes its right factor in tiles of this many rows and columns, which stay in cache.
_TILE_ROWS, _TILE_COLUMNS = 128, 256
# It keeps four sums of this many columns, which must all fit in the vector registers.
_SUM_COLUMNS = DOUBLES_FOR_SUMS // 4
_ZEROS = (0.0,) * _SUM_COLUMNS
#: For the tuples of `multiply`, which numba would compile anew for each literal number in them.
WHOLE, UPPER, NEXT, GROUP = np.array([0, 1, 1, 4], np.int64)


class Fronts(NamedTuple):
    """The layout of one work array. Rows are padded, as `multiply` writes beyond a matrix."""

    children: np.ndarray  #: Those of panel `p` are `children[families[p]:families[p + 1]]`.
    families: np.ndarray
    lines: np.ndarray  #: For each of `Panels.rows` below a triangle, its line in the parent.
    #: For each panel: where its rest starts, the length of that one's rows, and of its strip's.
    places: np.ndarray
    strip_size: int
    size: int


def lay_out(pattern: Pattern) -> Fronts:
    """Give each rest a place. Parents and children use different stacks, so that none is moved."""
    panels, parents = pattern.panels, pattern.parents
    count, widths, heights = len(parents), np.diff(panels.columns), np.diff(panels.starts)
    places = np.empty((count, 3), np.int64)
    places[:, 1] = _rounded_up(heights - widths, LANES)
    # A strip has room for a second triangle. An odd number of cache lines spreads its rows well.
    places[:, 2] = _rounded_up(heights + widths, LANES) + 2 * LANES + 8
    strip_size = int((_rounded_up(widths, 4) * places[:, 2]).max()) + 2 * LANES

    sizes = _rounded_up(heights - widths, 4) * places[:, 1]
    taken = np.bincount(parents + 1, sizes, count + 1)[1:].astype(np.int64)
    odd, end = _has_odd_depth(parents), _STRIPS * strip_size
    for mine in (odd, ~odd):
        tops = end + np.cumsum(np.where(mine, sizes, -taken))
        places[mine, 0], end = (tops - sizes)[mine], int(tops.max())
    children = np.argsort(parents, kind="stable").astype(np.int32)
    families = np.cumsum(np.bincount(parents + 1, minlength=count + 1))
    lines = lines_of(panels, np.repeat(np.maximum(parents, 0), heights), panels.rows)
    return Fronts(children, families, lines, places, strip_size, end + LANES)


@kernel
def multiply(
    work: np.ndarray, out: tuple, left: tuple, right: tuple, shape: tuple, sign: float, keep: float
) -> None:
    """Set a matrix to `sign` times a product, plus `keep` times its old value.

    It writes whole groups of 4 rows and up to `LANES` columns. Most fronts are too small for BLAS,
    and on large ones this is about as fast.

    Args:
        work: Holds all three matrices.
        out: The position of its first entry, and the step from row to row.
        left: Those of the left factor, and then its step from column to column, such as `NEXT`.
        right: Those of the right factor.
        shape: The rows and columns of `out`, the length of the sums, and whether the `WHOLE` of
            it is needed or only the `UPPER` triangle.
        sign: 1 or -1.
        keep: 1 or 0. Numba would compile anew for each of True and False.
    """
    rows, columns, depth, upper = shape
    top, zero = 0, pack(_ZEROS)
    while top == 0 or top < depth:
        bottom, edge, adds = min(top + _TILE_ROWS, depth), 0, keep != 0 or top > 0
        while edge < columns:
            end, i = min(edge + _TILE_COLUMNS, columns), 0
            while i < (end if upper else rows):
                j = max(edge, upper * (i & -_SUM_COLUMNS))
                while j < end:
                    a = b = c = d = zero
                    k, at = top, left[0] + i * left[1] + top * left[2]
                    other = right[0] + top * right[1] + j
                    while k < bottom:
                        y = load_like(work, other, zero)
                        a = axpy(work[u64(at)], y, a)
                        b = axpy(work[u64(at + left[1])], y, b)
                        c = axpy(work[u64(at + 2 * left[1])], y, c)
                        d = axpy(work[u64(at + 3 * left[1])], y, d)
                        k, at, other = opaque(k + 1), at + left[2], other + right[1]
                    to = out[0] + i * out[1] + j
                    for row in (a, b, c, d):
                        old = load_like(work, to, zero) if adds else zero
                        store(work, to, axpy(sign, row, old))
                        to += out[1]
                    j = opaque(j + _SUM_COLUMNS)
                i = opaque(i + 4)
            edge = opaque(end)
        top = opaque(top + _TILE_ROWS)


def _rounded_up(counts: np.ndarray, multiple: int) -> np.ndarray:
    return -(-counts // multiple) * multiple


def _has_odd_depth(parents: np.ndarray) -> np.ndarray:
    odd, above = np.r_[parents >= 0, False], np.r_[parents, -1]
    while (above >= 0).any():  # Each turn doubles the steps that have been counted.
        odd, above = odd ^ odd[above], above[above]
    return odd[:-1]
