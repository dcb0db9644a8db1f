"""Abaqus input files.

meshio's reader joins the elements of one part to the nodes of another, ignores where instances are
placed, puts sets on the wrong elements and lacks the plane strain types, so it is not used.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.formats.generic import choose_tags
from dolfinx_riesz.io.formats.raw import Block, RawMesh, UnusableMesh, decode_name

_SOLIDS = {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 6: "wedge", 5: "pyramid"}
_SHEETS = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_FAMILIES = (  # the start of a type's name, which its node count follows
    (r"(?:D|A|DC)?C3D", 3, _SOLIDS),
    (r"CPS|CPEG?|CG?AX|(?:D|A|DC)C2D|DCAX|M3D|R3D|SFM3D|D?S|STRI", 2, _SHEETS),
    (r"T[23]D|R2D|DC1D", 1, {2: "line", 3: "line3"}),
)
_ALIASES = {"STRI6": "S6", "B21": "T2D2", "B23": "T2D2", "B31": "T2D2", "B33": "T2D2"}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_MAX_INCLUDE_DEPTH = 8

type Card = tuple[str, dict[str, str], list[list[str]]]  # keyword, options, data lines


@dataclass
class _Part:
    """Nodes, elements and sets under the file's own numbers."""

    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: list[tuple[str, int, np.ndarray]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)

    def members(self, kind: str, name: str) -> list[int]:
        """The list behind a set, whose name is matched in any case."""
        same = (key for key in self.sets if (key[0], key[1].lower()) == (kind, name.lower()))
        return self.sets.setdefault(next(same, (kind, name)), [])


def read_abaqus(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The assembled mesh. Element sets become groups, and node sets groups of boundary facets."""
    choose_tags({}, tags, notices)
    model = current = _Part()
    parts: dict[str, _Part] = {}
    instances: dict[str, _Part] = {}
    placement: list[list[str]] = []
    for keyword, options, rows in _cards(path, 0):
        if keyword == "PART":
            current = parts[options["NAME"].lower()] = _Part()
        elif keyword == "INSTANCE":
            part, placement = parts[options["PART"].lower()], rows
            sets = {key: list(members) for key, members in part.sets.items()}
            current = _Part(dict(part.nodes), list(part.elements), sets)
            instances[options["NAME"].lower()] = current
        elif keyword in ("END PART", "END INSTANCE"):
            _place(current, placement)
            current, placement = model, []
        elif keyword in _GENERATORS and rows:
            raise UnusableMesh(f"uses *{keyword}. Export it with every node listed.")
        elif keyword == "SURFACE":
            notices.append(f"left out the surface {options.get('NAME')!r}; use a node set.")
        else:
            owner = instances[options["INSTANCE"].lower()] if "INSTANCE" in options else current
            _define(owner, keyword, options, rows)
    return _join([model, *(instances or parts).values()])


def _cards(path: Path, depth: int) -> list[Card]:
    cards: list[Card] = []
    for line in _lines(path, depth):
        words = [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            cards.append((words[0][1:].strip().upper(), options, []))
        elif cards:
            cards[-1][2].append(words)
    return cards


def _lines(path: Path, depth: int) -> Iterator[str]:
    if depth > _MAX_INCLUDE_DEPTH:
        raise ValueError("its files include each other")
    for data in path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines():
        line = decode_name(data).strip()
        other = re.match(r"(?i)\*(include|node|element)\s*,.*?input\s*=\s*([^,]+)", line)
        if line and not line.startswith("**") and not (other and other[1].lower() == "include"):
            yield line
        if other:
            yield from _lines(path.parent / other[2].strip(' "'), depth + 1)


def _define(part: _Part, keyword: str, options: dict[str, str], rows: list[list[str]]) -> None:
    if keyword == "NODE":
        if options.get("SYSTEM", "R").upper() != "R":
            raise UnusableMesh("has nodes in curved coordinates. Export Cartesian ones.")
        nodes = {int(row[0]): [float(x or 0) for x in (*row, "", "")[1:4]] for row in rows}
        part.nodes |= nodes
        if "NSET" in options:
            part.members("NSET", options["NSET"]).extend(nodes)
    elif keyword == "ELEMENT":
        kind, dim, width = _element_type(options["TYPE"].upper())
        table = np.array([word for row in rows for word in row], np.int64).reshape(-1, width + 1)
        part.elements.append((kind, dim, table[:, [0, 1, 3, 2]] if kind == "line3" else table))
        if "ELSET" in options:
            part.members("ELSET", options["ELSET"]).extend(table[:, 0].tolist())
    elif keyword in ("NSET", "ELSET"):
        members = part.members(keyword, options[keyword])
        if keyword == "NSET" and "ELSET" in options:
            chosen = part.members("ELSET", options["ELSET"])
            for _, _, table in part.elements:
                members += table[np.isin(table[:, 0], chosen), 1:].ravel().tolist()
        for row in rows:
            if "GENERATE" in options:
                first, last, step = map(int, (*row, "1")[:3])
                members += range(first, min(last, first + 10**8) + 1, step)
                continue
            for word in filter(None, row):
                found = [int(word)] if word.isdigit() else part.members(keyword, word)
                if not found:
                    raise ValueError(f"the set {options[keyword]!r} names the unknown {word!r}")
                members += found


def _element_type(name: str) -> tuple[str, int, int]:
    known = next((alias for start, alias in _ALIASES.items() if name.startswith(start)), name)
    for family, dim, kinds in _FAMILIES:
        if (match := re.match(rf"(?:{family})(\d+)", known)) and int(match[1]) in kinds:
            return kinds[int(match[1])], dim, int(match[1])
    raise UnusableMesh(f"has elements of type {name}. Export the mesh without them.")


def _place(part: _Part, placement: list[list[str]]) -> None:
    """Apply an instance's translation, and then its rotation about an axis through two points."""
    from scipy.spatial.transform import Rotation

    if not placement or not part.nodes:
        return
    x = np.array(list(part.nodes.values())) + np.array([*placement[0], 0, 0][:3], float)
    for row in np.array(placement[1:2], float):
        a, axis = row[:3], row[3:6] - row[:3]
        x = a + Rotation.from_rotvec(row[6] * axis / np.linalg.norm(axis), degrees=True).apply(
            x - a
        )
    part.nodes = dict(zip(part.nodes, x.tolist(), strict=True))


def _join(parts: list[_Part]) -> RawMesh:
    raw = RawMesh(np.array([x for part in parts for x in part.nodes.values()]), [])
    tags: dict[str, int] = {}
    offset = 0
    for part in parts:
        row = {number: offset + i for i, number in enumerate(part.nodes)}
        offset += len(row)
        for kind, dim, table in part.elements:
            nodes = np.array([row.get(number, -1) for number in table[:, 1:].ravel().tolist()], int)
            raw.blocks.append(Block(kind, dim, nodes.reshape(table[:, 1:].shape)))
            for (keyword, name), members in part.sets.items():
                if keyword == "ELSET":
                    rows = np.flatnonzero(np.isin(table[:, 0], members))
                    raw.add(len(raw.blocks) - 1, rows, tags.setdefault(name, len(tags) + 1), name)
        for (keyword, name), members in part.sets.items():
            if keyword == "NSET":
                rows = np.array([row[number] for number in members if number in row], int)
                raw.point_sets[name] = np.r_[raw.point_sets.get(name, rows[:0]), rows]
    return raw
