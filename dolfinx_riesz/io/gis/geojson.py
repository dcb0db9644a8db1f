"""Features from GeoJSON."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dolfinx_riesz.io.gis.features import Feature, Layer, as_feature
from dolfinx_riesz.io.projection import WGS84
from dolfinx_riesz.io.source import read_text

GEOJSON_SUFFIXES = (".geojson", ".json")
_BETWEEN_TEXTS = re.compile(r"[\s\x1e]*")
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError)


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


def _system(crs: Any) -> str:
    """From the `crs` member, which the standard dropped but GIS programs still write."""
    if isinstance(crs, str):
        return crs
    properties = crs["properties"]
    if "code" in properties:
        return f"EPSG:{properties['code']}"
    return str(properties["href"] if "href" in properties else properties["name"])
