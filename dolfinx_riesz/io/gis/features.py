"""The features of a layer in any format: their points, lines, polygons and attributes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz.io.source import counted

type Rings = list[np.ndarray]  # a polygon: its outer ring, then its holes

_KINDS = {multi + kind for multi in ("", "Multi") for kind in ("Point", "LineString", "Polygon")}


class Feature(NamedTuple):
    """One record of a GIS file."""

    polygons: list[Rings]
    lines: list[np.ndarray]
    points: list[list[float]]
    kinds: set[str]  #: The types of all its geometries.
    properties: dict[str, Any]


class Layer(NamedTuple):
    """Features in one reference system."""

    features: list[Feature]
    crs: str | None


def as_feature(geometry: Any, properties: dict[str, Any]) -> Feature:
    """The feature that has a geometry in GeoJSON's form, or None."""
    feature = Feature([], [], [], set(), properties)
    for part in _simple_geometries(geometry):
        kind = str(part["type"])
        if kind in _KINDS:
            members = part["coordinates"] if "Multi" in kind else [part["coordinates"]]
            if not (members := [member for member in members if len(member)]):
                continue
            if "Polygon" in kind:
                feature.polygons.extend([_ring(ring) for ring in rings] for rings in members)
            elif "LineString" in kind:
                feature.lines.extend(_ring(line) for line in members)
            else:
                feature.points.extend(_position(point) for point in members)
        feature.kinds.add(kind)
    return feature


def shapes_of(path: Path, layer: Layer, notices: list[str]) -> tuple[list[Rings], list[np.ndarray]]:
    """All polygons, or if there are none all lines. Whatever else the layer holds is reported."""
    polygons = [rings for feature in layer.features for rings in feature.polygons]
    lines = [] if polygons else [line for feature in layer.features for line in feature.lines]
    kinds = {kind for feature in layer.features for kind in feature.kinds}
    taken = "LineString" if lines else "Polygon"
    others = " and ".join(sorted(kinds - {taken, f"Multi{taken}"}))
    if not polygons and (unknown := sorted(kinds - _KINDS)):
        raise ValueError(f"{path} is not valid GeoJSON (unknown type {unknown[0]!r}). Correct it.")
    if not (polygons or lines):
        raise ValueError(
            f"{path} holds no Polygon or LineString{f', only {others}' if others else ''}. "
            "Save the outline as a polygon."
        )
    if others:
        used = "lines" if lines else "polygons"
        notices.append(f"left out the {others} geometries; only the {used} make the outline.")
    if empty := sum(not feature.kinds for feature in layer.features):
        notices.append(f"left out {counted(empty, 'feature')} with no geometry.")
    return polygons, lines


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
        raise ValueError("a ring or line is not a list of [x, y] positions")
    return np.array([position[:2] for position in ring], np.float64).reshape(len(ring), 2)


def _position(point: Any) -> list[float]:
    if not isinstance(point, list | tuple) or len(point) < 2:
        raise ValueError("a point is not an [x, y] position")
    return np.array(point[:3], np.float64).reshape(len(point[:3])).tolist()
