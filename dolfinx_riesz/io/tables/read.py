"""Read a table in whichever format its suffix names."""

from pathlib import Path

from dolfinx_riesz.io.gis.geojson import Layer
from dolfinx_riesz.io.gis.read import FEATURE_SUFFIXES, GIS_SUFFIXES, read_layer
from dolfinx_riesz.io.tables.numbers import Cell, as_cell
from dolfinx_riesz.io.tables.table import Table, Wanted, column_key, is_header, no_header
from dolfinx_riesz.io.tables.text import read_text_table
from dolfinx_riesz.io.tables.workbook import WORKBOOK_SUFFIXES, read_workbook

LAYERED_SUFFIXES = GIS_SUFFIXES + WORKBOOK_SUFFIXES


def read_table(
    path: Path,
    wanted: Wanted,
    notices: list[str],
    *,
    layer: str | None = None,
    encoding: str | None = None,
    short_rows: bool = False,
) -> Table:
    """The table that has one of the `wanted` sets of columns, or has no header at all.

    A GIS file gives a row for each point, whose coordinates are the columns x, y and z.
    """
    check_layer(path, layer)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        return _points(path, read_layer(path, "Point", notices, layer, encoding), wanted)
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        table = read_workbook(path, wanted, notices, layer)
    else:
        table = read_text_table(path, wanted, notices, encoding, short_rows)
    table.require_points()
    return table


def place_in(path: Path) -> str:
    """What the rows of this file's table are counted in."""
    suffix = path.suffix.lower()
    return (
        "feature"
        if suffix in FEATURE_SUFFIXES
        else "row"
        if suffix in WORKBOOK_SUFFIXES
        else "line"
    )


def check_layer(path: Path, layer: str | None) -> None:
    """Raise if a layer is named in a format that has none."""
    if layer is not None and path.suffix.lower() not in LAYERED_SUFFIXES:
        raise ValueError(f"{path} is in a format without layers or sheets. Leave out layer=.")


def _points(path: Path, layer: Layer, wanted: Wanted) -> Table:
    """The geometry gives the points, unless attributes were asked for by name."""
    titles = list(dict.fromkeys(name for f in layer.features for name in f.properties))
    by_name = len(wanted) == 1
    axes = [] if by_name else _axes(path, layer, titles)
    if axes:  # Attributes often repeat the coordinates, in any system and not always up to date.
        titles = [title for title in titles if column_key(title) not in (*axes, "lon", "lat")]
    table = Table(path, axes + titles, place="feature", crs=layer.crs if axes else None)
    if not is_header(table.header, wanted):
        raise no_header(path, wanted, f"it has {', '.join(table.header) or 'no attributes'}")
    for number, feature in enumerate(layer.features, 1):
        place: list[Cell] = [as_cell(x) for point in feature.points[:1] for x in point]
        cells = [as_cell(feature.properties.get(title)) for title in titles]
        table.rows.append([*place, "", "", ""][: len(axes)] + cells)
        table.lines.append(number)
    return table


def _axes(path: Path, layer: Layer, titles: list[str]) -> list[str]:
    """The names of the geometry's coordinates. KML gives points a height of zero."""
    for number, feature in enumerate(layer.features, 1):
        if len(feature.points) > 1 or feature.kinds - {"Point", "MultiPoint"}:
            kinds = "MultiPoint" if feature.points[1:] else " and ".join(sorted(feature.kinds))
            raise ValueError(
                f"{path}: feature {number} is a {kinds}, not one "
                "point. Export a layer of points, or name two attributes with coordinates= "
                "(--coordinates)."
            )
    points = [point for feature in layer.features for point in feature.points]
    if not points:
        raise ValueError(f"{path} holds no points. Export a layer of points.")
    heights = any(any(point[2:]) for point in points) and "z" not in map(column_key, titles)
    return ["x", "y", "z"][: 2 + heights]
