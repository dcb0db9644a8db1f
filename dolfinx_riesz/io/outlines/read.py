"""Read the outline of a plane region, and project it if it is in longitude and latitude."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import bulky, collective, require_same
from dolfinx_riesz.io.gis.features import Layer, Rings, shapes_of
from dolfinx_riesz.io.gis.read import FEATURE_SUFFIXES, read_layer
from dolfinx_riesz.io.outlines.globe import flatten, report_distortion, unwrap
from dolfinx_riesz.io.outlines.lines import rings_of_lines
from dolfinx_riesz.io.outlines.nesting import nest
from dolfinx_riesz.io.outlines.repair import valid_polygons, without_degenerate_rings
from dolfinx_riesz.io.outlines.ring_table import read_rings
from dolfinx_riesz.io.outlines.slits import report_covered, report_slits, unite
from dolfinx_riesz.io.projection import (
    METRES_IN_A_DEGREE,
    UNITS,
    WGS84,
    Projection,
    in_degrees,
    reference_system,
    require_one_system,
    transform,
)
from dolfinx_riesz.io.source import PathLike, read_on_root
from dolfinx_riesz.io.tables.choice import Choice, Where, as_choice, chosen_rows
from dolfinx_riesz.io.tables.numbers import as_cell
from dolfinx_riesz.io.tables.read import TableFormat, check_layer
from dolfinx_riesz.io.tables.table import DataTable
from dolfinx_riesz.io.tables.workbook import WORKBOOK_SUFFIXES

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xy", *WORKBOOK_SUFFIXES)
OUTLINE_SUFFIXES = FEATURE_SUFFIXES + TABLE_SUFFIXES
MAX_VERTICES = 2_000_000

_LARGEST_COORDINATE = 1e30  # Beyond it a number is a code for no value, and areas soon overflow.
_FLAGS = {
    "--coordinates": "--outline-coordinates",
    "--observations-crs": "--crs",
    "--observations-layer": "--layer",
}


@dataclass(frozen=True)
class Outline:
    """A plane region. Every rank holds all of it.

    Attributes:
        polygon: A shapely Polygon or MultiPolygon, in the coordinates that its mesh will have.
        projection: The map from longitude and latitude to those coordinates, if there is one.
        unit: What the file's degrees were projected to, or None if its coordinates were kept.
    """

    polygon: Any
    projection: Projection | None = None
    unit: str | None = None


class _Shapes(NamedTuple):
    """What a file holds."""

    polygons: list[Rings]
    crs: str | None  #: The system that it declares or implies.
    is_loose: bool  #: Whether each polygon is one ring, which may be a hole of another.


def read_outline(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    unit: str = "km",
    lonlat: bool | None = None,
    decimal: str | None = None,
    layer: str | None = None,
    crs: str | None = None,
    reproject: bool = False,
    coordinates: Sequence[str] | None = None,
    where: Where | None = None,
    encoding: str | None = None,
) -> Outline:
    """Read a region with its holes from a GIS file or from a table of vertices.

    Collective; the arguments must agree on all ranks. Rank 0 reads the file. Small faults are
    repaired, with a warning that gives the area changed.

    Args:
        path: Polygons, which are united, or lines that join into rings, in GeoJSON or, with the
            `gis` extra, in a Shapefile, a GeoPackage or KML. Or a table with the columns x and y,
            or lon and lat, in which a ring ends where it returns to its first vertex or where a
            column named ring changes. Among lines and in a table, a ring in a ring is a hole.
        comm: The ranks that call.
        unit: "km", "m", "mi" or "ft": the unit that longitude and latitude are projected to, by
            an equal-area projection about the region's centre. Plane coordinates stay as they are.
        lonlat: Whether the coordinates are degrees. By default the file's reference system or a
            table's header tells. GeoJSON that declares no system is in degrees.
        decimal: A table's decimal mark, "." or ",", where its numbers leave that open.
        layer: The layer or sheet, if several could be meant.
        crs: The coordinates' reference system, such as "EPSG:25832", in place of the file's.
        reproject: Treat a projected system like degrees, for one that distorts lengths.
        coordinates: A table's two columns, if they have other names. The columns of a table with
            no header are "1", "2" and so on.
        where: Read only the rows or features with these values, such as {"name": "Mere"}. A list
            of values allows any of them.
        encoding: The file's code page, if a name in those two arguments is not ASCII.
    """
    with collective(comm):
        checks.choice("unit", unit, UNITS)
        require_one_system(crs, lonlat)
        if coordinates is not None and (isinstance(coordinates, str) or len(coordinates) != 2):
            raise ValueError(f"An outline's coordinates must list 2 columns, got {coordinates!r}.")
        names = None if coordinates is None else [str(name) for name in coordinates]
        given = TableFormat(names, lonlat, crs, layer, decimal, encoding, as_choice(where))
    require_same(comm, unit=unit, reproject=reproject, **given._asdict())

    def read(file: Path, notices: list[str]) -> Outline:
        return _placed(file, _shapes(file, notices, given), given, unit, reproject, notices)

    return bulky(comm).bcast(read_on_root(comm, path, read, _FLAGS))


def _placed(
    path: Path, shapes: _Shapes, given: TableFormat, unit: str, reproject: bool, notices: list[str]
) -> Outline:
    """The region in the coordinates that its mesh will have."""
    polygons = without_degenerate_rings(path, shapes.polygons, notices)
    system = reference_system(given.crs or shapes.crs, path)
    projected = system is not None and system.is_projected and not given.lonlat
    degrees = system is not None and not projected if given.lonlat is None else given.lonlat
    if reproject and not (projected or degrees):
        raise ValueError(f"{path} has no reference system to reproject. Name it with crs= (--crs).")

    def assemble(parts: list[Rings], metres: float | None) -> Any:
        """One valid region, in coordinates whose unit is about `metres`."""
        valid = valid_polygons(path, parts, notices)
        if not shapes.is_loose:
            report_covered(valid, notices)
        region = (
            nest(path, valid, metres, notices) if shapes.is_loose else unite(valid, metres, notices)
        )
        report_slits(region, notices)
        return region

    if degrees:
        if system is not None and system.is_geographic:
            polygons = _in_wgs84(system, polygons)
        region = assemble(unwrap(path, polygons), METRES_IN_A_DEGREE)
        return Outline(*flatten(path, region, unit, notices), unit)
    if not projected:
        return Outline(assemble(polygons, None))
    # Edges are straight in the file's own plane, so that is where neighbours fit together.
    region = assemble(polygons, system.axis_info[0].unit_conversion_factor)
    if reproject:
        return Outline(*flatten(path, region, unit, notices, system), unit)
    projection = Projection(system.to_string())
    report_distortion(region, projection, system.name, notices)
    return Outline(region, projection)


def _shapes(path: Path, notices: list[str], given: TableFormat) -> _Shapes:
    check_layer(path, given.layer)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        shapes = _of_layer(path, notices, given)
        undeclared = given.crs is None and reference_system(shapes.crs, path) is None
    elif path.suffix.lower() in TABLE_SUFFIXES:
        rings, degrees = read_rings(path, notices, given)
        _check_rings(path, rings)
        shapes = _Shapes([[ring] for ring in rings], WGS84 if degrees else None, True)
        undeclared = given.crs is None and degrees is None
    else:
        raise ValueError(
            f"{path} is not an outline by its name. Use one of {' '.join(OUTLINE_SUFFIXES)}."
        )
    if undeclared and given.lonlat is None and all(in_degrees(p[0]).all() for p in shapes.polygons):
        notices.append(
            "nothing says what the coordinates are, so they are taken as x and y in a plane. Give "
            "read_outline lonlat=True (--lonlat) if they are longitude and latitude, or else False "
            "(--planar)."
        )
    return shapes


def _of_layer(path: Path, notices: list[str], given: TableFormat) -> _Shapes:
    if given.coordinates:
        raise ValueError(f"{path} is no table, so it has no columns of coordinates. Name none.")
    kinds = "Polygon", "LineString"
    layer = read_layer(path, kinds, notices, given.layer, given.encoding, bool(given.where))
    if given.where:
        layer = _chosen_features(path, layer, given.where, notices)
    polygons, lines = shapes_of(path, layer, notices)
    _check_rings(path, lines or [ring for rings in polygons for ring in rings])
    if lines:
        polygons = [[ring] for ring in rings_of_lines(path, lines, notices)]
    return _Shapes(polygons, layer.crs, bool(lines))


def _chosen_features(path: Path, layer: Layer, choice: Choice, notices: list[str]) -> Layer:
    titles = list(dict.fromkeys(name for feature in layer.features for name in feature.properties))
    rows = [[as_cell(f.properties.get(title)) for title in titles] for f in layer.features]
    table = DataTable(path, titles, rows, list(range(1, len(rows) + 1)), place="feature")
    numbers = chosen_rows(table, choice, [], notices).lines
    return Layer([layer.features[number - 1] for number in numbers], layer.crs)


def _check_rings(path: Path, rings: Rings) -> None:
    if (count := sum(map(len, rings))) > MAX_VERTICES:
        raise ValueError(
            f"{path} has {count:,} vertices, over the limit of {MAX_VERTICES:,}. Simplify it first."
        )
    for number, ring in enumerate(rings, 1):
        if not np.all(np.abs(ring) < _LARGEST_COORDINATE):
            raise ValueError(
                f"{path}: ring {number} has a missing or infinite coordinate. Mend it."
            )


def _in_wgs84(system: Any, polygons: list[Rings]) -> list[Rings]:
    if system.equals(WGS84, ignore_axis_order=True):
        return polygons
    rings = [ring for rings in polygons for ring in rings]
    ends = np.cumsum([len(ring) for ring in rings])
    moved = iter(np.split(transform(system, WGS84, np.vstack(rings)), ends))
    return [[next(moved) for _ in rings] for rings in polygons]
