"""Read a table in whichever format its suffix names."""

from pathlib import Path

from dolfinx_riesz.io.gis.read import FEATURE_SUFFIXES, GIS_SUFFIXES, read_layer
from dolfinx_riesz.io.tables.point_layer import table_of_points
from dolfinx_riesz.io.tables.table import DataTable, Wanted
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
) -> DataTable:
    """The table that has one of the `wanted` sets of columns, or has no header at all.

    A GIS file gives a row for each point, whose coordinates are the columns x, y and z.
    """
    check_layer(path, layer)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        return table_of_points(path, read_layer(path, "Point", notices, layer, encoding), wanted)
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        table = read_workbook(path, wanted, notices, layer)
    else:
        table = read_text_table(path, wanted, notices, encoding, short_rows)
    table.require_points()
    return table


def place_in(path: Path) -> str:
    """What the rows of this file's table are counted in."""
    suffix = path.suffix.lower()
    if suffix in FEATURE_SUFFIXES:
        return "feature"
    return "row" if suffix in WORKBOOK_SUFFIXES else "line"


def check_layer(path: Path, layer: str | None) -> None:
    """Raise if a layer is named in a format that has none."""
    if layer is not None and path.suffix.lower() not in LAYERED_SUFFIXES:
        raise ValueError(f"{path} is in a format without layers or sheets. Leave out layer=.")
