"""Compare the increments along the edges of some cells with those of free space.

A PDE feels increments, and a box can have every covariance right to 0.03 while they are many times
too large or too small.
"""

import math
from itertools import combinations
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.cell_keys import cell_keys
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element, volume_factors
from dolfinx_riesz.laws.matern.open_walls import OpenMap
from dolfinx_riesz.laws.matern.probes import draw_cells, gather_drawn
from dolfinx_riesz.models.correlations import matern_correlation

_CELLS = 128
_ROUNDOFF = 1e-11  # of a variance, beside that of the field


class Increments(NamedTuple):
    """Differences between neighbouring nodes, in some cells that stand for others."""

    ratios: np.ndarray  #: Their variance over the stated one: (cells, differences in a cell).
    order: int  #: 1, or 2 for second differences along an edge that has inner nodes.
    finest: bool  #: Whether the cells stand for the finest ones, rather than for all.


@logged("Check")
def measure_increments(
    window: OpenMap, space: fem.FunctionSpace, nu: float, correlation_range: float
) -> list[Increments]:
    """Those of a field on `space`, equal on all ranks and for any partition. Collective."""
    (numbers, x), kappa, found = _drawn_cells(space), math.sqrt(8 * nu) / correlation_range, []
    # Second differences matter where they tend to a second derivative.
    for order in (1, 2) if nu > 2 and space.ufl_element().degree > 1 else (1,):
        runs = _runs_along_edges(space, order + 1)
        nodes = numbers[:, runs].reshape(-1, order + 1)
        y = x[:, runs].reshape(-1, order + 1, 3) @ window.grid.frame
        weights = _difference_weights(y)
        stated = _stated_variances(nu, kappa * y, weights)
        actual = window.variances_of_sums(nodes, y, weights)
        known = (stated > _ROUNDOFF) & np.isfinite(actual)
        ratios = np.divide(actual, stated, out=np.ones(len(stated)), where=known)
        of_all, of_finest = ratios.reshape(2, -1, len(runs))
        found += [Increments(of_all, order, False), Increments(of_finest, order, True)]
    return found


def _drawn_cells(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The global numbers and coordinates of some cells' nodes.

    The first half of the cells are drawn with equal odds, and the second with the inverse of their
    volumes. That finds a small refined region in a large mesh.
    """
    mesh, keys, x = space.mesh, cell_keys(space)[0], space.tabulate_dof_coordinates()
    centre = basix.geometry(coordinate_element(mesh).cell_type).mean(axis=0)[None]
    halves = []
    for odds in (np.ones(len(keys)), 1 / volume_factors(mesh, cell_nodes(mesh), centre)[:, 0]):
        cells, tickets = draw_cells(keys, odds, _CELLS)
        local = space.dofmap.list[cells]
        numbers = space.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
        halves.append(gather_drawn(mesh.comm, tickets, _CELLS, numbers, x[local]))
    numbers, places = map(np.concatenate, zip(*halves, strict=True))
    return numbers, places


def _runs_along_edges(space: fem.FunctionSpace, length: int) -> np.ndarray:
    """Each run of so many consecutive nodes along an edge of the reference cell."""
    points, layout = compat.interpolation_points(space), space.dofmap.dof_layout
    count = len(basix.topology(space.mesh.basix_cell())[1])
    edges = [
        sorted(layout.entity_closure_dofs(1, edge), key=lambda i: tuple(points[i].round(9)))
        for edge in range(count)
    ]
    return np.lib.stride_tricks.sliding_window_view(edges, length, axis=1).reshape(-1, length)


def _difference_weights(y: np.ndarray) -> np.ndarray:
    """For two points, their difference. For three, the outer ones' interpolant minus the middle."""
    if y.shape[1] == 2:
        return np.tile([-1.0, 1.0], (len(y), 1))
    before, after = np.linalg.norm(np.diff(y, axis=1), axis=2).T
    return np.c_[after / (before + after), -np.ones(len(y)), before / (before + after)]


def _stated_variances(nu: float, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those of weighted sums of the free-space field, whose weights add up to 0. Here κ = 1."""
    variances = np.zeros(len(y))
    for a, b in combinations(range(y.shape[1]), 2):
        variogram = 1 - matern_correlation(nu, np.linalg.norm(y[:, a] - y[:, b], axis=1))
        variances -= 2 * weights[:, a] * weights[:, b] * variogram
    return variances
