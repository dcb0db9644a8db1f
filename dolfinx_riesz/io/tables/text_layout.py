"""How a text table is laid out: where its header is, and what separates its cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from dolfinx_riesz.io.tables.numbers import is_blank, is_number
from dolfinx_riesz.io.tables.table import HEADER_WITHIN, Wanted, is_header, numbered_header

_DELIMITERS = ",;\t| "
_COMMENT_MARK = re.compile(r"^([# ]+|% )")  # NumPy comments its header out
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_RDB_FORMAT = re.compile(r"(?i)\d*[sdnm][<>]?(\t\d*[sdnm][<>]?)+\s*")
_VARIABLE_COUNT = re.compile(r"\s*(\d{1,4})(\s.*|[,\s]*)", re.DOTALL)


class Layout(NamedTuple):
    """What is needed to read the rows."""

    header: list[str]
    start: int  #: The number of lines before the first row.
    delimiter: str
    kind: str = "delimited"  #: Or "RDB", "GSLIB" or "headerless".


def split_rows(
    lines: Iterable[str], delimiter: str, start: int = 0, **dialect: object
) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line and trimmed cells, without empty cells at its end."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padding = re.compile(rf'(?<=") +(?=[{delimiter}\n]|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    # Strict, because a quote that is never closed would swallow the rows after it.
    settings: dict = {"skipinitialspace": True, "strict": True, **dialect}
    reader = csv.reader(lines, delimiter=delimiter, **settings)
    for cells in reader:
        row = [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield start + reader.line_num, row


def cells_of(line: str, delimiter: str) -> list[str]:
    """The cells of one line, or none if its quotes do not close."""
    with suppress(csv.Error):
        return next(split_rows([line], delimiter))[1]
    return []


def uncommented(line: str) -> str:
    """The line without a mark that makes it a comment."""
    return _COMMENT_MARK.sub("", line)


def find_layout(lines: list[str], wanted: Wanted) -> Layout | None:
    """The layout under which the header has wanted columns, or else one that the file shows."""
    gslib = _gslib(lines)
    if gslib and is_header(gslib.header, wanted):
        return gslib
    bare = _headerless(lines)
    if bare and is_header(bare.header, wanted):  # Columns are wanted by number.
        first = cells_of(lines[next(_filled(lines))], bare.delimiter)
        if not is_header(first, wanted):  # as pandas writes one for an array
            return bare
    # The first two sets are the usual names, and a row that has them wins over any other.
    return _named(lines, wanted[:2]) or _named(lines, wanted) or gslib or bare


def _filled(lines: list[str], start: int = 0) -> Iterator[int]:
    """The positions of lines that are neither blank nor comments."""
    return (i for i in range(start, len(lines)) if lines[i].strip()[:1] not in ("", "#"))


def _named(lines: list[str], wanted: Wanted) -> Layout | None:
    stop = next(islice(_filled(lines), HEADER_WITHIN, None), len(lines))
    for delimiter in _DELIMITERS:
        found = None
        for number, line in enumerate(lines[:stop]):
            rest = lines[number + 1 : number + HEADER_WITHIN] if '"' in line else []
            try:
                end, row = next(split_rows([uncommented(line), *rest], delimiter, number))
            except csv.Error:
                continue
            if is_header(row, wanted):
                found = Layout(row, end, delimiter)
            elif found and row and not line.startswith("#"):
                break
        if found:
            return _fitted_to_rows(lines, found)
    return None


def _fitted_to_rows(lines: list[str], layout: Layout) -> Layout:
    """Allow for RDB's row of formats, and for savetxt, whose header is any text."""
    first = next(_filled(lines, layout.start), None)
    if first is None:
        return layout
    if layout.delimiter == "\t" and _RDB_FORMAT.fullmatch(lines[first]):
        return layout._replace(kind="RDB")
    header, cells = layout.header, cells_of(lines[first], layout.delimiter)
    if layout.delimiter == " " and len(cells) < len(header):
        header = _with_units(header)
    if len(cells) == 1 or (layout.delimiter == " " and any(c[-1:] in ",;" for c in cells[:1])):
        for delimiter in _DELIMITERS:
            cells = cells_of(lines[first], delimiter)
            if len(cells) == len(header) and sum(map(is_number, cells)) >= 2:
                return Layout(header, layout.start, delimiter)
    return layout._replace(header=header)


def _with_units(words: list[str]) -> list[str]:
    """Join 'depth' and '(m)', which spaces have parted."""
    header = words[:1]
    for word in words[1:]:
        header += [f"{header.pop()} {word}" if _BRACKETED.fullmatch(word) else word]
    return header


def _gslib(lines: list[str]) -> Layout | None:
    """A title, the number of variables, a line that names each, and rows of that many numbers."""
    match = _VARIABLE_COUNT.fullmatch(lines[1]) if len(lines) > 2 else None
    start = 2 + int(match[1]) if match else 0
    names = [line.strip() for line in lines[2:start]]
    first = next(_filled(lines, start), None)
    if len(names) < 2 or first is None or not all(re.search(r"[^\W\deE]|^[eE]", n) for n in names):
        return None
    if not (delimiter := _numeric_delimiter(lines[first])):
        return None
    # A label may be followed by a description, or in Geo-EAS by a unit.
    names = [re.split(r"\s{2,}|\t|\s[-:]\s", name)[0] or name for name in names]
    return Layout(names, start, delimiter, "GSLIB")


def _headerless(lines: list[str]) -> Layout | None:
    first = next((i for i in _filled(lines) if not lines[i].startswith(">")), None)
    if first is None or not (delimiter := _numeric_delimiter(lines[first])):
        return None
    cells = cells_of(lines[first], delimiter)
    return Layout(numbered_header(len(cells)), 0, delimiter, "headerless")


def _numeric_delimiter(line: str) -> str | None:
    """What separates the cells of a line of numbers. Commas come last, as they may be decimal."""
    for delimiter in ";\t| ,":
        cells = cells_of(line, delimiter)
        if len(cells) > 1 and all(
            is_blank(cell) or (is_number(cell) and cell[-1] != ",") for cell in cells
        ):
            return delimiter
    return None
