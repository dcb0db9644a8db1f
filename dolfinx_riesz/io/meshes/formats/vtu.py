"""Unstructured grids in VTK's XML format, in one file or in many."""

import binascii
import lzma
import re
import zlib
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_riesz.io.meshes.formats.cell_lists import vtk_blocks
from dolfinx_riesz.io.meshes.formats.cursor import CUT_SHORT, Cursor, companion, to_whole
from dolfinx_riesz.io.meshes.formats.pieces import GHOSTS, Piece, assemble, unfit_data
from dolfinx_riesz.io.meshes.limits import Allowance, require_few
from dolfinx_riesz.io.meshes.raw import Names, RawMesh, UnusableMesh

_TYPES = {
    f"{name}{8 * size}": f"{kind}{size}"
    for name, kind in (("Int", "i"), ("UInt", "u"), ("Float", "f"))
    for size in (1, 2, 4, 8)
}
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


def read_vtu(path: Path, tags: str | None, notices: list[str]) -> RawMesh:
    """The mesh of a .vtu file, or of all those that a .pvtu file lists."""
    file = _File(path, notices)
    sources = _sources(file.root)
    pieces, count = [] if sources else file.pieces(), 0
    for source in sources:
        try:
            part = _File(companion(path, source), notices)
            require_few(count := count + part.count)
            pieces += part.pieces()
        except (ValueError, ElementTree.ParseError) as error:
            raise ValueError(f"in its piece {source}: {error}") from error
    return assemble(pieces, tags, notices, file.names())


def piece_files(path: Path) -> list[Path]:
    """The files that a .pvtu file lists, as far as it can be read."""
    try:
        return [companion(path, source) for source in _sources(ElementTree.parse(path).getroot())]
    except (OSError, KeyError, ElementTree.ParseError):
        return []


def _sources(root: ElementTree.Element) -> list[str]:
    return [piece.attrib["Source"] for piece in root.iterfind("PUnstructuredGrid/Piece")]


class _File:
    """The XML of one file, and the means to decode its arrays. Only those in use are decoded."""

    def __init__(self, path: Path, notices: list[str]) -> None:
        self._allowance = Allowance()
        self._allowance.spend(path.stat().st_size)
        self._notices, xml = notices, path.read_bytes()
        self._appended, self._raw = memoryview(b""), False
        if found := _APPENDED.search(xml):  # raw bytes are no XML
            end = xml.rfind(b"</AppendedData", found.end())
            self._appended = memoryview(xml)[found.end() : end if end > 0 else None]
            self._raw = b"raw" in found[1]
            xml = xml[: found.start()] + b"</VTKFile>"
        self.root = root = ElementTree.fromstring(xml.lstrip())
        if root.tag != "VTKFile":
            raise ValueError(f"its XML starts with <{root.tag}>")
        if not root.get("type", "").endswith("UnstructuredGrid"):
            raise UnusableMesh(
                f"holds VTK's {root.get('type')}, not an UnstructuredGrid. Apply ParaView's "
                "Append Datasets filter, and save that."
            )
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = "u8" if root.get("header_type") == "UInt64" else "u4"
        offsets = {int(item.get("offset") or 0) for item in root.iterfind(".//*[@offset]")}
        self._ends = dict(pairwise(sorted(offsets)))
        self._pieces = root.findall("UnstructuredGrid/Piece")
        self.count = sum(int(piece.attrib["NumberOfCells"]) for piece in self._pieces)
        require_few(self.count)

    def pieces(self) -> list[Piece]:
        """Those that have cells."""
        return [self._piece(piece) for piece in self._pieces if int(piece.attrib["NumberOfCells"])]

    def names(self) -> Names:
        """The names of groups, where field data give each a tag and a dimension."""
        items = self.root.iterfind("UnstructuredGrid/FieldData/DataArray[@Name]")
        whole = {i.attrib["Name"]: self._array(i) for i in items if "Int" in i.get("type", "")}
        return {(int(v[1]), int(v[0])): name for name, v in whole.items() if len(v) == 2}

    def _piece(self, piece: Element) -> Piece:
        size, count = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
        points = self._required(piece, "Points/DataArray")
        nodes, ends, codes = (
            to_whole(self._required(piece, f"Cells/DataArray[@Name='{name}']"))
            for name in ("connectivity", "offsets", "types")
        )
        width = int(piece.findall("Points/DataArray")[0].get("NumberOfComponents", 3))
        ends = ends[1:] if len(ends) == count + 1 and ends[0] == 0 else ends
        if len(points) != width * size or not len(codes) == len(ends) == count:
            raise ValueError(f"its arrays do not fit its {size:,} points and {count:,} cells")
        widths = np.diff(ends, prepend=0)
        blocks = vtk_blocks(codes, ends - widths, widths, nodes)
        ghosts = piece.find(f"PointData/DataArray[@Name='{GHOSTS}']")
        return Piece(
            points.reshape(size, width),
            blocks,
            self._cell_data(piece, count),
            self._point_ids(piece),
            None if ghosts is None else self._array(ghosts),
        )

    def _cell_data(self, piece: Element, count: int) -> dict[str, np.ndarray]:
        """The arrays that have one number for each cell."""
        arrays = {}
        for item in piece.iterfind("CellData/DataArray[@Name]"):
            if item.get("type") in _TYPES and int(item.get("NumberOfComponents") or 1) == 1:
                if len(values := self._array(item)) == count:
                    arrays[item.attrib["Name"]] = values
                elif values.dtype.kind != "f":  # it could hold the tags
                    self._notices.append(unfit_data(item.attrib["Name"]))
        return arrays

    def _point_ids(self, piece: Element) -> np.ndarray | None:
        for data in piece.iterfind("PointData"):
            for item in data.iterfind("DataArray[@Name]"):
                if item.get("Name") == data.get("GlobalIds", "vtkOriginalPointIds"):
                    return self._array(item)
        return None

    def _required(self, piece: Element, place: str) -> np.ndarray:
        if (item := piece.find(place)) is None:
            raise ValueError(f"a piece has no {place}")
        return self._array(item)

    def _array(self, item: Element) -> np.ndarray:
        kind, storage = _TYPES[item.attrib["type"]], item.get("format", "ascii").lower()
        if storage == "appended":
            offset = int(item.attrib["offset"])
            data = bytes(self._appended[offset : self._ends.get(offset)])
        else:
            data = " ".join([item.text or "", *(child.tail or "" for child in item)]).encode()
        if storage == "ascii":
            return Cursor(data).rest(whole=kind[0] != "f")
        if not (storage == "appended" and self._raw):
            # The header may be encoded apart from the values, with padding between.
            data = b"".join(map(binascii.a2b_base64, re.findall(rb"[^=]+=*", data)))
        data = self._unpacked(Cursor(data, self._order))
        return Cursor(data, self._order).take(kind, len(data) // int(kind[1]))

    def _unpacked(self, stored: Cursor) -> bytes:
        compressor = self.root.get("compressor")
        if not compressor:
            size = stored.one(self._header)
            if not 0 <= size <= len(stored.data) - stored.at:
                raise ValueError(CUT_SHORT)
            return stored.data[stored.at : stored.at + size]
        count, full, last = stored.take(self._header, 3).tolist()
        bounds = np.cumsum([0, *stored.take(self._header, count)]) + stored.at
        sizes = [*[full] * (count - 1), last or full][:count]
        if bounds[-1] > len(stored.data):
            raise ValueError(CUT_SHORT)
        if min(sizes, default=0) < 0:
            raise ValueError("it has a negative count")
        self._allowance.spend(max(sum(sizes) - len(stored.data), 0))  # the file's size is spent
        return b"".join(
            _decompress(compressor, stored.data[start:end], size)
            for (start, end), size in zip(pairwise(bounds), sizes, strict=True)
        )


def _decompress(compressor: str, packed: bytes, size: int) -> bytes:
    try:
        if compressor == "vtkZLibDataCompressor":
            return zlib.decompress(packed, bufsize=min(size, 2**24))
        if compressor == "vtkLZMADataCompressor":
            return lzma.decompress(packed)
    except (zlib.error, lzma.LZMAError):
        raise ValueError("its compressed data are damaged") from None
    if compressor != "vtkLZ4DataCompressor":
        raise UnusableMesh(f"is compressed by {compressor}. Save it with ZLib, LZ4 or LZMA.")
    import lz4.block

    try:
        return lz4.block.decompress(packed, min(size, 255 * len(packed)))  # LZ4's highest ratio
    except lz4.block.LZ4BlockError:
        raise ValueError("its compressed data are damaged") from None
