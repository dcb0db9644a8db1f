"""The numbers and limits in a table's rows, and the rows that are left out for having neither."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.io.tables.limits import as_limit, is_censored, is_sign
from dolfinx_riesz.io.tables.numbers import is_blank
from dolfinx_riesz.io.tables.table import DataTable, name_lines

_USUAL_CODES = -999, -9999, -99999, -999999, -999.25, -999.9, -999.99, -9999.9, -9999.99, -32768
_HUGE = 1e20  # GSLIB, netCDF and GIS programs mark no value by numbers beyond this


class Measurements(NamedTuple):
    """The rows that are kept."""

    table: DataTable
    values: np.ndarray  #: NaN where there is a limit.
    lower: np.ndarray
    upper: np.ndarray
    others: np.ndarray  #: The numbers of the other columns in use.


def as_codes(missing: str | float | Iterable[str | float] | None) -> list[str]:
    """A user's codes for no value, as text."""
    if isinstance(missing, Iterable) and not isinstance(missing, str):
        return sorted(str(code).strip() for code in missing)
    return [] if missing is None else [str(missing).strip()]


def lacking_rows(
    table: DataTable, columns: list[int], codes: list[str], blanks: bool
) -> np.ndarray:
    """Which rows have the text of a code in one of the columns, or with `blanks` an empty cell."""
    if not (codes or blanks):
        return np.zeros(len(table.rows), bool)
    cells = ([row[column] for column in columns] for row in table.rows)
    return np.array([any(x in codes or (blanks and is_blank(x)) for x in row) for row in cells])


def is_code(numbers: np.ndarray, codes: list[str]) -> np.ndarray:
    """Which numbers equal a code, however it was spelled."""
    found = np.zeros(numbers.shape, bool)
    for code in codes:
        with suppress(ValueError):  # A code need not be a number.
            number = float(code.replace(",", "."))
            # The file may have kept it in single precision.
            rounded = float(np.float32(number)) if abs(number) < 3.4028236e38 else number
            found |= np.isin(numbers, [number, rounded])
    return found


def advise_leaving_out(table: DataTable, columns: list[int], cell: str) -> str:
    """What to do about a cell that is no number. A flag is named with what it would cost."""
    if cell in (table.header[column] for column in columns) and cell:
        return "If a second table begins here, give all rows the same columns, under one header."
    if any(map(str.isdigit, cell)) and not cell.startswith("#"):  # It may hold a measurement.
        return "Correct it."
    blank = is_blank(cell)
    lost = table.only(lacking_rows(table, columns, [] if blank else [cell], blank))
    if len(lost.rows) == len(table.rows):
        return "Every row is like that, so check the choice of columns."
    flag = (
        "drop_incomplete=True (--drop-incomplete)"
        if blank
        else f'missing={cell!r} (--missing="{cell}")'
    )
    limits = sum(any(is_censored(row[column]) for column in columns) for row in lost.rows)
    return (
        f"If that was never measured, {flag} leaves out {len(lost.rows):,} of the "
        f"{len(table.rows):,} rows"
        + f", and with them {limits:,} of the limits" * bool(limits)
        + ". Otherwise fill it in, and write a result beyond a detection limit as in <0.5."
    )


def complete_numbers(
    table: DataTable, columns: list[int], decimal: str | None, codes: list[str]
) -> tuple[DataTable, np.ndarray]:
    """The rows that have neither a blank nor a code in the columns, and their numbers."""
    table = table.only(~lacking_rows(table, columns, codes, blanks=True))
    numbers = table.numbers(columns, decimal, partial(advise_leaving_out, table, columns))
    if not (keep := ~is_code(numbers, codes).any(axis=1)).any():
        raise ValueError(f"{table.path}: every row lacks a value. Check the choice of columns.")
    return table.only(keep), numbers[keep]


def read_measurements(
    table: DataTable,
    column: int,
    others: list[int],
    decimal: str | None,
    codes: list[str],
    drop_blanks: bool,
    notices: list[str],
) -> Measurements:
    """The rows with a number or a limit in `column`, and a number in each of the `others`."""
    whole, used = table, [*others, column]
    table = table.only(~lacking_rows(table, used, codes, drop_blanks))
    remedy = partial(advise_leaving_out, table, used)
    if table.short and not drop_blanks:
        raise ValueError(f"{next(iter(table.short.values()))} {remedy('')}")
    _check_limits(table, column, others)
    limits = [as_limit(row[column]) for row in table.rows]
    rows = [
        [*row[:column], limit.number, *row[column + 1 :]] if limit else row
        for row, limit in zip(table.rows, limits, strict=True)
    ]
    numbers = replace(table, rows=rows).numbers(used, decimal, remedy)
    below = np.array([limit is not None and limit.is_upper for limit in limits], bool)
    above = np.array([limit is not None and not limit.is_upper for limit in limits], bool)
    lower = np.where(above, numbers[:, -1], -np.inf)
    upper = np.where(below, numbers[:, -1], np.inf)
    numbers[below | above, -1] = np.nan

    keep = ~is_code(numbers, codes).any(axis=1)
    table, numbers = table.only(keep), numbers[keep]
    if not table.rows:
        raise ValueError(f"{table.path}: every row lacks a value. Check the choice of columns.")
    _report_dropped(whole.only(~np.isin(whole.lines, table.lines)), column, len(numbers), notices)
    report_codes(table, numbers[:, -1], notices)
    _report_signs(table, column, notices)
    return Measurements(table, numbers[:, -1], lower[keep], upper[keep], numbers[:, :-1])


def report_codes(table: DataTable, values: np.ndarray, notices: list[str]) -> None:
    """Say so if a usual code for no value was read as a number."""
    rows = np.flatnonzero(np.isin(values, _USUAL_CODES) | (np.abs(values) >= _HUGE))
    if len(rows):
        code = float(values[rows[0]])
        lines = np.array(table.lines)[values == code]
        notices.append(
            f"{code!r} was read as a value in {name_lines(lines, 'row', table.place)}. If it means "
            f"that there is none, missing={code!r} (--missing={code!r}) leaves out such rows."
        )


def _check_limits(table: DataTable, column: int, others: list[int]) -> None:
    """Raise for faults that concern a limit, whose remedy is never to leave the row out."""
    for number, row in enumerate(table.rows):
        censored = is_censored(row[column])
        if censored and not as_limit(row[column]):
            raise ValueError(
                f"{table.where(number)}, column {table.header[column]!r}: {row[column]!r} gives no "
                "limit that can be read. Write the laboratory's limit as a plain number after < or "
                ">, as in <0.5. Keep such rows: a survey without its extreme results is biased."
            )
        for other in others:
            if is_censored(row[other]):
                raise ValueError(
                    f"{table.where(number)}, column {table.header[other]!r}: {row[other]!r} is not "
                    "a number, and only the column of values may hold limits. Give a number, or "
                    "use another column."
                )
            if censored and is_blank(row[other]):
                raise ValueError(
                    f"{table.where(number)}, column {table.header[other]!r}: the value is missing. "
                    f"Fill it in, as the limit {row[column]!r} is an observation like the others."
                )


def _report_dropped(dropped: DataTable, column: int, remaining: int, notices: list[str]) -> None:
    if not dropped.rows:
        return
    rows = name_lines(dropped.lines, "incomplete row", dropped.place)
    notices.append(f"left out {rows}; {remaining:,} remain.")
    censored = dropped.only(np.array([is_censored(row[column]) for row in dropped.rows]))
    if censored.rows:
        notices.append(
            f"{name_lines(censored.lines, 'result', dropped.place)} beyond a limit, such as "
            f"{censored.rows[0][column]!r}, went with those rows. That biases the survey. Complete "
            "such rows, write each limit as in <0.5, and do not name it in missing= (--missing)."
        )


def _report_signs(table: DataTable, column: int, notices: list[str]) -> None:
    """Some agencies keep the sign of a limit in a column of its own, beside the number."""
    for beside in (column - 1, column + 1):
        if 0 <= beside < len(table.header):
            signed = [is_sign(row[beside]) and not as_limit(row[column]) for row in table.rows]
            if lines := table.only(np.array(signed)).lines:
                notices.append(
                    f"the column {table.header[beside]!r} has < or > in "
                    f"{name_lines(lines, 'row', table.place)}, but the numbers in "
                    f"{table.header[column]!r} were read as values. If they are limits, put the "
                    "sign into their own cells, as in <0.5."
                )
