"""Where a table's points lie, for a run that has no outline or mesh to say so."""

from pathlib import Path
from shlex import quote
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz.io.outlines.globe import projection_for, report_distortion
from dolfinx_riesz.io.projection import (
    WGS84,
    Projection,
    in_degrees,
    reference_system,
    transform,
)
from dolfinx_riesz.io.source import read_on_root
from dolfinx_riesz.io.tables.choice import chosen_rows
from dolfinx_riesz.io.tables.coordinates import (
    Georeference,
    names_degrees,
    require_degrees,
    wanted_columns,
)
from dolfinx_riesz.io.tables.measurements import complete_numbers
from dolfinx_riesz.io.tables.read import TableFormat, read_points_table
from dolfinx_riesz.io.tables.table import DataTable, column_key


class Extent(NamedTuple):
    """The points in the plane or space in which lengths are measured."""

    points: np.ndarray
    projection: Projection | None
    unit: str | None  #: What degrees were projected to, or None if the coordinates were kept.


def read_extent(
    path: Path,
    comm: MPI.Comm,
    given: TableFormat,
    codes: list[str],
    others: list[str],
    unit: str,
    reproject: bool,
) -> Extent:
    """Read the points alone. Degrees are projected about their centre. Collective.

    Args:
        path: The observations.
        comm: The ranks that call.
        given: What the user said of the file. Points have two coordinates unless it names more.
        codes: Those for no value. Rows that lack a coordinate are passed over.
        others: The columns that the user has named for other purposes.
        unit: What degrees are projected to.
        reproject: Treat a projected system like degrees.
    """

    def read(file: Path, notices: list[str]) -> Extent:
        plane = [
            x for x in given.coordinates or "xy" if column_key(x) != column_key(given.depth or "")
        ]
        wanted = wanted_columns(
            given.coordinates, given.depth, range(len(plane) + bool(given.depth))
        )
        # The reading of the observations gives the notices about the table itself.
        table = read_points_table(file, wanted, [], given, short_rows=True)
        if not (given.coordinates or given.depth):
            _require_plane(table, others)
        # Where a table has both, plane coordinates come before degrees.
        names = Georeference(None, None, given.lonlat, given.crs, True).columns(table, wanted, [])
        columns = [table.column(name) for name in names]
        table = chosen_rows(table, given.where or {}, columns, [])
        table, x = complete_numbers(table, columns, given.decimal, codes)
        x[:, -1] *= -1 if given.depth else 1
        if not (given.coordinates or given.depth or names_degrees(names) or table.crs):
            _report_boreholes(table, x, others, notices)
        system = reference_system(given.crs or table.crs, file) if given.lonlat is None else None
        degrees = given.lonlat or (given.lonlat is None and not system and names_degrees(names))
        if system and system.is_projected and not reproject:
            is_section = given.depth and len(names) < 3
            return Extent(x, None, None) if is_section else _kept(x, system, notices)
        if degrees or system:
            if len(names) != 2 or given.depth:
                raise ValueError(
                    f"{file}: degrees are pairs, and the points have {', '.join(names)}. "
                    "Convert them all to one unit of length, and name no system."
                )
            if not (system and system.is_projected):
                require_degrees(table, x)
            return _projected(file, transform(system, WGS84, x) if system else x, unit, notices)
        if reproject:
            raise ValueError(
                f"{file} has no reference system to reproject. Name it with --observations-crs, "
                "and without --observations-in."
            )
        if given.lonlat is None and len(plane) == len(names) == 2 and in_degrees(x).all():
            notices.append(
                "nothing says what the coordinates are, so they are taken as x and y in a plane. "
                "Give --observations-in lonlat if they are longitude and latitude, or else "
                "--observations-in mesh."
            )
        return Extent(x, None, None)

    return comm.bcast(read_on_root(comm, path, read))


def _require_plane(table: DataTable, others: list[str]) -> None:
    """A third coordinate that was passed over would put a borehole's samples at one point."""
    rest = {column_key(name) for name in table.header} - {"x", "y", "lon", "lat", ""}
    if "z" in rest and "z" not in map(column_key, others) and len(rest) > 1:
        raise ValueError(
            f"{table.path} has a column z, and no mesh says whether that is a coordinate. Give "
            "--coordinates x y z, or --depth z if it points down, or --coordinates x y for a map."
        )


def _report_boreholes(
    table: DataTable, x: np.ndarray, others: list[str], notices: list[str]
) -> None:
    """Say so if rows share a place, and a column of depths that could part them is not in use."""
    unused = [name for name in table.header if column_key(name) not in map(column_key, others)]
    depths = [name for name in unused if "depth" in name.lower()]
    if depths and len(table.header) > 3 and (places := len(np.unique(x, axis=0))) < len(x):
        notices.append(
            f"took the {len(x):,} rows for {places:,} points of a map. If {depths[0]!r} is a third "
            f"coordinate, give --depth {quote(depths[0])}, or else name the two with --coordinates."
        )


def _kept(x: np.ndarray, system: Any, notices: list[str]) -> Extent:
    """Points in a projected system, which becomes the mesh's."""
    import shapely

    projection = Projection(system.to_string())
    if x.shape[1] > 1:
        report_distortion(shapely.MultiPoint(x[:, :2]), projection, system.name, notices)
    return Extent(x, projection if x.shape[1] == 2 else None, None)


def _projected(path: Path, lonlat: np.ndarray, unit: str, notices: list[str]) -> Extent:
    lon = lonlat[0, 0] + (lonlat[:, 0] - lonlat[0, 0] + 180) % 360 - 180
    projection = projection_for(path, np.c_[lon, lonlat[:, 1]], unit, notices)
    return Extent(projection.project(lonlat), projection, unit)
