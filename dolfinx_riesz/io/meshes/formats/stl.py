"""STL in text or binary."""

import re
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import listed_blocks
from dolfinx_riesz.io.meshes.formats.cursor import Cursor, plain_text
from dolfinx_riesz.io.meshes.formats.pieces import choose_tags
from dolfinx_riesz.io.meshes.raw import RawMesh, distinct_rows

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def read_stl(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The facets. The format has no nodes, so corners with equal coordinates are one."""
    choose_tags({}, tags, notices)
    data = path.read_bytes()
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    # A binary header may start with "solid" too.
    whole = len(data) == _HEADER + count * _FACET.itemsize
    if whole or b"\0" in plain_text(data[:1024]):
        corners = _binary(data, count, notices)
        widths = np.full(len(corners) // 3, 3)
    else:
        corners, widths = _text(plain_text(data).lower(), notices)
    label, first = distinct_rows(corners)
    kept = np.sort(first)
    nodes = np.searchsorted(kept, first)[label]
    return RawMesh(corners[kept], listed_blocks("polygon", widths, nodes))


def _binary(data: bytes, count: int, notices: list[str]) -> np.ndarray:
    held, rest = divmod(len(data) - _HEADER, _FACET.itemsize)
    if count == 0 and rest == 0:  # some programs never fill in the count
        count = held
    if count > held:
        raise ValueError(f"it announces {count:,} facets and holds {max(held, 0):,}")
    if count < held and data[_HEADER + count * _FACET.itemsize :].strip(b"\0 "):
        notices.append(f"left out what follows the {count:,} facets that it announces.")
    return np.frombuffer(data, _FACET, count, _HEADER)["corners"].reshape(-1, 3)


def _text(data: bytes, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if not re.match(rb"\s*(?:solid|facet)", data):
        raise ValueError("it does not start with 'solid'")
    nameless = re.sub(rb"solid(?:(?!facet\s+(?:normal|outer))[^\n])*", b"solid ", data)
    *loops, tail = nameless.split(b"endloop")
    if not re.match(rb"(?:\s*(?:endfacet|solid))+\s*end\s*solid", tail) or b"vertex" in tail:
        if tail.strip() != b"endfacet":
            raise ValueError("its last facet has no end")
        notices.append("has no endsolid, so more facets may have followed. Check that it is whole.")
    lists = [loop.partition(b"vertex")[2] for loop in loops]
    widths = np.array([text.count(b"vertex") + 1 for text in lists], np.int64)
    values = Cursor(b" ".join(lists).replace(b"vertex", b" ")).rest()
    if len(values) != 3 * widths.sum():
        raise ValueError("it has a vertex without three coordinates")
    return values.reshape(-1, 3), widths
