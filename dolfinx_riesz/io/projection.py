"""Between longitude and latitude and the plane of a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz.geometry.points import name_rows

UNITS = ("km", "m", "mi", "ft")
WGS84 = "OGC:CRS84"
METRES_IN_A_DEGREE = 111e3
_STEP_METRES = 100.0


@dataclass(frozen=True)
class Projection:
    """A map projection of WGS 84 longitude and latitude. Its methods do not communicate.

    Attributes:
        crs: The plane's coordinate reference system, as text that pyproj and GIS programs accept.
    """

    crs: str

    def project(self, lonlat: Any) -> np.ndarray:
        """Plane coordinates of one (longitude, latitude) pair in degrees, or of rows of pairs."""
        points = _pairs(lonlat)
        if len(bad := np.flatnonzero(~in_degrees(points))):
            where = f" in {name_rows(bad)}" if points.ndim > 1 else ""
            raise ValueError(
                f"{tuple(points.reshape(-1, 2)[bad[0]].tolist())}{where} is not a longitude and a "
                "latitude. Give degrees, longitude first."
            )
        return transform(WGS84, self.crs, points)

    def unproject(self, points: Any) -> np.ndarray:
        """Longitude and latitude of one point of the plane, or of rows of points."""
        return transform(self.crs, WGS84, _pairs(points))


def in_degrees(points: np.ndarray) -> np.ndarray:
    """Which points could be a longitude and a latitude."""
    return (np.abs(points[..., 0]) <= 360) & (np.abs(points[..., 1]) <= 90)


def centred_projection(lon: float, lat: float, unit: str) -> Projection:
    """Lambert's equal-area projection about a point, which is rounded so that it reads well."""
    lon = (lon + 180) % 360 - 180
    return Projection(f"+proj=laea +lon_0={lon:.2f} +lat_0={lat:.2f} +datum=WGS84 +units={unit}")


def length_distortion(centre: tuple[float, float], lonlat: np.ndarray) -> float:
    """The largest relative error in lengths at `lonlat` under the projection about `centre`."""
    (lon0, lat0), (lon, lat) = np.radians(centre), np.radians(lonlat).T
    cosine = np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(lon - lon0)
    return float(np.sqrt(2 / max(1 + cosine.min(), 1e-12)) - 1)


def scale_range(projection: Projection, points: np.ndarray) -> tuple[float, float]:
    """The least and greatest ratio of a length in the plane to the true one, near the points."""
    import pyproj

    metres = pyproj.CRS(projection.crs).axis_info[0].unit_conversion_factor
    centres, geod, steps = projection.unproject(points).T, pyproj.Geod(ellps="WGS84"), []
    for offset in np.eye(2) * _STEP_METRES / metres:
        azimuth, _, length = geod.inv(*centres, *projection.unproject(points + offset).T)
        steps.append(length * np.exp(1j * np.radians(azimuth)) / _STEP_METRES)
    ground = np.transpose(steps)
    stretches = np.linalg.svd(np.stack([ground.real, ground.imag], axis=1), compute_uv=False)
    return 1 / max(stretches.max(), 1e-12), 1 / max(stretches.min(), 1e-12)


def unit_of(crs: str) -> tuple[str, float]:
    """The name of a projected system's unit of length, and its size in metres."""
    import pyproj

    axis = pyproj.CRS(crs).axis_info[0]
    return axis.unit_name, axis.unit_conversion_factor


def reference_system(text: str | None, name: object) -> Any:
    """The pyproj CRS that `name` declares, or None if `text` ties nothing to the globe."""
    if text is None:
        return None
    import pyproj

    try:
        system = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{name} has the unknown reference system {str(text)[:80]!r}. Give a code such as "
            "EPSG:32633 with crs= (--observations-crs)."
        ) from None
    if system.is_geocentric:
        raise ValueError(f"{name} is in the geocentric system {system.name}. Export it in WGS 84.")
    # A GeoPackage must name a system even where it has none.
    placeholder = system.name.lower().startswith("undefined")
    return system if (system.is_geographic or system.is_projected) and not placeholder else None


def require_one_system(crs: str | None, lonlat: bool | None) -> None:
    """Raise if both arguments are given, as they could disagree."""
    if crs is not None and lonlat is not None:
        raise ValueError("crs and lonlat both say what the coordinates are. Give one of them.")


def _pairs(points: Any) -> np.ndarray:
    pairs = as_floats("points", points)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError(f"Points of shape {pairs.shape} are not pairs. Give two numbers a point.")
    return pairs


def transform(source: Any, target: Any, points: np.ndarray) -> np.ndarray:
    """Points in another reference system. Longitude or easting comes first in both."""
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"The reference system cannot be converted ({error}). Export the file in WGS 84."
        ) from None
    result = np.array([transformer.transform(*points.reshape(-1, 2).T.tolist())])[0].T
    if len(bad := np.flatnonzero(~np.isfinite(result).all(axis=1))):
        first = tuple(points.reshape(-1, 2)[bad[0]].tolist())
        raise ValueError(
            f"The projection does not reach {first}. Check the coordinates and their system."
        )
    return result.reshape(points.shape)
