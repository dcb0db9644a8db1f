"""A table from an Excel workbook, through openpyxl."""

import warnings
import zipfile
from contextlib import closing
from itertools import islice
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
from dolfinx_riesz.io.tables.numbers import Cell, as_cell
from dolfinx_riesz.io.tables.table import (
    HEADER_WITHIN,
    DataTable,
    Wanted,
    is_header,
    looks_like_data,
    name_lines,
    no_header,
    numbered_header,
)

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_MAX_UNPACKED_BYTES = 1024 * MIB

type Sheet = list[list[Cell]]


def read_workbook(path: Path, wanted: Wanted, notices: list[str], sheet: str | None) -> DataTable:
    """The table on the named sheet, or on the only one that has the wanted columns."""
    sheets = _load(path)
    starts = {name: _header_row(rows, wanted) for name, rows in sheets.items()}
    fitting = [name for name, start in starts.items() if start is not None]
    fitting = fitting or [name for name, rows in sheets.items() if _is_headerless(rows)]
    if not fitting and sheet is None:
        raise no_header(path, wanted, f"its sheets are {', '.join(map(repr, sheets))}")
    name = choose_layer(path, "sheet", list(sheets), fitting, sheet)
    rows, start = sheets[name], starts[name]
    require_few_rows(path, len(rows))
    if start is None and not _is_headerless(rows):
        raise no_header(path, wanted, f"the sheet {name!r} has other columns")
    width = max(map(len, rows))
    titles = [] if start is None else rows[start]
    header = [c if isinstance(c, str) else f"{c:.15g}" for c in titles] or numbered_header(width)
    table = DataTable(path, header + [""] * (width - len(header)), place="row", named=bool(titles))
    first = 0 if start is None else start + 1
    for number, row in enumerate(rows[first:], first + 1):
        if row and row != titles:
            table.rows.append(row + [""] * (width - len(row)))
            table.lines.append(number)
    if above := [n for n, row in enumerate(rows[: start or 0], 1) if looks_like_data(row)]:
        notices.append(f"left out {name_lines(above, 'row', 'row')} of numbers above the header.")
    return table


def _header_row(rows: Sheet, wanted: Wanted) -> int | None:
    return next((i for i, row in enumerate(rows[:HEADER_WITHIN]) if is_header(row, wanted)), None)


def _is_headerless(rows: Sheet) -> bool:
    first = next(filter(None, rows), [])
    return len(first) > 1 and all(map(is_measurement, first))


def _load(path: Path) -> dict[str, Sheet]:
    check_file(path, MAX_TEXT_BYTES, "Keep only the columns and points that you need.")
    if "zip" not in (found := format_by_signature(path) or "text or another format"):
        raise ValueError(f"{path} is {found}, not an .xlsx workbook. Save it as .xlsx or .csv.")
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
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # about styles
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                values = {sheet.title: _values(sheet) for sheet in book.worksheets}
            if any(None in row for rows in values.values() for row in rows):
                with closing(openpyxl.load_workbook(file, read_only=True)) as book:
                    _show_formulas(book, values)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # On a damaged file the zip and XML parsers raise anything.
        cause = "it is cut short or damaged" if type(error) is zipfile.BadZipFile else error
        raise ValueError(
            f"{path} cannot be read as a workbook ({cause}). Save it again as .xlsx or .csv."
        ) from error
    return {name: [_cells(row) for row in rows] for name, rows in values.items()}


def _values(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # Some programs state too few rows.
    return [[_value(cell) for cell in row] for row in islice(sheet.iter_rows(), MAX_ROWS + 1)]


def _value(cell: Any) -> Any:
    if type(cell.value) in (int, float) and cell.has_style:
        return as_shown(cell.value, cell.number_format)
    return "" if cell.value is None and cell.data_type != "n" else cell.value


def _show_formulas(book: Any, values: dict[str, list[list[Any]]]) -> None:
    """A formula that was never computed has no value, and must not pass for an empty cell."""
    for sheet in book.worksheets:
        for row, formulas in zip(values[sheet.title], _values(sheet), strict=True):
            row[:] = [f if v is None else v for v, f in zip(row, formulas, strict=True)]


def _cells(row: list[Any]) -> list[Cell]:
    cells: list[Cell] = [as_cell(value) for value in row]
    while cells and cells[-1] == "":
        cells.pop()
    return cells
