"""Measured values at points, from a table or a layer of points."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, extremes, require_same, warn
from dolfinx_riesz.geometry.points import as_points, locate, outside_message
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.projection import require_one_system
from dolfinx_riesz.io.source import PathLike, read_on_root
from dolfinx_riesz.io.tables.coordinates import Georeference, usual_columns
from dolfinx_riesz.io.tables.numbers import is_blank
from dolfinx_riesz.io.tables.read import place_in, read_table
from dolfinx_riesz.io.tables.table import DataTable, column_key, name_lines, no_header

_REMEDY = (
    "Correct it, or leave such rows out: drop_incomplete=True (--drop-incomplete) does so for "
    "blanks and NA, and missing= (--missing) for a code that you name."
)
_USUAL_CODES = -999, -9999, -99999, -999999, -999.25, -999.9, -999.99, -9999.9, -9999.99, -32768
_HUGE = 1e20  # GSLIB, netCDF and GIS programs mark no value by numbers beyond this


class Observations(NamedTuple):
    """Arrays with a row for each observation, equal on all ranks, as `condition` takes them."""

    points: np.ndarray  #: In the mesh's coordinates.
    values: np.ndarray
    noise: np.ndarray  #: Standard deviations, zero unless a column was named for them.
    lines: np.ndarray  #: The line, a sheet's row or the feature of each, counted from 1.


def read_observations(
    path: PathLike,
    domain: Domain,
    *,
    value: str | None = None,
    noise: str | None = None,
    coordinates: Sequence[str] | None = None,
    lonlat: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
    crs: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    drop_incomplete: bool = False,
    drop_outside: bool = False,
) -> Observations:
    """Read points and values. A row is left out only on request, and then with a warning.

    Collective; the arguments must agree on all ranks. Rank 0 reads the file.

    Args:
        path: A text table, an .xlsx workbook, or points in GeoJSON, a Shapefile, a GeoPackage or
            KML. The last three need the `gis` extra.
        domain: The mesh that the points belong to. If it has a projection and the table has the
            columns lon and lat, they are projected. Otherwise the points are x, y and z, as far
            as the mesh has them.
        value: The column of values. By default the one named value, or the only one left.
        noise: A column of standard deviations.
        coordinates: The columns that hold the points, if they have other names. The columns of a
            table with no header are "1", "2" and so on.
        lonlat: Whether the points are in degrees or in the mesh's coordinates. By default the
            columns' names or the file's reference system tell.
        decimal: The decimal mark, "." or ",", where the numbers leave that open.
        encoding: The file's code page, if a column is to be found by a name that is not ASCII.
        layer: The layer or sheet, if several could be meant.
        crs: The points' reference system, such as "EPSG:25832", in place of what the file says.
        missing: One or more codes for no value, such as -9999. Rows that have one as a coordinate,
            the value or `noise` are left out.
        drop_incomplete: Leave out rows in which one of those is blank or a word such as NA.
        drop_outside: Leave out points that are not on the mesh.
    """
    comm, codes = domain.mesh.comm, _codes(missing)
    require_same(comm, arguments=(value, noise, coordinates, lonlat, decimal, encoding))
    require_same(comm, arguments=(layer, crs, codes, drop_incomplete, drop_outside))
    count = len(domain.axes)
    if coordinates is not None and (isinstance(coordinates, str) or len(coordinates) != count):
        raise ValueError(f"coordinates must list {count} columns, got {coordinates!r}.")
    require_one_system(crs, lonlat)
    wanted = [tuple(map(str, coordinates))] if coordinates else usual_columns(domain.axes)
    box = extremes(comm, domain.mesh.geometry.x[:, :2])
    georeference = Georeference(domain, box, lonlat, crs, drop_outside)

    def read(file: Path, notices: list[str]) -> Observations:
        table = read_table(
            file, wanted, notices, layer=layer, encoding=encoding, short_rows=drop_incomplete
        )
        if not any(table.has(*names) for names in wanted):
            raise no_header(file, wanted, "it begins with numbers")
        names = georeference.columns(table, wanted, notices)
        place = [table.column(name) for name in names]
        deviation_columns = [] if noise is None else [table.column(str(noise))]
        column = (
            _only_value(table, place + deviation_columns)
            if value is None
            else table.column(str(value))
        )
        used = [*place, column, *deviation_columns]
        table, data = _complete_rows(table, used, decimal, codes, drop_incomplete, notices)
        values = data[:, len(place)]
        _report_codes(table, values, notices)
        points = georeference.place(table, names, data[:, : len(place)], notices)
        deviations = data[:, -1] if deviation_columns else np.zeros(len(data))
        return Observations(points, values, deviations, np.array(table.lines))

    data = bulky(comm).bcast(read_on_root(comm, path, read))
    return _on_mesh(Path(path), domain, data) if drop_outside else data


def _codes(missing: str | float | Iterable[str | float] | None) -> list[str]:
    if isinstance(missing, Iterable) and not isinstance(missing, str):
        return sorted(str(code).strip() for code in missing)
    return [] if missing is None else [str(missing).strip()]


def _only_value(table: DataTable, used: list[int]) -> int:
    if table.has("value"):
        return table.column("value")
    taken = {"", "x", "y", "lon", "lat", "id", "name"}
    if table.place == "feature":
        taken |= {"fid", "objectid", "description"}
    left = [
        i for i, name in enumerate(table.header) if i not in used and column_key(name) not in taken
    ]
    if not left:
        raise ValueError(f"{table.path} has no column of values. Add one named value.")
    if len(left) > 1:
        titles = ", ".join(repr(table.header[i]) for i in left)
        raise ValueError(
            f"{table.path}: the values could be any of {titles}. Name one with value= (--value)."
        )
    return left[0]


def _complete_rows(
    table: DataTable,
    used: list[int],
    decimal: str | None,
    codes: list[str],
    drop_blanks: bool,
    notices: list[str],
) -> tuple[DataTable, np.ndarray]:
    """The rows that have a number other than a code in each used column, and those numbers."""
    every = table.lines
    if codes or drop_blanks:
        lacking = [
            any(row[c] in codes or (drop_blanks and is_blank(row[c])) for c in used)
            for row in table.rows
        ]
        table = table.only(~np.array(lacking))
    data = table.numbers(used, decimal, _REMEDY)
    for code in codes:
        with suppress(ValueError):  # A code need not be a number.
            number = float(code.replace(",", "."))
            # The file may have kept it in single precision.
            rounded = float(np.float32(number)) if abs(number) < 3.4028236e38 else number
            keep = ~np.isin(data, [number, rounded]).any(axis=1)
            table, data = table.only(keep), data[keep]
    if not table.rows:
        raise ValueError(f"{table.path}: every row lacks a value. Check the choice of columns.")
    if len(dropped := np.setdiff1d(every, table.lines)):
        rows = name_lines(dropped, "incomplete row", table.place)
        notices.append(f"left out {rows}; {len(data):,} remain.")
    return table, data


def _report_codes(table: DataTable, values: np.ndarray, notices: list[str]) -> None:
    rows = np.flatnonzero(np.isin(values, _USUAL_CODES) | (np.abs(values) >= _HUGE))
    if len(rows):
        code = float(values[rows[0]])
        lines = np.array(table.lines)[values == code]
        notices.append(
            f"{code!r} was read as a value in {name_lines(lines, 'row', table.place)}. If it means "
            "that there is none, name it with missing= (--missing)."
        )


def _on_mesh(path: Path, domain: Domain, data: Observations) -> Observations:
    """Collective."""
    mesh = domain.mesh
    found = locate(mesh, as_points(mesh, data.points)).found
    if not found.any():
        raise ValueError(
            f"{path}: all points lie {outside_message(mesh)}. Check their units, their reference "
            "system and the order of the coordinates."
        )
    if not found.all():
        points = name_lines(data.lines[~found], "point", place_in(path))
        warn(mesh.comm, f"{path}: left out {points} outside the mesh; {found.sum():,} remain.")
    return Observations(*(part[found] for part in data))
