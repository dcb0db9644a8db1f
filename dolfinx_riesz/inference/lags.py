"""The lags that a survey covers, and how much its values differ across them. Not collective."""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.laws.parameters import Parametrization, Shape

_ANCHORS, _FEWEST_ANCHORS, _MOST_GROUPS = 400, 20, 50
_RANKS = 1, 2, 4, 8  # of the neighbours that are paired with an anchor
_STRANGERS = 3  # random points that are paired with it too
_SHORT_RANK = 4  # of the neighbour that lies at the short lag


class Lags(NamedTuple):
    """Distances are in the coordinates x F, as shares of the mesh's diameter there.

    Attributes:
        frame: F. Where the grain is estimated, it makes the survey equally wide along each axis,
            so that nothing that follows depends on their units.
        principal: The F that does so along the survey's own principal axes.
        spacing: The median distance to the nearest other point.
        short: That to the fourth nearest.
        extent: The diameter of the survey.
        semivariance: That of such near neighbours, about the least-squares trend.
        offsets: The vectors between some pairs of points, at all lags.
        halves: Half the squared difference of each such pair.
    """

    frame: np.ndarray
    principal: np.ndarray
    spacing: float
    short: float
    extent: float
    semivariance: float
    offsets: np.ndarray
    halves: np.ndarray


def measure_lags(law: Parametrization, data: Data) -> Lags:
    """From a fixed random choice of pairs."""
    from scipy.spatial import KDTree

    x, scale = data.x[:, : len(law.sides)], law.scales[0]
    frame = _equalizing(x, law.sides) if law.anisotropy else scale.frame(Shape())
    y = (x - x[0]) @ frame / np.linalg.norm(law.sides[:, None] * frame)
    groups = sorted(data.groups(), key=lambda group: -len(group[0]))[:_MOST_GROUPS]
    count, rng = max(_ANCHORS // len(groups), _FEWEST_ANCHORS), np.random.default_rng(0)
    nearest, short, near_halves, offsets, halves = [], [], [], [], []
    for rows, replicates in groups:
        distinct = np.sort(np.unique(y[rows], axis=0, return_index=True)[1])
        if len(distinct) < 2:
            continue
        values, places = data.detrended(rows, replicates), y[rows]
        anchors = rng.permutation(distinct)[:count]
        ranks = np.arange(2, min(_SHORT_RANK + 1, len(distinct)) + 1)
        distances, near = KDTree(places[distinct]).query(places[anchors], ranks)
        nearest.append(distances[:, 0])
        short.append(distances[:, -1])
        near_halves.append(_halves(values, anchors, distinct[near]))
        ranks = np.array([rank + 1 for rank in _RANKS if rank < len(rows)])
        strangers = rng.integers(len(rows), size=(len(anchors), _STRANGERS))
        partners = np.c_[KDTree(places).query(places[anchors], ranks)[1], strangers]
        others = (partners != anchors[:, None]).ravel()
        offsets.append((x[rows[partners]] - x[rows[anchors], None]).reshape(-1, len(frame))[others])
        halves.append(_halves(values, anchors, partners)[others])
    if sum(map(len, nearest)) < 3:
        raise ValueError("A fit needs observations at three or more distinct points.")
    variance = max(np.mean(data.detrended(*group) ** 2) for group in groups)
    if not variance > (1e-13 * np.abs(data.residuals).max()) ** 2:
        raise ValueError(
            "The values are constant, or follow the trend exactly, which leaves nothing to fit."
        )
    return Lags(
        frame,
        _principal(x, frame),
        float(np.median(np.concatenate(nearest))),
        float(np.median(np.concatenate(short))),
        float(np.linalg.norm(np.ptp(y, axis=0))),
        float(max(np.concatenate(near_halves).mean(), 1e-8 * variance)),
        np.vstack(offsets),
        np.concatenate(halves),
    )


def unimodular(frame: np.ndarray) -> np.ndarray:
    """The multiple of a matrix that keeps volumes."""
    return frame / abs(np.linalg.det(frame)) ** (1 / len(frame))


def _halves(values: np.ndarray, anchors: np.ndarray, partners: np.ndarray) -> np.ndarray:
    return np.mean((values[partners] - values[anchors, None]) ** 2, axis=2).ravel() / 2


def _equalizing(x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Along an axis that the survey does not explore, the mesh gives the width."""
    widths = np.ptp(x, axis=0)
    return unimodular(np.diag(1 / np.where(widths > 1e-6 * sides, widths, sides)))


def _principal(x: np.ndarray, frame: np.ndarray) -> np.ndarray:
    y = (x - x.mean(axis=0)) @ frame
    variances, axes = np.linalg.eigh(y.T @ y)
    return unimodular(frame @ axes / np.sqrt(np.maximum(variances, 1e-8 * variances.max())))
