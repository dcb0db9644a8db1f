"""A table from any format, whose columns are taken by name."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.io.source import counted
from dolfinx_riesz.io.tables.numbers import Cell, is_number, parse_columns

type Wanted = Sequence[tuple[str, ...]]  # sets of columns, any one of which makes a header

HEADER_WITHIN = 100  # rows, comments aside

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


def folded(name: str) -> str:
    """Text without its case, extra spaces or variant forms of letters."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(4096)
def column_key(name: str) -> str:
    """A column's name without case or unit, in the usual spelling: 'Longitude (°)' is 'lon'."""
    key = _UNIT.sub("", folded(name))
    return _SYNONYMS.get(key, key)


def is_header(row: Sequence[Cell], wanted: Wanted) -> bool:
    """Whether a row names all the columns of one of the sets."""
    keys = {column_key(cell) for cell in row if isinstance(cell, str)}
    if all(name.isdecimal() for name in wanted[0]):  # A row of data could hold these numbers too.
        titles = [cell for cell in row if cell != ""]
        if titles not in (numbered_header(len(titles)), ["0", *numbered_header(len(titles) - 1)]):
            return False
    return any(keys >= set(map(column_key, names)) for names in wanted)


def looks_like_data(row: Sequence[Cell]) -> bool:
    """Whether a row holds enough numbers to be a point, and is not mostly words."""
    count = sum(map(is_number, row))
    return count >= 2 and 4 * count >= len(row)


def numbered_header(width: int) -> list[str]:
    """Names for the columns of a table that has none."""
    return [str(number + 1) for number in range(width)]


@dataclass
class DataTable:
    """The cells of a table, with the place of each row in its file."""

    path: Path
    header: list[str]
    rows: list[list[Cell]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    usual_mark: str | None = None  #: The decimal mark that the format implies.
    place: str = "line"  #: What `lines` counts.
    named: bool = True  #: Whether the header is the file's own.
    crs: str | None = None  #: The reference system that the file declares.
    #: The lines that lack a field between spaces, and so were left blank, each with its error.
    short: dict[int, str] = field(default_factory=dict)

    def has(self, *names: str) -> bool:
        """Whether there is a column of each name."""
        return set(map(column_key, names)) <= set(map(column_key, self.header))

    def column(self, name: str) -> int:
        """The position of the one column called `name`."""
        # A unit in `name` must match: 'depth (m)' is not the column 'depth (ft)'.
        spellings = (str, folded) if _UNIT.search(name) else (column_key,)
        for spell in spellings:
            found = [i for i, title in enumerate(self.header) if spell(title) == spell(name)]
            if len(found) > 1:
                found = [i for i in found if self.header[i] == name] or found
            if len(found) == 1:
                return found[0]
            if found:
                titles = " and ".join(repr(self.header[i]) for i in found)
                raise ValueError(
                    f"{self.path}: both {titles} could be {name!r}. Rename one or, if two tables "
                    "stand side by side, give each a file of its own."
                )
        titles = ", ".join(repr(title) for title in self.header if title)
        hint = "Name one of them."
        if "\ufffd" in titles:
            hint = "The header is not UTF-8: state its encoding, such as cp1252 (--encoding)."
        raise ValueError(f"{self.path} has no column {name!r}, only {titles}. {hint}")

    def where(self, row: int) -> str:
        """The place of a row, for a message."""
        return f"{self.path}, {self.place} {self.lines[row]}"

    def only(self, keep: np.ndarray) -> Self:
        """The table with the rows for which `keep` is true."""
        rows = np.flatnonzero(keep).tolist()
        return replace(self, rows=[self.rows[r] for r in rows], lines=[self.lines[r] for r in rows])

    def numbers(
        self, columns: list[int], decimal: str | None, remedy: Callable[[str], str]
    ) -> np.ndarray:
        """The given columns as finite numbers, with shape (rows, columns)."""
        if decimal is not None:
            checks.choice("decimal", decimal, (".", ","))
        return parse_columns(
            [[row[column] for row in self.rows] for column in columns],
            decimal,
            self.usual_mark,
            lambda c, r: f"{self.where(r)}, column {self.header[columns[c]]!r}",
            remedy,
        )

    def require_points(self) -> None:
        """Raise if there are no rows, or if the last one sums up the others."""
        if not self.rows:
            raise ValueError(f"{self.path} has no rows below its header. Add the data.")
        for cell in self.rows[-1]:
            if isinstance(cell, str) and _SUMMARY.fullmatch(cell):
                raise ValueError(
                    f"{self.where(-1)}: the row {cell!r} looks like a summary and not a point. "
                    "Remove or rename it."
                )


def name_lines(lines: Sequence[int] | np.ndarray, noun: str, place: str = "line") -> str:
    """Words such as '2 rows (lines 4, 9)'."""
    shown = ", ".join(map(str, lines[:5])) + ", ..." * (len(lines) > 5)
    return f"{counted(len(lines), noun)} ({place}{'s' * (len(lines) > 1)} {shown})"


def listed(cells: Iterable[Cell]) -> str:
    """The first few of some cells, for a message."""
    texts = [repr(cell) if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
    return ", ".join(texts[:8]) + f" and {len(texts) - 8:,} more" * (len(texts) > 8)


def no_header(path: Path, wanted: Wanted, found: str) -> ValueError:
    """The error for a table that lacks the wanted columns."""
    names = " or ".join(", ".join(names) for names in wanted[:2])
    return ValueError(
        f"{path} has no header row with the columns {names}; {found}. Add or rename the header, or "
        "give coordinates= (--coordinates) its names, or the columns' numbers if it has none."
    )
