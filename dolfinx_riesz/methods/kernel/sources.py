"""White noise as point sources: the uncompressed sum.

A *piece* is a simplex of the triangulation, or a part of one that is long for the nodes beside it.
Each piece carries d + 1 sources, which stand for the noise tested against its linear functions.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.geometry.geodesics.simplices import Simplices, measures
from dolfinx_riesz.methods.kernel.potential import project_at_vertex, source_points

# By dimension, a piece may be this many times as long as the nodes near it are apart, or away. A
# whole interval between two nodes would overstate the variance of their difference by 3%.
_LENGTH = {1: 0.75, 2: 2.5, 3: 2.5}


class Pieces(NamedTuple):
    """Simplices that fill the mesh. Piece p has the sources (d + 1) p to (d + 1) p + d."""

    host: np.ndarray  #: The simplex of the mesh that holds each, ascending.
    corners: np.ndarray  #: Coordinates: (pieces, d + 1, 3).
    vertices: np.ndarray  #: The vertex of the mesh at each corner, or -1.
    measure: np.ndarray

    def sources(self) -> np.ndarray:
        """The positions of the sources: (pieces, d + 1, 3)."""
        return source_points(self.corners.shape[1] - 1) @ self.corners


def cut_pieces(mesh: Simplices, limit: int) -> Pieces:
    """Halve stretched simplices until the noise is as fine as the nodes, up to `limit` pieces."""
    from scipy.spatial import KDTree

    tree = KDTree(mesh.x)
    pairs = np.array(list(combinations(range(mesh.cells.shape[1]), 2)))
    host, corners, vertices = np.arange(len(mesh.cells)), mesh.x[mesh.cells], mesh.cells
    done: list[tuple[np.ndarray, ...]] = []
    while len(host):
        lengths = np.stack(
            [np.linalg.norm(corners[:, i] - corners[:, j], axis=1) for i, j in pairs], axis=1
        )
        away, nearest = tree.query(corners.mean(axis=1))
        apart = np.minimum(mesh.shortest[nearest], mesh.shortest[mesh.cells[host]].max(axis=1))
        long = lengths.max(axis=1) > _LENGTH[corners.shape[1] - 1] * np.maximum(apart, away / 2)
        done.append((host[~long], corners[~long], vertices[~long]))
        if sum(len(kept[0]) for kept in done) + 2 * long.sum() > limit:
            raise ValueError(
                f"The cells are so stretched that the noise needs more than {limit:,} pieces. "
                "Use cells closer to equilateral, or RieszField."
            )
        ends = pairs[lengths[long].argmax(axis=1)]
        host, corners, vertices = (np.repeat(a[long], 2, axis=0) for a in (host, corners, vertices))
        rows, moved, kept = np.arange(len(host)), ends.ravel(), ends[:, ::-1].ravel()
        corners[rows, moved] = (corners[rows, moved] + corners[rows, kept]) / 2
        vertices[rows, moved] = -1
    host, corners, vertices = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(host, kind="stable")
    corners = corners[order]
    return Pieces(host[order].astype(np.int32), corners, vertices[order], measures(corners))


class Singular(NamedTuple):
    """The kernel on the pieces that touch its centre. There is a row for each such contact."""

    piece: np.ndarray
    vertex: np.ndarray
    values: np.ndarray  #: What to use for the kernel at the piece's sources.
    rest: np.ndarray  #: The mean square over the piece of what those values leave out.


def singular_terms(pieces: Pieces, wanted: np.ndarray, alpha: np.ndarray) -> Singular:
    """Integrate around the vertices that are flagged in `wanted`. `alpha` covers all vertices."""
    found = []
    for corner, vertices in enumerate(pieces.vertices.T):
        piece = np.flatnonzero((vertices >= 0) & wanted[vertices])
        corners, vertex = pieces.corners[piece], vertices[piece]
        edges = np.delete(corners, corner, axis=1) - corners[:, corner, None]
        found.append((piece, vertex, *project_at_vertex(edges, alpha[vertex], corner)))
    return Singular(*map(np.concatenate, zip(*found, strict=True)))
