"""A well-conditioned basis for the functions of a trend, at the observations.

Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np

_DEPENDENT = 1e-12  # of a function's size, if no more is left of it beside the earlier ones


class Span(NamedTuple):
    """Combinations of some functions that are orthonormal at the observations.

    They are orthogonal to the unknown constants too, so a trend in coordinates with a large offset
    costs no digits later. A point has a *place*: the number of its constant, or -1.

    Attributes:
        means: Of each function, at the observations with each place; and last a row of zeros.
        mixing: (functions, combinations).
        idle: (functions, the rest): combinations that vanish at the observations.
        kept: For each combination, the function that it adds to the earlier ones.
        dropped: For each idle one, the function that the earlier ones make redundant.
    """

    means: np.ndarray
    mixing: np.ndarray
    idle: np.ndarray
    kept: np.ndarray
    dropped: np.ndarray

    def centred(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The functions' values at points less their means, a row for each place."""
        return values - self.means[places]

    def basis(self, values: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """The combinations at any functionals, from what those give for functions and constants."""
        return (values - constants @ self.means[:-1]) @ self.mixing


def span_of(values: np.ndarray, constants: np.ndarray) -> Span:
    """By Gram-Schmidt, from a column at the observations for each function and each constant."""
    count = values.shape[1]
    means = np.zeros((constants.shape[1] + 1, count))
    for _ in range(2):
        left = values - constants @ means[:-1]
        means[:-1] += np.linalg.solve(constants.T @ constants, constants.T @ left)
    axes, mixing, kept = values - constants @ means[:-1], np.eye(count), np.zeros(count, bool)
    for j in range(count):
        for _ in range(2):
            overlaps = axes[:, kept].T @ axes[:, j]
            axes[:, j] -= axes[:, kept] @ overlaps
            mixing[:, j] -= mixing[:, kept] @ overlaps
        norm = np.linalg.norm(axes[:, j])
        if norm > _DEPENDENT * np.linalg.norm(values[:, j]):
            axes[:, j], mixing[:, j], kept[j] = axes[:, j] / norm, mixing[:, j] / norm, True
    numbers = np.arange(count)
    return Span(means, mixing[:, kept], mixing[:, ~kept], numbers[kept], numbers[~kept])
