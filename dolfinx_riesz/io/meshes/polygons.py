"""Split quadrilaterals and polygons into triangles, keeping all their edges."""

import numpy as np

from dolfinx_riesz.io.meshes.flat_triangles import are_flat
from dolfinx_riesz.io.meshes.raw import CellBlock, UnusableMesh

# The six-node triangles on either side of a quadrilateral's diagonal 0-2, or of 1-3.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]]
)


def are_convex(x: np.ndarray) -> bool:
    """Whether all quadrilaterals with the corners `x` turn the same way at each of them."""
    return bool(np.all(_corner_areas(x) > 0))


def with_flat_as_fans(x: np.ndarray, block: CellBlock) -> list[CellBlock]:
    """The block, with flat triangles in place of its cells that have no area."""
    width = block.nodes.shape[1]
    if width < 4 or block.nodes.shape != block.corners.shape:
        return [block]
    fans = block.nodes[:, [[0, i, i + 1] for i in range(1, width - 1)]]
    flat = are_flat(x, fans.reshape(-1, 3)).reshape(len(fans), -1).all(axis=1)
    parts = [
        block._replace(nodes=block.nodes[~flat], rows=block.rows[~flat]),
        CellBlock("triangle", fans[flat].reshape(-1, 3), block.rows[flat].repeat(width - 2)),
    ]
    return [part for part in parts if len(part.nodes)]


def split_quadrilaterals(x: np.ndarray, block: CellBlock) -> CellBlock:
    """Two triangles for each, along the diagonal that leaves the larger least one."""
    quads, areas = block.nodes, _corner_areas(x[block.corners])
    least = np.c_[areas[:, [1, 3]].min(axis=1), areas[:, [0, 2]].min(axis=1)]
    # One with fewer than three different corners falls into triangles that are dropped.
    collapsed = np.count_nonzero(np.diff(np.sort(block.corners)), axis=1) < 2
    if len(bad := np.flatnonzero(((least.max(axis=1) < 0) | ~areas.any(axis=1)) & ~collapsed)):
        raise _crossed("quadrilateral", x[quads[bad[0], 0]])
    diagonal = (least[:, 1] > least[:, 0] * (1 + 1e-6)).astype(int)  # round-off decides no tie
    cell = np.arange(len(quads))[:, None]
    if quads.shape[1] > 4:
        # Where two corners are one, the diagonal is an edge, whose node a neighbour shares.
        quads, ends = quads.copy(), np.sort(quads[cell, diagonal[:, None] + [0, 2]])
        for edge in range(4):
            same = (np.sort(quads[:, [edge, (edge + 1) % 4]]) == ends).all(axis=1)
            quads[same, 8] = quads[same, 4 + edge]
    halves = quads[cell[:, None], _HALVES[diagonal, :, : 3 if quads.shape[1] == 4 else 6]]
    return CellBlock("triangle", halves.reshape(2 * len(quads), -1), block.rows.repeat(2))


def split_polygons(x: np.ndarray, block: CellBlock) -> CellBlock:
    """The constrained Delaunay triangles of each polygon, as seen along its normal."""
    import shapely

    wide = np.count_nonzero(np.diff(np.sort(block.nodes)), axis=1) >= 2
    nodes, rows = block.nodes[wide], block.rows[wide]
    if not len(nodes):
        return CellBlock("triangle", np.empty((0, 3), np.int64), rows)
    corners = x[nodes] - x[nodes[:, :1]]
    normal = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    axes = np.array([[1, 2], [2, 0], [0, 1]])[np.abs(normal).argmax(axis=1)]
    # The third coordinate carries each corner's node through the triangulation.
    seen = np.dstack([np.take_along_axis(corners, axes[:, None], axis=2), nodes])
    polygons = shapely.polygons(np.hstack([seen, seen[:, :1]]))
    invalid = ~shapely.is_valid(polygons)
    # A ring that runs out to a hole and back along the same edge touches itself, and no more.
    polygons[invalid] = shapely.make_valid(polygons[invalid], method="structure")
    parts, owner = shapely.get_parts(
        shapely.constrained_delaunay_triangles(polygons), return_index=True
    )
    found = shapely.get_coordinates(parts, include_z=True).reshape(-1, 4, 3)[:, :3, 2]
    covered = np.bincount(owner, shapely.area(parts), len(nodes))
    good = (covered > 0) & np.isclose(2 * covered, np.abs(normal).max(axis=1), rtol=1e-9, atol=0)
    listed = np.isin(
        owner[:, None] * len(x) + found, np.arange(len(nodes))[:, None] * len(x) + nodes
    )
    good[owner[~listed.all(axis=1)]] = False
    if not good.all():
        raise _crossed("polygon", x[nodes[~good][0, 0]])
    return CellBlock("triangle", found.astype(np.int64), rows[owner])


def _corner_areas(x: np.ndarray) -> np.ndarray:
    """For quadrilaterals' corners `x`, a multiple of the signed area at each of the four."""
    normal = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    return np.einsum("cx,cnx->cn", normal, np.cross(np.roll(x, -1, 1) - x, np.roll(x, 1, 1) - x))


def _crossed(kind: str, place: np.ndarray) -> UnusableMesh:
    return UnusableMesh(
        f"has a crossed or flat {kind} at {place.tolist()}. List each cell's corners in order "
        "around it."
    )
