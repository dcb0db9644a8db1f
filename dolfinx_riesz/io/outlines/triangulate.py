"""Cover a region with triangles in one process: at once, or tile by tile."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_riesz.io.meshes.partition import MeshArrays
from dolfinx_riesz.io.outlines.edges import edges_of, point_keys, rebuilt
from dolfinx_riesz.io.outlines.gmsh_fill import HOLES, INSIDE, OUTER, failure, fill
from dolfinx_riesz.io.outlines.tiles import tiles

# A boundary with more vertices is meshed in tiles. Changing this changes meshes, and so samples.
_WHOLE_VERTICES = 20_000
_SHORTEST_EDGE = 2e-9  # in cell sizes; gmsh is given coordinates to nine places
_SILENT_SECONDS = 2


def triangulate(region: Any, cell_size: float, progress: bool = False) -> MeshArrays:
    """Triangles of about `cell_size` that cover `region` exactly and keep all its vertices."""
    import shapely

    # The overlay adds a vertex where one ring touches another's edge, and the normal form makes
    # the mesh independent of the order in which the file lists things.
    region = _without_repeats(shapely.normalize(region.intersection(region)), cell_size)
    with _progress_bar(progress) as bar:
        if shapely.get_num_coordinates(region) <= _WHOLE_VERTICES:
            arrays = fill(region, cell_size)
        else:
            arrays = _fill_tiles(shapely.segmentize(region, cell_size), cell_size, bar)
    a, b, c = arrays.points[arrays.cells.T]
    areas = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / 2
    roundoff = 4 * np.spacing(np.abs(region.bounds).max()) * region.length
    if not areas.all() or abs(areas.sum() - region.area) > 1e-9 * region.area + roundoff:
        raise failure("its triangles do not cover the region")
    return arrays


def _without_repeats(region: Any, cell_size: float) -> Any:
    """Drop vertices that differ from the next only by roundoff, as a computed ring's last may."""
    edges = edges_of(region)
    rows = np.flatnonzero(edges.lengths() > _SHORTEST_EDGE * cell_size)
    if len(rows) == len(edges.ring) or np.bincount(edges.ring[rows])[edges.ring[rows]].min() < 3:
        return region
    return rebuilt(edges, edges.start[rows], rows)


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Any]:
    """A bar that appears if meshing takes long. A thread keeps its clock going while gmsh works."""
    from tqdm import tqdm

    def tick() -> None:
        while not finished.wait(1):
            bar.update(0)

    finished, layout = threading.Event(), "meshing {percentage:3.0f}%|{bar}| {elapsed}"
    settings = {"delay": _SILENT_SECONDS, "miniters": 0, "leave": False, "disable": not shown}
    with tqdm(total=1, bar_format=layout, **settings) as bar:
        clock = threading.Thread(target=tick)
        clock.start()
        try:
            yield bar
        finally:
            finished.set()
            clock.join()


def _fill_tiles(region: Any, cell_size: float, bar: Any) -> MeshArrays:
    import shapely

    pieces = list(tiles(region, cell_size))
    sizes = shapely.get_num_coordinates(pieces)
    bar.total, corners = int(sizes.sum()), []
    for piece, size in zip(pieces, sizes, strict=True):
        arrays = fill(piece, cell_size)
        corners.append(point_keys(arrays.points)[arrays.cells])
        bar.update(size)
    keys, cells = np.unique(np.concatenate(corners), return_inverse=True)
    boundary, cells = edges_of(region), cells.reshape(-1, 3)
    end_keys = np.stack([point_keys(boundary.start), point_keys(boundary.end)], axis=1)
    facets = keys.searchsorted(end_keys)
    groups = {INSIDE: cells, OUTER: facets[~boundary.in_hole], HOLES: facets[boundary.in_hole]}
    _require_no_cracks(cells, len(facets))
    groups = {group: rows for group, rows in groups.items() if len(rows)}
    return MeshArrays(np.c_[keys.real, keys.imag], cells, "triangle", groups=groups)


def _require_no_cracks(cells: np.ndarray, boundary_edges: int) -> None:
    ends = np.sort(np.stack([cells, np.roll(cells, 1, axis=1)]), axis=0)
    uses = np.unique(ends[0] * cells.size + ends[1], return_counts=True)[1]
    if np.count_nonzero(uses == 1) != boundary_edges:
        raise failure("its tiles do not fit together")
