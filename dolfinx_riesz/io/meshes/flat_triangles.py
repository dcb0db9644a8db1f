"""Take flat triangles out of a mesh, so that it stays joined and conforming.

A *needle* has two corners at one place, which become one node. A *cap* has one corner inside its
longest edge, and every other triangle on that edge is split at that corner. The longest edges come
first, so the parts of a flat neighbour are shorter, and a chain of caps comes to an end.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import permutations

import numpy as np

from dolfinx_riesz.io.meshes.raw import FLAT, CellBlock, RawMesh, rows_with

_CHUNK = 2**16


def are_flat(x: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Whether each triangle's least height is round-off."""
    flat = np.empty(len(triangles), bool)
    for start in range(0, len(triangles), _CHUNK):
        a, b, c = corners = x[triangles[start : start + _CHUNK].T]
        longest, tolerance = _scales(corners)
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1)
        flat[start : start + _CHUNK] = area <= longest * tolerance
    return flat


def _scales(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (corner, triangle, axis), the longest edges, and the lengths that round-off can make."""
    edges = corners - np.roll(corners, 1, axis=0)
    longest = np.linalg.norm(edges, axis=2).max(axis=0)
    rounding = np.spacing((np.abs(corners[0]) * edges.any(axis=0)).max(axis=1))
    return longest, FLAT * longest + 4 * rounding


class FlatRemoval:
    """The removal of some flat triangles, and what it does to the nodes and edges around them.

    Args:
        x: The points.
        triangles: All triangles.
        flat: Which of them are flat.
        join: Whether a needle's two corners become one. If not, it leaves a cut.

    Attributes:
        triangles: Those that remain.
        source: For each of them the row that it came from, in rising order.
        node: What each node has become.
    """

    def __init__(self, x: np.ndarray, triangles: np.ndarray, flat: np.ndarray, join: bool) -> None:
        self._x, self._join = x, join
        self._tolerance = np.zeros(len(x))
        np.maximum.at(self._tolerance, triangles[flat], _scales(x[triangles[flat].T])[1][:, None])
        self._cells: list[tuple[list[int], int, bool] | None] = []  # corners, source, and if flat
        self._around: dict[int, set[int]] = defaultdict(set)
        self._queue: list[tuple[float, int, int, int, int]] = []
        self._joined: list[tuple[int, int]] = []
        self._splits: list[tuple[int, int, int]] = []  # an edge's ends, and its new middle
        near = np.isin(triangles, triangles[flat]).any(axis=1)
        self._outer = _outer_nodes(triangles[near], triangles[flat])
        for row in np.flatnonzero(near).tolist():
            self._add(triangles[row].tolist(), row, flat[row])
        while self._queue:
            self._remove(*heapq.heappop(self._queue))
        kept = np.array([[*cell[0], cell[1]] for cell in self._cells if cell], int).reshape(-1, 4)
        source = np.r_[np.flatnonzero(~near), kept[:, 3]]
        order = np.argsort(source, kind="stable")
        self.triangles, self.source = np.r_[triangles[~near], kept[:, :3]][order], source[order]
        self.node = np.arange(len(x))
        for gone, stays in reversed(self._joined):
            self.node[gone] = self.node[stays]

    def with_split_edges(self, raw: RawMesh, node: np.ndarray) -> RawMesh:
        """A file whose lines and node sets follow the split edges. Its nodes have become `node`."""
        splits = self.node[np.array(self._splits, int)].tolist()
        middles = {frozenset((a, b)): m for a, b, m in splits if m not in (a, b)}
        blocks, parents, node_sets = list(raw.blocks), {}, []
        for i, block in enumerate(blocks):
            if block.type == "line":
                lines, parents[i] = _split_lines(node[block.corners], middles)
                blocks[i] = CellBlock("line", lines)
        groups = {
            group: [(i, rows_with(parents[i], rows) if i in parents else rows) for i, rows in parts]
            for group, parts in raw.groups.items()
        }
        outer = set(self.node[self._outer].tolist())
        for node_set in raw.node_sets:
            members = set(node[node_set.nodes].tolist())
            for a, b, m in splits:  # An inner node may have come to lie on the boundary.
                if a in members and b in members and m not in outer:
                    members.add(m)
            node_sets.append(node_set._replace(nodes=np.array(sorted(members), int)))
        return replace(raw, blocks=blocks, groups=groups, node_sets=node_sets)

    def _add(self, corners: list[int], source: int, flat: bool) -> None:
        if len(set(corners)) < 3:
            return
        number = len(self._cells)
        self._cells.append((corners, source, flat))
        for corner in corners:
            self._around[corner].add(number)
        if flat:  # a to b is its longest edge, and a to m its shortest
            a, b, m = max(permutations(corners), key=self._longest_then_shortest)
            needle = self._length(a, m) <= 4 * max(self._tolerance[a], self._tolerance[m])
            rank = -math.inf if needle else -self._length(a, b)
            heapq.heappush(self._queue, (rank, number, a, b, m))

    def _length(self, a: int, b: int) -> float:
        return math.dist(self._x[a].tolist(), self._x[b].tolist())

    def _longest_then_shortest(self, corners: tuple[int, ...]) -> tuple[float, float]:
        return self._length(corners[0], corners[1]), -self._length(corners[0], corners[2])

    def _remove(self, rank: float, number: int, a: int, b: int, m: int) -> None:
        if self._cells[number] is None:
            return
        if rank > -math.inf:
            self._splits.append((a, b, m))
            # The cap is among them, and both its parts have a repeated corner.
            self._substitute(self._around[a] & self._around[b], [(b, m), (a, m)])
        elif self._join:
            self._joined.append((max(a, m), min(a, m)))
            self._substitute(self._around[max(a, m)], self._joined[-1:])
        else:
            self._substitute([number], [])

    def _substitute(self, numbers: Iterable[int], changes: list[tuple[int, int]]) -> None:
        """Replace each triangle by a copy for each change of an old corner to a new one."""
        for number in sorted(numbers):
            cell, self._cells[number] = self._cells[number], None
            assert cell is not None
            corners, source, flat = cell
            for corner in corners:
                self._around[corner].remove(number)
            for old, new in changes:
                self._add([new if corner == old else corner for corner in corners], source, flat)


def _outer_nodes(triangles: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which of some nodes end an edge that has one triangle."""
    edges = np.sort(triangles)[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
    edges, links = np.unique(edges, axis=0, return_counts=True)
    return np.intersect1d(edges[links == 1], among)


def _split_lines(
    lines: np.ndarray, middles: dict[frozenset[int], int]
) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the lines, and the row that each came from."""
    parts = []
    for row, line in enumerate(lines.tolist()):
        pending = [line]
        while pending:
            a, b = pending.pop()
            if (middle := middles.get(frozenset((a, b)))) is None:
                parts.append((a, b, row))
            else:
                pending += [(middle, b), (a, middle)]
    table = np.array(parts, int).reshape(-1, 3)
    return table[:, :2], table[:, 2]
