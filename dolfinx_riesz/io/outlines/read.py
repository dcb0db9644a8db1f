"""Read the outline of a plane region, and project it if it is in longitude and latitude."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import bulky, collective, require_same
from dolfinx_riesz.io.gis.features import Rings, polygons_of
from dolfinx_riesz.io.gis.read import FEATURE_SUFFIXES, read_layer
from dolfinx_riesz.io.outlines.globe import flatten, report_distortion, unwrap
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
from dolfinx_riesz.io.tables.read import check_layer
from dolfinx_riesz.io.tables.workbook import WORKBOOK_SUFFIXES

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xy", *WORKBOOK_SUFFIXES)
OUTLINE_SUFFIXES = FEATURE_SUFFIXES + TABLE_SUFFIXES
MAX_VERTICES = 2_000_000

_LARGEST_COORDINATE = 1e30  # Beyond it a number is a code for no value, and areas soon overflow.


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


class _OutlineOptions(NamedTuple):
    unit: str
    lonlat: bool | None
    decimal: str | None
    layer: str | None
    crs: str | None
    reproject: bool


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
) -> Outline:
    """Read a region with its holes from a GIS file or from a table of vertices.

    Collective; the arguments must agree on all ranks. Rank 0 reads the file. Small faults are
    repaired, with a warning that gives the area changed.

    Args:
        path: Polygons, which are united, in GeoJSON or, with the `gis` extra, in a Shapefile, a
            GeoPackage or KML. Or a table with the columns x and y, or lon and lat, in which a ring
            ends where it returns to its first vertex or where a column named ring changes, and a
            ring in a ring is a hole.
        comm: The ranks that call.
        unit: "km", "m", "mi" or "ft": the unit that longitude and latitude are projected to, by
            an equal-area projection about the region's centre. Plane coordinates stay as they are.
        lonlat: Whether the coordinates are degrees. By default the file's reference system or a
            table's header tells. GeoJSON that declares no system is in degrees.
        decimal: A table's decimal mark, "." or ",", where its numbers leave that open.
        layer: The layer or sheet, if several could be meant.
        crs: The coordinates' reference system, such as "EPSG:25832", in place of the file's.
        reproject: Treat a projected system like degrees, for one that distorts lengths.
    """
    with collective(comm):
        checks.choice("unit", unit, UNITS)
        require_one_system(crs, lonlat)
    request = _OutlineOptions(unit, lonlat, decimal, layer, crs, reproject)
    require_same(comm, **request._asdict())
    return bulky(comm).bcast(
        read_on_root(comm, path, lambda file, notices: _read(file, notices, request))
    )


def _read(path: Path, notices: list[str], request: _OutlineOptions) -> Outline:
    polygons, declared = _polygons(path, notices, request)
    _check_rings(path, [ring for rings in polygons for ring in rings])
    polygons = without_degenerate_rings(path, polygons, notices)
    system = reference_system(request.crs or declared, path)
    projected = system is not None and system.is_projected and not request.lonlat
    degrees = system is not None and not projected if request.lonlat is None else request.lonlat
    if request.reproject and not (projected or degrees):
        raise ValueError(f"{path} has no reference system to reproject. Name it with crs= (--crs).")
    if degrees:
        if system is not None and system.is_geographic:
            polygons = _in_wgs84(system, polygons)
        region = _assemble(path, unwrap(path, polygons), METRES_IN_A_DEGREE, notices)
        return Outline(*flatten(path, region, request.unit, notices), request.unit)
    if not projected:
        return Outline(_assemble(path, polygons, None, notices))
    # Edges are straight in the file's own plane, so that is where neighbours fit together.
    region = _assemble(path, polygons, system.axis_info[0].unit_conversion_factor, notices)
    if request.reproject:
        return Outline(*flatten(path, region, request.unit, notices, system), request.unit)
    projection = Projection(system.to_string())
    report_distortion(region, projection, system.name, notices)
    return Outline(region, projection)


def _polygons(
    path: Path, notices: list[str], request: _OutlineOptions
) -> tuple[list[Rings], str | None]:
    """The file's polygons, and the reference system that it declares or implies."""
    check_layer(path, request.layer)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        layer = read_layer(path, "Polygon", notices, request.layer)
        polygons, crs = polygons_of(path, layer, notices), layer.crs
        undeclared = request.crs is None and reference_system(crs, path) is None
    elif path.suffix.lower() in TABLE_SUFFIXES:
        rings, degrees = read_rings(path, notices, request.lonlat, request.decimal, request.layer)
        polygons, crs = [[ring] for ring in rings], WGS84 if degrees else None
        undeclared = request.crs is None and degrees is None
    else:
        raise ValueError(
            f"{path} is not an outline by its name. Use one of {' '.join(OUTLINE_SUFFIXES)}."
        )
    if undeclared and request.lonlat is None and all(in_degrees(p[0]).all() for p in polygons):
        notices.append(
            "nothing says what the coordinates are, so they are taken as x and y in a plane. Pass "
            "lonlat=True (--lonlat) if they are longitude and latitude, or else False (--planar)."
        )
    return polygons, crs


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


def _assemble(path: Path, polygons: list[Rings], metres: float | None, notices: list[str]) -> Any:
    """One valid region, in coordinates whose unit is about `metres`."""
    parts = valid_polygons(path, polygons, notices)
    if path.suffix.lower() in TABLE_SUFFIXES:
        region = nest(path, parts, metres, notices)
    else:
        report_covered(parts, notices)
        region = unite(parts, metres, notices)
    report_slits(region, notices)
    return region
