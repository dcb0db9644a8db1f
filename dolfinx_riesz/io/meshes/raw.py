"""A mesh as its file has it, before any check."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.domain import Group

MAX_GROUPS = 100_000
FLAT = 1e-12  # a length below this fraction of a cell's or the mesh's size is round-off

_UNSET = 2**63  # Legacy FEniCS gives what has no tag the largest unsigned number.

type Names = dict[tuple[int, int], str]  # of groups, by dimension and tag

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(("tetra", "pyramid", "wedge", "hexahedron"), 3)
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4}
CORNERS |= {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
#: The corners around each face of a solid, seen from outside. Exodus numbers its sides so.
FACES = {
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [
        *([0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3]),
        *([0, 3, 2, 1], [4, 5, 6, 7]),
    ],
}


class CellBlock(NamedTuple):
    """Cells of one type and one number of nodes, with the corners first and in VTK's order."""

    type: str
    nodes: np.ndarray
    #: Each cell's place in a longer list, such as the one that a file's cell data follow.
    rows: np.ndarray = np.empty(0, np.int64)
    #: Whether any further nodes are in VTK's order too. If not, only the corners can be used.
    ordered: bool = True

    @property
    def dim(self) -> int:
        """The cells' dimension."""
        return DIMENSIONS[self.type]

    @property
    def corners(self) -> np.ndarray:
        """The nodes at the corners."""
        return self.nodes[:, : CORNERS.get(self.type)]


class NodeSet(NamedTuple):
    """Nodes that stand for the boundary facets between them."""

    name: str
    tag: int
    nodes: np.ndarray


@dataclass
class RawMesh:
    """Points, blocks of cells of any dimension, and groups of them."""

    points: np.ndarray
    blocks: list[CellBlock]
    #: For each group, pairs of a block's position and rows of that block.
    groups: dict[Group, list[tuple[int, np.ndarray]]] = field(default_factory=dict)
    node_sets: list[NodeSet] = field(default_factory=list)
    #: Further names, each for the groups with certain tags.
    aliases: dict[str, list[int]] = field(default_factory=dict)
    #: Whether the format lists a cell again for each group that it is in.
    repeats: bool = False
    #: Whether the format lists the points, curves and surfaces that bound its geometry unasked.
    skeleton: bool = False

    def tag(self, block: int, tags: np.ndarray, names: Names) -> None:
        """Put each cell of a block in the group of its tag."""
        if not are_tags(tags):
            raise UnusableMesh(
                f"has over {MAX_GROUPS:,} different tags, or one beyond 32 bits. Number its "
                "groups anew."
            )
        for value, rows in rows_by_value(tags):
            if abs(value) < _UNSET:
                self.add(block, rows, value, names.get((self.blocks[block].dim, value)))

    def add(self, block: int, rows: np.ndarray, tag: int, name: str | None) -> None:
        """Put rows of a block in a group."""
        if len(rows):
            group = Group(name or str(tag), self.blocks[block].dim, tag)
            self.groups.setdefault(group, []).append((block, rows))


def are_tags(values: np.ndarray) -> bool:
    """Whether whole numbers are few and small enough to be tags."""
    sizes = np.abs(np.unique(values).astype(float))
    return len(sizes) <= MAX_GROUPS and bool(np.all((sizes < 2**31) | (sizes >= _UNSET)))


def rows_by_value(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct whole number, in rising order, with the rows that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(map(int, distinct), np.split(order, starts[1:]), strict=False))


def rows_with(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """All rows of a sorted array that hold one of the values."""
    lower, upper = np.searchsorted(ordered, [values, values + 1])
    counts = upper - lower
    return np.repeat(upper - np.cumsum(counts), counts) + np.arange(counts.sum())


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows: each row's number, and each number's first row."""
    order = np.lexsort(rows.T)
    rows = rows[order]
    new = np.ones(len(rows), bool)
    new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    label = np.empty(len(rows), np.int64)
    label[order] = np.cumsum(new) - 1
    return label, order[new]


def in_space(points: np.ndarray) -> np.ndarray:
    """Points with three coordinates, in the precision that they have."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError("its points do not have one, two or three coordinates")
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def decode_name(name: bytes) -> str:
    """A group's name, from UTF-8 or else from the Western Windows code page."""
    try:
        return name.decode()
    except UnicodeError:
        return name.decode("cp1252", errors="replace")


class UnusableMesh(Exception):
    """A file that is understood but refused. The message goes on from the file's name."""
