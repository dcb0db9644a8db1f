"""Text in which tabs and spaces both separate the cells, as an editor aligns them."""

import re
from collections.abc import Iterator

from dolfinx_riesz.io.tables.limits import is_measurement, join_signs
from dolfinx_riesz.io.tables.numbers import is_blank, is_number
from dolfinx_riesz.io.tables.table import name_lines

_PHRASE = re.compile(r'"[^"\n]*"|[^ \t\n]+(?: [^ \t\n]+)*')
_WORD = re.compile(r'"[^"\n]*"|[^ \t\n]+')


def words_of(line: str) -> list[str]:
    """The cells, if every blank separates two."""
    return join_signs(_WORD.findall(line))


def certain_cells(line: str) -> list[str]:
    """The cells, if one space separates only numbers. It does not in 'Well 1' or '2 000'."""
    return [cell for phrase in _PHRASE.findall(line) for cell in _parted(phrase)]


def _parted(phrase: str) -> Iterator[str]:
    words = words_of(phrase)
    if not is_number(phrase) and all(is_measurement(word) or is_blank(word) for word in words):
        yield from words
    else:
        yield phrase


def aligned_by_tabs(
    lines: list[str], rows: list[int], headers: list[list[str]], labels: int, notices: list[str]
) -> list[str] | None:
    """Put one tab between the cells of rows that have spaces or several tabs there.

    Args:
        lines: The text, which is changed in place.
        rows: The positions of the lines of data.
        headers: The header as tabs alone part it, and then its other readings.
        labels: The number of columns before the first coordinate.
        notices: Gets one if the text can be read in two ways.

    Returns:
        The header that fits, or None if the text has plain tabs and stays as it is.
    """
    header, *others = headers
    if all(_is_plain(lines[row], header) for row in rows):
        return None
    certain = {row: certain_cells(lines[row]) for row in rows}
    for titles in others:
        doubtful = [row for row in rows if len(certain[row]) != len(titles)]
        if doubtful and any(len(words_of(lines[row])) != len(titles) for row in rows):
            continue
        if len(doubtful) == len(rows) and _numbers_between_tabs(lines[rows[0]]) > 1:
            notices.append(
                "took only tabs to separate the cells, though spaces would give every row a cell "
                "for each column. If they separate cells too, replace them with tabs."
            )
            return None
        # The rows that are certain show which columns hold numbers.
        words = {row: words_of(lines[row]) for row in doubtful}
        usual = {_numeric(cells) for row, cells in certain.items() if row not in words}
        if not (usual or {_numeric(words[rows[0]])}).issuperset(map(_numeric, words.values())):
            continue
        named = [row for row in doubtful if _splits_a_name(certain[row])]
        _rewrite(lines, certain | words, named, labels, notices)
        return titles
    # Some rows have empty cells or lack some, so only a row that is short of tabs can be told.
    mended = {
        row: cells
        for row, cells in certain.items()
        if len(cells) == len(header) > lines[row].count("\t") + 1
        and all(cell.strip() for cell in lines[row].split("\t"))
    }
    _rewrite(lines, mended, [], labels, notices)
    return header if mended else None


def _rewrite(
    lines: list[str], rows: dict[int, list[str]], named: list[int], labels: int, notices: list[str]
) -> None:
    """Put tabs between the cells. Report the `named` rows, and others where a name may be split."""
    doubtful = set(named)
    for row, cells in rows.items():
        # Tabs alone would make a point of 'BH  7' and three numbers, with an empty last cell.
        fields = lines[row].strip().split("\t")
        if len(fields) < len(cells) and _numbers_between_tabs(lines[row]) > 2:
            parts = [certain_cells(field) for field in fields[:-1]]
            if any(
                len(p) > 1 and (c < labels or not all(_numeric(p))) for c, p in enumerate(parts)
            ):
                doubtful.add(row)
        lines[row] = "\t".join(cells) + "\n"
    if doubtful:
        notices.append(
            "took a space to separate two cells, in "
            f"{name_lines([row + 1 for row in sorted(doubtful)], 'row')}. If it is part of a name, "
            "put that in quotes."
        )


def _numbers_between_tabs(line: str) -> int:
    return sum(is_measurement(field.strip()) for field in line.split("\t"))


def _numeric(cells: list[str]) -> tuple[bool, ...]:
    return tuple(is_measurement(cell) or is_blank(cell) for cell in cells)


def _splits_a_name(phrases: list[str]) -> bool:
    return any(len(words_of(phrase)) > 1 and not is_number(phrase) for phrase in phrases)


def _is_plain(line: str, header: list[str]) -> bool:
    """Whether a line has a cell for each title, or nothing but single tabs could part it."""
    if line.count("\t") == len(header) - 1 or line.rstrip("\n").endswith("\t\t"):
        return True  # A spreadsheet ends a row with empty cells, as far as any has been touched.
    fits = line.rstrip().count("\t") < len(header)
    return fits and all(header) and " " not in line and "\t\t" not in line
