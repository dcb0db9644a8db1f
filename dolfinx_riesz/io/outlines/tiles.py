"""Cut a detailed region into tiles, since gmsh's time grows faster than the boundary's vertices.

A cut is a row of chords between vertices that the region already has. Each chord is divided as
finely as the cells beside it will be, so the tiles' meshes fit together.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from dolfinx_riesz.io.outlines.edges import edges_of, faces_of, segments

# In cell sizes: how far from the boundary the cells have grown from its edges' length to full size.
GRADING_DISTANCE = 2.0
_TILE_VERTICES = 2000
_SHARES = 0.5, 0.45, 0.55, 0.4, 0.6, 0.35, 0.65  # of the vertices, on one side of a cut
_CLEAR_ENOUGH = 0.4  # about the sine of the least angle between a cut and the boundary
_NEAR_END = 0.5 * 4.0 ** -np.arange(6)
_PROBES = np.r_[_NEAR_END, 1 - _NEAR_END[1:]]  # where along a chord its clearance is measured


def tiles(region: Any, cell_size: float) -> Iterator[Any]:
    """Polygons that make up `region`, none of whose edges may be longer than `cell_size`."""
    import shapely

    waiting = list(shapely.get_parts(region))
    while waiting:
        tile = waiting.pop()
        large = shapely.get_num_coordinates(tile) > _TILE_VERTICES
        pieces = _Cutter(tile, cell_size).pieces() if large else []
        waiting += pieces
        if not pieces:
            yield tile


class _Cutter:
    def __init__(self, polygon: Any, cell_size: float) -> None:
        import shapely
        from scipy.spatial import KDTree

        shapely.prepare(polygon)
        self._polygon, self._cell_size = polygon, cell_size
        self._edges = edges_of(polygon)
        self._lengths = self._edges.lengths()
        self._boundary = shapely.STRtree(self._edges.lines())
        self._middles = KDTree((self._edges.start + self._edges.end) / 2)

    def pieces(self) -> list[Any]:
        """The polygon in several pieces, or none if no cut is found."""
        import shapely

        for chords in self._cuts():
            lines = [shapely.LineString(self._divided(*chord)) for chord in chords]
            if not shapely.MultiLineString(lines).is_simple:
                continue
            faces, inner = faces_of([*self._boundary.geometries, *lines])
            faces = faces[shapely.contains_xy(self._polygon, inner)]
            whole = np.isclose(shapely.area(faces).sum(), self._polygon.area, rtol=1e-9, atol=0)
            if whole and shapely.get_num_coordinates(faces).max() < 0.9 * len(self._lengths):
                return list(faces)
        return []

    def _cuts(self) -> Iterator[np.ndarray]:
        """Rows of chords, those that keep well clear of the boundary first."""
        x, close_cuts = self._edges.start, []
        for axis, share in product(np.argsort(-np.ptp(x, axis=0)), _SHARES):
            chords, clearance = self._chords(axis, np.quantile(x[:, axis], share))
            if clearance >= _CLEAR_ENOUGH:
                yield chords
            else:
                close_cuts.append((clearance, chords))
        yield from (chords for _, chords in sorted(close_cuts, key=lambda cut: -cut[0]))

    def _chords(self, axis: int, position: float) -> tuple[np.ndarray, float]:
        """Chords along the line where a coordinate is `position`, and their least clearance."""
        ends = np.stack([self._edges.start, self._edges.end], axis=1)
        ends = ends[(ends[:, 0, axis] > position) != (ends[:, 1, axis] > position)]
        start, step = ends[:, 0], ends[:, 1] - ends[:, 0]
        fractions = (position - start[:, axis]) / step[:, axis]
        places = start[:, 1 - axis] + fractions * step[:, 1 - axis]
        ends = ends[np.argsort(places, kind="stable")]
        # The line enters the polygon by one edge and leaves by the next. Each has two ends.
        entries, exits = ends[::2][:, [0, 0, 1, 1]], ends[1::2][:, [0, 1, 0, 1]]
        choices = np.stack([entries, exits], axis=2)[~np.all(entries == exits, axis=2).any(axis=1)]
        if len(choices) == 0:
            return choices[:, 0], 0.0
        clearance = self._clearance(choices.reshape(-1, 2, 2)).reshape(-1, 4)
        best = choices[np.arange(len(choices)), clearance.argmax(axis=1)]
        return best[clearance.max(axis=1) > 0], clearance.max(axis=1).min()

    def _clearance(self, chords: np.ndarray) -> np.ndarray:
        """How far each chord keeps from the boundary, in local cell sizes. Zero if it strays."""
        import shapely

        start, step = chords[:, :1], chords[:, 1:] - chords[:, :1]
        probes = (start + _PROBES[:, None] * step).reshape(-1, 2)
        gaps = self._boundary.query_nearest(
            shapely.points(probes), return_distance=True, all_matches=False
        )[1]
        from_end = np.linalg.norm(step, axis=2) * np.minimum(_PROBES, 1 - _PROBES)
        ratios = gaps / np.minimum(from_end.ravel(), self._size(probes))
        ratios *= shapely.contains_xy(self._polygon, probes) & (ratios > 1e-3)
        clearance = ratios.reshape(len(chords), -1).min(axis=1)
        inner = segments((start + 1e-6 * step)[:, 0], (start + (1 - 1e-6) * step)[:, 0])
        clearance[self._boundary.query(inner, "intersects")[0]] = 0
        return clearance

    def _size(self, points: np.ndarray) -> np.ndarray:
        """The edge length that the mesh will have at the points."""
        distance, nearest = self._middles.query(points)
        grown = np.minimum(distance / (GRADING_DISTANCE * self._cell_size), 1)
        return (1 - grown) * self._lengths[nearest] + grown * self._cell_size

    def _divided(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(end - start)
        along = _steps(lambda t: float(self._size(start + t * (end - start)) / length))
        return np.vstack([start, start + along[:, None] * (end - start), end])


def _steps(size: Callable[[float], float]) -> np.ndarray:
    """Places strictly between 0 and 1 that are about `size` apart."""
    places = [0.0]
    while places[-1] < 1:
        places.append(places[-1] + size(places[-1]))
    counts = np.arange(len(places))
    return np.interp(np.linspace(0, np.interp(1, places, counts), len(places)), counts, places)[
        1:-1
    ]
