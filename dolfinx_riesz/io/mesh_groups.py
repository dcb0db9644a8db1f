"""Match a file's groups to the cells and facets of its mesh."""

import basix
import numpy as np

from dolfinx_riesz.io.cell_types import Cells, shape_of
from dolfinx_riesz.io.domain import Group
from dolfinx_riesz.io.formats.raw import RawMesh


def label_rows(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct sets of vertices: each row's number, and each number's first row."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    label = np.empty(len(rows), np.int64)
    label[order] = np.cumsum(new) - 1
    return label, order[new]


def collect_groups(
    raw: RawMesh,
    main: list[int],
    node: np.ndarray,
    cells: Cells,
    first: np.ndarray,
    notices: list[str],
) -> tuple[dict[Group, np.ndarray], int]:
    """The vertices of each group's entities, and the most cells that share a facet.

    Args:
        raw: The file's contents.
        main: The blocks that `cells` came from.
        node: What each of the file's nodes was merged into.
        cells: The mesh, in DOLFINx's node order.
        first: The rows of `cells` that repeat no other.
        notices: Gets a line for whatever is left out.
    """
    tdim = raw.blocks[main[0]].dim
    corners = cells.nodes[:, : cells.shape.corners]
    sides = np.array(basix.topology(basix.CellType[cells.shape.name])[tdim - 1])
    facets = corners[first][:, sides].reshape(-1, sides.shape[1])

    # Label the mesh's facets and the file's together, to see which of the latter are the former.
    listed = {}
    for i, block in enumerate(raw.blocks):
        width = shape.corners if (shape := shape_of(block)) else int(block.dim == 0)
        if block.dim == tdim - 1 and width == sides.shape[1] and len(block.nodes):
            listed[i] = node[block.nodes.reshape(len(block.nodes), -1)[:, :width]]
    label, row = label_rows(np.vstack([facets, *listed.values()]))
    links = np.bincount(label[: len(facets)], minlength=len(row))
    ends = np.cumsum([len(facets), *map(len, listed.values())])
    fits = {i: links[part] > 0 for i, part in zip(listed, np.split(label, ends)[1:], strict=False)}
    below = sum(len(block.nodes) for block in raw.blocks if block.dim == tdim - 1)
    if stray := below - sum(map(np.count_nonzero, fits.values())):
        notices.append(f"left out {stray:,} lower-dimensional cells that are no side of any cell.")

    start = dict(zip(main, np.cumsum([0, *(len(raw.blocks[i].nodes) for i in main)]), strict=False))
    groups = {}
    for group, parts in raw.groups.items():
        if group.dim == tdim:
            rows = np.concatenate([start[i] + rows for i, rows in parts])
            # A split cell has two rows in `cells`, side by side, and a dropped one has none.
            lower, upper = np.searchsorted(cells.origin, [rows, rows + 1])
            groups[group] = corners[np.r_[lower[upper > lower], lower[upper > lower + 1] + 1]]
        elif group.dim == tdim - 1:
            found = [listed[i][rows[fits[i][rows]]] for i, rows in parts if i in listed]
            groups[group] = np.vstack([facets[:0], *found])
    boundary = facets[row[links == 1]]
    tag = max((group.tag for group in raw.groups), default=0)
    for number, (name, points) in enumerate(raw.point_sets.items(), tag + 1):
        inside = np.isin(boundary, node[points]).all(axis=1)
        groups[Group(name, tdim - 1, number)] = boundary[inside]

    kept = {group: rows for group, rows in groups.items() if len(rows)}
    names = {group.name for group in kept} | {"0"}
    if lost := sorted({group.name for group in (*raw.groups, *groups)} - names):
        more = f" and {len(lost) - 10} more" if len(lost) > 10 else ""
        notices.append(f"left out groups without cells or facets: {', '.join(lost[:10])}{more}.")
    return kept, int(links.max())
