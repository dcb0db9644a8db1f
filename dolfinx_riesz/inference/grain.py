"""Steps in an estimated grain. Nothing here is collective.

The field is isotropic in the coordinates y = x F. These are kept along the principal axes of the
survey as it looks there, from its widest to its thinnest. A step stretches them, and shears each
along the thinner ones. So it is the same in any units of x, and as easy at 1,000:1 as at 1:1.
"""

import numpy as np

#: The greatest ratio of two lengths of a grain, once the survey is equally wide along each axis.
STRONGEST_GRAIN = 1e5
_PARALLEL = 0.99  # the cosine between two axes that count as the same


def strain_count(dimension: int) -> int:
    """How many numbers a step has."""
    return dimension * (dimension + 1) // 2 - 1


def unimodular(frame: np.ndarray) -> np.ndarray:
    """The multiple of a matrix that keeps volumes."""
    return frame / abs(np.linalg.det(frame)) ** (1 / len(frame))


def aligned(survey: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """The F of the same grain that has those axes. `survey` is that of `Lags`."""
    relative = np.linalg.solve(survey, frame)
    axes, widths, _ = np.linalg.svd(relative)
    if widths[-1] < widths[0] / STRONGEST_GRAIN / 2:  # The margin leaves room for a derivative.
        widths = np.maximum(widths, widths[0] / STRONGEST_GRAIN)
    signs = np.where(np.sum(axes * relative, axis=0) < 0, -1, 1)
    return unimodular(survey @ (axes * signs * widths))


def strained(
    survey: np.ndarray, frame: np.ndarray, amounts: np.ndarray, length: float
) -> np.ndarray:
    """F after a step. `length` is the field's, as a share of the survey's greatest width.

    A shear of 1 moves the points by their distance, or by that length if the survey is thinner.
    """
    d, widths = len(frame), np.linalg.norm(np.linalg.solve(survey, frame), axis=0)
    stretches, shears = np.split(amounts, [d - 1])
    strain, (thinner, wider) = np.eye(d), np.tril_indices(d, -1)
    strain[thinner, wider] = shears * np.maximum(1, min(length, 1) * widths[0] / widths[thinner])
    logarithms = np.r_[stretches, 0] - np.r_[0, stretches]
    return aligned(survey, frame @ strain * np.exp(logarithms))


def have_the_same_axes(survey: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a step means about the same for both."""
    a, b = (np.linalg.solve(survey, frame) for frame in (first, second))
    cosines = np.sum(a * b, axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
    return bool(np.all(cosines > _PARALLEL))


def is_strongest(survey: np.ndarray, frame: np.ndarray) -> bool:
    """Whether a grain has reached its limit."""
    return bool(np.linalg.cond(np.linalg.solve(survey, frame)) > 0.99 * STRONGEST_GRAIN)
