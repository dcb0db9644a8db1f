"""Repair polygons whose rings touch or cross, if little of their area is ambiguous."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.gis.features import Rings
from dolfinx_riesz.io.outlines.edges import faces_of, segments
from dolfinx_riesz.io.source import counted

LARGEST_REPAIR = 0.01  # as a share of the area
_SAMPLED_EDGES = 200


def without_degenerate_rings(path: Path, polygons: list[Rings], notices: list[str]) -> list[Rings]:
    """Leave out rings of fewer than three different vertices."""
    kept, dropped = [], 0
    for shell, *holes in polygons:
        kept_holes = [ring for ring in holes if not is_degenerate(ring)]
        dropped += len(holes) - len(kept_holes) + is_degenerate(shell)
        if not is_degenerate(shell):
            kept.append([shell, *kept_holes])
        elif kept_holes:
            raise ValueError(f"{path}: a polygon has holes but no outer ring. Repair it in a GIS.")
    if not kept:
        raise ValueError(f"{path}: every ring has fewer than three vertices. Give a polygon.")
    if dropped:
        notices.append(
            f"left out {counted(dropped, 'degenerate ring')} of fewer than three vertices, which "
            "changes the area by 0."
        )
    return kept


def is_degenerate(ring: np.ndarray) -> bool:
    """Whether a ring has fewer than three different vertices."""
    others = ring[np.any(ring != ring[:1], axis=1)]
    return not np.any(others != others[:1])


def valid_polygons(path: Path, polygons: list[Rings], notices: list[str]) -> list[Any]:
    """A valid shapely geometry for each polygon, which is empty if it has no area."""
    import shapely

    parts = [shapely.Polygon(rings[0], rings[1:]) for rings in polygons]
    faults = []
    for number in np.flatnonzero(~shapely.is_valid(parts)):
        broken = parts[number]
        if _is_tangled(broken):
            raise invalid(broken, str(path), "Most of its edges cross. ")
        parts[number], ambiguous_area = repair_polygon(broken)
        faults.append((ambiguous_area, broken))
    if not faults:
        return parts
    area, ambiguous_area = shapely.area(parts).sum(), sum(each for each, _ in faults)
    worst = max(faults, key=lambda fault: fault[0])[1]
    if area == 0:
        raise invalid(worst, str(path), "It encloses no area. ")
    share = f"{100 * ambiguous_area / area:.3g}%"
    if ambiguous_area > LARGEST_REPAIR * area:
        limit = f"A repair would change {share} of the area, and {LARGEST_REPAIR:.0%} is allowed. "
        raise invalid(worst, str(path), limit)
    notices.append(
        f"repaired {counted(len(faults), 'invalid polygon')} ({shapely.is_valid_reason(worst)}), "
        f"which changed {share} of the area."
    )
    return parts


def require_valid(polygon: Any, name: str) -> None:
    """Raise ValueError, naming the place, if `polygon` crosses itself or has no area."""
    if not polygon.is_valid or polygon.is_empty:
        raise invalid(polygon, name)


def invalid(polygon: Any, name: str, remark: str = "") -> ValueError:
    """The error for a polygon that is not valid."""
    import shapely

    cause = "it is empty" if polygon.is_empty else shapely.is_valid_reason(polygon)
    return ValueError(
        f"{name} is not a valid polygon: {cause}. {remark}List each ring's vertices in order along "
        "it, keep rings apart, or repair it with shapely.make_valid."
    )


def repair_polygon(polygon: Any) -> tuple[Any, float]:
    """What the outer ring winds round and no hole does, and the area that could be read otherwise.

    That is what a ring winds round backwards or twice, and what holes cover twice or outside.
    """
    import shapely

    (shell, *holes), ambiguous_areas = zip(*map(_enclosed, shapely.get_rings(polygon)), strict=True)
    region = shell.difference(shapely.union_all(holes)) if holes else shell
    stray_area = sum(hole.area for hole in holes) - (shell.area - region.area)
    return region, sum(ambiguous_areas) + (stray_area if stray_area > 1e-12 * shell.area else 0.0)


def _enclosed(ring: Any) -> tuple[Any, float]:
    import shapely

    if (plain := shapely.Polygon(ring)).is_valid:
        return plain, 0.0
    x = shapely.get_coordinates(ring)
    faces, inner = faces_of(shapely.union_all(shapely.LineString(x)))
    turns = np.array([_winding_number(x - point) for point in inner])
    if not turns.any():
        return shapely.Polygon(), 0.0
    areas = shapely.area(faces)
    plain_area = max(areas[turns == 1].sum(), areas[turns == -1].sum())
    return shapely.union_all(faces[turns != 0]), areas[turns != 0].sum() - plain_area


def _winding_number(x: np.ndarray) -> int:
    """How often a closed ring goes anticlockwise round the origin."""
    rises = np.diff((x[:, 1] > 0).astype(int))
    rows = np.flatnonzero(rises)
    turn = x[rows, 0] * x[rows + 1, 1] - x[rows, 1] * x[rows + 1, 0]
    return int(rises[rows][turn * rises[rows] > 0].sum())


def _is_tangled(polygon: Any) -> bool:
    """Vertices in a random order cross so often that finding every crossing would take long."""
    import shapely

    x = shapely.get_coordinates(polygon.exterior)
    lines = segments(x[:-1], x[1:])
    sample = lines[:: max(1, len(lines) // _SAMPLED_EDGES)]
    return shapely.STRtree(lines).query(sample, "crosses").shape[1] > 2 * _SAMPLED_EDGES
