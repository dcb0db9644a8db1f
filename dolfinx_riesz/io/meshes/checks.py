"""What must hold of a mesh after all repairs, before DOLFINx sees it. Nodes are in its order."""

from collections.abc import Iterator

import basix
import numpy as np

from dolfinx_riesz.io.meshes.cell_types import Cells
from dolfinx_riesz.io.meshes.raw import FLAT, UnusableMesh, distinct_rows
from dolfinx_riesz.io.meshes.solids import flat_or_tangled

MERGE, NO_MERGE = "merge_nodes=True (--merge-nodes)", "merge_nodes=False (--no-merge-nodes)"

_ON_EDGE = 1e-6  # of the edge's length
_CHUNK = 2**16


def check_volumes(x: np.ndarray, cells: Cells, notices: list[str]) -> None:
    """Refuse flat cells and tangled hexahedra, whose matrices would be infinite or wrong."""
    curved, folded = cells.nodes.shape != cells.corners.shape, []
    for start in range(0, len(cells.nodes), _CHUNK):
        corners = x[cells.corners[start : start + _CHUNK]]
        tangents = _tangents(cells, 1, corners, curved or cells.type == "hexahedron")
        spanned = _spanned(tangents)
        size = spanned[..., 0] if len(tangents) == 3 else np.linalg.norm(spanned, axis=-1)
        floor = FLAT * np.linalg.norm(tangents, axis=-1).prod(axis=0)
        if not (good := (size > floor).all(axis=1) | (size < -floor).all(axis=1)).all():
            raise flat_or_tangled(corners[~good][0].mean(axis=0))
        if curved:
            bent = _spanned(_tangents(cells, 2, x[cells.nodes[start : start + _CHUNK]], True))
            folded += [*corners[((bent * spanned).sum(axis=-1) <= 0).any(axis=1)].mean(axis=1)]
    if folded:
        notices.append(
            f"{len(folded):,} curved cells fold over themselves, as at {folded[0].tolist()}, so "
            "results near them are wrong. Untangle them, or mesh at first order."
        )


def _tangents(cells: Cells, degree: int, nodes: np.ndarray, everywhere: bool) -> np.ndarray:
    """The Jacobian's columns near one corner or all: (direction, cell, corner, coordinate)."""
    cell = basix.CellType[cells.name]
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    corners = basix.geometry(cell)
    places = 0.8 * corners[: None if everywhere else 1] + 0.2 * corners.mean(axis=0)
    return element.tabulate(1, places)[1:, None, :, :, 0] @ (nodes - nodes[:, :1])


def _spanned(tangents: np.ndarray) -> np.ndarray:
    """The directed length, area or volume between the tangents."""
    if len(tangents) == 1:
        return tangents[0]
    area = np.cross(tangents[0], tangents[1])
    return area if len(tangents) == 2 else np.sum(area * tangents[2], axis=-1, keepdims=True)


def check_conforming(x: np.ndarray, cells: Cells, merged: bool) -> None:
    """Refuse second-order cells unless each vertex, edge and face has one node of its own."""
    if cells.nodes.shape == cells.corners.shape:
        return
    roles = np.zeros(len(x), np.int64)
    for corners, nodes in _entities(cells):
        label, first = distinct_rows(np.sort(corners))
        roles += np.bincount(nodes[first], minlength=len(x))
        if len(bad := np.r_[nodes[nodes != nodes[first][label]], np.flatnonzero(roles > 1)]):
            raise _non_conforming(x[bad[0]], merged)


def _non_conforming(place: np.ndarray, merged: bool) -> UnusableMesh:
    when = " once its nodes are merged" if merged else ""
    return UnusableMesh(
        f"is non-conforming{when}: the second-order cells that meet at {place.tolist()} do not "
        "share all the nodes of a side. Remesh it there."
    )


def _entities(cells: Cells) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each dimension whose entities have a node, their corners and that node."""
    column = 0
    for entities in basix.topology(basix.CellType[cells.name]):
        if column < cells.nodes.shape[1]:
            nodes = cells.nodes[:, column : column + len(entities)]
            yield cells.nodes[:, entities].reshape(nodes.size, -1), nodes.ravel()
        column += len(entities)


def report_hanging_nodes(
    x: np.ndarray, boundary: np.ndarray, merged: bool, notices: list[str]
) -> None:
    """Warn of corners inside an edge of the boundary, where the cells touch but are not joined."""
    from scipy.spatial import KDTree

    sides = {2: [[0, 1]], 3: [[0, 1], [1, 2], [0, 2]], 4: [[0, 1], [1, 3], [2, 3], [0, 2]]}
    if boundary.shape[1] not in sides or not len(boundary):
        return
    edges = np.sort(boundary[:, sides[boundary.shape[1]]].reshape(-1, 2))
    a, b = x[edges[distinct_rows(edges)[1]].T]
    corners = x[np.bincount(boundary.ravel(), minlength=len(x)) > 0]
    length = np.linalg.norm(b - a, axis=1)
    tree = KDTree(corners, balanced_tree=False)
    distance, nearest = tree.query((a + b) / 2, distance_upper_bound=0.49 * length.max())
    near = np.flatnonzero(distance < 0.49 * length)
    aside = np.linalg.norm(np.cross(corners[nearest[near]] - a[near], (b - a)[near]), axis=1)
    if len(found := np.unique(nearest[near[aside < _ON_EDGE * length[near] ** 2]])):
        # Where nodes were merged, the flag would also open those seams, and say nothing of them.
        flag = "" if merged else f", or pass {NO_MERGE} if the cut is meant"
        notices.append(
            f"at least {len(found):,} nodes lie inside the edge of another cell, so the mesh has a "
            f"cut, as at {corners[found[0]].tolist()}. Remesh it without hanging nodes{flag}."
        )


def report_rounding(x: np.ndarray, cells: Cells, stored: np.dtype, notices: list[str]) -> None:
    """Warn if the type that the file stores coordinates in rounds by a notable part of a cell."""
    if stored.kind != "f" or stored.itemsize > 4:
        return
    corners = x[cells.corners[:: 1 + len(cells.nodes) // _CHUNK]]
    largest = np.abs(corners[..., np.ptp(corners, axis=(0, 1)) > 0]).max()
    step = np.spacing(largest.astype(stored))
    if step > 0.01 * (edge := np.median(np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1))):
        notices.append(
            f"its coordinates are in single precision, which rounds them to steps of {step:.2g} "
            f"beside edges of {edge:.2g}. Save it in double precision, or nearer to the origin."
        )
