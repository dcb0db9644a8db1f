"""Matheron's empirical variogram, of scattered data and of fields."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array, as_floats, as_observed
from dolfinx_riesz._runtime.collective import collective, on_root, require_same
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.diagnostics.inputs import OneOrMoreFunctions, SampleReader
from dolfinx_riesz.diagnostics.sites import spread_vertices
from dolfinx_riesz.geometry.points import as_points, locate_inside, name_rows

# Two million pairs: more would hardly steady a variogram, as they are far from independent.
_VERTICES = 2000
_PAIRS_AT_ONCE = 2**20
# On a regular mesh many distances equal a bin's edge, and rounding must not scatter them.
_EDGE = 1e-7


class Variogram(NamedTuple):
    """An empirical variogram, with one entry for each bin that holds a pair of points."""

    distance: np.ndarray  #: The mean straight-line distance of the pairs.
    gamma: np.ndarray  #: Half their mean squared difference.
    pairs: np.ndarray  #: Their number, in one sample.


@guarded
def variogram(
    samples: OneOrMoreFunctions, *, points: Any = None, bins: Any = 15, cutoff: float | None = None
) -> Variogram:
    """The empirical variogram of samples on any mesh, averaged over them.

    Collective; the options must agree on all ranks. Every rank holds the values of all samples at
    the points, and gets the result.

    Args:
        samples: A scalar Function, or an iterable of them in one space.
        points: Where to read the samples. By default up to 2,000 vertices, spread evenly by
            volume and the same on any number of ranks.
        bins: As in `scattered_variogram`.
        cutoff: As in `scattered_variogram`.
    """
    reader = SampleReader(samples)
    mesh = reader.space.mesh
    x = spread_vertices(mesh, _VERTICES) if points is None else as_points(mesh, points)
    with collective(mesh.comm):
        edges = _edges(x, bins, cutoff)
    require_same(mesh.comm, **{"bins or cutoff": edges})
    values = np.array(list(reader.at(locate_inside(mesh, x))))
    return on_root(mesh.comm, lambda: _matheron(x, values, edges))


def scattered_variogram(
    points: Any, values: Any, *, bins: Any = 15, cutoff: float | None = None
) -> Variogram:
    """The empirical variogram of data at scattered points, from all their pairs.

    Not collective. The defaults are those of R's gstat.

    Args:
        points: Coordinates, one row for each point.
        values: One value for each point, or a row of them for each of several samples. A point
            with a masked value is left out.
        bins: The number of equal bins, or their ascending edges. A bin includes its upper edge,
            and the first its lower edge too.
        cutoff: Where equal bins end. By default a third of the diagonal of the points' bounding
            box.
    """
    x, (z, seen) = as_floats("points", points), np.atleast_2d(*as_observed("values", values))
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or z.ndim != 2 or z.shape[1] != len(x) or len(z) == 0:
        raise ValueError(
            f"points has shape {np.shape(points)} and values {np.shape(values)}. Give points as "
            "(n, dimension), and values as (n,) or (samples, n)."
        )
    if len(bad := np.flatnonzero(~np.isfinite(np.hstack([x, z.T])).all(axis=1))):
        raise ValueError(f"The data hold NaN or infinity in {name_rows(bad)}. Leave those out.")
    x, z = x[seen.all(axis=0)], z[:, seen.all(axis=0)]
    return _matheron(x, z, _edges(x, bins, cutoff))


def _edges(x: np.ndarray, bins: Any, cutoff: float | None) -> np.ndarray:
    if len(x) < 2 or not np.ptp(x, axis=0).any():
        raise ValueError("A variogram needs pairs. Give at least two distinct points.")
    if as_array("bins", bins).ndim == 0:
        longest_lag = np.linalg.norm(np.ptp(x, axis=0)) / 3 if cutoff is None else cutoff
        count = checks.integer("bins", bins, at_least=1)
        return np.linspace(0, checks.real("cutoff", longest_lag, above=0), count + 1)
    if cutoff is not None:
        raise ValueError("The edges in bins already set the cutoff. Leave cutoff out.")
    edges = as_floats("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or not np.all(np.diff(edges) > 0):
        raise ValueError(f"bins must be a count, or ascending edges from 0 up, got {bins!r}.")
    return edges


def _matheron(x: np.ndarray, values: np.ndarray, edges: np.ndarray) -> Variogram:
    from scipy.spatial.distance import cdist

    z = np.ascontiguousarray(values.T)
    edges = np.r_[edges[0] * (1 - _EDGE), edges[1:] * (1 + _EDGE)]
    sums = np.zeros((3, len(edges) - 1))
    height = max(_PAIRS_AT_ONCE // len(x), 1)
    for start in range(0, len(x), height):
        rows = slice(start, start + height)
        distance = cdist(x[rows], x[start:])
        keep = np.triu((distance >= edges[0]) & (distance <= edges[-1]), 1)
        squares = cdist(z[rows], z[start:], "sqeuclidean")[keep] / len(values)
        which = np.searchsorted(edges[1:], distance[keep])
        sums += [np.bincount(which, w, sums.shape[1]) for w in (None, distance[keep], squares)]
    if not sums[0].any():
        raise ValueError(
            f"No two points are between {edges[0]:.3g} and {edges[-1]:.3g} apart. Raise the cutoff "
            "or widen the bins."
        )
    pairs, distance, squares = sums[:, sums[0] > 0]
    return Variogram(distance / pairs, squares / pairs / 2, pairs.astype(np.int64))
