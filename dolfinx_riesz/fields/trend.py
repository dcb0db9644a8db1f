"""The functions whose factors the data estimate: constants on some rows, and a user's trend."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.discretization.coefficients import is_sequence
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.fields.output import Output

type Trend = tuple[Profile, ...]

_DEPENDENT = 1e-12  # of a function's size, if no more is left of it beside the earlier ones


def check_trend(output: Output, trend: Any) -> Trend:
    """A user's `trend`, to be evaluated anywhere later. Collective."""
    comm = output.V.mesh.comm
    with collective(comm):
        if not is_sequence(trend):
            raise TypeError(
                "trend must list coefficients, such as (1, x[0], x[1]) or [lambda x: x[0]]. Give "
                "() for none."
            )
    require_same(comm, **{"The length of trend": len(trend)})
    return tuple(as_profile(output.space, f"trend[{k}]", f, output.V) for k, f in enumerate(trend))


class Span(NamedTuple):
    """Combinations of some functions that are orthonormal at the observations.

    They are orthogonal to the unknown constants too, so a trend in coordinates with a large offset
    costs no digits later. Each row has a *place*: the number of its constant, or -1.

    Attributes:
        means: Of each function, at the observations with each place.
        mixing: (functions, combinations).
        idle: (functions, the rest): combinations that vanish at the observations.
        dropped: For each of those, the function that the earlier ones make redundant.
    """

    means: np.ndarray
    mixing: np.ndarray
    idle: np.ndarray
    dropped: np.ndarray

    def centred(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The functions' values less their means, a row for each place."""
        return values - self.means[places]


def span_of(values: np.ndarray, places: np.ndarray) -> Span:
    """By Gram-Schmidt, from the functions' values at the observations. Not collective."""
    count = values.shape[1]
    means = np.zeros((places.max(initial=-1) + 2, count))
    for place in range(len(means) - 1):
        means[place] = values[places == place].mean(axis=0)
    axes, mixing, kept = values - means[places], np.eye(count), np.zeros(count, bool)
    for j in range(count):
        for _ in range(2):
            overlaps = axes[:, kept].T @ axes[:, j]
            axes[:, j] -= axes[:, kept] @ overlaps
            mixing[:, j] -= mixing[:, kept] @ overlaps
        norm = np.linalg.norm(axes[:, j])
        if norm > _DEPENDENT * np.linalg.norm(values[:, j]):
            axes[:, j], mixing[:, j], kept[j] = axes[:, j] / norm, mixing[:, j] / norm, True
    return Span(means, mixing[:, kept], mixing[:, ~kept], np.flatnonzero(~kept))
