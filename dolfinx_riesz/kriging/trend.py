"""A well-conditioned basis for the functions of a trend, at the observations."""

from typing import NamedTuple

import numpy as np

_DEPENDENT = 1e-12  # of a function's size, if no more is left of it beside the earlier ones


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
