"""Check a mesh from a file, and turn it into one that DOLFINx can partition."""

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_riesz.io.cell_types import HEXAHEDRON, TRIANGLE, Cells, unify
from dolfinx_riesz.io.formats.raw import RawMesh, UnusableMesh
from dolfinx_riesz.io.mesh_groups import collect_groups, label_rows
from dolfinx_riesz.io.partition import MeshArrays

MAX_CELLS = 50_000_000

_FLAT = 1e-12  # a length below this fraction of a cell's or the mesh's size is round-off
_SAME_PLACE = 1e-6  # in shortest edges


def tidy(raw: RawMesh, merge_nodes: bool | None, notices: list[str]) -> MeshArrays:
    """The cells of the highest dimension, with their nodes and groups."""
    tdim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if tdim == 0:
        raise UnusableMesh("holds no cells. Generate the mesh before saving it.")
    main = [i for i, block in enumerate(raw.blocks) if block.dim == tdim and len(block.nodes)]
    if (count := sum(len(raw.blocks[i].nodes) for i in main)) > MAX_CELLS:
        raise UnusableMesh(
            f"has {count:,} cells, over the limit of {MAX_CELLS:,}. Read it in parallel with "
            "dolfinx.io.XDMFFile."
        )
    x = np.zeros((len(raw.points), 3))
    x[:, : raw.points.shape[1]] = raw.points
    for block in raw.blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(x):
            raise UnusableMesh("has cells whose nodes it does not list. Export it again.")
        if not np.isfinite(x).all(axis=1)[block.nodes].all():
            raise UnusableMesh("has nodes at NaN or infinity. Export it again.")

    blocks = [raw.blocks[i]._replace(nodes=raw.blocks[i].nodes.astype(np.int64)) for i in main]
    x, cells = unify(x, blocks, notices)
    node = _merged(x, cells, merge_nodes, notices)
    cells = _without_collapsed(cells._replace(nodes=node[cells.nodes]), notices)
    cells = cells._replace(
        nodes=cells.nodes[:, cell_perm_vtk(CellType[cells.shape.name], cells.nodes.shape[1])]
    )
    _check_volumes(x, cells)

    # Gmsh 2.2 repeats a cell for each group that it is in, and XDMF for each grid of tags.
    label, first = label_rows(cells.nodes[:, : cells.shape.corners])
    if len(first) < len(label) and not raw.groups:
        notices.append(f"left out {len(label) - len(first):,} repeated cells.")
    groups, links = collect_groups(raw, main, node, cells, first, notices)

    used, nodes = np.unique(cells.nodes[np.sort(first)], return_inverse=True)
    axes = _varying_axes(x[used], tdim)
    return MeshArrays(
        x[used][:, axes],
        nodes.reshape(len(first), -1),
        cells.shape.name,
        degree=1 if cells.nodes.shape[1] == cells.shape.corners else 2,
        groups={group: np.searchsorted(used, rows) for group, rows in groups.items()},
        axes=axes,
        offset=tuple(0.0 if axis in axes else float(x[used[0], axis]) for axis in range(3)),
        links=max(links, 2),
    )


def _merged(x: np.ndarray, cells: Cells, merge: bool | None, notices: list[str]) -> np.ndarray:
    """The node that stands for each node: itself, or the first at its place if they are merged."""
    from scipy import sparse
    from scipy.spatial import KDTree

    node = np.arange(len(x))
    if merge is False:
        return node
    used = np.unique(cells.nodes)
    edges = np.linalg.norm(x[cells.nodes[:, 1]] - x[cells.nodes[:, 0]], axis=1)
    reach = _SAME_PLACE * edges[edges > 0].min(initial=edges.max())
    pairs = KDTree(x[used]).query_pairs(reach, output_type="ndarray")
    if len(pairs) == 0:
        return node
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(used), len(used)))
    places, place = sparse.csgraph.connected_components(graph, directed=False)
    if merge:
        node[used] = used[np.unique(place, return_index=True)[1]][place]
        notices.append(f"merged {len(used) - places:,} nodes into others at the same place.")
    else:
        notices.append(
            f"{len(used) - places:,} nodes lie on others, so the mesh has a cut, as at "
            f"{x[used[pairs.min()]].tolist()}. Pass merge_nodes=True (--merge-nodes) to join it, "
            "or False (--no-merge-nodes) if the cut is meant."
        )
    return node


def _without_collapsed(cells: Cells, notices: list[str]) -> Cells:
    """Drop triangles with a repeated corner, which cover nothing and join nothing."""
    corners = cells.nodes[:, :3]
    keep = (corners != np.roll(corners, 1, axis=1)).all(axis=1)
    if cells.shape != TRIANGLE or keep.all() or not keep.any():
        return cells
    notices.append(f"left out {np.count_nonzero(~keep):,} triangles with a repeated corner.")
    return Cells(cells.shape, cells.nodes[keep], cells.origin[keep])


def _check_volumes(x: np.ndarray, cells: Cells) -> None:
    """Refuse flat cells and tangled hexahedra, whose matrices would be infinite or wrong."""
    cell = basix.CellType[cells.shape.name]
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    places = basix.geometry(cell)[: 8 if cells.shape == HEXAHEDRON else 1]
    gradients = element.tabulate(1, 0.1 + 0.8 * places)[1:, :, :, 0]
    for start in range(0, len(cells.nodes), 2**16):
        corners = x[cells.nodes[start : start + 2**16, : cells.shape.corners]]
        tangents = np.einsum("dpn,cnx->dcpx", gradients, corners - corners[:, :1])
        spanned = tangents[0] if len(tangents) == 1 else np.cross(tangents[0], tangents[1])
        if len(tangents) == 3:
            volume = np.sum(spanned * tangents[2], axis=-1)
        else:
            volume = np.linalg.norm(spanned, axis=-1)
        floor = _FLAT * np.linalg.norm(tangents, axis=-1).prod(axis=0)
        good = (volume > floor).all(axis=1) | (volume < -floor).all(axis=1)
        vertices = np.sort(cells.nodes[start : start + 2**16, : cells.shape.corners])
        if not (good := good & np.diff(vertices).all(axis=1)).all():
            raise UnusableMesh(
                f"has a flat or tangled cell at {corners[~good][0].mean(axis=0).tolist()}. "
                "Repair or remesh it there."
            )


def _varying_axes(x: np.ndarray, tdim: int) -> tuple[int, ...]:
    extent = np.ptp(x, axis=0)
    constant = extent <= _FLAT * extent.max() + 2 * np.spacing(np.abs(x).max(axis=0))
    dropped = np.flatnonzero(constant)[::-1][: 3 - tdim]
    return tuple(axis for axis in range(3) if axis not in dropped)
