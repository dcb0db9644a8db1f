"""The nodes nearest to some points, on whichever rank they are."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz.discretization.matrices import first_row
from dolfinx_riesz.discretization.point_keys import distinct_points
from dolfinx_riesz.geometry.points import GENERIC_DIRECTION

_SAME_POINT = 256  # units of roundoff, such as between the nodes of two DG cells at a vertex
_NUDGE = 1e-5  # of a distance, which settles ties alike on any number of ranks
_ON_A_NODE = 1e-7  # of the distance to the farthest of the neighbours


class NearNodes(NamedTuple):
    """On rank 0. No two of these nodes lie at one place."""

    numbers: np.ndarray  #: Global ones.
    y: np.ndarray  #: Their coordinates.
    table: np.ndarray  #: For each point, its nodes among those. -1 stands for none.
    on_a_node: np.ndarray  #: For each point, whether it lies on one.


def nearest_nodes(
    comm: MPI.Comm, nodes: np.ndarray, y: np.ndarray, count: int, cells: sparse.csr_array
) -> NearNodes:
    """Collective.

    Args:
        comm: The communicator.
        nodes: The coordinates of this rank's nodes.
        y: Those of the points, which are all on rank 0.
        count: How many nodes each point gets, if there are so many.
        cells: A row for each point, whose columns are nodes that it gets besides.
    """
    every, wanted = bulky(comm).bcast((y, np.unique(cells.indices)))
    first = first_row(comm, len(nodes))
    largest = float(total(comm, np.abs(nodes).max(initial=0), MPI.MAX)) or 1.0
    tolerance = _SAME_POINT * np.finfo(float).eps * largest

    # No point looks further than the nearest rank needs for all its neighbours.
    distinct = _distinct(nodes, tolerance)
    tree = KDTree(nodes[distinct])
    radii = total(comm, tree.query(every, [count])[0][:, 0], MPI.MIN)
    nudges = _NUDGE * np.where(np.isfinite(radii), radii, largest)
    every = every + nudges[:, None] * GENERIC_DIRECTION
    gaps, near = tree.query(every, np.arange(1, count + 1))
    near = near[(gaps <= (radii + 10 * nudges)[:, None]) & (near < tree.n)]
    mine = np.union1d(
        distinct[near], wanted[(wanted >= first) & (wanted < first + len(nodes))] - first
    )
    gathered = bulky(comm).gather((first + mine, nodes[mine])) or [(mine[:0], nodes[:0])]
    numbers, found = map(np.concatenate, zip(*gathered, strict=True))
    if not len(y):
        return NearNodes(numbers[:0], found[:0], np.empty((0, 0), int), np.empty(0, bool))

    distinct = _distinct(found, tolerance)
    tree = KDTree(found[distinct])
    gaps, table = tree.query(every, np.arange(1, min(count, tree.n) + 1))
    sizes = np.diff(cells.indptr)
    besides = np.full((len(y), sizes.max()), -1)
    besides[np.arange(sizes.max()) < sizes[:, None]] = tree.query(found)[1][
        numbers.searchsorted(cells.indices)
    ]
    besides[(besides[:, :, None] == table[:, None]).any(axis=2)] = -1
    on_a_node = tree.query(y)[0] <= _ON_A_NODE * gaps[:, -1]
    return NearNodes(numbers[distinct], found[distinct], np.c_[table, besides], on_a_node)


def _distinct(x: np.ndarray, tolerance: float) -> np.ndarray:
    groups = distinct_points(x, tolerance)
    return np.arange(len(x)) if groups is None else groups[0]
