"""From an outline to a partitioned mesh."""

import math
import re
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.meshes.partition import partition
from dolfinx_riesz.io.outlines.read import Outline, read_outline
from dolfinx_riesz.io.outlines.repair import require_valid
from dolfinx_riesz.io.outlines.triangulate import triangulate
from dolfinx_riesz.io.source import PathLike

MAX_TRIANGLES = 20_000_000
_DEFAULT_TRIANGLES = 20_000  # enough for a picture, and meshed in about a second
_TRIANGLE_AREA = math.sqrt(3) / 4  # at unit edge length


def mesh_outline(
    outline: PathLike | Outline,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    cell_size: float | None = None,
    unit: str = "km",
    simplify: bool = False,
    progress: bool = False,
) -> Domain:
    """Mesh a plane region with triangles, the same on any number of ranks.

    Collective; the arguments must agree on all ranks. Rank 0 holds the whole mesh until it is
    partitioned, and needs gmsh. For a very fine mesh, refine a coarser one in parallel.

    Args:
        outline: An `Outline`, or a file for `read_outline`.
        comm: The ranks to spread the mesh over.
        cell_size: The edge length away from the boundary, in the mesh's unit. Cells are smaller
            where the boundary's own edges are. By default 20,000 such cells would cover the region.
        unit: What a file in longitude and latitude is projected to, as in `read_outline`.
        simplify: For coarse meshes: move the boundary by up to a quarter of `cell_size`, and fill
            holes smaller than a quarter of a cell. Straits stay open, but their width changes.
            By default every vertex of the outline is a vertex of the mesh.
        progress: Whether rank 0 shows a progress bar when meshing takes more than two seconds.

    Returns:
        The mesh, with the facet groups "outer" (tag 1) and, if there are any, "holes" (tag 2).
    """
    if not isinstance(outline, Outline):
        try:
            outline = read_outline(outline, comm, unit=unit)
        except ValueError as error:
            if re.search(r"\w=\w* \(--", str(error)):
                error.add_note(
                    "Give such arguments to read_outline, and its result to mesh_outline."
                )
            raise
    with collective(comm):
        region = outline.polygon
        if getattr(region, "geom_type", None) not in ("Polygon", "MultiPolygon"):
            raise TypeError("An Outline's polygon must be a shapely Polygon or MultiPolygon.")
        require_valid(region, "The outline")
        size = _cell_size(region, cell_size)
    require_same(comm, cell_size=size, simplify=bool(simplify), outline_area=region.area)
    with collective(comm):
        arrays = None
        if comm.rank == 0:
            arrays = triangulate(_simplified(region, size) if simplify else region, size, progress)
    return replace(partition(comm, arrays), projection=outline.projection, cell_size=size)


def _cell_size(region: Any, given: float | None) -> float:
    if given is None:
        return float(f"{math.sqrt(region.area / _TRIANGLE_AREA / _DEFAULT_TRIANGLES):.2g}")
    size = checks.real("cell_size", given, above=0)
    west, south, east, north = region.bounds
    if (count := (region.area / _TRIANGLE_AREA / size + region.length) / size) > MAX_TRIANGLES:
        raise ValueError(
            f"A cell size of {size:g} would put about {count:.1e} triangles on a region of "
            f"{east - west:.4g} by {north - south:.4g}, over the limit of {MAX_TRIANGLES:,}. Check "
            "the unit, or mesh more coarsely and refine in parallel."
        )
    return min(size, math.hypot(east - west, north - south))


def _simplified(region: Any, cell_size: float) -> Any:
    import shapely

    smallest = _TRIANGLE_AREA * cell_size**2 / 4
    filled = shapely.union_all(
        [
            shapely.Polygon(
                p.exterior, [r for r in p.interiors if shapely.Polygon(r).area > smallest]
            )
            for p in shapely.get_parts(region)
        ]
    )
    tolerance = cell_size / 4
    # Older GEOS versions can move a boundary across an island.
    while not (result := shapely.normalize(filled).simplify(tolerance)).is_valid:
        tolerance /= 2
    return result
