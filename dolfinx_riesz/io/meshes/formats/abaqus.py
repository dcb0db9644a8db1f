"""Abaqus and CalculiX input files: parts, their instances, and the sets of each."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.meshes.formats.abaqus_cards import NO_CELLS, Card, cards, element_table
from dolfinx_riesz.io.meshes.formats.abaqus_sets import Sets
from dolfinx_riesz.io.meshes.formats.cell_lists import Numbering
from dolfinx_riesz.io.meshes.formats.cursor import to_numbers
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.limits import require_few
from dolfinx_riesz.io.meshes.raw import CellBlock, NodeSet, RawMesh, UnusableMesh, rows_by_value

_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_MODEL = ""  # the key of what lies outside all parts


@dataclass
class _Part:
    """Nodes and elements under the file's own numbers."""

    name: str
    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)

    @cached_property
    def node_rows(self) -> Numbering:
        """Finds the nodes, once all are read."""
        return Numbering(np.array(list(self.nodes), np.int64))

    @cached_property
    def element_rows(self) -> Numbering:
        """Finds the elements, once all are read."""
        return Numbering(np.concatenate([np.empty(0, int), *(t[:, 0] for _, t in self.elements)]))


def read_abaqus(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The assembled mesh. Element sets become groups, and node sets groups of boundary facets."""
    choose_tags({}, tags, notices)
    # Parts are keyed by "part NAME" and instances by "NAME", since they may share a name.
    found, placed = cards(path), 0
    parts, sets, key = {_MODEL: _Part("Assembly")}, Sets(found), _MODEL
    placement: list[list[bytes]] = []
    skipped: Counter[str] = Counter()
    for card in found:
        if card.keyword == "PART":
            key = f"part {card.option('NAME').lower()}"
            parts[key] = _Part(card.option("NAME"))
        elif card.keyword == "INSTANCE":
            key, source = card.option("NAME").lower(), f"part {card.option('PART').lower()}"
            if source not in parts:
                raise ValueError(f"it does not define the part {card.option('PART')!r}")
            part, placement = parts[source], card.rows
            require_few(placed := placed + sum(len(table) for _, table in part.elements))
            parts[key] = _Part(card.option("NAME"), dict(part.nodes), list(part.elements))
            sets.copy(source, key)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            _place(parts[key], placement)
            key, placement = _MODEL, []
        elif card.keyword in _GENERATORS and card.rows:
            raise UnusableMesh(f"uses *{card.keyword}. Export it with every node listed.")
        elif card.keyword == "SURFACE":
            notices.append(f"left out the surface {card.options.get('NAME')!r}; use a node set.")
        elif card.keyword == "ELEMENT" and NO_CELLS.match(card.option("TYPE").upper()):
            skipped[card.option("TYPE").upper()] += len(card.rows)
            sets.extend(key, "ELSET", card.options.get("ELSET"), key, np.empty(0, np.int64))
        else:
            _define(parts, sets, key, card)
    if placement:
        raise ValueError(f"its instance {parts[key].name!r} has no end")
    if skipped:
        kinds = ", ".join(f"{count:,} {name}" for name, count in skipped.items())
        notices.append(f"left out elements that are no cells: {kinds}.")
    if any(name and not name.startswith("part ") for name in parts):
        parts = {name: part for name, part in parts.items() if not name.startswith("part ")}
    return _join(parts, sets)


def _define(parts: dict[str, _Part], sets: Sets, key: str, card: Card) -> None:
    owner = card.options.get("INSTANCE", key).lower()
    if card.keyword == "NODE":
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise UnusableMesh("has nodes in curved coordinates. Export Cartesian ones.")
        numbers = to_numbers([row[0] for row in card.rows], whole=True)
        x = to_numbers([x or b"0" for row in card.rows for x in (*row, b"", b"", b"")[1:4]])
        parts[key].nodes |= zip(numbers.tolist(), x.reshape(-1, 3).tolist(), strict=True)
        sets.extend(key, "NSET", card.options.get("NSET"), key, numbers)
    elif card.keyword == "ELEMENT":
        kind, table = element_table(card)
        parts[key].elements.append((kind, table))
        sets.extend(key, "ELSET", card.options.get("ELSET"), key, table[:, 0])
    elif card.keyword in ("NSET", "ELSET"):
        if owner not in parts:
            raise ValueError(f"it does not define the instance {card.option('INSTANCE')!r}")
        sets.define(key, owner, card)
        if card.keyword == "NSET" and "ELSET" in card.options:
            for part, chosen in sets.named(key, owner, "ELSET", card.options["ELSET"]):
                for _, table in parts[part].elements:
                    nodes = table[np.isin(table[:, 0], chosen), 1:].ravel()
                    sets.extend(key, "NSET", card.option("NSET"), part, nodes)


def _place(part: _Part, placement: list[list[bytes]]) -> None:
    """Apply an instance's translation, and then its rotation about an axis through two points."""
    from scipy.spatial.transform import Rotation

    if not placement or not part.nodes:
        return
    x = np.array(list(part.nodes.values()))
    for row in (to_numbers([word or b"0" for word in words]) for words in placement):
        if len(row) <= 3:
            x[:, : len(row)] += row
        elif len(row) != 7:
            raise ValueError(f"the rotation of {part.name!r} does not have seven numbers")
        elif row[6]:
            a, axis = row[:3], row[3:6] - row[:3]
            turn = Rotation.from_rotvec(row[6] * axis / np.linalg.norm(axis), degrees=True)
            x = a + turn.apply(x - a)
    part.nodes = dict(zip(part.nodes, x.tolist(), strict=True))


def _join(parts: dict[str, _Part], sets: Sets) -> RawMesh:
    points = [x for part in parts.values() for x in part.nodes.values()]
    raw = RawMesh(np.array(points).reshape(-1, 3), [])
    places, offset = {}, 0  # each part's first node and block, and its blocks' first rows
    for key, part in parts.items():
        starts = np.cumsum([0, *(len(table) for _, table in part.elements)])
        places[key] = offset, len(raw.blocks), starts
        for kind, table in part.elements:
            rows = part.node_rows.rows(table[:, 1:])
            nodes = np.where(rows < 0, -1, offset + rows)
            raw.blocks.append(CellBlock(kind, nodes, ordered=kind != "hexahedron"))
        offset += len(part.nodes)
    scopes = {key: part.name for key, part in parts.items()}
    for kind, name, tag, members in sets.labelled(scopes, raw.aliases):
        nodes = np.empty(0, np.int64)
        for key, numbers in members.items():
            offset, first, starts = places[key]
            rows = (parts[key].node_rows if kind == "NSET" else parts[key].element_rows).rows(
                numbers
            )
            rows = rows[rows >= 0]
            if kind == "NSET":
                nodes = np.r_[nodes, offset + rows]
                continue
            for i, part_rows in rows_by_value(np.searchsorted(starts, rows, side="right") - 1):
                raw.add(first + i, rows[part_rows] - starts[i], tag, name)
        if kind == "NSET":
            raw.node_sets.append(NodeSet(name, tag, nodes))
    return raw
