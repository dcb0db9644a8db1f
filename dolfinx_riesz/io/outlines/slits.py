"""Unite neighbouring polygons without leaving hairline slits between them.

Two polygons seldom spell their common border alike: a vertex of one lies a rounding error off an
edge of the other. However thin, the gap would be a wall that no correlation crosses.
"""

from typing import Any

import numpy as np

from dolfinx_riesz.io.outlines.edges import Edges, edges_of, faces_of, point_keys, segments
from dolfinx_riesz.io.projection import METRES_IN_A_DEGREE
from dolfinx_riesz.io.source import counted

# A hairline is thinner than this share of the region's diagonal, within the limits in metres.
_HAIRLINE = 1e-4
_HAIRLINE_METRES = 0.2, 10.0
_LONGEST_DRAWN_DEGREES = 0.6  # A longer edge was hardly drawn on a plane map.
# Length over width, from which a gap with an open end is no bay, and a hole is reported.
_SLIT_ASPECT, _NOTABLE_ASPECT = 100, 1000


def unite(parts: list[Any], metres: float | None, notices: list[str]) -> Any:
    """The union of valid polygons, whose unit of length is about `metres`, if that is known."""
    import shapely

    region = shapely.union_all(parts)
    if len(parts) < 2 or region.is_empty:
        return region
    edges = edges_of(parts)
    widths = np.full(len(edges.start), _hairline(parts, metres))
    if metres == METRES_IN_A_DEGREE:
        widths = np.maximum(widths, _sagitta(edges))
    if not len(bridges := _bridges(edges, region, widths)):
        return region
    width = widths.max()
    faces, inner = faces_of(shapely.union_all([region.boundary, *bridges]))
    shapely.prepare(region)
    covered = shapely.contains_xy(region, inner)
    thin = ~covered & (2 * shapely.area(faces) < width * shapely.length(faces))
    bridged = shapely.STRtree(bridges).query(faces[thin], "intersects")[0]
    thin[thin] = np.isin(np.arange(thin.sum()), bridged)
    gaps = shapely.get_parts(shapely.union_all(faces[thin]))
    boundary = point_keys(shapely.get_coordinates(shapely.union_all(faces[covered | thin])))
    x, gap = shapely.get_coordinates(gaps, return_index=True)
    mouths = np.unique(np.c_[gap, x][np.isin(point_keys(x), boundary)], axis=0)[:, 0].astype(int)
    enclosed = np.bincount(mouths, minlength=len(gaps)) < 2
    if not len(slits := gaps[enclosed | (_aspect(gaps) > _SLIT_ASPECT)]):
        return region
    share = 100 * shapely.area(slits).sum() / region.area
    notices.append(
        f"closed {counted(len(slits), 'hairline slit')} between neighbouring polygons, the longest "
        f"near {_place(slits)}, which added {share:.2g}% to the area."
    )
    return shapely.union_all([*faces[covered], *slits])


def report_covered(parts: list[Any], notices: list[str]) -> None:
    """Point out polygons that vanish in the union, since islands are often drawn that way."""
    import shapely

    inner = np.unique(shapely.STRtree(parts).query(parts, "contains_properly")[1])
    if len(inner):
        notices.append(
            f"united {counted(len(inner), 'polygon')} with one that lies all round, the largest "
            f"near {_place(np.array(parts)[inner])}. An island must be a hole of its polygon."
        )


def report_slits(region: Any, notices: list[str]) -> None:
    """Point out holes that are so thin that they may not be meant."""
    import shapely

    holes = [ring for part in shapely.get_parts(region) for ring in part.interiors]
    if holes and len(slits := (p := shapely.polygons(holes))[_aspect(p) > _NOTABLE_ASPECT]):
        notices.append(
            f"kept {counted(len(slits), 'hole')} over {_NOTABLE_ASPECT:,} times as long as wide, "
            f"the longest near {_place(slits)}. No correlation crosses such a slit: fill it in a "
            "GIS unless it is a real barrier."
        )


def _hairline(parts: list[Any], metres: float | None) -> float:
    import shapely

    west, south, east, north = shapely.total_bounds(parts)
    width = _HAIRLINE * float(np.hypot(east - west, north - south))
    if metres is None:
        return width
    usual = float(np.clip(width * metres, *_HAIRLINE_METRES)) / metres
    # Degrees are often rounded to four or five places, which opens gaps of metres.
    x = shapely.get_coordinates(parts)
    steps = [10.0**-places for places in (4, 5) if np.array_equal(x.round(places), x)]
    return min(max(usual, 1.5 * max(steps, default=0)), 10 * width)


def _sagitta(edges: Edges) -> np.ndarray:
    """How far each edge in degrees may lie from the straight line of the map that it was drawn on.

    A neighbour's vertex that was on the edge there is now off it by as much.
    """
    slope = np.clip(np.tan(np.radians(np.abs(edges.start[:, 1]))), 1, 10)
    return np.radians(np.minimum(edges.lengths(), _LONGEST_DRAWN_DEGREES) ** 2) * slope / 8


def _bridges(edges: Edges, region: Any, widths: np.ndarray) -> np.ndarray:
    """A line from each boundary vertex to another polygon's edge within that edge's width."""
    import shapely

    rows = np.flatnonzero(np.isin(point_keys(edges.start), point_keys(edges_of(region).start)))
    edge, near = shapely.STRtree(shapely.points(edges.start[rows])).query(
        edges.lines(), "dwithin", widths
    )
    apart = edges.part[rows[near]] != edges.part[edge]
    vertex, edge = rows[near][apart], edge[apart]
    gaps = np.linalg.norm(edges.feet(edges.start[vertex], edge)[0] - edges.start[vertex], axis=1)
    order = np.lexsort((gaps, edges.part[edge], vertex))
    first = np.unique(np.c_[vertex, edges.part[edge]][order], axis=0, return_index=True)[1]
    nearest = order[first]
    x, edge = edges.start[vertex[nearest]], edge[nearest]
    start, end, width = edges.start[edge], edges.end[edge], widths[edge]
    # A bridge ends at a vertex if one is near. If not, it goes right through the edge.
    to_start, to_end = (np.linalg.norm(y - x, axis=1) for y in (start, end))
    corner = np.where((to_start < to_end)[:, None], start, end)
    normal = (end - start)[:, ::-1] * (1, -1) / edges.lengths()[edge, None]
    across = np.sum((start - x) * normal, axis=1)
    ahead = x + normal * (across + np.copysign(1e-3 * width, across))[:, None]
    target = np.where((np.minimum(to_start, to_end) < 2 * width)[:, None], corner, ahead)
    return segments(x, target)[np.any(x != target, axis=1)]


def _aspect(polygons: np.ndarray) -> np.ndarray:
    """The length over the mean width, if they are thin."""
    import shapely

    return shapely.length(polygons) ** 2 / np.maximum(4 * shapely.area(polygons), 1e-300)


def _place(polygons: np.ndarray) -> str:
    longest = max(polygons, key=lambda polygon: polygon.length).centroid
    return f"({longest.x:.8g}, {longest.y:.8g})"
