"""Read numbers as spreadsheets in any locale write them, and never guess what 1.234 means."""

import re
from collections.abc import Callable

import numpy as np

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


def parse_columns(
    columns: list[list[str]], decimal: str | None, usual: str | None, where: Callable[..., str]
) -> np.ndarray:
    """The numbers in `columns` of text, with shape (rows, columns).

    Args:
        columns: The cells of each column.
        decimal: The decimal mark, if the user stated it.
        usual: The mark that the table's delimiter implies, if any.
        where: Names the place of a (column, row) for a message.
    """
    columns = [[cell.translate(_SPELLINGS) for cell in column] for column in columns]
    evidence: dict[str, tuple[int, int]] = {}  # a cell that only this mark can read
    grouped = set()  # columns that are certain to have separators between thousands
    doubtful = []
    for c, column in enumerate(columns):
        for r, cell in enumerate(column):
            marks = [mark for mark in decimal or ".," if _PATTERN[mark].fullmatch(cell)]
            if not marks:
                cause = f"{cell!r} is not a number" if cell else "the value is missing"
                cause += f" with the decimal mark {decimal!r}" if decimal and cell else ""
                raise ValueError(f"{where(c, r)}: {cause}. Correct it or remove the row.")
            if len(marks) == 1:
                evidence.setdefault(marks[0], (c, r))
                if _OTHER[marks[0]] in cell:
                    grouped.add(c)
            elif "." in cell or "," in cell:
                doubtful.append((c, r))
    if len(evidence) == 2:
        first, second = (f"{where(c, r)} has {columns[c][r]!r}" for c, r in evidence.values())
        raise ValueError(f"{first}, but {second}. Use one decimal mark throughout.")
    mark = next(iter(evidence), usual)
    for c, r in doubtful:
        if mark is None or (mark not in columns[c][r] and c not in grouped):
            raise ValueError(
                f"{where(c, r)}: {columns[c][r]!r} could be a fraction or a number of thousands. "
                "State the decimal mark with decimal='.' or decimal=',' (--decimal)."
            )
    spelling = _TO_PYTHON[mark or "."]
    values = np.array([[float(cell.translate(spelling)) for cell in column] for column in columns])
    for c, r in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(f"{where(c, r)}: {columns[c][r]!r} is too large. Correct it.")
    return values.T.copy()
