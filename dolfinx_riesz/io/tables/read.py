"""Read a table in whichever format its suffix names."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dolfinx_riesz.io.gis.read import FEATURE_SUFFIXES, GIS_SUFFIXES, read_layer
from dolfinx_riesz.io.tables.choice import Choice
from dolfinx_riesz.io.tables.point_layer import table_of_points
from dolfinx_riesz.io.tables.table import DataTable, Wanted, no_header
from dolfinx_riesz.io.tables.text import read_text_table
from dolfinx_riesz.io.tables.workbook import WORKBOOK_SUFFIXES, read_workbook

LAYERED_SUFFIXES = GIS_SUFFIXES + WORKBOOK_SUFFIXES


class TableFormat(NamedTuple):
    """What a user says of a table of points, in the words of `read_observations`."""

    coordinates: Sequence[str] | None = None
    lonlat: bool | None = None
    crs: str | None = None
    layer: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    where: Choice | None = None
    depth: str | None = None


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

    A GIS file gives a row for each point, whose coordinates are the columns x, y and z. With
    `short_rows` the caller deals with the table's `short` lines, which are otherwise an error.
    """
    check_layer(path, layer)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        return table_of_points(path, read_layer(path, ["Point"], notices, layer, encoding), wanted)
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        table = read_workbook(path, wanted, notices, layer)
    else:
        table = read_text_table(path, wanted, notices, encoding)
    if table.short and (not short_rows or len(table.short) == len(table.rows)):
        raise ValueError(next(iter(table.short.values())))
    table.require_points()
    return table


def read_points_table(
    path: Path, wanted: Wanted, notices: list[str], given: TableFormat, short_rows: bool = False
) -> DataTable:
    """Like `read_table`, but the table must have one of the `wanted` sets of columns."""
    table = read_table(
        path, wanted, notices, layer=given.layer, encoding=given.encoding, short_rows=short_rows
    )
    if not any(table.has(*names) for names in wanted):
        raise no_header(path, wanted, "it begins with numbers")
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
