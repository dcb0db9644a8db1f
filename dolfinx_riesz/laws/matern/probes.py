"""Measure a Matérn field's deviation and correlation at a few nodes that stand for the domain."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.matrices import first_row
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.geometry.cells import owned_cell_count
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.operator import OperatorMap

NEAR = 0.75  #: The distance in ranges within which a wall is felt.

_CANDIDATES = 256
_LAG = 0.5  # ranges
_RING = 0.12, 0.41  # ranges, at which no regular mesh has nodes
# The shares of the domain that lie nearer to a wall than each probe, and that it stands for. A
# solver that takes a block at once gets eight pairs of nodes; one that pays by the column gets two.
_MANY = (np.arange(8) + 0.5) / 8, np.full(8, 1 / 8)
_FEW = np.array([0.15, 0.65]), np.array([0.2, 0.8])


class Probes(NamedTuple):
    """Nodes that stand for the domain, an entry for each. Equal on all ranks, and in ranges."""

    share: np.ndarray  #: Of the domain, that it stands for.
    nodes: np.ndarray  #: Its global number.
    places: np.ndarray
    frames: np.ndarray  #: The metric's, there.
    size: np.ndarray  #: That of its cell.
    wall: np.ndarray  #: The distance to the nearest wall that is not fixed.
    pin: np.ndarray  #: The distance to the nearest node that is.


class Measured(NamedTuple):
    """The statistics at each probe."""

    deviation: np.ndarray  #: In units of sigma.
    correlation: np.ndarray  #: With a partner node, or NaN if no stated value applies to the pair.
    lag: np.ndarray  #: The distance to that partner, in ranges.


@logged("Check")
def place_probes(
    source: RandomMap, metric: Metric, sizes: np.ndarray, walls: np.ndarray, pins: np.ndarray
) -> Probes:
    """Spread some from the walls inwards, and clear of the pins if there is room. Collective.

    Args:
        source: Its rows are the owned nodes of the metric's space.
        metric: The range and grain.
        sizes: Those of the owned cells.
        walls: The coordinates of this rank's nodes on walls that are not fixed.
        pins: Those of its fixed nodes.
    """
    noise = source.pencil.noise if isinstance(source, OperatorMap) else ScalarNoise(metric.space)
    nodes, places, frames, size = _candidates(noise, metric, sizes)
    wall, pin = (_distances(source.comm, x, places, frames) for x in (walls, pins))
    by_column = isinstance(source, OperatorMap) and source.power.by_column
    shares, weights = _FEW if by_column else _MANY
    clear = np.flatnonzero(pin.round(9) >= min(NEAR, np.sort(pin.round(9))[-len(shares) :][0]))
    ordered = clear[np.argsort(wall[clear].round(9), kind="stable")]
    chosen = ordered[(shares * len(ordered)).astype(int)]
    return Probes(weights, *(x[chosen] for x in (nodes, places, frames, size, wall, pin)))


@logged("Check")
def measure(source: RandomMap, tau: float, metric: Metric, probes: Probes) -> Measured:
    """The statistics of `tau` times the source, for about one block's solves. Collective."""
    x, pairs = SpaceSites(metric.space).x, zip(probes.places, probes.frames, strict=True)
    found = [_partner(metric, x, place, frame, turn) for turn, (place, frame) in enumerate(pairs)]
    partners, lags = map(np.array, zip(*found, strict=True))
    C = tau**2 * _covariances(source, _picks(source, np.r_[probes.nodes, partners]))
    first, second = np.split(np.sqrt(np.diag(C)), 2)
    with np.errstate(all="ignore"):
        correlation = np.where(np.isfinite(lags), np.diag(C, len(lags)) / first / second, np.nan)
    return Measured(first, correlation, lags)


@logged("Check")
def variograms_round(
    source: RandomMap, variance: np.ndarray, metric: Metric, probes: Probes
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each probe, the lags to this rank's nodes round it, and 1 minus their correlation.

    Collective. `variance` is proportional to the source's. Unlike one partner, these nodes lie in
    every direction, also in one in which the domain is much shorter than the range.
    """
    comm, x, picks = source.comm, SpaceSites(metric.space).x, _picks(source, probes.nodes)
    scales = np.divide(1, np.sqrt(variance), out=np.zeros(len(x)), where=variance > 0)
    columns = scales[:, None] * source.covariance(picks)
    at_probes, found = total(comm, np.sum(picks * columns, axis=0)), []
    for place, frame, column, own in zip(
        probes.places, probes.frames, columns.T, at_probes, strict=True
    ):
        r = np.linalg.norm((x - place) @ frame, axis=1)
        farthest = min(_RING[1], float(total(comm, r.max(initial=0), MPI.MAX)))
        ring = (r > farthest * _RING[0] / _RING[1]) & (r <= farthest) & (scales > 0) & (own > 0)
        found.append((r[ring], 1 - column[ring] / own))
    return found


def _picks(source: RandomMap, nodes: np.ndarray) -> np.ndarray:
    """A unit vector for each of some global rows."""
    own = first_row(source.comm, source.rows) + np.arange(source.rows)
    return 1.0 * (own[:, None] == nodes)


def _covariances(source: RandomMap, picks: np.ndarray) -> np.ndarray:
    """Pᵀ C P for a block P. An operator's power gives it roughly, for half the solves."""
    if not isinstance(source, OperatorMap):
        return total(source.comm, picks.T @ source.covariance(picks))
    u = source.power.rough_transpose(source.pencil.collect(picks))
    return total(source.comm, u.T @ source.pencil.true_mass(u))


def _candidates(noise: ScalarNoise, metric: Metric, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Nodes drawn evenly over the volume, by a lottery that no partition changes."""
    space = metric.space
    cells, tickets = draw_cells(noise.keys, noise.mass.volumes(), _CANDIDATES)
    slots = (noise.keys[cells] % np.uint64(noise.order.shape[1])).astype(int)
    nodes = space.dofmap.list[cells, noise.order[cells, slots]]
    columns = (
        space.dofmap.index_map.local_to_global(nodes),
        space.tabulate_dof_coordinates()[nodes],
        metric.frames(cells),
        sizes[cells],
    )
    return gather_drawn(space.mesh.comm, tickets, _CANDIDATES, *columns)


def draw_cells(keys: np.ndarray, odds: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cells that may be among `count` drawn with these odds, and their tickets."""
    tickets = -np.log(((keys >> np.uint64(12)) + 0.5) / 2.0**52) / odds
    cells = np.argpartition(tickets, count)[:count] if len(keys) > count else np.arange(len(keys))
    return cells, tickets[cells]


def gather_drawn(
    comm: MPI.Comm, tickets: np.ndarray, count: int, *columns: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The entries of all ranks' columns that have the `count` lowest tickets. Collective."""
    tickets, *gathered = map(np.concatenate, zip(*comm.allgather((tickets, *columns)), strict=True))
    return tuple(column[np.argsort(tickets)[:count]] for column in gathered)


def _distances(
    comm: MPI.Comm, targets: np.ndarray, places: np.ndarray, frames: np.ndarray
) -> np.ndarray:
    """From each place to the nearest of all ranks' targets."""
    from scipy.spatial import KDTree

    distances, frame = np.full(len(places), np.inf), frames.mean(axis=0)
    if len(targets):
        nearest = KDTree(targets @ frame, balanced_tree=False).query(places @ frame)[1]
        distances = np.linalg.norm((targets[nearest] - places)[:, None] @ frames, axis=(1, 2))
    return total(comm, distances, MPI.MIN)


def _partner(
    metric: Metric,
    x: np.ndarray,
    place: np.ndarray,
    frame: np.ndarray,
    turn: int,
) -> tuple[int, float]:
    """A node half a range away, or less in a small domain, in another direction for each turn."""
    comm, space = metric.space.mesh.comm, metric.space
    y = (x - place) @ frame
    r = np.sqrt(np.einsum("ij,ij->i", y, y))
    lag = min(_LAG, 0.6 * float(total(comm, r.max(initial=0), MPI.MAX)))
    direction = np.array([np.cos(2.4 * turn + 0.3), np.sin(2.4 * turn + 0.3), np.cos(1.7 * turn)])
    with np.errstate(all="ignore"):
        misses = np.where(r > 0, np.abs(r / lag - 1) - 0.15 * (y @ direction) / r, np.inf)
    best = np.inf, 0, np.nan
    if len(x):
        i = int(misses.argmin())
        cell = np.flatnonzero(space.dofmap.list[: owned_cell_count(space.mesh)].ravel() == i)[:1]
        theirs = np.linalg.norm((x[i] - place) @ metric.frames(cell // space.dofmap.list.shape[1]))
        # The Bessel form holds only where the range and grain are about the same at both ends.
        fits = r[i] <= 1 and abs(theirs - r[i]) <= 0.2 * r[i]
        node = space.dofmap.index_map.local_range[0] + i
        best = misses[i], node, (r[i] + theirs) / 2 if fits else np.nan
    return min(comm.allgather(best))[1:]
