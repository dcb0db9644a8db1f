"""A table from an Excel workbook, through openpyxl."""

import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import compress, count, islice, repeat
from operator import is_not
from pathlib import Path
from typing import Any

from dolfinx_riesz.io.source import (
    MAX_ROWS,
    MAX_TEXT_BYTES,
    MIB,
    check_file,
    choose_layer,
    format_by_signature,
    require_few_rows,
)
from dolfinx_riesz.io.tables.limits import as_shown, is_measurement
from dolfinx_riesz.io.tables.numbers import Cell, Uncomputed, as_cell
from dolfinx_riesz.io.tables.shape import kept_columns, rows_of_units
from dolfinx_riesz.io.tables.table import (
    HEADER_WITHIN,
    DataTable,
    Wanted,
    is_header,
    looks_like_data,
    name_lines,
    no_header,
)

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_MAX_UNPACKED_BYTES = 1024 * MIB
# How a program that computes nothing asks the spreadsheet to do so.
_TO_BE_COMPUTED = re.compile(rb"(?:fullCalcOnLoad|forceFullCalc)=.(?:1|true)")

type Sheet = dict[int, dict[int, Cell]]  # the cells that are not empty, by row and column


def read_workbook(path: Path, wanted: Wanted, notices: list[str], sheet: str | None) -> DataTable:
    """The table on the named sheet, or on the only one that has the wanted columns."""
    _check_format(path)
    with _opened(path) as book:
        tops = {each.title: _values(each, HEADER_WITHIN) for each in book.worksheets}
    starts = {name: _header_row(rows, wanted) for name, rows in tops.items()}
    fitting = [name for name, start in starts.items() if start]
    fitting = fitting or [name for name, rows in tops.items() if _is_headerless(rows)]
    if not fitting and sheet is None:
        raise no_header(path, wanted, f"its sheets are {', '.join(map(repr, tops))}")
    name = choose_layer(path, "sheet", list(tops), fitting, sheet)
    if not (start := starts[name]) and not _is_headerless(tops[name]):
        raise no_header(path, wanted, f"the sheet {name!r} has other columns")
    rows = _whole_sheet(path, name)
    require_few_rows(path, max(rows))
    if above := [n for n, row in rows.items() if n < start and looks_like_data([*row.values()])]:
        notices.append(f"left out {name_lines(above, 'row', 'row')} of numbers above the header.")
    return _table(path, rows, start, notices)


def _table(path: Path, rows: Sheet, start: int, notices: list[str]) -> DataTable:
    """The rows below the header, which is in the row `start`, or nowhere if that is 0."""
    top = rows.get(start, {})
    numbers = [number for number in sorted(rows) if number > start and rows[number] != top]
    filled = Counter(column for number in numbers for column in rows[number])
    titles = {c: x if isinstance(x, str) else f"{x:.15g}" for c, x in top.items()}
    titles = titles or {column: str(column + 1) for column in filled}
    columns = kept_columns(path, titles, filled, len(numbers))
    table = DataTable(path, [titles.get(c, "") for c in columns], place="row", named=bool(top))
    body = [(n, [*map(rows.pop(n).get, columns, repeat(""))]) for n in numbers]
    skipped = [[""] * len(columns), *rows_of_units(body, "row", notices)]
    for number, row in body:
        if row not in skipped:
            table.rows.append(row)
            table.lines.append(number)
    return table


def _header_row(rows: Sheet, wanted: Wanted) -> int:
    return next((n for n, row in rows.items() if is_header([*row.values()], wanted)), 0)


def _is_headerless(rows: Sheet) -> bool:
    first = next(iter(rows.values()), {})
    return len(first) > 1 and all(map(is_measurement, first.values()))


def _check_format(path: Path) -> None:
    check_file(path, MAX_TEXT_BYTES, "Keep only the columns and points that you need.")
    if "zip" not in (found := format_by_signature(path) or "text or another format"):
        raise ValueError(f"{path} is {found}, not an .xlsx workbook. Save it as .xlsx or .csv.")


@contextmanager
def _opened(path: Path, formulas: bool = False) -> Iterator[Any]:
    """The workbook, with the formulas or with their stored values. It is parsed as it is read."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            f"Reading {path} needs openpyxl. Run `pip install openpyxl`, or save it as CSV."
        ) from None
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to over the limit of 1 GiB")
            if not any("workbook" in name for name in archive.namelist()):
                raise ValueError("it is another kind of zip archive, such as an .ods spreadsheet")
        with (
            warnings.catch_warnings(action="ignore"),  # about styles
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=not formulas)) as book,
        ):
            yield book
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # On a damaged file the zip and XML parsers raise anything.
        cause = "it is cut short or damaged" if type(error) is zipfile.BadZipFile else error
        raise ValueError(
            f"{path} cannot be read as a workbook ({cause}). Save it again as .xlsx or .csv."
        ) from error


def _stored_cells(sheet: Any, most_rows: int) -> Iterator[tuple[int, int, Any]]:
    """The cells that the file lists, each with its row from 1 and its column from 0."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # Some programs state too few rows, and some the whole sheet.
    for number, row in enumerate(islice(sheet.iter_rows(), most_rows), 1):
        if row:  # It is padded as far as its last cell, so pass over the padding quickly.
            for column in compress(count(), map(is_not, row, repeat(EMPTY_CELL))):
                yield number, column, row[column]


def _values(sheet: Any, most_rows: int) -> Sheet:
    from openpyxl.utils import range_boundaries

    rows: Sheet = {}
    arrays: dict[int, tuple[int, Cell]] = {}  # by column: an array formula, after its last row
    for number, column, cell in _stored_cells(sheet, most_rows):
        value = _shown(cell)
        if span := getattr(cell.value, "ref", None):  # Only its first cell holds the formula.
            left, _, right, bottom = range_boundaries(span)
            arrays |= dict.fromkeys(range(left - 1, right), (bottom, value))
        elif column in arrays and number <= arrays[column][0]:
            value = arrays[column][1]
        if value != "":
            rows.setdefault(number, {})[column] = value
    return rows


def _whole_sheet(path: Path, name: str) -> Sheet:
    """A formula that has no result stays, as it must pass neither for 0 nor for an empty cell."""
    with _opened(path, formulas=True) as book:
        rows = _values(book[name], MAX_ROWS + 1)
    if not any(isinstance(cell, Uncomputed) for row in rows.values() for cell in row.values()):
        return rows
    results: Sheet = {}  # by column and row
    with _opened(path) as book:
        for number, column, cell in _stored_cells(book[name], MAX_ROWS + 1):
            is_stored = cell.value is not None or cell.data_type != "n"
            if is_stored and isinstance(rows.get(number, {}).get(column), Uncomputed):
                results.setdefault(column, {})[number] = _shown(cell)
        # A program that computes nothing may store 0 for every formula that it writes.
        computed = [column for column, found in results.items() if any(found.values())]
        if _was_computed(path, bool(computed)):
            computed = list(results)
    for column in computed:
        for number, result in results[column].items():
            rows[number][column] = result
    return rows


def _was_computed(path: Path, has_results: bool) -> bool:
    """Whether a spreadsheet program saved the workbook. Excel lists what it has computed."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        settings = b"".join(archive.read(name) for name in names if name.endswith("workbook.xml"))
    return not _TO_BE_COMPUTED.search(settings) and (has_results or "xl/calcChain.xml" in names)


def _shown(cell: Any) -> Cell:
    if cell.data_type == "f":
        return Uncomputed(getattr(cell.value, "text", cell.value))
    if type(cell.value) in (int, float) and cell.has_style:
        return as_cell(as_shown(cell.value, cell.number_format))
    return as_cell(cell.value)
