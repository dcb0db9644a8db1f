"""Geometries in GDAL's well-known binary, as GeoJSON has them.

Shapely refuses a ring that is open or too short, and such rings are to be repaired or left out.
"""

from io import BytesIO
from typing import Any

import numpy as np

_KINDS = {1: "Point", 2: "LineString", 3: "Polygon"}
_COLLECTIONS = 4, 5, 6, 7
_HAS_HEIGHT = 0x80000000


def from_wkb(data: bytes | None) -> dict[str, Any] | None:
    """The geometry, in which a multiple one is a collection."""
    return None if data is None else _geometry(BytesIO(data))


def _geometry(stream: BytesIO) -> dict[str, Any]:
    little = stream.read(1) == b"\x01"

    def count() -> int:
        return int.from_bytes(stream.read(4), "little" if little else "big")

    def positions(number: int) -> list[list[float]]:
        values = np.frombuffer(stream.read(8 * width * number), "<f8" if little else ">f8")
        return values.reshape(number, width).tolist()

    code = count()
    width, code = 2 + bool(code & _HAS_HEIGHT), code & ~_HAS_HEIGHT
    if code in _COLLECTIONS:
        members = [_geometry(stream) for _ in range(count())]
        return {"type": "GeometryCollection", "geometries": members}
    if code not in _KINDS:
        raise ValueError("it holds a surface in 3D, such as a TIN, and not plain polygons")
    if _KINDS[code] == "Polygon":
        return {"type": "Polygon", "coordinates": [positions(count()) for _ in range(count())]}
    if _KINDS[code] == "Point":
        return {"type": "Point", "coordinates": positions(1)[0]}
    return {"type": "LineString", "coordinates": positions(count())}
