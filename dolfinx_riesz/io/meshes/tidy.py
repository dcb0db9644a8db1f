"""Turn a mesh from a file into one that DOLFINx can partition: repair it, and then check it."""

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_riesz.io.meshes import checks
from dolfinx_riesz.io.meshes.cell_types import one_order, one_type
from dolfinx_riesz.io.meshes.groups import Facets, collect_groups, label_rows, report_strays
from dolfinx_riesz.io.meshes.partition import MeshArrays
from dolfinx_riesz.io.meshes.raw import (
    CellBlock,
    RawMesh,
    UnusableMesh,
    distinct_rows,
    in_space,
    require_few,
)

_SAME_PLACE = 1e-6  # in shortest edges
_FARTHEST = 1e50  # so that squares of volumes do not overflow
_NO_CELLS = "holds no cells, or none with any extent. Generate the mesh before saving it."


def tidy(raw: RawMesh, merge_nodes: bool | None, notices: list[str]) -> MeshArrays:
    """The cells of the highest dimension, with their nodes and groups."""
    blocks = one_order(_main_blocks(raw), notices)
    x = _checked_points(raw)
    node = _merged(x, blocks, merge_nodes, notices)
    x, cells = one_type(x, [block._replace(nodes=node[block.nodes]) for block in blocks], notices)
    if not len(cells.nodes):
        raise UnusableMesh(_NO_CELLS)
    require_few(len(cells.nodes))
    order = cell_perm_vtk(CellType[cells.name], cells.nodes.shape[1])
    cells = cells._replace(nodes=cells.nodes[:, order])
    checks.check_conforming(x, cells, merged=bool(merge_nodes))
    checks.check_volumes(x, cells, notices)
    checks.report_rounding(x, cells, raw.points.dtype, notices)

    first = np.sort(label_rows(cells.corners)[1])
    if len(first) < len(cells.nodes) and not raw.repeats:
        notices.append(f"left out {len(cells.nodes) - len(first):,} repeated cells.")
    distinct = cells._replace(nodes=cells.nodes[first], origin=cells.origin[first])
    used = np.bincount(distinct.nodes.ravel(), minlength=len(x)) > 0
    facets = Facets(raw, node, distinct)
    axes = _varying_axes(x[used], facets.dim + 1)
    if len(facets.branches) and len(axes) == facets.dim + 1:
        place = x[facets.branches[0]].mean(axis=0).tolist()
        notices.append(f"cells overlap at {place}, and count twice there. Remove one of them.")
    if merge_nodes is not False:
        checks.report_hanging_nodes(x, facets.boundary, notices)
    report_strays(raw, facets, used[node], notices)
    groups = collect_groups(raw, node, cells, facets, notices)

    number = np.cumsum(used) - 1
    return MeshArrays(
        np.ascontiguousarray(x[used][:, axes]),
        number[distinct.nodes],
        cells.name,
        degree=1 if cells.nodes.shape == cells.corners.shape else 2,
        groups={group: number[rows] for group, rows in groups.items()},
        aliases=raw.aliases,
        axes=axes,
        offset=tuple(0.0 if axis in axes else float(x[used.argmax(), axis]) for axis in range(3)),
        links=max(facets.links, 2),
    )


def _main_blocks(raw: RawMesh) -> list[CellBlock]:
    """Those of the highest dimension, with their rows counted through all of them."""
    tdim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if tdim == 0:
        raise UnusableMesh(_NO_CELLS)
    blocks, count = [], 0
    for block in raw.blocks:
        if block.dim == tdim and len(block.nodes):
            blocks.append(block._replace(rows=count + np.arange(len(block.nodes))))
            count += len(block.nodes)
    require_few(count)
    return blocks


def _checked_points(raw: RawMesh) -> np.ndarray:
    x = in_space(raw.points).astype(np.float64)
    finite = (np.abs(x) < _FARTHEST).all(axis=1)
    listed = [block.nodes for block in raw.blocks]
    for nodes in (*listed, *(node_set.nodes for node_set in raw.node_sets)):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(x):
            raise UnusableMesh("has cells or sets whose nodes it does not list. Export it again.")
    if not all(finite[nodes].all() for nodes in listed):
        raise UnusableMesh(f"has nodes at NaN or beyond {_FARTHEST:g}. Export it again.")
    return x


def _merged(
    x: np.ndarray, blocks: list[CellBlock], merge: bool | None, notices: list[str]
) -> np.ndarray:
    """The node that stands for each node: itself, or the first at its place if they are merged."""
    node = np.arange(len(x))
    if merge is False:
        return node
    used = np.flatnonzero(np.bincount(np.concatenate([b.nodes.ravel() for b in blocks])))
    place = _places(x[used], _merge_distance(x, blocks, np.ptp(x[used], axis=0).max()))
    first = used[np.unique(place, return_index=True)[1]][place]
    if not len(moved := first[first != used]):
        return node
    if merge:
        node[used] = first
        notices.append(f"merged {len(moved):,} nodes into others at the same place.")
    else:
        notices.append(
            f"{len(moved):,} nodes lie on others, so the mesh has a cut, as at "
            f"{x[moved.min()].tolist()}. Pass merge_nodes=True (--merge-nodes) to join it, "
            "or False (--no-merge-nodes) if the cut is meant."
        )
    return node


def _merge_distance(x: np.ndarray, blocks: list[CellBlock], extent: float) -> float:
    """How near nodes at one place are. Edges of round-off, as at a globe's poles, do not count."""
    ends = [block.nodes[:, :2] for block in blocks if block.nodes.shape[1] > 1]
    edges = np.concatenate(
        [[], *(np.linalg.norm(x[b] - x[a], axis=1) for a, b in map(np.transpose, ends))]
    )
    return _SAME_PLACE * edges[edges > checks.FLAT * extent].min(initial=extent)


def _places(x: np.ndarray, distance: float) -> np.ndarray:
    """A number for each point, the same for those within `distance` of each other."""
    from scipy import sparse
    from scipy.spatial import KDTree

    label, first = distinct_rows(x)  # many equal points would make very many pairs
    pairs = KDTree(x[first]).query_pairs(distance, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(first), len(first)))
    return sparse.csgraph.connected_components(graph, directed=False)[1][label]


def _varying_axes(x: np.ndarray, tdim: int) -> tuple[int, ...]:
    extent = np.ptp(x, axis=0)
    constant = extent <= checks.FLAT * extent.max() + 2 * np.spacing(np.abs(x).max(axis=0))
    dropped = np.flatnonzero(constant)[::-1][: 3 - tdim]
    return tuple(axis for axis in range(3) if axis not in dropped)
