"""A table from a GIS layer, with a row for each point."""

from pathlib import Path

from dolfinx_riesz.io.gis.features import Layer
from dolfinx_riesz.io.tables.numbers import Cell, as_cell
from dolfinx_riesz.io.tables.table import DataTable, Wanted, column_key, is_header, no_header


def table_of_points(path: Path, layer: Layer, wanted: Wanted) -> DataTable:
    """The geometry gives the points, unless attributes were asked for by name."""
    titles = list(dict.fromkeys(name for f in layer.features for name in f.properties))
    by_name = len(wanted) == 1
    axes = [] if by_name else _axes(path, layer, titles)
    if axes:  # Attributes often repeat the coordinates, in any system and not always up to date.
        titles = [title for title in titles if column_key(title) not in (*axes, "lon", "lat")]
    table = DataTable(path, axes + titles, place="feature", crs=layer.crs if axes else None)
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
