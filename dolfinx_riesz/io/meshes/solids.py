"""Split wedges, pyramids and hexahedra into tetrahedra that match across every face.

The nodes are ranked once. Each four-cornered face is cut along the diagonal from its lowest node,
so both its cells cut it alike. A cell is then the cone from its lowest node over the faces that
do not touch that node: 2 tetrahedra for a pyramid, 3 for a wedge and 6 for a hexahedron, or fewer
where corners have collapsed. If that cone would fold, the cell gets a node at its centre as apex.
"""

import numpy as np

from dolfinx_riesz.io.meshes.raw import FACES, CellBlock, UnusableMesh

_CHUNK = 2**15
_SLIVER = 1e-6  # of its cell's volume
# Nodes are ranked along this direction, which no regular grid follows, and then by height. So the
# top and the bottom of a layer are cut alike, and a thin, bent layer does not fold.
_ACROSS = (0.8507, 0.5257)


def has_repeats(nodes: np.ndarray) -> np.ndarray:
    """Whether each row along the last axis names a node twice."""
    return ~np.diff(np.sort(nodes)).all(axis=-1)


def flat_or_tangled(place: np.ndarray) -> UnusableMesh:
    """The error for a cell that has no inside, or that overlaps itself."""
    return UnusableMesh(f"has a flat or tangled cell at {place.tolist()}. Remesh it there.")


def quadrilateral_faces(blocks: list[CellBlock]) -> np.ndarray:
    """The four-cornered faces of all cells."""
    faces = [b.nodes[:, face] for b in blocks for face in FACES[b.type] if len(face) == 4]
    return np.vstack(faces)


def split_solids(x: np.ndarray, blocks: list[CellBlock]) -> tuple[np.ndarray, list[CellBlock]]:
    """The points, with any centres that were added, and the tetrahedra."""
    rank = np.empty(len(x), np.int64)
    rank[np.lexsort([x[:, 2], x[:, 0] * _ACROSS[0] + x[:, 1] * _ACROSS[1]])] = np.arange(len(x))
    edges = _triangle_edges(blocks, len(x))
    points, count, result = [x], len(x), []
    for block in blocks:
        if block.type == "tetra":
            result.append(block)
            continue
        for start in range(0, len(block.nodes), _CHUNK):
            nodes, rows = block.nodes[start : start + _CHUNK], block.rows[start : start + _CHUNK]
            triangles, forced = _surface(nodes, FACES[block.type], rank, edges)
            apex = nodes[np.arange(len(nodes)), rank[nodes].argmin(axis=1)]
            centres = x[nodes].mean(axis=1)
            central = _needs_centre(x, triangles, apex, centres, forced)
            apex[central] = count + np.arange(np.count_nonzero(central))
            points.append(centres[central])
            count += len(points[-1])
            cones = _cones(triangles, apex)
            kept = ~has_repeats(cones)
            result.append(CellBlock("tetra", cones[kept], rows.repeat(kept.sum(axis=1))))
    return np.vstack(points), result


def _key(ends: np.ndarray, size: int) -> np.ndarray:
    """One number for each edge."""
    return ends.min(axis=-1) * size + ends.max(axis=-1)


def _triangle_edges(blocks: list[CellBlock], size: int) -> np.ndarray:
    """The sorted keys of the edges of all faces that have three corners, and a last, larger one."""
    keys = [np.array([size * size])]
    for block in blocks:
        for face in FACES[block.type]:
            nodes = block.nodes[:, face]
            nodes = nodes if len(face) == 3 else nodes[has_repeats(nodes)]
            keys.append(_key(np.dstack([nodes, np.roll(nodes, 1, axis=1)]), size).ravel())
    return np.sort(np.concatenate(keys))


def _surface(
    nodes: np.ndarray, faces: list[list[int]], rank: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles around each cell, and whether a neighbour dictated one of their diagonals."""
    triangles, forced = [], np.zeros(len(nodes), bool)
    for corners in (nodes[:, face] for face in faces):
        if corners.shape[1] == 3:
            triangles.append(corners)
            continue
        odd = rank[corners].argmin(axis=1) % 2 == 1
        # Some meshes set two triangles against a four-cornered face, with no pyramid between.
        keys = _key(corners[:, [[0, 2], [1, 3]]], len(rank))
        even_exists, odd_exists = (edges[np.searchsorted(edges, keys)] == keys).T
        flip = (even_exists != odd_exists) & (odd != odd_exists) & ~has_repeats(corners)
        forced |= flip
        corners = np.where((odd ^ flip)[:, None], np.roll(corners, -1, axis=1), corners)
        triangles += [corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]]
    return np.stack(triangles, axis=1), forced


def _cones(triangles: np.ndarray, apex: np.ndarray) -> np.ndarray:
    return np.dstack([np.broadcast_to(apex[:, None], triangles.shape[:2]), triangles])


def _needs_centre(
    x: np.ndarray, triangles: np.ndarray, apex: np.ndarray, centres: np.ndarray, forced: np.ndarray
) -> np.ndarray:
    """Which cells take their centre as apex. Refuses those that fold from there too."""
    share = _least_share(x[triangles], x[apex], ~has_repeats(_cones(triangles, apex)))
    share[forced] = -np.inf
    central = ~(share > _SLIVER)
    other = _least_share(x[triangles[central]], centres[central], ~has_repeats(triangles[central]))
    if len(bad := np.flatnonzero(~(np.fmax(share[central], other) > 0))):
        raise flat_or_tangled(centres[central][bad[0]])
    central[central] = ~(share[central] >= other) & (other > 0)
    return central


def _least_share(triangles: np.ndarray, apex: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The least signed part of each cell's volume that one of its kept cones has."""
    a, b, c = np.moveaxis(triangles - apex[:, None, None], 2, 0)
    volumes = np.einsum("ctx,ctx->ct", np.cross(a, b), c) * kept
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = volumes / volumes.sum(axis=1, keepdims=True)
    return shares.min(axis=1, where=kept, initial=1)
