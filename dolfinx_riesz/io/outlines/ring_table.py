"""The rings of an outline from a table of vertices."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.outlines.repair import is_degenerate
from dolfinx_riesz.io.projection import reference_system
from dolfinx_riesz.io.tables.choice import chosen_rows
from dolfinx_riesz.io.tables.coordinates import DEGREES, in_order, names_degrees, usual_columns
from dolfinx_riesz.io.tables.read import TableFormat, read_points_table, read_table
from dolfinx_riesz.io.tables.table import DataTable, column_key, is_header, name_lines

_RING_COLUMNS = ("ring", "part", "polygon")
# These may as well number vertices, so they part rings only where that makes sense.
_LIKELY_RING_COLUMNS = (
    "id fid name group piece hole island lake l1 l2 l3 pid sid orig_fid ring_id part_id poly_id "
    "polygon_id shape_id shapeid vertex_part vertex_part_ring"
)


def read_rings(
    path: Path, notices: list[str], given: TableFormat
) -> tuple[list[np.ndarray], bool | None]:
    """The rings, and whether they are in degrees by the header, or None if that does not tell."""
    if given.coordinates:
        table = read_points_table(path, [tuple(given.coordinates)], notices, given)
        names = in_order(given.coordinates, notices)
    else:
        table = read_table(
            path, usual_columns(), notices, layer=given.layer, encoding=given.encoding
        )
        names = _coordinate_names(table, given)
    columns = [table.column(name) for name in names]
    table = chosen_rows(table, given.where or {}, columns, notices)
    table, breaks = _without_separators(table, columns, notices)
    x = table.numbers(columns, given.decimal, lambda _: "Correct it or remove the row.")
    if not (table.named or given.coordinates):
        _check_headerless(table, x, notices)
    labels = [table.column(name) for name in _RING_COLUMNS if table.has(name)]
    rings = []
    for start, stop in _spans(x, breaks | _changes(table, labels)):
        if np.array_equal(x[start], x[stop - 1]) and stop - start > 2:
            rings.append(x[start:stop])
            continue
        if is_degenerate(x[start:stop]):
            raise ValueError(
                f"{table.where(start)}: ring {len(rings) + 1} has fewer than three vertices. "
                "Remove it, or give every row of a ring its label."
            )
        cuts = _cuts_by_other_column(table, x, range(start, stop), columns + labels, notices)
        if not (labels or cuts):
            _check_gaps(table, x, start, stop)
        rings += [x[a:b] for a, b in pairwise([start, *cuts, stop])]
    return rings, names_degrees(names) or (False if is_header(names, usual_columns()) else None)


def _coordinate_names(table: DataTable, given: TableFormat) -> list[str]:
    if not table.named:
        return ["1", "2"]
    system = reference_system(given.crs, table.path)
    lonlat = system.is_geographic if system else given.lonlat
    if lonlat is None and table.has("x", "y", *DEGREES):
        raise ValueError(
            f"{table.path} has both x, y and lon, lat. Choose with lonlat=True (--lonlat) or "
            "lonlat=False (--planar)."
        )
    present = [names for names in usual_columns() if table.has(*names)]
    return list(next((names for names in present if names_degrees(names) == lonlat), present[0]))


def _without_separators(
    table: DataTable, columns: list[int], notices: list[str]
) -> tuple[DataTable, set[int]]:
    """MATLAB and R end a ring with a row of NaN or NA. Returns the rows that start one, too."""
    ends = np.array([all(str(r[c]).lower() in ("na", "nan") for c in columns) for r in table.rows])
    if not ends.any() or ends.all():
        return table, set()
    rows = name_lines(np.array(table.lines)[ends], "row", table.place)
    notices.append(f"took {rows} of NaN or NA for the end of a ring.")
    return table.only(~ends), set(np.cumsum(~ends)[ends].tolist())


def _check_headerless(table: DataTable, x: np.ndarray, notices: list[str]) -> None:
    extra = {tuple(row[2:]) for row in table.rows}
    if len(extra) > 1 or np.ptp(x[:, 0]) == 0:
        raise ValueError(
            f"{table.path} has {len(table.header)} columns and no header row, so the coordinates "
            "are in doubt. Add a header that names x and y, or lon and lat, or give their numbers "
            "with coordinates= (--coordinates)."
        )
    count, flag = x[0]
    if flag in (0, 1) and count in range(3, len(x)) and np.array_equal(x[1], x[int(count)]):
        raise ValueError(
            f"{table.path} begins with a count of vertices, as Surfer's .bln files do. Remove such "
            "rows, and end each ring with its first vertex."
        )
    odd = (count, flag) == (0, 1) or (flag in (0, 1) and _are_counted(x))
    if odd and not np.any(np.all(x[1:] == x[0], axis=1)):  # A ring that returns to it settles that.
        notices.append(
            f"took the first row, {count:g} and {flag:g}, for a vertex. If it is a header, as from "
            "pandas, or a count of vertices, replace it with the names x and y."
        )


def _are_counted(x: np.ndarray) -> bool:
    """Whether the rows could be blocks that each begin with their length."""
    row = 0
    while row < len(x) and x[row, 0] in range(3, len(x)):
        row += 1 + int(x[row, 0])
    return row == len(x)


def _changes(table: DataTable, columns: list[int], rows: range | None = None) -> set[int]:
    """The rows that differ from the one before in any of the columns."""
    rows, cells = rows or range(len(table.rows)), table.rows
    return {r for c in columns for r in rows[1:] if cells[r][c] != cells[r - 1][c]}


def _spans(x: np.ndarray, breaks: set[int]) -> list[tuple[int, int]]:
    """The rows of each ring, which ends before a break or where it is back at its first vertex."""
    spans, start, moved, points = [], 0, False, x.tolist()
    for i, point in enumerate(points):
        closed = moved and point == points[start]
        moved = moved or point != points[start]
        if i + 1 == len(points) or i + 1 in breaks or (closed and points[i + 1] != point):
            spans.append((start, i + 1))
            start, moved = i + 1, False
    return spans


def _cuts_by_other_column(
    table: DataTable, x: np.ndarray, rows: range, used: list[int], notices: list[str]
) -> list[int]:
    """Where a column such as id parts an open ring into several."""
    import shapely

    suspicions = []
    for column, title in enumerate(table.header):
        cuts = [] if column in used else sorted(_changes(table, [column], rows))
        pieces = [x[a:b] for a, b in pairwise([rows.start, *cuts, rows.stop])]
        if not cuts or any(map(is_degenerate, pieces)):
            continue
        if column_key(title) in _LIKELY_RING_COLUMNS.split():
            notices.append(
                f"started a new ring wherever the column {title!r} changes. If it does not mark "
                "rings, give it another name."
            )
            return cuts
        if all(shapely.Polygon(piece).is_valid for piece in pieces):
            suspicions.append(
                f"joined rows into one ring although the column {title!r} changes at "
                f"{table.place} {table.lines[cuts[0]]}. If it marks rings, name it ring."
            )
    notices += suspicions[:1]
    return []


def _check_gaps(table: DataTable, x: np.ndarray, start: int, stop: int) -> None:
    """Refuse an open ring whose blank rows could as well separate rings, as they do in gnuplot."""
    import shapely

    gaps = 1 + np.flatnonzero(np.diff(table.lines[start:stop]) > 1)
    pieces = np.split(x[start:stop], gaps)
    if len(gaps) == 0 or min(map(len, pieces)) < 3:
        return
    if shapely.MultiLineString([np.vstack([piece, piece[0]]) for piece in pieces]).is_simple:
        raise ValueError(
            f"{table.path}: the blank row or comment before line {table.lines[start + gaps[0]]} "
            "may or may not start a new ring. End each ring with its first vertex, or add a column "
            "named ring."
        )
