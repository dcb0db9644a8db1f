"""Take words and numbers from a file's bytes. Text is always read in double precision."""

import codecs
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dolfinx_riesz.io.meshes.raw import decode_name

CUT_SHORT = "it holds less data than it announces"

_CHUNK = 2**20  # bytes of text that become Python objects at one time
_SPACE = re.compile(rb"\s")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_FORTRAN = bytes.maketrans(b"dD", b"ee")


class Cursor:
    """A place in bytes whose numbers are text or, if a byte `order` is given, binary."""

    def __init__(self, data: bytes, order: str | None = None) -> None:
        self.data, self.order, self.at = data, order, 0

    def line(self) -> str:
        """The next line that is not blank, or nothing at the end."""
        found = _LINE.match(self.data, self.at)
        assert found is not None
        self.at = found.end()
        return decode_name(found[1]).strip()

    def skip(self, pattern: bytes) -> bool:
        """Pass over a regular expression, if it comes next."""
        found = re.compile(pattern).match(self.data, self.at)
        self.at = found.end() if found else self.at
        return found is not None

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next numbers, of a NumPy type such as "f4". Whole ones come back in 64 bits."""
        stored, count = np.dtype((self.order or "=") + kind), int(count)
        size = count * (stored.itemsize if self.order else 1)
        if not 0 <= size <= len(self.data) - self.at:
            raise ValueError(CUT_SHORT)
        if self.order:
            values = np.frombuffer(self.data, stored, count, self.at)
            self.at += size
            return values.astype(np.int64 if stored.kind in "iu" else kind)
        values = self._text(count, whole=stored.kind != "f")
        if len(values) < count:
            raise ValueError(CUT_SHORT)
        return values

    def one(self, kind: str) -> int:
        """The next number, which is whole."""
        return int(self.take(kind, 1)[0])

    def rest(self, whole: bool = False) -> np.ndarray:
        """All the numbers of the text that remains."""
        return self._text(len(self.data), whole)

    def _text(self, count: int, whole: bool) -> np.ndarray:
        parts = [to_numbers(words, whole) for words in self._words(count)] or [
            to_numbers([], whole)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _words(self, count: int) -> Iterator[list[bytes]]:
        while count and self.at < len(self.data):
            space = _SPACE.search(self.data, self.at + min(32 * count, _CHUNK))
            end = space.start() if space else len(self.data)
            words = self.data[self.at : end].split(None, count)
            self.at = end - len(words.pop()) if len(words) > count else end
            count -= len(words)
            yield words


def to_numbers(words: list[bytes], whole: bool = False) -> np.ndarray:
    """The numbers that words spell, also with Fortran's exponents or a needless ".0"."""
    try:
        return np.array(words, np.int64 if whole else np.float64)
    except (ValueError, OverflowError):
        values = np.array([_number(word) for word in words])
    return to_whole(values) if whole else values


def _number(word: bytes) -> float:
    try:
        return float(word.translate(_FORTRAN))
    except ValueError:
        raise ValueError(f"it has {decode_name(word[:30])!r} where a number belongs") from None


def to_whole(values: np.ndarray) -> np.ndarray:
    """Counts or numbers of nodes as integers, however they were stored."""
    whole = values.astype(np.int64, copy=False)
    # VTK marks an unset id with the largest unsigned number, which no double holds.
    if values.dtype.kind == "f" and len(bad := values[(whole != values) & (values != 2.0**64)]):
        raise ValueError(f"it has {bad[0]} where a whole number belongs")
    return whole


def record_starts(values: np.ndarray, length: Callable[[memoryview, int], int]) -> np.ndarray:
    """Where each record starts, given the `length` of the one at some place in the values."""
    view, starts, at, end = values.data, [], 0, len(values)
    try:
        while at < end:
            starts.append(at)
            if (step := length(view, at)) < 1:
                raise ValueError("it has a negative count")
            at += step
    except IndexError:
        raise ValueError(CUT_SHORT) from None
    if at > end:
        raise ValueError(CUT_SHORT)
    return np.array(starts, np.int64)


def plain_text(data: bytes) -> bytes:
    """Text with plain line ends, without a byte-order mark, and not in UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def companion(path: Path, name: str) -> Path:
    """A file that the one at `path` names. If the two were moved, it is found beside it."""
    named = path.parent / name.strip().replace("\\", "/")
    for place in (named, path.parent / named.name):
        if place.is_file():
            return place
    raise FileNotFoundError(f"{path} keeps its data in {named}, which is missing. Copy both.")
