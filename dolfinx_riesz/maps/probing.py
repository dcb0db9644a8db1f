"""An estimate of the variance of an operator's power, from probes in place of samples.

The variance of X = A ξ is the sum of the squares of A's columns, in any orthonormal basis of the
noise. A *probe* sums many columns with random signs, and so costs one sample. Its square has the
right mean, and errs only by the products of different columns. Those are small if each column is
concentrated near one place, and the columns of a probe lie far apart.

So the basis is like Haar's. The nodes are sorted into ever finer boxes, down to the nodes
themselves. Each *division* carries the noise that is constant on its boxes, less what the division
before it carries. Its boxes are coloured, and each colour is a probe. In the first division each
box has a colour of its own. Whatever the field's range, it is either short beside the distance
between equal colours, or so long beside the boxes that the division holds little variance.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import ndtr

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.cell_keys import node_keys
from dolfinx_riesz.discretization.nodal_noise import MOST_AXES, ROOT_ERROR, MassRoot, node_positions
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws, standard_normals
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.geometry.colouring import nested_boxes, spread_colours
from dolfinx_riesz.maps.base import VarianceEstimate
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.maps.variance import relative_error

# A box holds at most about so many of the next division, if the budget allows.
_BRANCHING = 12
_FEWEST_COLOURS = 2 * LANES
_SET_UP_SHARE = 0.12  # of the budget, which is left for the boxes and colours
_ORIGIN_SHARE = 0.25  # of the colours
# The mean of sqrt(|z|) for a standard normal z.
_MEAN_ROOT = 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi)


class _Division(NamedTuple):
    """One division of the nodes into boxes."""

    basis: SparseMap  #: An orthonormal column for each box.
    coarser: SparseMap | None  #: That of the division before it.
    signs: np.ndarray  #: Of this rank's boxes.
    colours: np.ndarray  #: Of this rank's boxes.
    colour_count: int
    exact: bool  #: Whether each box has a colour of its own.

    def probes(self, colours: slice) -> np.ndarray:
        """The noise of some colours, a column for each. Collective."""
        chosen = self.colours[:, None] == np.arange(colours.start, colours.stop)
        noise = self.basis.apply(self.signs[:, None] * chosen)
        if self.coarser is not None:
            noise -= self.coarser.apply(self.coarser.transpose(noise))
        return noise


def probed_variance(A: OperatorMap, reading: SparseMap, budget: int, seed: int) -> VarianceEstimate:
    """The variance of each row of a reading of A, at the cost of `budget` samples at most.

    Collective. The errors are standard errors, and tend to be too large: see `_squared_error`.
    """
    pencil, width = A.pencil, max(LANES, A.block_width)
    boxes, colours = _plan(pencil.size, max(LANES, int((1 - _SET_UP_SHARE) * budget)))
    values, squared_errors = np.zeros((2, reading.rows))
    with Task("Estimating the variance", steps=sum(-(-n // width) for n in colours)) as task:
        root = MassRoot(pencil)
        for division in _divisions(A, root.constant(), boxes, colours, seed):
            sums, roots = np.zeros((2, reading.rows))
            for block in chunks(division.colour_count, width):
                loads = root.apply(division.probes(block))
                responses = reading.apply(pencil.extend(A.power.apply(loads)))
                sums += np.einsum("ij,ij->i", responses, responses)
                roots += np.sqrt(np.abs(responses)).sum(axis=1)
                task.advance()
            values += sums
            if not division.exact:
                squared_errors += _squared_error(sums, roots, division.colour_count)
    if len(colours) == 1:  # So few probes are no better than samples, whose mean square is skewed.
        squared_errors *= relative_error(colours[0]) ** 2 * colours[0] / 2
    return VarianceEstimate(values, np.sqrt(squared_errors) + (2 * ROOT_ERROR + A.error) * values)


def _squared_error(sums: np.ndarray, roots: np.ndarray, count: int) -> np.ndarray:
    """The variance of a sum of `count` squared responses y, given the sum of their sqrt(|y|).

    A response is that to its colour's nearest box, plus a normal background from the other boxes.
    With the variance g for that, y² has the variance 2 g (2 E[y²] - g). Most colours have no box
    close by, so a moment as low as this gives g. It tends to give too much, since the colours that
    weigh most are those whose other boxes are farthest away.
    """
    background = np.minimum((roots / count / _MEAN_ROOT) ** 4, sums / count)
    return 2 * background * (2 * sums - count * background)


def _plan(nodes: int, budget: int) -> tuple[list[int], list[int]]:
    """The number of boxes and that of colours in each division. The last is into nodes."""
    if nodes <= budget:
        return [nodes], [nodes]
    count, most = 1, budget // _FEWEST_COLOURS
    while count < most and budget / count * _BRANCHING ** (count - 1) < nodes:
        count += 1
    blocks = np.diff(np.arange(count + 1) * (budget // LANES) // count)
    colours = (LANES * blocks).tolist()  # A partial block costs a whole one.
    return [*np.geomspace(colours[0], nodes, count).round().astype(int)[:-1], nodes], colours


def _divisions(
    A: OperatorMap, constant: np.ndarray, boxes: list[int], colours: list[int], seed: int
) -> Iterator[_Division]:
    """From coarse to fine. On each box the basis is `constant`, scaled to the norm 1."""
    comm, pencil, keys = A.comm, A.pencil, node_keys(A.pencil.basis)
    draws = consecutive_draws(seed, 0, MOST_AXES + 2 * len(boxes))
    normals = pencil.collect(standard_normals(keys, draws, PROBE_STREAM))
    normals /= np.sqrt(pencil.collect(np.ones((len(keys), 1))))
    x = node_positions(pencil, normals[:, :MOST_AXES])
    labels = nested_boxes(comm, x, boxes[:-1]) if len(boxes) > 1 else np.empty((len(x), 0))
    origin, coarser = _origin(A, x), None
    for k, count in enumerate(colours):
        if k < labels.shape[1]:
            basis, centres = _on_boxes(comm, labels[:, k], constant, x)
        else:
            basis, centres = SparseMap.identity(comm, len(x)), x
        # The columns are orthonormal, so each box gets standard normals of its own.
        signs, lots = basis.transpose(normals[:, MOST_AXES + 2 * k :][:, :2]).T
        if exact := bool(basis.starts[-1] <= count):
            chosen = basis.starts[comm.rank] + np.arange(basis.columns)
        elif origin is None:
            chosen = spread_colours(comm, centres, ndtr(lots), count)
        else:  # Every row feels the boxes at the origin, so those get colours of their own.
            own = int(_ORIGIN_SHARE * count)
            distances = np.linalg.norm(centres - origin, axis=1)
            nearest = np.sort(np.concatenate(comm.allgather(np.sort(distances)[:own])))[:own]
            shared = own + spread_colours(comm, centres, ndtr(lots), count - own)
            chosen = np.where(distances <= nearest[-1], nearest.searchsorted(distances), shared)
        yield _Division(basis, coarser, np.copysign(1, signs), chosen, count, exact)
        coarser = basis


def _origin(A: OperatorMap, x: np.ndarray) -> np.ndarray | None:
    """The position of the point at which the field is pinned, if there is one."""
    weights = np.where(A.anchors.weights == A.pencil.means.weights, 0, A.anchors.weights)
    return total(A.comm, weights @ x) if total(A.comm, np.count_nonzero(weights)) else None


def _on_boxes(
    comm: MPI.Comm, labels: np.ndarray, constant: np.ndarray, x: np.ndarray
) -> tuple[SparseMap, np.ndarray]:
    """The basis of a division, and the centres of this rank's boxes."""
    count = int(total(comm, labels.max(initial=0), MPI.MAX)) + 1
    owned = len(range(comm.rank, count, comm.size))
    members = SparseMap.of_rows(comm, labels[:, None], np.ones((len(labels), 1)), owned)
    weights = constant[:, None] ** 2
    squares = members.transpose(weights)
    basis = members.scaled(constant / np.sqrt(members.apply(squares)[:, 0]))
    return basis, members.transpose(weights * x) / squares
