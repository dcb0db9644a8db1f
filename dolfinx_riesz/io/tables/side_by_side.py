"""Two tables that stand side by side, whose rows have nothing to do with each other."""

import re
from itertools import combinations

from dolfinx_riesz.io.tables.coordinates import usual_columns
from dolfinx_riesz.io.tables.numbers import Cell, is_blank, is_number
from dolfinx_riesz.io.tables.table import DataTable, is_header

_BY_PANDAS = re.compile(r"^Unnamed: \d+$|(?<=\D)\.\d$")  # its marks of empty and repeated titles
_DATE = re.compile(r"\d+[-./]\d+[-./]\d+|\d+:\d\d")
_SITE = re.compile(
    r"(well|site|station|bore|borehole|hole|location|loc|point|plot|sample)?[ _.-]?"
    r"(id|name|no\.?|nr\.?|number|code)?"
)
_JOIN = "Join them into one table, with the coordinates in the row of each value."


def require_one_table(table: DataTable, used: list[int], notices: list[str]) -> None:
    """Raise if the columns in use come from two tables, and give notice if they may."""
    titles = [_BY_PANDAS.sub("", title).casefold() for title in table.header]
    gaps = [
        c for c, title in enumerate(titles) if not title and _length(table, range(c, c + 1)) < 1
    ]
    first, last = min(used), max(used)
    start = max((gap + 1 for gap in gaps if gap < first), default=0)
    stop = min((gap for gap in gaps if gap > last), default=len(titles))
    parting = [gap for gap in gaps if first < gap < last]
    if first == last:
        return

    def refusal(evidence: str) -> ValueError:
        return ValueError(f"{table.path}: two tables stand side by side, as {evidence}. {_JOIN}")

    labels = {c: found for c in range(start, stop) if (found := _labels(table, c, titles))}
    repeated = [(start, c) for c in range(start + 1, stop) if titles[c] == titles[start] != ""]
    doubt, is_joined = None, False
    for left, right in dict.fromkeys([*repeated, *combinations(labels, 2)]):
        if right <= first or last < left:
            continue
        if (left, right) not in repeated and not _share_a_key(labels[left], labels[right]):
            continue
        if (row := _first_difference(table, left, right)) is None:
            is_joined = True
            continue
        evidence = (
            f"{table.place} {table.lines[row]} has {table.rows[row][left]!r} under "
            f"{table.header[left]!r} but {table.rows[row][right]!r} under "
            f"{'the next ' * (titles[left] == titles[right])}{table.header[right]!r}"
        )
        uneven = _length(table, range(start, right)) != _length(table, range(right, stop))
        # A table begins with its key, unless that is the last column.
        between = right <= last or right == stop - 1
        alike = titles[left] == titles[right] or all(
            _SITE.fullmatch(titles[c]) for c in (left, right)
        )
        is_parted = any(left < gap < right for gap in parting)
        if is_parted or (between and (alike or (uneven and right < stop - 1))):
            raise refusal(evidence)
        doubt = doubt or evidence
    for gap in () if is_joined else parting:
        sides = range(start, gap), range(gap + 1, stop)
        if min(sum(bool(titles[c]) for c in side) for side in sides) < 2:
            continue
        if len({_length(table, side) for side in sides}) > 1:
            raise refusal("an empty column parts them, and they end in different rows")
        if all(is_header([titles[c] for c in side], usual_columns()) for side in sides):
            raise refusal("an empty column parts them, and each has its own coordinates")
        doubt = doubt or "an empty column parts the columns in use"
    if doubt:
        notices.append(f"read each row as one, though {doubt}. Are there two tables? {_JOIN}")


def _length(table: DataTable, columns: range) -> int:
    """The number of rows down to the last that has something in the columns."""
    rows = reversed(range(len(table.rows)))
    return next((r + 1 for r in rows if any(table.rows[r][c] != "" for c in columns)), 0)


def _labels(table: DataTable, column: int, titles: list[str]) -> list[Cell]:
    """The cells, if they could name sites: words, or whole numbers under a repeated title."""
    is_repeated = titles.count(titles[column]) > 1
    cells = []
    for row in table.rows:
        if is_blank(cell := row[column]):
            continue
        if is_number(cell):
            if not (is_repeated and str(cell).removesuffix(".0").isdecimal()):
                return []
        elif _DATE.match(str(cell)):
            return []
        cells.append(cell)
    return cells


def _share_a_key(first: list[Cell], second: list[Cell]) -> bool:
    """Whether one column lists each site once, and the other names many of the same."""
    one, other = set(first), set(second)
    listed = len(one) == len(first) > 1 or len(other) == len(second) > 1
    return listed and 2 * len(one & other) >= max(min(len(one), len(other)), 3)


def _first_difference(table: DataTable, left: int, right: int) -> int | None:
    """The first row with two labels that differ. After a join, a row may lack one."""
    pairs = ((row[left], row[right]) for row in table.rows)
    return next((r for r, pair in enumerate(pairs) if pair[0] != pair[1] and "" not in pair), None)
