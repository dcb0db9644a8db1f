"""Turn a mesh from a file into one that DOLFINx can partition: repair it, and then check it."""

from typing import NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_riesz.io.meshes import checks
from dolfinx_riesz.io.meshes.cell_types import Cells, one_order, one_type
from dolfinx_riesz.io.meshes.flat_triangles import FlatRemoval, are_flat
from dolfinx_riesz.io.meshes.groups import Facets, collect_groups, label_rows, report_strays
from dolfinx_riesz.io.meshes.limits import require_few, require_room
from dolfinx_riesz.io.meshes.partition import MeshArrays
from dolfinx_riesz.io.meshes.raw import (
    FLAT,
    CellBlock,
    RawMesh,
    UnusableMesh,
    distinct_rows,
    in_space,
)
from dolfinx_riesz.io.source import counted

_SAME_PLACE = 1e-6  # in shortest edges
_FARTHEST = 1e50  # so that squares of volumes do not overflow
_POINT_BYTES = 48  # two copies, at the least
_NO_CELLS = "holds no cells, or none with any extent. Generate the mesh before saving it."


class _Repaired(NamedTuple):
    """A mesh whose cells have passed the checks."""

    raw: RawMesh  #: The file, with its lines and node sets fitted to the cells.
    x: np.ndarray
    node: np.ndarray  #: What each of the file's nodes was merged into.
    cells: Cells  #: In DOLFINx's node order. Some may be repeated.
    distinct: Cells
    cut: np.ndarray  #: The nodes that lie on an earlier one, where that was looked for.

    @property
    def merged(self) -> int:
        """How many nodes were merged into others."""
        return int(np.count_nonzero(self.node != np.arange(len(self.node))))


def tidy(raw: RawMesh, merge_nodes: bool | None, notices: list[str]) -> MeshArrays:
    """The cells of the highest dimension, with their nodes and groups."""
    blocks, x = one_order(_main_blocks(raw), notices), _checked_points(raw)
    try:
        mesh = _repaired(raw, x, blocks, merge_nodes, notices)
    except UnusableMesh as error:
        if advice := _advice(raw, x, blocks, merge=not merge_nodes):
            raise UnusableMesh(f"{error} Or pass {advice}.") from None
        raise
    if len(mesh.cut):
        advice = _advice(raw, x, blocks, merge=True)
        remedy = f"pass {advice}" if advice else "remesh it there, as merging gives no valid mesh"
        notices.append(
            f"{len(mesh.cut):,} nodes lie on others, so the mesh has a cut, as at "
            f"{x[mesh.cut[0]].tolist()}. If the cut is meant, pass {checks.NO_MERGE}. To join it, "
            f"{remedy}."
        )
    return _with_groups(mesh, merge_nodes, notices)


def _advice(raw: RawMesh, x: np.ndarray, blocks: list[CellBlock], merge: bool) -> str | None:
    """A value of `merge_nodes` and what it does to this mesh, if a trial shows that it works."""
    try:
        mesh = _repaired(raw, x, blocks, merge, [])
    except UnusableMesh:
        return None
    effect = f"{checks.NO_MERGE}, which keeps the cut"
    if merge:
        effect = f"{checks.MERGE}, which merges {counted(mesh.merged, 'node')}"
    kept = mesh.cells if raw.repeats else mesh.distinct
    if lost := sum(len(block.nodes) for block in blocks) - len(np.unique(kept.origin)):
        effect += f" and leaves out {counted(lost, 'flat or repeated cell')}"
    return effect


def _repaired(
    raw: RawMesh, x: np.ndarray, blocks: list[CellBlock], merge: bool | None, notices: list[str]
) -> _Repaired:
    own = np.arange(len(x))
    place = own if merge is False else _first_at_place(x, blocks)
    node = place if merge else own
    if moved := np.count_nonzero(node != own):
        notices.append(f"merged {moved:,} nodes into others at the same place.")
    x, cells = one_type(x, [block._replace(nodes=node[block.nodes]) for block in blocks], notices)
    linear_triangles = cells.type == "triangle" and cells.nodes.shape[1] == 3
    if linear_triangles and (flat := are_flat(x, cells.nodes)).any():
        removal = FlatRemoval(x, cells.nodes, flat, join=merge is not False)
        count = counted(len(label_rows(cells.nodes[flat])[1]), "flat triangle")
        notices.append(
            f"left out {count}, as at {x[cells.nodes[flat][0]].mean(axis=0).tolist()}, and fitted "
            "the neighbours to each other."
        )
        cells = cells._replace(nodes=removal.triangles, origin=cells.origin[removal.source])
        node = removal.node[node]
        raw = removal.with_split_edges(raw, node)
    if not len(cells.nodes):
        raise UnusableMesh(_NO_CELLS)
    require_few(len(cells.nodes))
    order = cell_perm_vtk(CellType[cells.name], cells.nodes.shape[1])
    cells = cells._replace(nodes=cells.nodes[:, order])
    checks.check_conforming(x, cells, merged=bool(merge))
    checks.check_volumes(x, cells, notices)
    checks.report_rounding(x, cells, raw.points.dtype, notices)

    first = np.sort(label_rows(cells.corners)[1])
    if len(first) < len(cells.nodes) and not raw.repeats:
        notices.append(f"left out {len(cells.nodes) - len(first):,} repeated cells.")
    distinct = cells._replace(nodes=cells.nodes[first], origin=cells.origin[first])
    used = np.flatnonzero(np.bincount(distinct.nodes.ravel())[: len(place)])
    cut = np.delete(used, np.unique(place[used], return_index=True)[1])
    return _Repaired(raw, x, node, cells, distinct, cut)


def _with_groups(mesh: _Repaired, merge: bool | None, notices: list[str]) -> MeshArrays:
    raw, x, node, cells, distinct, _ = mesh
    used = np.bincount(distinct.nodes.ravel(), minlength=len(x)) > 0
    facets = Facets(raw, node, distinct)
    axes = _varying_axes(x[used], facets.dim + 1)
    if len(facets.branches) and len(axes) == facets.dim + 1:
        place = x[facets.branches[0]].mean(axis=0).tolist()
        notices.append(f"cells overlap at {place}, and count twice there. Remove one of them.")
    if merge is not False:
        checks.report_hanging_nodes(x, facets.boundary, mesh.merged > 0, notices)
    report_strays(raw, node, cells, facets, notices)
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
    require_few(count, tdim + 1)
    return blocks


def _checked_points(raw: RawMesh) -> np.ndarray:
    require_room(_POINT_BYTES * len(raw.points), f"{len(raw.points):,} points")
    x = in_space(raw.points).astype(np.float64)
    finite = (np.abs(x) < _FARTHEST).all(axis=1)
    listed = [block.nodes for block in raw.blocks]
    for nodes in (*listed, *(node_set.nodes for node_set in raw.node_sets)):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(x):
            raise UnusableMesh("has cells or sets whose nodes it does not list. Export it again.")
    if not all(finite[nodes].all() for nodes in listed):
        raise UnusableMesh(f"has nodes at NaN or beyond {_FARTHEST:g}. Export it again.")
    return x


def _first_at_place(x: np.ndarray, blocks: list[CellBlock]) -> np.ndarray:
    """For each node of the cells the first one at its place, and for any other itself."""
    first = np.arange(len(x))
    used = np.flatnonzero(np.bincount(np.concatenate([b.nodes.ravel() for b in blocks])))
    place = _places(x[used], _merge_distance(x, blocks, np.ptp(x[used], axis=0).max()))
    first[used] = used[np.unique(place, return_index=True)[1]][place]
    return first


def _merge_distance(x: np.ndarray, blocks: list[CellBlock], extent: float) -> float:
    """How near nodes at one place are. Edges of round-off, as at a globe's poles, do not count."""
    ends = [block.nodes[:, :2] for block in blocks if block.nodes.shape[1] > 1]
    edges = np.concatenate(
        [[], *(np.linalg.norm(x[b] - x[a], axis=1) for a, b in map(np.transpose, ends))]
    )
    return _SAME_PLACE * edges[edges > FLAT * extent].min(initial=extent)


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
    constant = extent <= FLAT * extent.max() + 2 * np.spacing(np.abs(x).max(axis=0))
    dropped = np.flatnonzero(constant)[::-1][: 3 - tdim]
    return tuple(axis for axis in range(3) if axis not in dropped)
