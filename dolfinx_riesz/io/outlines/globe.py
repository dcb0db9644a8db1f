"""Bring a region from longitude and latitude to a plane, and report what that does to lengths."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.gis.features import Rings
from dolfinx_riesz.io.outlines.edges import edges_of, rebuilt
from dolfinx_riesz.io.outlines.repair import repair_polygon
from dolfinx_riesz.io.projection import (
    METRES_IN_A_DEGREE,
    WGS84,
    Projection,
    centred_projection,
    in_degrees,
    length_distortion,
    scale_range,
    transform,
)

# An edge is straight in degrees, so it bends in the plane: by under 40 m at this length.
_LONGEST_EDGE_DEGREES = 0.5
_BEND = 0.02  # Times an edge's length squared, in degrees, this bounds its bend up to 80° north.
_NOTABLE_DISTORTION = 0.01
_HEMISPHERE_DISTORTION = 2**0.5 - 1
_SAMPLED_VERTICES = 500


def unwrap(path: Path, polygons: list[Rings]) -> list[Rings]:
    """Make longitudes continuous across the 180th meridian."""
    anchor = polygons[0][0][0, 0]

    def continuous(ring: np.ndarray) -> np.ndarray:
        if len(bad := ring[~in_degrees(ring)]):
            raise ValueError(
                f"{path}: {tuple(bad[0].tolist())} is no longitude and latitude. Put longitude "
                "first or, if these are plane coordinates, pass lonlat=False (--planar) or name "
                "their system with crs= (--crs)."
            )
        lon = np.r_[ring[:, 0], ring[0, 0]]
        turns = np.round(np.diff(lon) / 360)
        if turns.sum() != 0 or np.any(np.abs(np.diff(lon)) == 360):
            raise ValueError(f"{path} goes round a pole. Project it to a polar system first.")
        turns = np.r_[0, np.cumsum(turns[:-1])] + np.round((lon[0] - anchor) / 360)
        return np.c_[ring[:, 0] - 360 * turns, ring[:, 1]]

    return [[continuous(ring) for ring in rings] for rings in polygons]


def flatten(
    path: Path, region: Any, unit: str, notices: list[str], system: Any = None
) -> tuple[Any, Projection]:
    """A valid region, in degrees or a projected `system`, as a valid one in an equal-area plane."""
    import shapely

    degree = METRES_IN_A_DEGREE / system.axis_info[0].unit_conversion_factor if system else 1.0

    def lonlat(x: np.ndarray) -> np.ndarray:
        return transform(system, WGS84, x) if system else x

    region = shapely.segmentize(region, _LONGEST_EDGE_DEGREES * degree)
    vertices = lonlat(shapely.get_coordinates(region))
    if system:
        vertices[:, 0] -= 360 * np.round((vertices[:, 0] - vertices[0, 0]) / 360)
    projection = projection_for(path, vertices, unit, notices)

    def project(x: np.ndarray) -> np.ndarray:
        x = lonlat(x)
        return projection.project(np.c_[(x[:, 0] + 180) % 360 - 180, x[:, 1]])

    if not (flat := shapely.transform(region, project)).is_valid:
        flat = shapely.transform(_with_opposite_vertices(region, degree), project)
    if not flat.is_valid:
        area = flat.area
        flat = shapely.union_all([repair_polygon(p)[0] for p in shapely.get_parts(flat)])
        notices.append(
            "joined shores that touch once projected, which changed "
            f"{100 * abs(flat.area / area - 1):.2g}% of the area."
        )
    return flat, projection


def projection_for(path: Path, lonlat: np.ndarray, unit: str, notices: list[str]) -> Projection:
    """The equal-area one about the centre of points whose longitudes are continuous."""
    centre = tuple((lonlat.min(axis=0) + lonlat.max(axis=0)) / 2)
    distortion = length_distortion(centre, lonlat)
    if distortion > _HEMISPHERE_DISTORTION:
        raise ValueError(f"{path} spans more than a hemisphere. Use a surface mesh of the globe.")
    if distortion > _NOTABLE_DISTORTION:
        notices.append(
            f"the region is so large that its projection changes lengths by up to {distortion:.1%}."
        )
    return centred_projection(centre[0], centre[1], unit)


def _with_opposite_vertices(region: Any, degree: float) -> Any:
    """Give edges a vertex opposite each one nearby, so that both bend alike and cannot cross."""
    import shapely

    edges = edges_of(region)
    edge, vertex = shapely.STRtree(shapely.points(edges.start)).query(
        edges.lines(), "dwithin", _BEND * edges.lengths() ** 2 / degree
    )
    feet, along = edges.feet(edges.start[vertex], edge)
    inner = (along > 1e-9) & (along < 1 - 1e-9)
    rows = np.r_[np.arange(len(edges.ring)), edge[inner]]
    along = np.r_[np.zeros(len(edges.ring)), along[inner].round(9)]
    order = np.unique(np.c_[rows, along], axis=0, return_index=True)[1]
    return rebuilt(edges, np.vstack([edges.start, feet[inner]])[order], rows[order])


def report_distortion(region: Any, projection: Projection, name: str, notices: list[str]) -> None:
    """Say so if the file's own plane does not keep lengths."""
    import shapely

    x = shapely.get_coordinates(region)
    x = np.vstack([x[:: 1 + len(x) // _SAMPLED_VERTICES], region.centroid.coords])
    try:
        least, most = scale_range(projection, x)
    except ValueError:
        notices.append(f"the region is not on the globe in {name}. Check its reference system.")
        return
    if max(most - 1, 1 - least) > _NOTABLE_DISTORTION:
        notices.append(
            f"{name} distorts lengths here: in the mesh they are {least:.3g} to {most:.3g} times "
            "the true ones. For true lengths, give read_outline reproject=True (--reproject)."
        )
