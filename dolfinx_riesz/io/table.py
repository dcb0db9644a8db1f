"""Delimited text as people save it: find the header, and take columns by name."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from pathlib import Path

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.io.numbers import parse_columns
from dolfinx_riesz.io.source import read_text

MAX_ROWS = 2_000_000

_HEADER_WITHIN = 100  # lines
_DELIMITERS = ",;\t| "
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum(me|ma)?|mean|average|median|gesamt):?")
_SYNONYMS = {
    "easting": "x",
    "northing": "y",
    "long": "lon",
    "lng": "lon",
    "longitude": "lon",
    "latitude": "lat",
}


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def column_key(name: str) -> str:
    """A column's name without case or unit, in the usual spelling: 'Longitude (°)' is 'lon'."""
    key = _UNIT.sub("", _folded(name))
    return _SYNONYMS.get(key, key)


@dataclass
class Table:
    """The cells of a table as text, with the line on which each row ends."""

    path: Path
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def has(self, *names: str) -> bool:
        """Whether there is a column of each name."""
        return {column_key(name) for name in names} <= set(map(column_key, self.header))

    def column(self, name: str) -> int:
        """The position of the one column called `name`."""
        # A unit in `name` must match: 'depth (m)' is not the column 'depth (ft)'.
        spellings = (str, _folded) if _UNIT.search(name) else (column_key,)
        for spell in spellings:
            found = [i for i, title in enumerate(self.header) if spell(title) == spell(name)]
            if len(found) > 1:
                found = [i for i in found if self.header[i] == name] or found
            if len(found) == 1:
                return found[0]
            if found:
                titles = " and ".join(repr(self.header[i]) for i in found)
                raise ValueError(f"{self.path}: both {titles} could be {name!r}. Rename one.")
        titles = ", ".join(repr(title) for title in self.header if title)
        hint = "Name one of them."
        if "\ufffd" in titles:
            hint = "The header is not UTF-8: state its encoding, such as cp1252 (--encoding)."
        raise ValueError(f"{self.path} has no column {name!r}, only {titles}. {hint}")

    def numbers(self, columns: list[int], decimal: str | None) -> np.ndarray:
        """The given columns as finite numbers, with shape (rows, columns)."""
        if decimal is not None:
            checks.choice("decimal", decimal, (".", ","))
        return parse_columns(
            [[row[column] for row in self.rows] for column in columns],
            decimal,
            "." if self.delimiter in ", " else None,
            lambda c, r: f"{self.path}, line {self.lines[r]}, column {self.header[columns[c]]!r}",
        )


def read_table(path: Path, wanted: list[tuple[str, ...]], encoding: str | None = None) -> Table:
    """Read the table whose header has all the columns of one of the `wanted` sets."""
    text = read_text(path, encoding)
    if (count := text.count("\n")) > MAX_ROWS:
        raise ValueError(
            f"{path} has {count:,} lines, over the limit of {MAX_ROWS:,}. Thin it out."
        )
    sets = [set(map(column_key, names)) for names in wanted]
    found = _find_header(text, lambda row: any(s <= set(map(column_key, row)) for s in sets))
    if found is None:
        names = " or ".join(", ".join(names) for names in wanted)
        first = next((line for line in StringIO(text) if line.strip()), "").strip()[:60]
        raise ValueError(
            f"{path} has no header row with the columns {names}; it begins {first!r}. Add or "
            "rename the header."
        )
    delimiter, start, header = found
    table = Table(path, delimiter, header, [], [])
    line = start
    try:
        for line, row in _rows(islice(StringIO(text), start, None), delimiter, start):
            if row and row != header and not _is_comment(row, header):
                _check_width(table, line, row)
                table.rows.append(row + [""] * (len(header) - len(row)))
                table.lines.append(line)
    except csv.Error as error:
        raise ValueError(f"{path}, after line {line}: {error}. Check the quotes.") from None
    if not table.rows:
        raise ValueError(f"{path} has no rows below its header on line {start}. Add the data.")
    for cell in table.rows[-1]:
        if _SUMMARY.fullmatch(cell):
            raise ValueError(
                f"{path}, line {table.lines[-1]}: the row {cell!r} looks like a summary and not a "
                "point. Remove or rename it."
            )
    return table


def _rows(lines: Iterator[str], delimiter: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and trimmed cells, without empty cells at its end."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padding = re.compile(rf'(?<=") +(?=[{delimiter}\n]|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    # Strict, because a quote that is never closed would swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    for cells in reader:
        row = [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield start + reader.line_num, row


def _find_header(
    text: str, is_header: Callable[[list[str]], bool]
) -> tuple[str, int, list[str]] | None:
    """The delimiter, the header's last line and its cells."""
    top = list(islice(StringIO(text), _HEADER_WITHIN))
    for delimiter in _DELIMITERS:
        found = None
        for number, line in enumerate(top):
            lines = iter([line.lstrip("# "), *top[number + 1 :]])  # NumPy comments its header out
            try:
                end, row = next(_rows(lines, delimiter, number))
            except csv.Error:
                continue
            if is_header(row):
                found = delimiter, end, row
            elif found and row and not line.startswith("#"):
                break
        if found:
            return found
    return None


def _is_comment(row: list[str], header: list[str]) -> bool:
    """Whether a row is a remark, which '#12' or '#N/A' in a full row is not."""
    return bool(re.match(r"#(\s|#|$|[-+]?\d*[.,]\d)", row[0])) or (
        row[0].startswith("#") and len(row) == 1 < len(header)
    )


def _check_width(table: Table, line: int, row: list[str]) -> None:
    width = len(table.header)
    if len(row) > width or (len(row) < width and table.delimiter == " "):
        hint = "Give every column a name and every row a value for it."
        if table.delimiter == ",":
            hint = "Name every column, and with decimal commas separate columns by semicolons."
        raise ValueError(
            f"{table.path}, line {line} has {len(row)} fields, but the header has {width}. {hint}"
        )
