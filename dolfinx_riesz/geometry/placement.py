"""Find each rank's own points in a mesh that is partitioned in another way."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import bulky, exchange, total
from dolfinx_riesz.geometry.cells import cell_boxes
from dolfinx_riesz.geometry.points import best_of_each, nearby_cells


class Placement(NamedTuple):
    """Each point that was found is *held* by one rank: the owner of its cell."""

    comm: MPI.Comm
    cells: np.ndarray  #: The cell of each point that this rank holds, for whichever rank.
    reference: np.ndarray  #: Its coordinates in the reference cell.
    sent: np.ndarray  #: How many of those belong to each rank.
    received: np.ndarray  #: How many of this rank's own points each rank holds...
    rows: np.ndarray  #: ... and which they are.
    found: np.ndarray  #: For each own point, whether any rank holds it.

    def bring(self, values: np.ndarray) -> np.ndarray:
        """From a row for each held point to one for each own point; 0 if not found. Collective."""
        arrived = np.empty((len(self.rows), *values.shape[1:]), values.dtype)
        to, origin = (np.array([n, n.cumsum() - n]) for n in (self.sent, self.received))
        exchange(self.comm, np.ascontiguousarray(values), to, arrived, origin)
        result = np.zeros((len(self.found), *values.shape[1:]), values.dtype)
        result[self.rows] = arrived
        return result

    def send(self, values: np.ndarray) -> np.ndarray:
        """From a row for each own point to one for each held point. Collective."""
        arrived = np.empty((len(self.cells), *values.shape[1:]), values.dtype)
        to, origin = (np.array([n, n.cumsum() - n]) for n in (self.received, self.sent))
        exchange(self.comm, np.ascontiguousarray(values[self.rows]), to, arrived, origin)
        return arrived


class Offers(NamedTuple):
    """Cells that this rank proposes for the points of all ranks."""

    points: np.ndarray  #: The global number of the point.
    scores: np.ndarray  #: (offers, criteria). The lowest wins, by the first criterion that differs.
    cells: np.ndarray
    reference: np.ndarray


def settle(comm: MPI.Comm, count: int, offers: Offers) -> Placement:
    """Give each of this rank's `count` points to its best offer. Collective."""
    ends = np.cumsum(comm.allgather(count))
    best = best_of_each(offers.points, offers.scores)
    pieces = np.split(best, offers.points[best].searchsorted(ends[:-1]))
    arrived = bulky(comm).alltoall([(offers.points[p], offers.scores[p]) for p in pieces])
    points, scores = map(np.concatenate, zip(*arrived, strict=True))
    won = np.zeros(len(points), bool)
    won[best_of_each(points, scores)] = True
    verdicts = np.split(won, np.cumsum([len(numbers) for numbers, _ in arrived])[:-1])
    kept = [p[verdict] for p, verdict in zip(pieces, bulky(comm).alltoall(verdicts), strict=True)]
    held, rows = np.concatenate(kept), points[won] - (ends[comm.rank] - count)
    counts = np.array([len(p) for p in kept]), np.array([verdict.sum() for verdict in verdicts])
    found = np.bincount(rows, minlength=count) > 0
    return Placement(comm, offers.cells[held], offers.reference[held], *counts, rows, found)


def place(
    mesh: Mesh,
    x: np.ndarray,
    hints: np.ndarray | None = None,
    slack: float = 0.0,
    exact: bool = False,
    whole: bool = False,
) -> Placement:
    """Find this rank's points in the mesh. Collective.

    Args:
        mesh: The mesh.
        x: The points, as rows of three coordinates.
        hints: For each, a point that tells to which side of a facet or crack it belongs.
        slack: In cell diameters, how far outside the mesh a point may lie.
        exact: Whether a point must lie on a surface or curve itself, and not just near it.
        whole: Whether the side that the hint names must lie in the mesh too.
    """
    every = np.arange(len(x))
    offers = _offers(mesh, x, hints, every, 0.0)
    refused = (offers.scores[:, :2] * [exact, whole]).any(axis=1)
    offers = Offers(*(part[~refused] for part in offers))
    placement = settle(mesh.comm, len(x), offers)
    if slack == 0 or total(mesh.comm, np.sum(~placement.found)) == 0:
        return placement
    further = _offers(mesh, x, hints, every[~placement.found], slack)
    return settle(
        mesh.comm, len(x), Offers(*map(np.concatenate, zip(offers, further, strict=True)))
    )


def _offers(
    mesh: Mesh, x: np.ndarray, hints: np.ndarray | None, rows: np.ndarray, slack: float
) -> Offers:
    """Send the points `rows` to the ranks whose part of the mesh is near, and look there."""
    comm, (lower, upper) = mesh.comm, cell_boxes(mesh)
    margin = 0.5 * np.linalg.norm(upper - lower, axis=1, keepdims=True)
    box = (
        (lower - margin).min(axis=0, initial=np.inf),
        (upper + margin).max(axis=0, initial=-np.inf),
    )
    first, mine = sum(comm.allgather(len(x))[: comm.rank]), x[rows]
    asked = [rows[np.all((a <= mine) & (mine <= b), axis=1)] for a, b in comm.allgather(box)]
    sent = [(first + r, x[r], (x if hints is None else hints)[r]) for r in asked]
    numbers, points, sides = map(np.concatenate, zip(*bulky(comm).alltoall(sent), strict=True))
    near = nearby_cells(mesh, points, None if hints is None else sides, slack)
    return Offers(numbers[near.rows], near.scores, near.cells, near.reference)
