"""Recognise tetrahedra, pyramids, wedges and hexahedra among cells that are lists of faces."""

import numpy as np

from dolfinx_riesz.io.meshes.raw import CORNERS, FACES, CellBlock, UnusableMesh, rows_by_value

_BASE_CORNERS = {"tetra": 3, "pyramid": 4, "wedge": 3, "hexahedron": 4}


def padded_faces(widths: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Four corners for each face. A triangle repeats its last, and any other polygon has -1."""
    faces, fits = np.full((len(widths), 4), -1), (widths == 3) | (widths == 4)
    starts = np.cumsum(widths) - widths
    faces[fits] = nodes[starts[fits, None] + np.minimum(np.arange(4), widths[fits, None] - 1)]
    return faces


def ordinary_solids(
    faces: np.ndarray, counts: np.ndarray, listed: np.ndarray, name: str
) -> list[tuple[CellBlock, np.ndarray]]:
    """Blocks of the cells, each with the place in `FACES` of every face that its cells list.

    Args:
        faces: The result of `padded_faces`. A face may start anywhere and run either way round.
        counts: How many faces each cell has.
        listed: The rows of `faces` for one cell after another, in any order within a cell.
        name: What to call these cells, if some are no ordinary solids.
    """
    if np.any((listed < 0) | (listed >= len(faces))):
        raise ValueError("it has polyhedra whose faces it does not list")
    starts, known, blocks = np.cumsum(counts) - counts, np.zeros(len(counts), bool), []
    for count, rows in rows_by_value(counts):
        for kind in (kind for kind, sides in FACES.items() if len(sides) == count):
            own = faces[listed[starts[rows, None] + np.arange(count)]]
            nodes = _corners(kind, own)
            expected = nodes[:, [[*side, side[-1]][:4] for side in FACES[kind]]]
            same = (_canonical(own)[:, :, None] == _canonical(expected)[:, None]).all(axis=3)
            fits = same.any(axis=1).all(axis=1) & np.diff(np.sort(nodes), prepend=-1).all(axis=1)
            known[rows[fits]] = True
            if fits.any():
                blocks.append((CellBlock(kind, nodes[fits], rows[fits]), same[fits].argmax(axis=2)))
    if len(others := np.flatnonzero(~known)):
        raise UnusableMesh(
            f"has polyhedra that are no tetrahedra, pyramids, wedges or hexahedra: {len(others):,} "
            f"of the {len(counts):,} in {name}, the first with {counts[others[0]]} faces. DOLFINx "
            "has no such cells. Mesh it with those four, or apply ParaView's Tetrahedralize filter "
            "and save that as VTU, which has no side sets."
        )
    return blocks


def _corners(kind: str, faces: np.ndarray) -> np.ndarray:
    """The cells' corners if they are of this kind: those of a base, and the one above each."""
    cells, width = np.arange(len(faces)), _BASE_CORNERS[kind]
    are_triangles = faces[:, :, 2] == faces[:, :, 3]
    base = faces[cells, (are_triangles == (width == 3)).argmax(axis=1), :width]
    ends = [corners.reshape(len(faces), -1) for corners in (faces, np.roll(faces, 1, axis=2))]
    tails, heads = np.hstack(ends), np.hstack(ends[::-1])
    leaving = (heads[:, :, None] != base[:, None]).all(axis=2)
    above = [
        heads[cells, (leaving & (tails == base[:, [corner]])).argmax(axis=1)]
        for corner in range(CORNERS[kind] - width)
    ]
    return np.column_stack([base, *above])


def _canonical(faces: np.ndarray) -> np.ndarray:
    """Rows that are equal for faces with the same corners."""
    return np.sort(np.where(faces == np.roll(faces, 1, axis=-1), -1, faces))
