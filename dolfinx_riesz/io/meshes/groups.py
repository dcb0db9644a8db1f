"""Match a file's groups to the cells and facets of its mesh."""

import basix
import numpy as np

from dolfinx_riesz.io.domain import Group
from dolfinx_riesz.io.meshes.cell_types import Cells
from dolfinx_riesz.io.meshes.raw import RawMesh, distinct_rows, rows_with
from dolfinx_riesz.io.source import counted

# The triangles that a quadrilateral can fall into, each followed by the corner that it lacks.
_HALVES = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 1, 3, 2], [1, 2, 3, 0]])


def label_rows(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct sets of vertices: each row's number, and each number's first row."""
    return distinct_rows(np.sort(vertices, axis=1))


class Facets:
    """The facets of a mesh, and which of a file's cells of that dimension are among them.

    Args:
        raw: The file's contents.
        node: What each of the file's nodes was merged into.
        cells: The mesh, in DOLFINx's node order and without repeated cells.

    Attributes:
        boundary: The vertices of the facets that have one cell.
        branches: The vertices of those that have more than two.
        links: The most cells that share a facet.
        listed: For each block of facets, their vertices (row, part, vertex), and whether each
            part is in the mesh. A quadrilateral beside tetrahedra has its halves as parts.
    """

    def __init__(self, raw: RawMesh, node: np.ndarray, cells: Cells) -> None:
        *_, sides, _ = topology = basix.topology(basix.CellType[cells.name])
        self.dim, width = len(topology) - 2, len(sides[0])
        facets = cells.corners[:, sides].reshape(-1, width)
        parts = {}
        for i, block in enumerate(raw.blocks):
            if block.dim == self.dim and block.corners.shape[1] == width:
                parts[i] = node[block.corners][:, None]
            elif block.type == "quad" and cells.type == "tetra":
                parts[i] = node[block.corners][:, _HALVES[:, :3]]
        rows = [part.reshape(-1, width) for part in parts.values()]
        label, first = label_rows(np.vstack([facets, *rows]))
        links = np.bincount(label[: len(facets)], minlength=len(first))
        labels = np.split(label, np.cumsum([len(facets), *map(len, rows)]))[1:]
        self.boundary, self.branches = facets[first[links == 1]], facets[first[links > 2]]
        self.links = int(links.max())
        self.listed = {
            i: (part, links[found].reshape(part.shape[:2]) > 0)
            for (i, part), found in zip(parts.items(), labels, strict=False)
        }


def report_strays(
    raw: RawMesh, node: np.ndarray, cells: Cells, facets: Facets, notices: list[str]
) -> None:
    """Warn of the points, lines and faces that become neither cells nor tagged facets."""
    grouped = [np.zeros(len(block.nodes), bool) for block in raw.blocks]
    for parts in raw.groups.values():
        for i, rows in parts:
            grouped[i][rows] = True
    counts, above = [], np.zeros(len(node), bool)  # the nodes of cells of one more dimension
    for dim in range(facets.dim, -1, -1):
        lost, nodes = 0, np.zeros(len(node), bool)
        for i, block in enumerate(raw.blocks):
            if block.dim != dim:
                continue
            corners = node[block.corners]
            nodes[corners] = True
            if i in facets.listed:
                expected = facets.listed[i][1].any(axis=1) & (grouped[i] | raw.skeleton)
            else:
                # A geometry's points include the centres of its arcs, which lie on no line.
                bounding = above[corners].all(axis=1) | (dim == 0)
                expected = bounding & ~grouped[i] & raw.skeleton
            lost += len(label_rows(corners[~expected])[1]) if corners.size else 0
        counts.append((lost, ("point", "line", "face")[dim]))
        above = nodes
    if total := sum(count for count, _ in counts):
        kinds = " and ".join(counted(count, noun) for count, noun in counts if count)
        notices.append(
            f"left out {counted(total, 'lower-dimensional cell')} ({kinds}). Beside the "
            f"{cells.name} cells, only their tagged sides are kept."
        )


def collect_groups(
    raw: RawMesh, node: np.ndarray, cells: Cells, facets: Facets, notices: list[str]
) -> dict[Group, np.ndarray]:
    """The vertices of each group's entities. Here `cells` includes those that are repeated."""
    sizes = [len(block.nodes) * (block.dim > facets.dim) for block in raw.blocks]
    start = np.cumsum([0, *sizes])
    groups = {}
    for group, parts in raw.groups.items():
        if group.dim > facets.dim:
            rows = np.concatenate([start[i] + rows for i, rows in parts])
            groups[group] = cells.corners[rows_with(cells.origin, rows)]
        elif group.dim == facets.dim:
            found = [(*facets.listed[i], rows) for i, rows in parts if i in facets.listed]
            vertices = [listed[rows][fits[rows]] for listed, fits, rows in found]
            groups[group] = np.vstack([facets.boundary[:0], *vertices])
    if raw.node_sets:
        spans = _whole_faces(facets.boundary, cells.split_faces)
        order = np.argsort(spans[:, 0])
        firsts = spans[order, 0]
        for name, tag, nodes in raw.node_sets:
            nodes = np.unique(node[nodes])
            rows = order[rows_with(firsts, nodes)]
            rows = rows[np.isin(spans[rows], nodes).all(axis=1)]
            groups[Group(name, facets.dim, tag)] = facets.boundary[rows]

    kept = {group: rows for group, rows in groups.items() if len(rows)}
    names = {group.name for group in kept} | {"0"}
    if lost := sorted({group.name for group in (*raw.groups, *groups)} - names):
        more = f" and {len(lost) - 10} more" if len(lost) > 10 else ""
        notices.append(f"left out groups without cells or facets: {', '.join(lost[:10])}{more}.")
    return kept


def _whole_faces(boundary: np.ndarray, split_faces: np.ndarray) -> np.ndarray:
    """The corners of the file's face that each facet is, or is half of."""
    halves = split_faces[np.isin(split_faces, boundary).all(axis=1)][:, _HALVES].reshape(-1, 4)
    if not len(halves):
        return boundary
    label, first = label_rows(np.vstack([halves[:, :3], boundary]))
    fourth = np.r_[halves[:, 3], boundary[:, 0]]
    return np.c_[boundary, fourth[first[label[len(halves) :]]]]
