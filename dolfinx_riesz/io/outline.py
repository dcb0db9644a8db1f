"""Read the outline of a plane region, and project it if it is in longitude and latitude."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import bulky, collective, require_same
from dolfinx_riesz.io.geojson import Rings, read_geojson
from dolfinx_riesz.io.projection import (
    UNITS,
    Projection,
    centred_projection,
    in_degrees,
    length_distortion,
)
from dolfinx_riesz.io.ring_table import read_rings
from dolfinx_riesz.io.source import PathLike, read_on_root

GEOJSON_SUFFIXES = (".geojson", ".json")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
MAX_VERTICES = 2_000_000

# An edge is straight in degrees, so it bends in the plane: by under 40 m at this length.
_LONGEST_EDGE_DEGREES = 0.5
_NOTABLE_DISTORTION = 0.01
_HEMISPHERE_DISTORTION = 2**0.5 - 1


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


def read_outline(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    unit: str = "km",
    lonlat: bool | None = None,
    decimal: str | None = None,
) -> Outline:
    """Read a region with its holes from GeoJSON or from a table of vertices.

    Collective; the arguments must agree on all ranks. Rank 0 reads the file.

    Args:
        path: A .geojson or .json file of polygons, which are united, or a .csv, .tsv or .txt table
            with the columns x and y, or lon and lat. In a table a ring ends where it returns to
            its first vertex or where a column named ring changes, and a ring in a ring is a hole.
        comm: The ranks that call.
        unit: "km", "m", "mi" or "ft": the unit that longitude and latitude are projected to, by
            an equal-area projection about the region's centre. Plane coordinates stay as they are.
        lonlat: Whether the coordinates are degrees. By default the file says: GeoJSON is in
            degrees unless it declares a projected system, and a table's header tells.
        decimal: A table's decimal mark, "." or ",", where its numbers leave that open.
    """
    with collective(comm):
        checks.choice("unit", unit, UNITS)
    require_same(comm, unit=unit, lonlat=lonlat, decimal=decimal)
    return bulky(comm).bcast(
        read_on_root(comm, path, lambda file, notes: _read(file, notes, unit, lonlat, decimal))
    )


def _read(
    path: Path, notices: list[str], unit: str, lonlat: bool | None, decimal: str | None
) -> Outline:
    declared = None
    if path.suffix.lower() in GEOJSON_SUFFIXES:
        polygons, crs = read_geojson(path, notices)
        declared = _projected_system(path, crs)
        in_file = declared is None
    elif path.suffix.lower() in TABLE_SUFFIXES:
        rings, in_file = read_rings(path, lonlat, decimal)
        polygons = [[ring] for ring in rings]
    else:
        raise ValueError(f"{path} is not an outline by its name. Save it as .geojson or .csv.")
    _check_rings(path, [ring for rings in polygons for ring in rings])
    nested = path.suffix.lower() in TABLE_SUFFIXES
    if not (in_file if lonlat is None else lonlat):
        return Outline(_assemble(path, polygons, nested), declared)
    return _project(path, _assemble(path, _unwrap(path, polygons), nested), unit, notices)


def _projected_system(path: Path, crs: str | None) -> Projection | None:
    if crs is None:
        return None
    import pyproj

    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{path} declares the unknown reference system {crs!r}. Export it in WGS 84."
        ) from None
    return None if system.is_geographic else Projection(system.to_string())


def _check_rings(path: Path, rings: Rings) -> None:
    if (count := sum(map(len, rings))) > MAX_VERTICES:
        raise ValueError(
            f"{path} has {count:,} vertices, over the limit of {MAX_VERTICES:,}. Simplify it first."
        )
    for number, ring in enumerate(rings, 1):
        if not np.isfinite(ring).all():
            raise ValueError(
                f"{path}: ring {number} has a missing or infinite coordinate. Mend it."
            )
        if len(np.unique(ring, axis=0)) < 3:
            raise ValueError(f"{path}: ring {number} has fewer than three vertices. Remove it.")


def _unwrap(path: Path, polygons: list[Rings]) -> list[Rings]:
    """Make longitudes continuous across the 180th meridian."""
    anchor = polygons[0][0][0, 0]

    def unwrap(ring: np.ndarray) -> np.ndarray:
        if len(bad := ring[~in_degrees(ring)]):
            raise ValueError(
                f"{path}: {tuple(bad[0].tolist())} is no longitude and latitude. Put longitude "
                "first or, if these are plane coordinates, pass lonlat=False (--planar)."
            )
        lon = np.r_[ring[:, 0], ring[0, 0]]
        turns = np.round(np.diff(lon) / 360)
        if turns.sum() != 0 or np.any(np.abs(np.diff(lon)) == 360):
            raise ValueError(f"{path} goes round a pole. Project it to a polar system first.")
        turns = np.r_[0, np.cumsum(turns[:-1])] + np.round((lon[0] - anchor) / 360)
        return np.c_[ring[:, 0] - 360 * turns, ring[:, 1]]

    return [[unwrap(ring) for ring in rings] for rings in polygons]


def _assemble(path: Path, polygons: list[Rings], nested: bool) -> Any:
    """One valid region: the union of the polygons or, if `nested`, what an odd number cover."""
    import shapely

    parts = [shapely.Polygon(rings[0], rings[1:]) for rings in polygons]
    for part in parts:
        require_valid(part, str(path))
    if not nested:
        return shapely.union_all(parts)
    tree = shapely.STRtree(parts)
    crossing = tree.query(parts, "overlaps").T.tolist()
    inner, outer = tree.query(parts, "within")
    pairs = {(i, j) for i, j in zip(inner.tolist(), outer.tolist(), strict=True) if i != j}
    if clashes := sorted(map(sorted, crossing + [p for p in pairs if p[::-1] in pairs])):
        raise ValueError(
            f"{path}: rings {clashes[0][0] + 1} and {clashes[0][1] + 1} cross or coincide. A hole "
            "must lie inside its outer ring."
        )
    depth = np.bincount(inner) - 1
    region = shapely.Polygon()
    for level in range(depth.max() + 1):
        layer = shapely.union_all(tree.geometries[depth == level])
        region = region.difference(layer) if level % 2 else region.union(layer)
    return region


def require_valid(polygon: Any, name: str) -> None:
    """Raise ValueError, naming the place, if `polygon` crosses itself or has no area."""
    import shapely

    if not polygon.is_valid or polygon.is_empty:
        cause = "it is empty" if polygon.is_empty else shapely.is_valid_reason(polygon)
        raise ValueError(
            f"{name} is not a valid polygon: {cause}. List each ring's vertices in order along it, "
            "keep rings apart, or repair it with shapely.make_valid."
        )


def _project(path: Path, region: Any, unit: str, notices: list[str]) -> Outline:
    import shapely

    west, south, east, north = region.bounds
    centre = ((west + east) / 2, (south + north) / 2)
    region = shapely.segmentize(region, _LONGEST_EDGE_DEGREES)
    distortion = length_distortion(centre, shapely.get_coordinates(region))
    if distortion > _HEMISPHERE_DISTORTION:
        raise ValueError(f"{path} spans more than a hemisphere. Use a surface mesh of the globe.")
    if distortion > _NOTABLE_DISTORTION:
        notices.append(
            f"the region is so large that its projection changes lengths by up to {distortion:.1%}."
        )
    projection = centred_projection(*centre, unit)
    region = shapely.transform(
        region, lambda x: projection.project(np.c_[(x[:, 0] + 180) % 360 - 180, x[:, 1]])
    )
    require_valid(region, f"{path}, once projected,")
    return Outline(region, projection, unit)
