"""Join the pieces of a mesh, and find its tags among the arrays of cell data."""

from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_riesz.io.meshes.raw import (
    CellBlock,
    Names,
    RawMesh,
    UnusableMesh,
    are_tags,
    distinct_rows,
    in_space,
)
from dolfinx_riesz.io.source import counted

# What meshers call the array of tags, in lower case.
_TAG_ARRAYS = (
    *("gmsh:physical", "medit:ref", "materialids", "material_id", "materialid", "cellentityids"),
    *("cell_tags", "facet_tags", "name_to_read", "subdomains", "markers", "tags", "region"),
)
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "diffuse_")
_COLOURS = ("red", "green", "blue", "alpha")

#: The array of cell or point data whose bits tell what VTK does not show.
GHOSTS = "vtkGhostType"
HIDDEN_POINT = 2
_DUPLICATE_CELL, _HIDDEN_CELL = 1, 32 | 8  # The last bit marks a cell that finer ones replace.
_GHOST_LEVELS = "vtkGhostLevels"  # Older files count the layers of duplicate cells in this array.


@dataclass
class Piece:
    """Points and cells, with the arrays that hold one value for each of the blocks' `rows`."""

    points: np.ndarray
    blocks: list[CellBlock]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    #: A number for each point that may be the same in all pieces.
    ids: np.ndarray | None = None
    #: The point data called `GHOSTS`.
    point_ghosts: np.ndarray | None = None


def choose_tags(
    arrays: dict[str, np.ndarray], wanted: str | None, notices: list[str]
) -> str | None:
    """Which of the arrays of cell data holds the tags."""
    whole = [name for name, values in arrays.items() if _are_whole(values)]
    if wanted is not None:
        if wanted not in whole:
            usable = ", ".join(name for name in whole if are_tags(arrays[name]))
            remedy = f"Choose from: {usable}" if usable else "Leave out tags= (--tags)"
            raise UnusableMesh(f"has no integer cell array {wanted!r}. {remedy}.")
        return wanted
    known = [name for name in whole if name.lower() in _TAG_ARRAYS]
    found = known or [
        name
        for name in whole
        if arrays[name].dtype.kind in "iu"
        and not (name.startswith(_BOOKKEEPING) or name in _COLOURS)
    ]
    fitting = [name for name in found if are_tags(arrays[name])]
    if len(fitting) > 1:
        notices.append(
            f"read no tags, as they could be {' or '.join(fitting)}. Choose with tags= (--tags)."
        )
    elif found and not fitting:
        names = " and ".join(found)
        notices.append(f"read no tags, as the values of {names} are too many or too large.")
    return fitting[0] if len(fitting) == 1 else None


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all()) and np.array_equal(values, np.round(values))


def unfit_data(name: str) -> str:
    """The notice for an array of cell data that has the wrong length."""
    return f"left out the cell data {name!r}, which does not have one value for each cell."


def assemble(
    pieces: list[Piece], tags: str | None, notices: list[str], names: Names | None = None
) -> RawMesh:
    """One mesh from its pieces, with the groups that their cell data give."""
    whole = join(pieces, notices)
    raw = RawMesh(whole.points, whole.blocks)
    if (chosen := choose_tags(whole.arrays, tags, notices)) is not None:
        for i, block in enumerate(raw.blocks):
            if len(block.rows):
                raw.tag(i, whole.arrays[chosen][block.rows], names or {})
    return raw


def join(pieces: list[Piece], notices: list[str]) -> Piece:
    """One piece in place of several, without hidden cells or those that belong to another."""
    pieces = _visible([piece for piece in pieces if piece.blocks], notices)
    if len(pieces) < 2:
        return pieces[0] if pieces else Piece(np.empty((0, 3)), [])
    points = np.vstack([in_space(piece.points) for piece in pieces])
    node = _shared_nodes(pieces, points, notices)
    everywhere = [name for name in pieces[0].arrays if all(name in p.arrays for p in pieces)]
    if partial := sorted({name for piece in pieces for name in piece.arrays} - {*everywhere}):
        notices.append(f"left out cell data that only some pieces have: {', '.join(partial)}.")
    blocks, values, first_node, first_row = [], [], 0, 0
    for piece in pieces:
        for block in piece.blocks:
            if np.any((block.nodes < 0) | (block.nodes >= len(piece.points))):
                raise ValueError("a piece has cells whose nodes it does not list")
            nodes, rows = node[first_node + block.nodes], block.rows
            blocks.append(block._replace(nodes=nodes, rows=first_row + np.arange(len(rows))))
            values.append({name: piece.arrays[name][rows] for name in everywhere})
            first_row += len(rows)
        first_node += len(piece.points)
    arrays = {name: np.concatenate([part[name] for part in values]) for name in everywhere}
    return Piece(points, blocks, arrays)


def _visible(pieces: list[Piece], notices: list[str]) -> list[Piece]:
    """The pieces without the cells that VTK's ghost arrays mark."""
    visible, hidden, duplicates = [], 0, 0
    for piece in pieces:
        if piece.point_ghosts is not None or {GHOSTS, _GHOST_LEVELS} & piece.arrays.keys():
            marks = _marks(piece, notices)
            own = marks if len(pieces) == 1 else marks[marks & _DUPLICATE_CELL == 0]
            hidden += int(np.count_nonzero(own & _HIDDEN_CELL))
            duplicates += int(np.count_nonzero(marks == _DUPLICATE_CELL))
            shown = [(block, marks[block.rows] == 0) for block in piece.blocks]
            blocks = [b._replace(nodes=b.nodes[on], rows=b.rows[on]) for b, on in shown if on.any()]
            arrays = {n: a for n, a in piece.arrays.items() if n not in (GHOSTS, _GHOST_LEVELS)}
            piece = replace(piece, blocks=blocks, arrays=arrays)
        visible += [piece] if piece.blocks else []
    if pieces and not visible:
        raise UnusableMesh(f"has only cells that {GHOSTS} hides. Save it without that array.")
    if hidden:
        notices.append(f"left out {counted(hidden, 'hidden cell')}, as {GHOSTS} asks.")
    if duplicates and len(pieces) == 1:  # Otherwise their owners are here, and nothing is lost.
        notices.append(f"left out {counted(duplicates, 'ghost cell')}, which other pieces own.")
    return visible


def _marks(piece: Piece, notices: list[str]) -> np.ndarray:
    """For each row, the bits that say whether it is hidden or a duplicate."""
    rows = np.concatenate([block.rows for block in piece.blocks])
    marks = np.zeros(rows.max() + 1, np.int64)
    if GHOSTS in piece.arrays:
        marks[rows] = piece.arrays[GHOSTS][rows].astype(int) & (_HIDDEN_CELL | _DUPLICATE_CELL)
    if _GHOST_LEVELS in piece.arrays:
        marks[rows[piece.arrays[_GHOST_LEVELS][rows] > 0]] |= _DUPLICATE_CELL
    if piece.point_ghosts is not None and len(piece.point_ghosts) != len(piece.points):
        notices.append(f"hid no points, as {GHOSTS} does not have one value for each.")
    elif piece.point_ghosts is not None:
        points = np.flatnonzero(piece.point_ghosts.astype(int) & HIDDEN_POINT)
        for block in piece.blocks:
            marks[block.rows[np.isin(block.nodes, points).any(axis=1)]] |= _HIDDEN_CELL
    return marks


def _shared_nodes(pieces: list[Piece], points: np.ndarray, notices: list[str]) -> np.ndarray:
    """The node that stands for each one: the first with its id, or else the first at its place."""
    owner = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    ids = [piece.ids for piece in pieces if piece.ids is not None]
    if all(np.array_equal(piece.points, pieces[0].points) for piece in pieces):
        ids = [np.arange(len(piece.points)) for piece in pieces]
    if len(ids) == len(pieces) and sum(map(len, ids)) == len(points):
        label, first = distinct_rows(np.concatenate(ids)[:, None])
        # Ids that merely count the points of one piece or of all say nothing.
        if len(first) < len(points) and np.array_equal(points[first[label]], points):
            return first[label]
    label, first = distinct_rows(points)
    shared = np.isin(label, label[owner != owner[first[label]]])
    if count := len(np.unique(label[shared])):
        notices.append(f"joined {len(pieces):,} pieces at the {count:,} points that they share.")
    return np.where(shared, first[label], np.arange(len(points)))
