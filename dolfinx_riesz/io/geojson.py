"""Polygons from GeoJSON."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.source import read_text

type Rings = list[np.ndarray]  # a polygon: its outer ring, then its holes


def read_geojson(path: Path, notices: list[str]) -> tuple[list[Rings], str | None]:
    """The file's polygons, and the reference system that it declares, if any."""
    try:
        document = json.loads(read_text(path), strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}). Export it again.") from None
    polygons: list[Rings] = []
    skipped = set()
    try:
        for geometry in _geometries(document):
            kind = geometry["type"]
            if kind == "Polygon":
                polygons.append(_rings(geometry["coordinates"]))
            elif kind == "MultiPolygon":
                polygons += map(_rings, geometry["coordinates"])
            else:
                skipped.add(kind)
        crs = _declared_system(document)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"no member {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is not valid GeoJSON ({cause}). Export it again.") from None
    others = " and ".join(sorted(skipped))
    if not any(polygons):
        raise ValueError(
            f"{path} holds no Polygon or MultiPolygon{f', only {others}' if others else ''}. "
            "Save the outline as a polygon."
        )
    if skipped:
        notices.append(f"left out the {others} geometries; only polygons are meshed.")
    return [rings for rings in polygons if rings], crs


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    if node is None:
        return
    if not isinstance(node, dict):
        raise TypeError(f"found a {type(node).__name__} where an object belongs")
    if node["type"] == "Feature":
        yield from _geometries(node["geometry"])
    elif node["type"] in ("FeatureCollection", "GeometryCollection"):
        for child in node["features" if node["type"] == "FeatureCollection" else "geometries"]:
            yield from _geometries(child)
    else:
        yield node


def _rings(coordinates: Any) -> Rings:
    rings = []
    for ring in coordinates:
        if not all(isinstance(position, list) and len(position) >= 2 for position in ring):
            raise ValueError("a ring is not a list of [x, y] positions")
        rings.append(np.array([position[:2] for position in ring], np.float64).reshape(-1, 2))
    return rings


def _declared_system(document: dict[str, Any]) -> str | None:
    """The `crs` member, which the standard dropped but GIS programs still write."""
    if not (crs := document.get("crs")):
        return None
    if isinstance(crs, str):
        return crs
    properties = crs["properties"]
    return f"EPSG:{properties['code']}" if "code" in properties else str(properties["name"])
