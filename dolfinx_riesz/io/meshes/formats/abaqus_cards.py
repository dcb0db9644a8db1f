"""The keywords and data lines of an Abaqus input file, and its types of element."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.meshes.formats.cursor import companion, plain_text, to_numbers
from dolfinx_riesz.io.meshes.raw import UnusableMesh, decode_name

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = (  # the start of a type's name, which its node count follows
    (r"(?:D|A|DC|E|F|EM)?C3D|Q3D|SC|CSS|COH3D|GK3D", _SOLIDS),
    (r"CPS|CPEG?|CG?AX|(?:D|A|DC|EM)C2D|(?:DC?|A)CAX|M3D|R3D|SFM3D|D?S|STRI|COH2D|COHAX", _SHEETS),
    (r"T[23]D|RB?[23]D|RAX|(?:DC?|A)C1D", {2: "line", 3: "line"}),
)
_ALIASES = {
    r"STRI65": "S6",
    r"(?:B|PIPE)[23][13]|ELBOW31|FRAME[23]D|(?:D?S|MG?|SFMG?)AX1": "T2D2",
    r"(?:B|PIPE)[23]2|ELBOW32|(?:D?S|MG?|SFMG?)AX2": "T2D3",
}
#: Elements that fill no part of the body: masses, springs, connectors and infinite elements.
NO_CELLS = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|JOINT|DCOUP|IT[ST]|A?CIN|ASI"
)
_MAX_INCLUDE_DEPTH = 8
_WORD = re.compile(rb'(?:^|,)((?:"[^"]*"|[^,])*)')
# What may follow a keyword line that ends in a comma, if it is no data.
_MORE_OPTIONS = re.compile(rb"(?i)[a-z][\w ]*=|(?:generate|internal|unsorted)\s*(?:,|$)")


class Card(NamedTuple):
    """A keyword in upper case and without blanks, its options, and its lines of data."""

    keyword: str
    options: dict[str, str]
    rows: list[list[bytes]]

    def option(self, name: str) -> str:
        """An option that the keyword must have."""
        if name not in self.options:
            raise ValueError(f"it has *{self.keyword} without {name}=")
        return self.options[name]


def cards(path: Path, depth: int = 0, found: list[Card] | None = None) -> list[Card]:
    """All cards, with those of included files in their place."""
    if depth > _MAX_INCLUDE_DEPTH:
        raise ValueError("its files include each other")
    found = [] if found is None else found
    for line in _lines(path):
        words = _WORD.findall(line) if b'"' in line else line.split(b",")
        if not line.startswith(b"*"):
            if found:
                found[-1].rows.append([word.strip(b' \t"') for word in words])
            continue
        pairs = (decode_name(word).partition("=") for word in words[1:])
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        card = Card("".join(decode_name(words[0][1:]).upper().split()), options, [])
        if card.keyword != "INCLUDE":
            found.append(card)
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            cards(companion(path, options["INPUT"]), depth + 1, found)
    return found


def _lines(path: Path) -> Iterator[bytes]:
    """The lines without comments or final commas, with each keyword's options on one."""
    held = b""
    for line in map(bytes.strip, plain_text(path.read_bytes()).splitlines()):
        if not line or line.startswith(b"**"):
            continue
        if held and _MORE_OPTIONS.match(line):
            line = held + line
        elif held:
            yield held.rstrip(b", \t")
        held = line if line.startswith(b"*") and line.endswith(b",") else b""
        if not held:
            yield line.rstrip(b", \t")
    if held:
        yield held.rstrip(b", \t")


def element_table(card: Card) -> tuple[str, np.ndarray]:
    """The type of a card's cells, and a row for each: its number, and then its nodes."""
    name = card.option("TYPE").upper()
    kind, width = _element_type(name)
    words: list[bytes] = []
    row: list[bytes] = []
    for line in card.rows:
        row += filter(None, line)
        if len(row) > width:  # else it goes on in the next line
            # A beam may name one more node, which orients its section.
            if len(row) > width + 1 + (kind == "line") and set(row[width + 1 :]) != {b"0"}:
                raise UnusableMesh(
                    f"is not valid Abaqus: its {name} element {decode_name(row[0])} does not have "
                    f"{width} nodes. If gmsh wrote it, export .msh instead."
                )
            words += row[: width + 1]
            row = []
    if row:
        raise ValueError(f"its {name} element {decode_name(row[0])} does not have {width} nodes")
    table = to_numbers(words, whole=True).reshape(-1, width + 1)
    return kind, table[:, [0, 1, 3, 2]] if (kind, width) == ("line", 3) else table


def _element_type(name: str) -> tuple[str, int]:
    known = next((alias for start, alias in _ALIASES.items() if re.match(start, name)), name)
    for family, kinds in _FAMILIES:
        if (match := re.match(rf"(?:{family})(\d+)", known)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    raise UnusableMesh(f"has elements of type {name}. Export the mesh without them.")
