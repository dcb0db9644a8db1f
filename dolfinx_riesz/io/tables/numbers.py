"""Read numbers as spreadsheets in any locale write them, and never guess what 1.234 means."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

type Cell = str | float  # Workbooks and GIS files hold numbers that need no parsing.

_OTHER = {".": ",", ",": "."}
_SPELLINGS = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TO_PYTHON = {
    mark: str.maketrans({other: None, " ": None, "'": None, mark: ".", "d": "e", "D": "e"})
    for mark, other in _OTHER.items()
}
_PATTERN = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
# How programs write that they have no value.
_NO_VALUE = frozenset(
    ["", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "null", "none", "-", "--", ".", "*"]
)


class Uncomputed(str):
    """A workbook's formula for which the file has no result."""

    __slots__ = ()


def as_cell(value: object) -> Cell:
    """A value of any type as a cell. Dates and truth values become text, and so no numbers."""
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    if type(value) is int and abs(value) < 2**1000:
        return float(value)
    return "" if value is None else str(value).strip()


def is_blank(cell: Cell) -> bool:
    """Whether a cell is empty or holds a word such as NA."""
    return isinstance(cell, str) and cell.lower() in _NO_VALUE


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if not isinstance(cell, str):
        return True
    return any(pattern.fullmatch(cell.translate(_SPELLINGS)) for pattern in _PATTERN.values())


def parse_columns(
    columns: Sequence[Sequence[Cell]],
    decimal: str | None,
    usual: str | None,
    where: Callable[[int, int], str],
    remedy: Callable[[str], str],
) -> np.ndarray:
    """The numbers in `columns`, with shape (rows, columns).

    Args:
        columns: The cells of each column.
        decimal: The decimal mark, if the user stated it.
        usual: The mark that the table's format implies, if any.
        where: Names the place of a (column, row) for a message.
        remedy: Says what to do about a cell that is no number.
    """
    cells = [[x.translate(_SPELLINGS) if isinstance(x, str) else x for x in c] for c in columns]
    spelling = _TO_PYTHON[_decimal_mark(cells, decimal, usual, where, remedy)]
    values = np.array(
        [[float(x.translate(spelling) if isinstance(x, str) else x) for x in c] for c in cells]
    )
    for c, r in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(f"{where(c, r)}: {cells[c][r]!r} is too large. Correct it.")
    return values.T.copy()


def _decimal_mark(
    columns: list[list[Cell]],
    decimal: str | None,
    usual: str | None,
    where: Callable[[int, int], str],
    remedy: Callable[[str], str],
) -> str:
    evidence: dict[str, tuple[int, int]] = {}  # a cell that only this mark can read
    grouped = set()  # columns that are certain to have separators between thousands
    ambiguous = []
    for c, column in enumerate(columns):
        for r, cell in enumerate(column):
            if not isinstance(cell, str):
                continue
            marks = [mark for mark in decimal or ".," if _PATTERN[mark].fullmatch(cell)]
            if not marks:
                if is_number(cell):
                    raise ValueError(
                        f"{where(c, r)}: {cell!r} is not a number with the decimal mark "
                        f"{decimal!r}. Use one mark throughout, and state that one or none."
                    )
                cause = f"{cell!r} is not a number" if cell else "the value is missing"
                raise ValueError(f"{where(c, r)}: {cause}. {remedy(cell)}")
            if len(marks) == 1:
                evidence.setdefault(marks[0], (c, r))
                if _OTHER[marks[0]] in cell:
                    grouped.add(c)
            elif "." in cell or "," in cell:
                ambiguous.append((c, r, cell))
    if len(evidence) == 2:
        first, second = (f"{where(c, r)} has {columns[c][r]!r}" for c, r in evidence.values())
        raise ValueError(f"{first}, but {second}. Use one decimal mark throughout.")
    mark = next(iter(evidence), usual)
    for c, r, text in ambiguous:
        if mark is None or (mark not in text and c not in grouped):
            raise ValueError(
                f"{where(c, r)}: {text!r} could be a fraction or a number of thousands. "
                "State the decimal mark with decimal='.' or decimal=',' (--decimal)."
            )
    return mark or "."
