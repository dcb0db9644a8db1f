"""What the cascade must know of a space's points: where they lie, and how far apart."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.point_keys import distinct_points, point_keys
from dolfinx_riesz.geometry.spacing import nearest_distances

# Points this many units of roundoff apart are one, such as those of two DG cells at a vertex.
_SAME_POINT = 64


class Points(NamedTuple):
    """This rank's distinct points. If the origin is pinned, it is the last on every rank."""

    y: np.ndarray  #: In the lattices' coordinates.
    spacings: np.ndarray  #: The distance to the nearest other point, likewise.
    keys: np.ndarray  #: Of their white noise.
    of_rows: np.ndarray | None  #: For each given point, its place here. None if that is the same.


def locate_points(
    comm: MPI.Comm, x: np.ndarray, origin: np.ndarray, frame: np.ndarray | None, pinned: bool
) -> Points:
    """Merge the points that coincide, and measure the spacings. Collective.

    Args:
        comm: The communicator.
        x: This rank's points: (points, dimension).
        origin: Where the lattices have a node in common.
        frame: The matrix that takes a row of x - origin to the lattices; None for the identity.
        pinned: Whether the origin is a point too, from which the field is measured.
    """
    largest = float(total(comm, np.abs(x).max(initial=0), MPI.MAX)) or 1.0
    tolerance = _SAME_POINT * np.finfo(x.dtype).eps * largest
    x, of_rows = np.array(x, float), None
    if pinned:
        x[np.abs(x - origin).max(axis=1, initial=0) <= tolerance] = origin
        x = np.vstack([origin, x])
    if groups := distinct_points(x, tolerance):
        x, of_rows = x[groups[0]], groups[1]
    if pinned:  # Move it from the front to the end.
        of_rows = np.arange(len(x)) if of_rows is None else of_rows
        x, of_rows = np.roll(x, -1, axis=0), (of_rows[1:] - 1) % len(x)

    def spacings_of(points: np.ndarray, same: float) -> np.ndarray:
        spacings = nearest_distances(comm, points, same)
        spacings[np.isinf(spacings)] = largest  # A single point has no neighbour.
        if pinned:  # Its white noise is in every value, so it must have as little as any point.
            spacings[-1] = total(comm, spacings.min(), MPI.MIN)
        return spacings

    # The keys come from the mesh's own distances, so that they do not jump as the frame changes.
    y, spacings = x - origin, spacings_of(x, 2 * tolerance)
    keys = point_keys(x, spacings)
    if frame is not None:
        y = y @ frame
        spacings = spacings_of(y, 2 * tolerance * float(np.linalg.norm(frame, 2)))
    # A lattice finer than the roundoff in y would show nothing, and its indices could overflow.
    roundoff = np.finfo(float).eps * np.abs(y).max(axis=1, initial=0)
    return Points(y, np.maximum(spacings, roundoff), keys, of_rows)
