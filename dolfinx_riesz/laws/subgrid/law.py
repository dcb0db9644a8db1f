"""What a mesh misses at points, as a field of its own that is independent of the mesh's.

A few cells apart, the mesh's variogram lies below the law's by a constant, which is that field's
variance. Part of it is lost by interpolation, which the cell's own nodes tell exactly. The rest is
missing at the nodes, and is taken from an endless mesh of cells like a typical one.

At the shortest lags the mesh's field is smooth, so this one has all the roughness of the law. It
is the Matérn field with that roughness and that variance, which fixes its range. As the variance
differs from point to point, so does the range, in the way of Paciorek and Schervish (2006).
"""

import math

import numpy as np

from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.kriging.point_law import PointLaw, distances
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.laws.subgrid.cells import MeshCells, PointCells, spacing
from dolfinx_riesz.laws.subgrid.lattice import LAGS, proportional, unit_correlation

_PAIRS_AT_ONCE = 1 << 18
# A Riesz field counts as a Matérn field with this κ times the diameter, which gives it about the
# variance of a Neumann field.
_LONGEST_WAVE = 4.0
_ROUGHEST = 0.01
# What is missed must undo the kinks of the mesh's field, so it cannot be as smooth as any law.
# Amid exact data in every cell, a limit of 1.5 makes intervals too wide, and one of 2 too narrow.
_SMOOTHEST = 1.85


class Subgrid(PointLaw):
    """For a law of amplitude 1. A point's features are its coordinates, deviation and 1/κ.

    Args:
        cells: Those of the mesh. For a Matérn law their metric is in ranges.
        smoothness: ν or H: a number, or values at the owned nodes. Where it is not positive, the
            mesh is part of the law, and nothing is missed.
        has_range: True for the Matérn law, and False for a power law.
        frame: A 3 by 3 matrix that changes the metric further, as a trial range or grain does.
        exact_nodes: Whether the nodes have the law's own values, so that only interpolation loses.
    """

    def __init__(
        self,
        cells: MeshCells,
        smoothness: float | np.ndarray,
        has_range: bool,
        frame: np.ndarray | None = None,
        exact_nodes: bool = False,
    ) -> None:
        self._cells, self._smoothness, self._has_range = cells, smoothness, has_range
        self._exact_nodes = exact_nodes
        self._frame = np.eye(3) if frame is None else frame
        middle = np.mean(extremes(cells.space.mesh.comm, smoothness))
        self._typical = float(np.clip(middle, _ROUGHEST, _SMOOTHEST))

    def least_smoothness(self) -> float:
        """That at any node."""
        return float(extremes(self._cells.space.mesh.comm, self._smoothness)[0])

    def features(self, sites: Sites) -> np.ndarray:
        """From the cell round each site."""
        cells, mesh, nu = self._cells, self._cells.space.mesh, self._smoothness
        if isinstance(nu, np.ndarray):  # A table for each hundredth will do.
            nu = sites.interpolation(cells.space).apply(nu[:, None])[:, 0].round(2)
        found, stretch = cells.around(sites), cells.stretch
        lattice = None if self._exact_nodes else cells.lattice
        nu = np.where(sites.inside(mesh), nu, 0)
        longest = diameter(mesh) * stretch / _LONGEST_WAVE
        result = np.full((sites.count, 5), np.nan)
        for value in np.unique(nu[nu > 0]).tolist():
            kappa = math.sqrt(8 * value) if self._has_range else 1 / longest
            rows = np.flatnonzero(nu == value)
            near = PointCells(*(part[rows] for part in found))
            nodes, edges = (part @ (kappa * self._frame) for part in (near.nodes, near.edges))
            shares = lattice.missed(value, spacing(edges)) if lattice else np.zeros(len(rows))
            for c in chunks(len(rows), 1 + _PAIRS_AT_ONCE // nodes.shape[1] ** 2):
                shares[c] += _interpolation_loss(value, nodes[c], near.weights[c], edges[c])
            variances = shares = np.where(shares > 0, shares, np.nan)
            if not self._has_range:  # White noise has the same strength in any metric.
                d = mesh.topology.dim
                variances = shares * longest ** (2 * value) * near.stretch**d
                variances /= variance_constant(value, d)
            lengths = np.maximum(shares ** (0.5 / value), 1e-60) / kappa * stretch / near.stretch
            result[rows] = np.c_[near.x @ cells.frame @ self._frame, np.sqrt(variances), lengths]
        return result

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Two points see each other at the root mean square of their lengths."""
        (std_a, length_a), (std_b, length_b) = (np.moveaxis(x[..., 3:], -1, 0) for x in (a, b))
        power = self._cells.space.mesh.geometry.dim / 2
        squares = (length_a[..., :, None] ** 2 + length_b[..., None, :] ** 2) / 2
        result = unit_correlation(self._typical)(distances(a, b) / np.sqrt(squares))
        result /= squares**power
        result *= (std_a * length_a**power)[..., :, None]
        result *= (std_b * length_b**power)[..., None, :]
        return result


def _interpolation_loss(
    nu: float, nodes: np.ndarray, weights: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The constant that the interpolant's variogram lacks, between copies of a cell. κ is 1."""
    gaps, products = nodes[:, :, None] - nodes[:, None], weights[:, :, None] * weights[:, None]
    correlation = unit_correlation(nu)

    def variogram(lags: np.ndarray) -> np.ndarray:
        """The law's, averaged over the nodes of a cell and of its copy."""
        shifted = gaps + lags[:, None, None]
        r = np.sqrt(np.einsum("pabk,pabk->pab", shifted, shifted))
        return np.einsum("pab,pab->p", products, 1 - correlation(r))

    lengths = np.linalg.norm(edges, axis=2, keepdims=True)
    lags, ways = np.multiply.outer(LAGS, lengths.max(axis=1)), (edges / lengths).swapaxes(0, 1)
    apart = np.mean([[variogram(lag * way) for lag in lags] for way in ways], axis=0)
    law = 1 - correlation(lags[..., 0])
    lost = law - apart + variogram(np.zeros((len(nodes), 3)))
    loss = lost[0] - proportional(lost, law).clip(0)
    return np.where(weights.max(axis=1) == 1, 0, loss)
