"""A mesh as its file has it, before any check."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.domain import Group

MAX_GROUPS = 100_000


class Block(NamedTuple):
    """Cells of one type, under meshio's name for it and in its node order."""

    type: str
    dim: int
    nodes: np.ndarray


@dataclass
class RawMesh:
    """Points, blocks of cells of any dimension, and groups of them."""

    points: np.ndarray
    blocks: list[Block]
    #: For each group, pairs of a block's position and rows of that block.
    groups: dict[Group, list[tuple[int, np.ndarray]]] = field(default_factory=dict)
    #: Named sets of points, which stand for the boundary facets between them.
    point_sets: dict[str, np.ndarray] = field(default_factory=dict)

    def tag(self, block: int, tags: np.ndarray, names: dict[tuple[int, int], str]) -> None:
        """Put each cell of a block in the group of its tag. `names` is keyed by (dim, tag)."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        if len(values) > MAX_GROUPS or np.abs(values).max(initial=0) >= 2**31:
            raise ValueError(f"it has over {MAX_GROUPS:,} different tags, or one beyond 32 bits")
        for value, rows in zip(values.tolist(), np.split(order, starts[1:]), strict=False):
            self.add(block, rows, int(value), names.get((self.blocks[block].dim, int(value))))

    def add(self, block: int, rows: np.ndarray, tag: int, name: str | None) -> None:
        """Put rows of a block in a group."""
        if len(rows):
            group = Group(name or str(tag), self.blocks[block].dim, tag)
            self.groups.setdefault(group, []).append((block, rows))


def decode_name(name: bytes) -> str:
    """A group's name, from UTF-8 or else from the Western Windows code page."""
    try:
        return name.decode()
    except UnicodeError:
        return name.decode("cp1252", errors="replace")


class UnusableMesh(Exception):
    """A file that is understood but refused. The message goes on from the file's name."""
