"""Between longitude and latitude and the plane of a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz.geometry.points import name_rows

UNITS = ("km", "m", "mi", "ft")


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
        return _transform("OGC:CRS84", self.crs, points)

    def unproject(self, points: Any) -> np.ndarray:
        """Longitude and latitude of one point of the plane, or of rows of points."""
        return _transform(self.crs, "OGC:CRS84", _pairs(points))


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


def _pairs(points: Any) -> np.ndarray:
    pairs = as_floats("points", points)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError(f"Points of shape {pairs.shape} are not pairs. Give two numbers a point.")
    return pairs


def _transform(source: str, target: str, points: np.ndarray) -> np.ndarray:
    from pyproj import Transformer

    transformer = Transformer.from_crs(source, target, always_xy=True)
    result = np.array([transformer.transform(*points.reshape(-1, 2).T.tolist())])[0].T
    if len(bad := np.flatnonzero(~np.isfinite(result).all(axis=1))):
        raise ValueError(f"The projection does not reach {name_rows(bad)}. Check the coordinates.")
    return result.reshape(points.shape)
