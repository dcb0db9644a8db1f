"""What finite elements miss at their nodes, on an endless mesh of copies of one cell.

Such a mesh repeats, so each wave number has a small eigenproblem of its own (Bloch's theorem).
"""

import math
from collections.abc import Iterator
from itertools import permutations

import basix
import numpy as np

from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.models.correlations import matern_correlation
from dolfinx_riesz.models.families import Matern
from dolfinx_riesz.models.tables import Correlation, fast_correlation

_KAPPA = 0.4  # over the longest spacing of the nodes
_PERIOD, LAGS = 30, (2, 4)  # in such spacings
_MOST_STRETCH = {1: 1, 2: 6, 3: 1.5}  # by which a short axis gets more waves


class Lattice:
    """Nothing here communicates.

    Args:
        cell: The type of cell.
        degree: That of the Lagrange element.
        edges: A row for each edge from the cell's first corner, over the degree.
    """

    def __init__(self, cell: basix.CellType, degree: int, edges: np.ndarray) -> None:
        d = len(edges)
        simplex = len(basix.geometry(cell)) == d + 1
        axes = _shortest_path(edges) if simplex else edges
        lengths = np.linalg.norm(axes, axis=1)
        self._d, metric = d, axes @ axes.T * (_KAPPA / lengths.max()) ** 2
        self._spacing = np.linalg.det(metric) ** (0.5 / d)
        stretch = np.minimum(lengths.max() / lengths, _MOST_STRETCH[d])
        counts = np.ceil(_PERIOD * stretch / degree).astype(int)
        waves = 2 * np.pi / degree * np.indices(counts).reshape(d, -1).T / counts
        L, M = _symbols(cell, degree, simplex, metric, waves)
        inverse = np.linalg.inv(np.linalg.cholesky(M)).conj().swapaxes(1, 2)
        self._values, modes = np.linalg.eigh(inverse.conj().swapaxes(1, 2) @ L @ inverse)
        modes, places = inverse @ modes, np.indices([degree] * d).reshape(d, -1).T

        def squared_increments(lag: np.ndarray) -> np.ndarray:
            moved = modes[:, _kind(places + lag, degree)] * np.exp(1j * waves @ lag)[:, None, None]
            return np.mean(np.abs(moved - modes) ** 2, axis=1) / (2 * len(waves))

        ways = np.indices([3] * d).reshape(d, -1).T[: 3**d // 2] - 1
        ways = ways * stretch / np.linalg.norm(ways @ (axes / lengths[:, None]), axis=1)[:, None]
        lags = [np.round(lag * ways).astype(int) for lag in LAGS]
        self._weights = np.array([np.mean([*map(squared_increments, k)], axis=0) for k in lags])
        self._distances = np.sqrt(np.einsum("lak,kj,laj->la", lags, metric, lags))

    def missed(self, nu: float, spacings: np.ndarray) -> np.ndarray:
        """The constant by which the variogram is too low, for nodes with these spacings times κ."""
        powers = variance_constant(nu, self._d) * (1 + self._values) ** -(nu + self._d / 2)
        law = 1 - matern_correlation(nu, self._distances).mean(axis=1)
        lost = law - np.einsum("lwm,wm->l", self._weights, powers)
        # It shrinks like a power, and can grow only as the variogram does.
        shrunk = (spacings / self._spacing) ** min(2 * nu, 4)
        grown = (1 - unit_correlation(nu)(spacings)) / (1 - matern_correlation(nu, self._spacing))
        return (lost[0] - proportional(lost, law)) * np.minimum(shrunk, grown)


def unit_correlation(nu: float) -> Correlation:
    """The Matérn correlation for κ = 1."""
    return fast_correlation(Matern(nu, math.sqrt(8 * nu)))


def proportional(lost: np.ndarray, law: np.ndarray) -> np.ndarray:
    """From both `LAGS`, the part of the first loss that is a factor on the law, and no constant."""
    return (lost[1] - lost[0]) * law[0] / (law[1] - 0.999 * law[0] + 1e-300)


def _shortest_path(edges: np.ndarray) -> np.ndarray:
    """Edges that join a simplex's corners in a row. They span a box that d! such cells fill."""
    corners = np.vstack([np.zeros(edges.shape[1]), edges])
    paths = (np.diff(corners[list(order)], axis=0) for order in permutations(range(len(corners))))
    return min(paths, key=lambda path: np.sum(path**2))


def _kind(nodes: np.ndarray, degree: int) -> np.ndarray:
    """Which of the box's own nodes each node repeats."""
    return np.ravel_multi_index(tuple(nodes.T), [degree] * nodes.shape[1], mode="wrap")


def _cells(d: int, simplex: bool) -> Iterator[np.ndarray]:
    """The edges from the origin of each cell of the unit box."""
    if not simplex:
        yield np.eye(d)
    for order in permutations(range(d)) if simplex else ():
        yield np.eye(d)[list(order)].cumsum(axis=0)


def _symbols(
    cell: basix.CellType, degree: int, simplex: bool, metric: np.ndarray, waves: np.ndarray
) -> np.ndarray:
    """The stiffness and mass matrices among a box's own nodes, for each wave."""
    d, (points, weights) = len(metric), basix.make_quadrature(cell, 2 * degree)
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    table = element.tabulate(1, points)[..., 0]
    result = np.zeros((2, len(waves), degree**d, degree**d), complex)
    for edges in _cells(d, simplex):
        nodes, gram = (
            np.round(degree * element.points @ edges).astype(int),
            edges @ metric @ edges.T,
        )
        stiffness = np.einsum("aqi,ab,bqj,q", table[1:], np.linalg.inv(gram), table[1:], weights)
        local = np.array([stiffness / degree**2, table[0].T * weights @ table[0]])
        spread = np.exp(1j * waves @ nodes.T)[..., None] * np.eye(degree**d)[_kind(nodes, degree)]
        volume = degree**d * np.sqrt(np.linalg.det(gram))
        result += volume * spread.conj().swapaxes(1, 2) @ local[:, None] @ spread
    return result
