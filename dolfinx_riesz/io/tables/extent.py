"""Where a table's points lie, for a run that has no outline or mesh to say so."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz.io.projection import (
    WGS84,
    Projection,
    centred_projection,
    in_degrees,
    reference_system,
    transform,
)
from dolfinx_riesz.io.source import read_on_root
from dolfinx_riesz.io.tables.coordinates import (
    Georeference,
    names_degrees,
    require_degrees,
    usual_columns,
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
) -> Extent:
    """Read the points alone. Degrees are projected about their centre. Collective.

    Args:
        path: The observations.
        comm: The ranks that call.
        given: What the user said of the file. The points have two coordinates unless it lists more.
        codes: Those for no value. Rows that lack a coordinate are passed over.
        others: The columns that the user has named for other purposes.
        unit: What degrees are projected to.
    """

    def read(file: Path, notices: list[str]) -> Extent:
        wanted = [tuple(given.coordinates)] if given.coordinates else usual_columns()
        # The reading of the observations gives the notices about the table itself.
        table = read_points_table(file, wanted, [], given, short_rows=True)
        if not given.coordinates:
            _require_plane(table, others)
        # Where a table has both, plane coordinates come before degrees.
        names = Georeference(None, None, given.lonlat, given.crs, True).columns(table, wanted, [])
        table, x = complete_numbers(table, [table.column(n) for n in names], given.decimal, codes)
        system = reference_system(given.crs or table.crs, file) if given.lonlat is None else None
        degrees = given.lonlat or (given.lonlat is None and not system and names_degrees(names))
        if (degrees or system) and len(names) != 2:
            if degrees or given.crs or (system and system.is_geographic):
                raise ValueError(
                    f"{file}: a reference system takes two coordinates, and there are "
                    f"{len(names)}. Give them all in one unit of length, with --observations-in "
                    "mesh."
                )
            return Extent(x, None, None)
        if system and system.is_projected:
            return Extent(x, Projection(system.to_string()), None)
        if degrees or system:
            require_degrees(table, x)
            return _projected(transform(system, WGS84, x) if system else x, unit)
        if given.lonlat is None and len(names) == 2 and in_degrees(x).all():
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
            "--coordinates x y z, or --coordinates x y for a map."
        )


def _projected(lonlat: np.ndarray, unit: str) -> Extent:
    lon = lonlat[0, 0] + (lonlat[:, 0] - lonlat[0, 0] + 180) % 360 - 180
    centre = (lon.min() + lon.max()) / 2, (lonlat[:, 1].min() + lonlat[:, 1].max()) / 2
    projection = centred_projection(*centre, unit)
    return Extent(projection.project(lonlat), projection, unit)
