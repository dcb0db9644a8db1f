"""Features from GeoJSON, and the polygons among features of any format."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz.io.projection import WGS84
from dolfinx_riesz.io.source import counted, read_text

type Rings = list[np.ndarray]  # a polygon: its outer ring, then its holes

GEOJSON_SUFFIXES = (".geojson", ".json")
_KINDS = {multi + kind for multi in ("", "Multi") for kind in ("Point", "LineString", "Polygon")}
_BETWEEN_TEXTS = re.compile(r"[\s\x1e]*")
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError)


class Feature(NamedTuple):
    """One record of a GIS file."""

    polygons: list[Rings]
    points: list[list[float]]
    kinds: set[str]  #: The types of all its geometries.
    properties: dict[str, Any]


class Layer(NamedTuple):
    """Features in one reference system."""

    features: list[Feature]
    crs: str | None


def read_geojson(path: Path) -> Layer:
    """The features of a document, or of a sequence of them."""
    documents = _documents(path)
    for document in documents[:1]:
        _refuse_other_json(path, document)
    systems: set[str] = set()
    try:
        features = [feature for node in documents for feature in _features(node, systems)]
    except (*_MALFORMED, RecursionError) as error:
        cause = f"no member {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is not valid GeoJSON ({cause}). Export it again.") from None
    if len(systems) > 1:
        raise ValueError(f"{path} mixes {' and '.join(sorted(systems))}. Export it in one system.")
    return Layer(features, next(iter(systems), WGS84))


def as_feature(geometry: Any, properties: dict[str, Any]) -> Feature:
    """The feature that has a geometry in GeoJSON's form, or None."""
    feature = Feature([], [], set(), properties)
    for part in _simple_geometries(geometry):
        kind = str(part["type"])
        if kind in ("Polygon", "MultiPolygon", "Point", "MultiPoint"):
            members = part["coordinates"] if "Multi" in kind else [part["coordinates"]]
            if not (members := [member for member in members if len(member)]):
                continue
            if "Polygon" in kind:
                feature.polygons.extend([_ring(ring) for ring in rings] for rings in members)
            else:
                feature.points.extend(_position(point) for point in members)
        feature.kinds.add(kind)
    return feature


def polygons_of(path: Path, layer: Layer, notices: list[str]) -> list[Rings]:
    """All polygons. Whatever else the layer holds is reported."""
    polygons = [rings for feature in layer.features for rings in feature.polygons]
    kinds = {kind for feature in layer.features for kind in feature.kinds}
    others = " and ".join(sorted(kinds - {"Polygon", "MultiPolygon"}))
    if not polygons and (unknown := sorted(kinds - _KINDS)):
        raise ValueError(f"{path} is not valid GeoJSON (unknown type {unknown[0]!r}). Correct it.")
    if not polygons:
        raise ValueError(
            f"{path} holds no Polygon or MultiPolygon{f', only {others}' if others else ''}. "
            "Save the outline as a polygon."
        )
    if others:
        notices.append(f"left out the {others} geometries; only polygons are meshed.")
    if empty := sum(not feature.kinds for feature in layer.features):
        notices.append(f"left out {counted(empty, 'feature')} with no geometry.")
    return polygons


def _documents(path: Path) -> list[Any]:
    text, decoder, documents, end = read_text(path), json.JSONDecoder(strict=False), [], 0
    try:
        while (gap := _BETWEEN_TEXTS.match(text, end)) and gap.end() < len(text):
            document, end = decoder.raw_decode(text, gap.end())
            documents += document if isinstance(document, list) else [document]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}). Export it again.") from None
    return documents


def _refuse_other_json(path: Path, document: Any) -> None:
    if not isinstance(document, dict):
        other = "JSON without GeoJSON's objects"
    elif document.get("type") == "Topology":
        other = "TopoJSON"
    elif "type" in document:
        return
    elif document.keys() & {"spatialReference", "geometryType", "rings"}:
        other = "Esri JSON"
    else:
        other = "JSON with no member 'type'"
    raise ValueError(f"{path} is {other}, not GeoJSON. Export it as GeoJSON or a GeoPackage.")


def _features(node: Any, systems: set[str]) -> Iterator[Feature]:
    if node is not None and not isinstance(node, dict):
        raise TypeError(f"found a {type(node).__name__} where an object belongs")
    if node is None:
        return
    geometry = node.get("geometry") if node["type"] == "Feature" else node
    systems.update(_system(n["crs"]) for n in (node, geometry) if n and n.get("crs"))
    if node["type"] == "FeatureCollection":
        for child in node["features"]:
            yield from _features(child, systems)
    elif geometry and geometry["type"] in ("Feature", "FeatureCollection"):
        yield from _features(geometry, systems)
    else:
        properties = node.get("properties")
        yield as_feature(geometry or None, properties if isinstance(properties, dict) else {})


def _simple_geometries(node: Any) -> Iterator[dict[str, Any]]:
    if node is not None and node["type"] == "GeometryCollection":
        for child in node["geometries"]:
            yield from _simple_geometries(child)
    elif node is not None and node["type"] == "Feature":
        yield from _simple_geometries(node["geometry"])
    elif node is not None:
        yield node


def _ring(ring: Any) -> np.ndarray:
    if not all(isinstance(position, list | tuple) and len(position) >= 2 for position in ring):
        raise ValueError("a ring is not a list of [x, y] positions")
    return np.array([position[:2] for position in ring], np.float64).reshape(len(ring), 2)


def _position(point: Any) -> list[float]:
    if not isinstance(point, list | tuple) or len(point) < 2:
        raise ValueError("a point is not an [x, y] position")
    return np.array(point[:3], np.float64).reshape(len(point[:3])).tolist()


def _system(crs: Any) -> str:
    """From the `crs` member, which the standard dropped but GIS programs still write."""
    if isinstance(crs, str):
        return crs
    properties = crs["properties"]
    if "code" in properties:
        return f"EPSG:{properties['code']}"
    return str(properties["href"] if "href" in properties else properties["name"])
