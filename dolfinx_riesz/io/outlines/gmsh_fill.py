"""Fill polygons with triangles by one call of gmsh."""

from typing import Any

import numpy as np

from dolfinx_riesz.io.domain import Group
from dolfinx_riesz.io.meshes.partition import MeshArrays
from dolfinx_riesz.io.outlines.gmsh_session import gmsh_model
from dolfinx_riesz.io.outlines.tiles import GRADING_DISTANCE

OUTER, HOLES, INSIDE = Group("outer", 1, 1), Group("holes", 1, 2), Group("domain", 2, 1)

type Curves = dict[Group, dict[int, int]]  # the tag of each curve, and its number of mesh edges

_LINE, _TRIANGLE = 1, 2  # gmsh's element types
# Every option that shapes the mesh is set, since a user's script may have changed it.
_OPTIONS = {
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-12,
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}


def fill(region: Any, cell_size: float) -> MeshArrays:
    """Triangles that grow from the length of the boundary's edges to `cell_size`."""
    # gmsh's tolerances are absolute, so it works near the origin and in units of the cell size.
    corner = np.array(region.bounds[:2])
    with gmsh_model({**_OPTIONS, "Mesh.MeshSizeMax": 1}) as gmsh:
        vertices, curves = _describe(gmsh.model.geo, region, corner, cell_size)
        _grade(gmsh.model.mesh.field, [*curves[OUTER], *curves[HOLES]])
        try:
            gmsh.model.mesh.generate(2)
        except Exception as error:  # gmsh raises nothing more specific
            raise failure(str(error)) from None
        return _extract(gmsh.model.mesh, vertices, curves, corner, cell_size)


def failure(cause: str) -> ValueError:
    """The error for an outline that could not be meshed."""
    return ValueError(
        f"gmsh could not mesh the outline ({cause}). Look for shores that almost touch, or pass "
        "simplify=True (--simplify), which moves them by up to a quarter of the cell size."
    )


def _describe(
    geo: Any, region: Any, corner: np.ndarray, cell_size: float
) -> tuple[dict[tuple[float, ...], int], Curves]:
    """Give gmsh the region. Returns the tag of each vertex, and the curves of each group."""
    import shapely

    vertices: dict[tuple[float, ...], int] = {}
    curves: Curves = {OUTER: {}, HOLES: {}}

    def loop(ring: Any, group: Group) -> int:
        x = shapely.get_coordinates(ring)
        # Rounding hides the last bits, which differ between units and between maths libraries.
        scaled = ((x - corner) / cell_size).round(9)
        for point, (u, v) in zip(map(tuple, x), scaled, strict=True):
            if point not in vertices:
                vertices[point] = geo.addPoint(u, v, 0)
        tags = [vertices[tuple(point)] for point in x]
        pieces = np.ceil(np.linalg.norm(np.diff(scaled, axis=0), axis=1) * (1 - 1e-6))
        lines = []
        for start, end, count in zip(tags[:-1], tags[1:], pieces, strict=True):
            lines.append(geo.addLine(start, end))
            geo.mesh.setTransfiniteCurve(lines[-1], int(count) + 1)
        curves[group].update(zip(lines, pieces.astype(int).tolist(), strict=True))
        return geo.addCurveLoop(lines)

    for part in shapely.get_parts(region):
        geo.addPlaneSurface([loop(part.exterior, OUTER), *(loop(r, HOLES) for r in part.interiors)])
    geo.synchronize()
    return vertices, curves


def _grade(fields: Any, curves: list[int]) -> None:
    """Let cells grow gradually from short boundary edges, which would otherwise carry slivers."""
    field = fields.add("Extend")
    fields.setNumbers(field, "CurvesList", curves)
    fields.setNumber(field, "DistMax", GRADING_DISTANCE)
    fields.setNumber(field, "SizeMax", 1)
    fields.setAsBackgroundMesh(field)


def _extract(
    mesh: Any,
    vertices: dict[tuple[float, ...], int],
    curves: Curves,
    corner: np.ndarray,
    cell_size: float,
) -> MeshArrays:
    tags, scaled, _ = mesh.getNodes()
    row = np.zeros(int(tags.max()) + 1, np.int64)
    row[tags] = np.arange(len(tags))
    points = corner + cell_size * scaled.reshape(-1, 3)[:, :2]
    # The outline's own vertices keep every bit. gmsh lists them in the order they were added.
    points[row[mesh.getNodes(0)[0]]] = list(vertices)
    cells = row[mesh.getElementsByType(_TRIANGLE)[1]].reshape(-1, 3)
    groups = {INSIDE: cells}
    edges = row[mesh.getElementsByType(_LINE)[1]].reshape(-1, 2)
    lines, counts = np.transpose(sorted((curves[OUTER] | curves[HOLES]).items()))
    for group, own in curves.items():
        if own:
            groups[group] = edges[np.repeat(np.isin(lines, list(own)), np.maximum(counts, 1))]
    return MeshArrays(points, cells, "triangle", groups=groups)
