"""The edges of shapely polygons, as arrays."""

from typing import Any, NamedTuple

import numpy as np


class Edges(NamedTuple):
    """A row for each edge, ring after ring. Every vertex starts one edge."""

    start: np.ndarray
    end: np.ndarray
    ring: np.ndarray
    part: np.ndarray  #: The polygon that the edge belongs to.
    in_hole: np.ndarray

    def lengths(self) -> np.ndarray:
        """The length of each."""
        return np.linalg.norm(self.end - self.start, axis=1)

    def lines(self) -> np.ndarray:
        """Each as a shapely LineString."""
        return segments(self.start, self.end)

    def feet(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest place to each point on the edge in its row, and how far along that is."""
        start, step = self.start[rows], self.end[rows] - self.start[rows]
        along = np.clip(np.sum((points - start) * step, axis=1) / np.sum(step**2, axis=1), 0, 1)
        return start + along[:, None] * step, along


def edges_of(region: Any) -> Edges:
    """The edges of one or several polygons, without those of no length."""
    import shapely

    rings, part = shapely.get_rings(shapely.get_parts(region), return_index=True)
    x, ring = shapely.get_coordinates(rings, return_index=True)
    rows = np.flatnonzero((ring[:-1] == ring[1:]) & np.any(x[:-1] != x[1:], axis=1))
    in_hole = np.diff(part, prepend=-1) == 0
    return Edges(x[rows], x[rows + 1], ring[rows], part[ring[rows]], in_hole[ring[rows]])


def rebuilt(edges: Edges, points: np.ndarray, rows: np.ndarray) -> Any:
    """The region in which `points` take the place of the vertices of the edges in `rows`."""
    import shapely

    _, first, ring = np.unique(edges.ring[rows], return_index=True, return_inverse=True)
    rings = shapely.linearrings(points, indices=ring)
    part = np.unique(edges.part[rows][first], return_inverse=True)[1]
    parts = shapely.polygons(rings, indices=part)
    return parts[0] if len(parts) == 1 else shapely.multipolygons(parts)


def segments(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A shapely LineString from each start to its end."""
    import shapely

    return np.asarray(shapely.linestrings(np.stack([start, end], axis=1)))


def faces_of(lines: Any) -> tuple[np.ndarray, np.ndarray]:
    """The polygons that lines enclose if they meet only at their ends, and a point in each."""
    import shapely

    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    return faces, shapely.get_coordinates(shapely.point_on_surface(faces))


def point_keys(points: np.ndarray) -> np.ndarray:
    """One number for each point, so that NumPy can sort and match points."""
    return points[:, 0] + 1j * points[:, 1]
