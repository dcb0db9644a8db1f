"""Two tables that stand side by side, whose rows have nothing to do with each other."""

import re
from itertools import combinations

from dolfinx_riesz.io.tables.coordinates import usual_columns
from dolfinx_riesz.io.tables.numbers import Cell, is_blank, is_number
from dolfinx_riesz.io.tables.table import DataTable, is_header

_DATE = re.compile(r"\d+[-./]\d+[-./]\d+|\d+:\d\d")
_PLACE = "well|site|station|bore|hole|location|loc|point|plot|sample"
_SITE = re.compile(rf"(({_PLACE}|sys|id|name|no|nr|number|code)[ _.-]*)+")
_JOIN = "Join them into one table, with the coordinates in the row of each value."


def require_one_table(table: DataTable, used: list[int], notices: list[str]) -> None:
    """Raise if the columns in use come from two tables, and give notice if they may.

    The first of the `used` columns is a coordinate.
    """
    titles = _titles(table.header)
    gaps = [
        c for c, title in enumerate(titles) if not title and _length(table, range(c, c + 1)) < 1
    ]
    first, last = min(used), max(used)
    start = max((gap + 1 for gap in gaps if gap < first), default=0)
    stop = min((gap for gap in gaps if gap > last), default=len(titles))
    parting = [gap for gap in gaps if first < gap < last]
    if first == last:
        return

    def refusal(evidence: str, culprit: str = "the empty column") -> ValueError:
        return ValueError(
            f"{table.path}: two tables stand side by side, as {evidence}. {_JOIN} If each row is "
            f"one record already, delete {culprit}."
        )

    labels = {c: found for c in range(start, stop) if (found := _labels(table, c, titles))}
    repeated = [(start, c) for c in range(start + 1, last + 1) if titles[c] == titles[start] != ""]
    doubt, is_joined = None, False
    for left, right in dict.fromkeys([*repeated, *combinations(labels, 2)]):
        if right <= first or last < left:
            continue
        is_twice = titles[left] == titles[right]
        one, other = labels.get(left, set()), labels.get(right, set())
        # Two unrelated numberings have their small numbers in common.
        is_numbering = not is_twice and all(map(str.isdecimal, one | other))
        is_shared = _share_a_key(table, left, right, labels) and (one == other or not is_numbering)
        if not (is_shared or (left, right) in repeated):
            continue
        if (row := _first_difference(table, left, right)) is None:
            is_joined = True
            continue
        evidence = (
            f"{table.place} {table.lines[row]} has {table.rows[row][left]!r} under "
            f"{table.header[left]!r} but {table.rows[row][right]!r} under "
            f"{'the next ' * is_twice}{table.header[right]!r}"
        )
        uneven = _length(table, range(start, right)) != _length(table, range(right, stop))
        # A table begins with its key, unless that is the last column.
        between = right <= last or right == stop - 1
        if is_shared:
            are_sites = all(_SITE.fullmatch(titles[c]) for c in (left, right))
            alike = is_twice or (are_sites and not is_numbering)
        else:
            alike = bool(_SITE.fullmatch(titles[left]) and re.search(_PLACE, titles[left]))
        is_parted = any(left < gap < right for gap in parting)
        if is_parted or (between and (alike or (uneven and right < stop - 1))):
            raise refusal(evidence, "one of those two columns")
        doubt = doubt or evidence
    for gap in () if is_joined else parting:
        sides = range(start, gap), range(gap + 1, stop)
        if min(sum(bool(titles[c]) for c in side) for side in sides) < 2:
            continue
        short, long = sorted(sides, key=lambda side: _length(table, side))
        # The last sites of one table may have no results yet, but a second table names its sites.
        is_unfinished = used[0] in long and not any(c in labels for c in short)
        if _length(table, short) < _length(table, long) and not is_unfinished:
            raise refusal("an empty column parts them, and they end in different rows")
        measured = [[titles[c] for c in side if c not in labels] for side in sides]
        if all(len(side) > 2 and is_header(side, usual_columns()) for side in measured):
            raise refusal("an empty column parts them, and each has its own coordinates")
        doubt = doubt or "an empty column parts the columns in use"
    if doubt:
        notices.append(f"read each row as one, though {doubt}. Are there two tables? {_JOIN}")


def _titles(header: list[str]) -> list[str]:
    """The titles without their case, or the marks that pandas gives to empty and repeated ones."""
    plain = [re.sub(r"^Unnamed: \d+$|\.\d$", "", title) for title in header]
    return [(p if p in ("", *header) else t).casefold() for p, t in zip(plain, header, strict=True)]


def _length(table: DataTable, columns: range) -> int:
    """The number of rows down to the last that has something in the columns."""
    rows = reversed(range(len(table.rows)))
    return next((r + 1 for r in rows if any(table.rows[r][c] != "" for c in columns)), 0)


def _name(cell: Cell) -> str:
    """A site's name in one spelling, so that MW-01 is mw1."""
    words = re.findall(r"\d+|[^\W\d_]+", str(cell).removesuffix(".0").casefold())
    return "" if is_blank(cell) else " ".join(word.lstrip("0") or "0" for word in words)


def _labels(table: DataTable, column: int, titles: list[str]) -> set[str]:
    """The names, if the column could name sites. Whole numbers can, if the title suggests it."""
    is_site = _SITE.fullmatch(titles[column])
    is_repeated = titles.count(titles[column]) > 1
    for row in () if is_site else table.rows:
        text = str(cell := row[column]).removesuffix(".0")
        if _DATE.match(text) or (is_number(cell) and not (is_repeated and text.isdecimal())):
            return set()
    return {*map(_name, {row[column] for row in table.rows})} - {""}


def _share_a_key(table: DataTable, left: int, right: int, labels: dict[int, set[str]]) -> bool:
    """Whether one column lists each site once, and the other names many of the same."""
    one, other = labels.get(left, set()), labels.get(right, set())
    return 2 * len(one & other) >= max(min(len(one), len(other)), 3) and any(
        len(labels[c]) == sum(not is_blank(row[c]) for row in table.rows) for c in (left, right)
    )


def _first_difference(table: DataTable, left: int, right: int) -> int | None:
    """The first row with two labels that differ. After a join, a row may lack one."""
    names = ({_name(row[left]), _name(row[right])} - {""} for row in table.rows)
    return next((r for r, pair in enumerate(names) if len(pair) > 1), None)
