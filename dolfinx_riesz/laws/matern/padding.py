"""Lay out a box round a mesh, in which a Matérn field meets no wall. No partition changes it."""

import math
from itertools import combinations, product
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.box import PaddedGrid
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element, volume_factors
from dolfinx_riesz.geometry.points import GENERIC_DIRECTION
from dolfinx_riesz.laws.matern.bessel import subgrid
from dolfinx_riesz.models.correlations import matern_correlation

# Cells grow by about this factor a layer, out to this many ranges. With the Robin condition of
# `open_walls.py`, that moves the variance by 1% at most.
_GROWTH, _DEPTH = 1.5, 0.75
# The share of the variance that may be left to the nugget: an independent term at each node.
_NUGGET_SHARE = 0.02
_PROMISED = 0.03  # the error of a correlation beyond two of the mesh's cells
# Nodes of the box's core: (any mesh may have, or else for each of the mesh's own).
_COMFORTABLE, _MOST = (300_000, 4), (1_000_000, 10)
_CHEAP = {1: 100_000, 2: 100_000, 3: 30_000}
_FLAT = 1e-3  # of a cell: an axis with less extent is dropped
# Rounding changes at this fraction of a step, where no regular mesh puts a value.
_THRESHOLD = 0.3183098861837907
_CHUNK = 1 << 16


class _Core(NamedTuple):
    frame: np.ndarray
    lower: np.ndarray
    extent: np.ndarray
    counts: np.ndarray  # cells along each axis
    finest: float  # the least diameter of the mesh's cells, in its own coordinates
    typical: float  # their geometric mean

    @property
    def nodes(self) -> float:
        return float(np.prod(self.counts + 1.0))


def lay_out(
    space: fem.FunctionSpace, nu: float, correlation_range: float, D: np.ndarray
) -> tuple[PaddedGrid, str | None]:
    """The box for a smoothness, a range and a constant diffusion tensor. Collective.

    Returns:
        Its lines, and a sentence for a warning if a limit on its size keeps it too coarse.
    """
    mesh, (values, vectors) = space.mesh, np.linalg.eigh(D)
    whitening = np.eye(3, len(D)) @ (vectors / np.sqrt(values) @ vectors.T)
    core = _core(space, whitening @ _axes(D))
    # A body that lies askew, or a surface or curve in a plane, has a much smaller box of its own.
    if _volume(mesh) < 0.5 * np.prod(core.extent) * np.sqrt(values.prod()) or _is_thin(mesh):
        turned = _core(space, whitening @ _axes(_rounded(whitening.T @ _moments(mesh) @ whitening)))
        core = turned if turned.nodes < 0.5 * core.nodes else core
    stretch = math.sqrt(values[-1])
    core, shortfall = _resized(
        core, space, _sufficient_size(nu, len(core.counts)) * correlation_range, stretch
    )
    h, kappa = core.extent / core.counts, math.sqrt(8 * nu) / correlation_range
    lost = _lost_correlation(nu, kappa * h, 2 * kappa * core.finest / stretch)
    if lost > _PROMISED and not shortfall:
        shortfall = (
            'The box of walls="open" cannot follow the finest cells of this mesh, so correlations '
            f"among them are up to {lost:.2f} too low."
        )
    lines = []
    for lower, size, count in zip(core.lower, h, core.counts, strict=True):
        inner, layers = (
            lower + size * np.arange(count + 1),
            _layers(size, _DEPTH * correlation_range),
        )
        lines.append(np.r_[inner[0] - layers[::-1], inner, inner[-1] + layers])
    return PaddedGrid(core.frame, lines, h, _corners(core, mesh)), shortfall


def _corners(core: _Core, mesh: Mesh) -> np.ndarray:
    """In the mesh's coordinates. Along an axis that was dropped, they lie amid the mesh."""
    centre = np.mean(extremes(mesh.comm, mesh.geometry.x), axis=0)
    y = core.lower + core.extent * np.array(list(product((0, 1), repeat=len(core.lower))))
    return centre + (y - centre @ core.frame) @ np.linalg.pinv(core.frame)


def _is_thin(mesh: Mesh) -> bool:
    return bool(mesh.topology.dim < mesh.geometry.dim)


def _core(space: fem.FunctionSpace, frame: np.ndarray) -> _Core:
    """Cells like the mesh's own. On a regular mesh the nodes then coincide."""
    mesh, degree = space.mesh, space.ufl_element().degree
    y, nodes = mesh.geometry.x @ frame, cell_nodes(mesh)
    corners = basix.geometry(coordinate_element(mesh).cell_type).shape[0]
    logs, finest = np.zeros(frame.shape[1] + 1), np.inf
    for cells in chunks(len(nodes), _CHUNK):
        own = nodes[cells, :corners].T
        edges, lengths = (
            np.array([np.linalg.norm(a - b, axis=1) for a, b in combinations(points[own], 2)])
            for points in (y, mesh.geometry.x)
        )
        sides = np.maximum(np.ptp(y[own], axis=0), edges.min(axis=0)[:, None])
        logs += np.log(np.c_[sides, lengths.max(axis=0)]).sum(axis=0)
        finest = min(finest, lengths.max(axis=0).min())
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    means = np.exp(total(mesh.comm, logs) / cells) / degree
    h, (lower, upper) = means[:-1], extremes(mesh.comm, y)
    kept = upper - lower > _FLAT * h
    extent = np.where(upper - lower > h / 2, upper - lower, _rounded(h))
    finest = extremes(mesh.comm, finest)[0] / degree
    return _Core(
        frame[:, kept], lower[kept], extent[kept], _whole(extent / h)[kept], finest, means[-1]
    )


def _resized(
    core: _Core, space: fem.FunctionSpace, sufficient: float, stretch: float
) -> tuple[_Core, str | None]:
    """Finer where the mesh has nodes much closer than the box's cells; coarser if it is vast.

    With it comes a sentence for a warning, if that is too coarse.
    """
    nodes, h = space.dofmap.index_map.size_global, core.extent / core.counts
    comfortable, most = (max(least, each * nodes) for least, each in (_COMFORTABLE, _MOST))
    cheap = min(comfortable, max(_CHEAP[len(h)], 4 * core.nodes))
    finer = max(
        _refined(core, max(core.finest / stretch, sufficient), comfortable),
        _refined(core, core.typical / stretch, cheap),  # for increments along the grain
        key=lambda core: core.nodes,
    )
    if finer.nodes > core.nodes:
        return finer, None
    size, coarser = h.min(), core
    while coarser.nodes > (comfortable if 1.1 * size <= sufficient else most):
        size *= 1.1
        coarser = core._replace(counts=_whole(core.extent / np.maximum(h, size)))
    if size <= max(sufficient, 1.5 * h.min()):
        return coarser, None
    return coarser, (
        f'A box as fine as this mesh would have {core.nodes:.2g} nodes, so walls="open" uses '
        f"cells {size / h.min():.1f} times as wide. Correlations within two are too low."
    )


def _refined(core: _Core, size: float, most: float) -> _Core:
    """With each cell cut into pieces of about `size`, or as near as `most` nodes allow."""
    while True:
        finer = core._replace(counts=core.counts * _whole(core.extent / core.counts / size))
        if finer.nodes <= max(most, core.nodes):
            return finer
        size *= 1.1


def _sufficient_size(nu: float, d: int) -> float:
    """In ranges, a cell size at which little variance is left to the nugget."""
    size, centre = 1 / 8, np.full((1, d), 0.5)
    while size > 1e-3:
        h = np.full(d, size * math.sqrt(8 * nu))
        if subgrid(nu, h, centre, with_nugget=True)[1][0] ** 2 <= _NUGGET_SHARE:
            break
        size /= math.sqrt(2)
    return size


def _lost_correlation(nu: float, h: np.ndarray, lag: float) -> float:
    """What the nugget takes from two nodes `lag` apart, amid a cell `h`. Here κ = 1."""
    if lag >= h.max():
        return 0.0
    nugget_std = subgrid(nu, h, np.full((1, len(h)), 0.5), with_nugget=True)[1][0]
    return float(matern_correlation(nu, lag) - (1 - nugget_std**2))


def _layers(h: float, depth: float) -> np.ndarray:
    """The distances of the padding's grid lines from the core."""
    from scipy.optimize import brentq

    count = math.log(depth / h * (_GROWTH - 1) / _GROWTH + 1, _GROWTH)
    powers, depth = np.arange(1, max(2, math.ceil(count - _THRESHOLD)) + 1), max(depth, h)
    growth = brentq(lambda g: h * np.sum(g**powers) - depth, 0.1, 3, xtol=1e-15)
    return np.cumsum(h * growth**powers)


def _axes(matrix: np.ndarray) -> np.ndarray:
    """Eigenvectors, with one choice of signs and of directions among equal eigenvalues."""
    bias = 1e-7 * np.abs(matrix).max() * np.diag(np.arange(len(matrix)))
    vectors = np.linalg.eigh(matrix + bias)[1]
    return vectors * np.sign(GENERIC_DIRECTION[: len(matrix)] @ vectors)


def _volume(mesh: Mesh) -> float:
    element = coordinate_element(mesh)
    points, weights = basix.make_quadrature(element.cell_type, 1)
    return float(total(mesh.comm, np.sum(volume_factors(mesh, cell_nodes(mesh), points) * weights)))


def _moments(mesh: Mesh) -> np.ndarray:
    """The covariance of a point that is uniform in the mesh. Refining does not change it."""
    element, nodes = coordinate_element(mesh), cell_nodes(mesh)
    points, weights = basix.make_quadrature(element.cell_type, 2)
    basis, corner = element.tabulate(0, points)[0, :, :, 0], extremes(mesh.comm, mesh.geometry.x)[0]
    sums = np.zeros((4, 4))
    for cells in chunks(len(nodes), _CHUNK):
        x = (basis @ (mesh.geometry.x[nodes[cells]] - corner)).reshape(-1, 3)
        x = np.c_[np.ones(len(x)), x]
        sums += x.T * (volume_factors(mesh, nodes[cells], points) * weights).ravel() @ x
    sums = total(mesh.comm, sums)
    means = sums / sums[0, 0]
    return means[1:, 1:] - np.outer(means[0, 1:], means[0, 1:])


def _whole(x: np.ndarray) -> np.ndarray:
    return np.maximum(np.floor(x + 0.5 + 0.01 * _THRESHOLD), 1).astype(np.int64)


def _rounded(x: np.ndarray) -> np.ndarray:
    """To 24 bits of the largest entry, so that sums taken in different orders become equal."""
    step = 2.0 ** (math.floor(math.log2(np.abs(x).max()) + _THRESHOLD) - 24)
    return np.floor(x / step + _THRESHOLD) * step
