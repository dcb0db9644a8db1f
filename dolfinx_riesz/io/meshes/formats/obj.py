"""Wavefront OBJ, with its objects and groups."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import mixed_blocks
from dolfinx_riesz.io.meshes.formats.cursor import plain_text, to_numbers
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.raw import RawMesh, decode_name, rows_by_value

_KINDS = {0: "polygon", 1: "polyline", 2: "polyvertex"}
_CODES = {b"f": 0, b"fo": 0, b"l": 1, b"p": 2}


@dataclass
class _Run:
    """The object and the groups of the cells from `start` on."""

    start: int
    object: str = ""
    groups: list[str] = field(default_factory=list)


def read_obj(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """Faces and lines. Each is in its object, and in every group that its `g` line names."""
    choose_tags({}, tags, notices)
    text = re.sub(rb"\\[ \t]*\n", b" ", re.sub(rb"#[^\n]*", b"", plain_text(path.read_bytes())))
    coordinates: list[bytes] = []
    corners: list[bytes] = []
    cells: list[tuple[int, int, int]] = []  # code, width, and the vertices that came before
    numbers: dict[str, int] = {}
    runs, curved = [_Run(0)], 0
    for line in text.splitlines():
        word, *rest = line.split() or [b""]
        if word == b"v":
            if len(rest) < 2:
                raise ValueError(f"it has the vertex {decode_name(line)!r}")
            coordinates += [*rest, b"0"][:3]
        elif word in _CODES:
            corners += [corner.partition(b"/")[0] for corner in rest]
            cells.append((_CODES[word], len(rest), len(coordinates) // 3))
        elif word in (b"g", b"o"):
            runs.append(_next_run(runs[-1], len(cells), word, list(map(decode_name, rest))))
            for name in filter(None, (runs[-1].object, *runs[-1].groups)):
                numbers.setdefault(name, len(numbers) + 1)
        else:
            curved += word in (b"surf", b"curv")
    if curved:
        notices.append(f"left out {curved:,} free-form curves or surfaces. Export them as faces.")
    codes, widths, before = np.array(cells, np.int64).reshape(-1, 3).T
    nodes = to_numbers(corners, whole=True)
    nodes = np.where(nodes < 0, before.repeat(widths) + nodes, nodes - 1)
    blocks = mixed_blocks(_KINDS, codes, np.cumsum(widths) - widths, widths, nodes)
    raw = RawMesh(to_numbers(coordinates).reshape(-1, 3), blocks)
    if any(run.object or run.groups for run in runs if run.start < len(cells)):
        _add_groups(raw, runs, numbers)
    return raw


def _next_run(last: _Run, start: int, word: bytes, names: list[str]) -> _Run:
    if word == b"g":
        return _Run(start, last.object, names)
    return _Run(start, " ".join(names), last.groups if last.start == start else [])


def _add_groups(raw: RawMesh, runs: list[_Run], numbers: dict[str, int]) -> None:
    # A cell shows its lowest tag, so an object comes after the groups that divide it.
    divided = {
        run.object: 0 for run in runs if run.object and run.groups and run.object not in run.groups
    }
    numbers = numbers | {name: tag for tag, name in enumerate(divided, len(numbers) + 1)}
    starts = np.array([run.start for run in runs])
    for i, block in enumerate(raw.blocks):
        for run, rows in rows_by_value(np.searchsorted(starts, block.rows, side="right") - 1):
            for name in {runs[run].object, *runs[run].groups} - {""} or {""}:
                raw.add(i, rows, numbers.get(name, 0), name)
