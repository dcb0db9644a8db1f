"""Measured values at points, from a table."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, extremes, require_same
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.projection import in_degrees
from dolfinx_riesz.io.source import PathLike, read_on_root
from dolfinx_riesz.io.table import Table, column_key, read_table

_DEGREES = ("lon", "lat")


class Observations(NamedTuple):
    """Arrays with a row for each observation, equal on all ranks, as `condition` takes them."""

    points: np.ndarray  #: In the mesh's coordinates.
    values: np.ndarray
    noise: np.ndarray  #: Standard deviations, zero unless a column was named for them.
    lines: np.ndarray  #: Where each row is in the file, counted from 1.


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
) -> Observations:
    """Read a table of points and values. No row is skipped: a missing value is an error.

    Collective; the arguments must agree on all ranks. Rank 0 reads the file.

    Args:
        path: Text with a header row, delimited by commas, semicolons, tabs, bars or spaces.
        domain: The mesh that the points belong to. If it has a projection and the table has the
            columns lon and lat, they are projected. Otherwise the points are x, y and z, as far
            as the mesh has them.
        value: The column of values. By default the one named value, or the only one left.
        noise: A column of standard deviations.
        coordinates: The columns that hold the points, if they have other names.
        lonlat: Whether the points are in degrees. By default the columns' names tell.
        decimal: The decimal mark, "." or ",", where the numbers leave that open.
        encoding: The file's code page, if a column is to be found by a name that is not ASCII.
    """
    comm = domain.mesh.comm
    require_same(comm, arguments=(value, noise, coordinates, lonlat, decimal, encoding))
    plane = tuple("xyz"[axis] for axis in domain.axes)
    if coordinates is not None and (isinstance(coordinates, str) or len(coordinates) != len(plane)):
        raise ValueError(f"coordinates must list {len(plane)} columns, got {coordinates!r}.")
    wanted = [tuple(coordinates)] if coordinates else [plane, _DEGREES]
    box = extremes(comm, domain.mesh.geometry.x[:, :2])

    def read(file: Path, notices: list[str]) -> Observations:
        table = read_table(file, wanted, encoding)
        present = [names for names in wanted if table.has(*names)]
        names = present[-1 if (domain.projection if lonlat is None else lonlat) else 0]
        place = [table.column(name) for name in names]
        spread = [] if noise is None else [table.column(noise)]
        column = _only_value(table, place + spread) if value is None else table.column(value)
        data = table.numbers([*place, column, *spread], decimal)
        points, values = data[:, : len(place)], data[:, len(place)]
        if tuple(map(column_key, names)) == _DEGREES if lonlat is None else lonlat:
            points = _projected(table, domain, points)
        elif lonlat is None and _could_be_degrees(domain, points, *box):
            raise ValueError(
                f"{file}: {' and '.join(names)} could be degrees or the mesh's coordinates. Say "
                "which with lonlat= (--observations-in lonlat or mesh)."
            )
        deviations = data[:, -1] if spread else np.zeros(len(data))
        return Observations(points, values, deviations, np.array(table.lines))

    return bulky(comm).bcast(read_on_root(comm, path, read))


def _could_be_degrees(
    domain: Domain, points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """GIS programs call longitude X, and as kilometres it would often lie inside the mesh too."""
    if domain.projection is None or not in_degrees(points).all():
        return False
    try:
        x = domain.project(points)
    except ValueError:
        return False
    return bool(np.mean(np.all((lower <= x) & (x <= upper), axis=1)) >= 0.5)


def _only_value(table: Table, used: list[int]) -> int:
    if table.has("value"):
        return table.column("value")
    taken = {"", "x", "y", "lon", "lat", "id", "name"}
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


def _projected(table: Table, domain: Domain, lonlat: np.ndarray) -> np.ndarray:
    if domain.projection is None:
        raise ValueError(
            f"{table.path} is in longitude and latitude, but the mesh has no map projection. Give "
            "its coordinates, or if those are degrees pass lonlat=False (--observations-in mesh)."
        )
    for row in np.flatnonzero(~in_degrees(lonlat))[:1]:
        raise ValueError(
            f"{table.path}, line {table.lines[row]}: {tuple(lonlat[row].tolist())} is no longitude "
            "and latitude. Check that the columns are in degrees and not swapped."
        )
    return domain.project(lonlat)
