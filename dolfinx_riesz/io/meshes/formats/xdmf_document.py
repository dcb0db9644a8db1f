"""The XML of an XDMF file: its includes and references, and the arrays that it points to."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_riesz.io.meshes.formats.cursor import CUT_SHORT, Cursor, companion, to_whole
from dolfinx_riesz.io.meshes.formats.hdf5_arrays import open_hdf5, read_dataset, slab_shape
from dolfinx_riesz.io.meshes.limits import Allowance
from dolfinx_riesz.io.meshes.raw import UnusableMesh

_MAX_DEPTH = 16  # of references that lead to references
_NUMBER_TYPES = {"int": "i", "uint": "u", "float": "f", "char": "i1", "uchar": "u1"}


class Document:
    """An XDMF file, and those that it includes."""

    def __init__(self, path: Path) -> None:
        self._tops: dict[Path, Element] = {}
        self._files: dict[Element, Path] = {}
        self._allowance = Allowance()
        self.root = self._top(path)[0]

    def children(self, parent: Element, tag: str, depth: int = 0) -> Iterator[Element]:
        """The children with a tag, with XIncludes and references replaced by what they mean."""
        return self._followed(list(parent), tag, depth)

    def shape(self, item: Element) -> list[int]:
        """The shape of a DataItem, without reading more than the text of the XML."""
        if shape := _stated_shape(item):
            return shape
        if not setting(item, "format").startswith("h"):
            return list(self.array(item).shape)
        with self._dataset(item, ()) as (dataset, slab):
            return list(slab_shape(dataset, slab))

    def array(self, item: Element) -> np.ndarray:
        """The values of a DataItem, in the shape that it states."""
        shape = _stated_shape(item)
        values = self._values(item, shape)
        _require_fit(values.size, shape)
        return values.reshape(shape or values.shape)

    def _top(self, path: Path) -> Element:
        """A parent for a file's root, from which absolute paths can be looked up."""
        if path not in self._tops:
            xml = path.read_bytes().lstrip()
            if b"xmlns:xi" not in xml:
                xml = xml.replace(b"<xi:include", b"<include").replace(
                    b"</xi:include", b"</include"
                )
            self._tops[path] = top = Element("top")
            top.append(ElementTree.fromstring(xml))
            self._files |= dict.fromkeys(top.iter(), path)
        return self._tops[path]

    def _followed(self, elements: list[Element], tag: str, depth: int) -> Iterator[Element]:
        if depth > _MAX_DEPTH:
            raise ValueError("its references form a circle")
        for element in elements:
            path = self._files[element]
            if element.tag.endswith("include"):
                yield from self._followed(self._included(element), tag, depth + 1)
            elif element.tag == tag and (target := element.get("Reference")):
                pointer = element.text or "" if target == "XML" else target
                yield from self._followed(_select(self._top(path), pointer)[:1], tag, depth + 1)
            elif element.tag == tag:
                yield element

    def _included(self, include: Element) -> list[Element]:
        path, pointer = self._files[include], include.get("xpointer", "/*")
        if href := include.get("href"):
            return _select(self._top(companion(path, href)), pointer)
        try:
            return _select(self._top(path), pointer)
        except ValueError:
            if "Geometry" not in pointer:
                raise
            return []  # grids of tags often misname the mesh whose points they share

    def _values(self, item: Element, shape: list[int]) -> np.ndarray:
        kind, text = (
            setting(item, "itemtype", "type", default="uniform"),
            (item.text or "").strip(),
        )
        if kind == "hyperslab":
            ranges, source = self.children(item, "DataItem")
            start, stride, count = to_whole(self.array(ranges)).reshape(3, -1).tolist()
            if setting(source, "format") == "hdf":
                return self._hdf(source, _slab(start, stride, count), shape)
            return self.array(source)[_slab(start, stride, count)]
        if kind == "function" and re.fullmatch(
            r"join\((\s*\$\d+\s*,?)+\)", setting(item, "function")
        ):
            columns = [self.array(part).ravel() for part in self.children(item, "DataItem")]
            chosen = re.findall(r"\d+", setting(item, "function"))
            return np.column_stack([columns[int(i)] for i in chosen])
        if kind in ("function", "coordinates", "collection", "tree"):
            raise UnusableMesh(f"has an array of the type {kind!r}. Save it as VTU in ParaView.")
        number, storage = setting(item, "numbertype", "datatype"), setting(item, "format")
        if storage.startswith("h"):
            return self._hdf(item, (), shape)
        if storage == "binary":
            stored = _NUMBER_TYPES[number or "float"] + setting(item, "precision", default="4")
            return self._binary(item, stored[:2], math.prod(shape))
        for include in item.iterfind("*[@parse='text']"):
            path = companion(self._files[item], include.attrib["href"])
            self._allowance.spend(path.stat().st_size)
            text += " " + path.read_text()
        # DOLFINx gives no type for tags.
        whole = number != "float" if number else not re.search(r"[^-\d\s]", text)
        return Cursor(text.encode()).rest(whole and not re.search(r"[.eE]", text))

    def _binary(self, item: Element, kind: str, count: int) -> np.ndarray:
        path, size = companion(self._files[item], item.text or ""), count * int(kind[1])
        start = int(setting(item, "seek", default="0"))
        if not 0 <= size <= path.stat().st_size - start:
            raise ValueError(CUT_SHORT)
        self._allowance.spend(size)
        with path.open("rb") as file:  # which may hold every step of a long run
            file.seek(start)
            data = file.read(size)
        return Cursor(data, ">" if setting(item, "endian") == "big" else "<").take(kind, count)

    def _hdf(self, item: Element, slab: tuple[slice, ...], shape: list[int]) -> np.ndarray:
        with self._dataset(item, slab) as (dataset, slab):
            _require_fit(math.prod(slab_shape(dataset, slab)), shape)
            return read_dataset(dataset, self._allowance, slab)

    @contextmanager
    def _dataset(
        self, item: Element, slab: tuple[slice, ...]
    ) -> Iterator[tuple[Any, tuple[slice, ...]]]:
        name, dataset, ranges = address(item)
        if ranges:  # start:stride:count:dimensions, as XDMF 3 and OpenGeoSys write a slab
            slab = _slab(*([int(n) for n in part.split()] for part in ranges.split(":")[:3]))
        heavy = companion(self._files[item], name)
        with open_hdf5(heavy) as file:
            if dataset not in file:
                raise ValueError(f"{heavy.name} has no array {dataset}")
            yield file[dataset], slab


def setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that is set, in lower case: XDMF ignores case."""
    given = {name.lower(): value.strip().lower() for name, value in element.items()}
    return next((given[name] for name in names if given.get(name)), default)


def address(item: Element) -> tuple[str, str, str]:
    """The file, the array and the slab in `file:array|slab`."""
    place, _, ranges = (item.text or "").partition("|")
    name, _, dataset = place.rpartition(":")
    return name.strip(), dataset.strip(), ranges.strip()


def _stated_shape(item: Element) -> list[int]:
    return [int(length) for length in setting(item, "dimensions").split()]


def _require_fit(size: int, shape: list[int]) -> None:
    if shape and size != math.prod(shape):
        raise ValueError(f"an array of {size:,} values has the dimensions {shape}")


def _slab(start: list[int], stride: list[int], count: list[int]) -> tuple[slice, ...]:
    return tuple(slice(a, a + b * n, b) for a, b, n in zip(start, stride, count, strict=True))


def _select(top: Element, pointer: str) -> list[Element]:
    """What an XPath or XPointer names, for the forms of them that writers use."""
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip(), flags=re.DOTALL).strip()
    found = [top]
    try:
        if steps := re.fullmatch(r"element\(([/\d]+)\)", path):
            for step in steps[1].split("/")[1:]:
                found = [found[0][int(step) - 1]]
        else:
            tags = re.findall(r"self::(\w+)", path)
            found = top.findall("." + re.sub(r"\[\s*self::[^]]*\]", "", path))
            found = [element for element in found if not tags or element.tag in tags]
    except (SyntaxError, LookupError, TypeError):
        found = []
    if not found:
        raise ValueError(f"its reference {pointer.strip()[:80]!r} cannot be followed")
    return found
