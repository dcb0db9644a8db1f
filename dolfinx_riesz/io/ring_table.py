"""The rings of an outline from a table of vertices."""

from pathlib import Path

import numpy as np

from dolfinx_riesz.io.table import Table, read_table

_PLANE, _DEGREES = ("x", "y"), ("lon", "lat")
_RING_COLUMNS = ("ring", "part", "polygon")


def read_rings(
    path: Path, lonlat: bool | None, decimal: str | None
) -> tuple[list[np.ndarray], bool]:
    """The rings, and whether the header says that they are in degrees."""
    table = read_table(path, [_PLANE, _DEGREES])
    degrees = table.has(*_DEGREES)
    if degrees and table.has(*_PLANE):
        if lonlat is None:
            raise ValueError(
                f"{path} has both x, y and lon, lat. Choose with lonlat=True (--lonlat) or "
                "lonlat=False (--planar)."
            )
        degrees = lonlat
    x = table.numbers([table.column(name) for name in (_DEGREES if degrees else _PLANE)], decimal)
    labels = [table.column(name) for name in _RING_COLUMNS if table.has(name)]
    keys = [[row[column] for column in labels] for row in table.rows]
    rings, start, points = [], 0, x.tolist()
    moved = False
    for i, point in enumerate(points):
        closed = moved and point == points[start]
        moved = moved or point != points[start]
        if i + 1 == len(points) or keys[i + 1] != keys[i] or (closed and points[i + 1] != point):
            if not labels:
                _check_gaps(table, x, start, i + 1)
            rings.append(x[start : i + 1])
            start, moved = i + 1, False
    return rings, degrees


def _check_gaps(table: Table, x: np.ndarray, start: int, stop: int) -> None:
    """Refuse an open ring whose blank rows could as well separate rings, as they do in gnuplot."""
    import shapely

    gaps = 1 + np.flatnonzero(np.diff(table.lines[start:stop]) > 1)
    pieces = np.split(x[start:stop], gaps)
    if len(gaps) == 0 or min(map(len, pieces)) < 3 or np.array_equal(x[start], x[stop - 1]):
        return
    if shapely.MultiLineString([np.vstack([piece, piece[0]]) for piece in pieces]).is_simple:
        raise ValueError(
            f"{table.path}: the blank row before line {table.lines[start + gaps[0]]} may or may "
            "not start a new ring. End each ring with its first vertex, or add a column named ring."
        )
