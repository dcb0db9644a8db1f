"""The rows that a user chooses by the values in some columns."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from dolfinx_riesz.io.tables.limits import is_measurement
from dolfinx_riesz.io.tables.numbers import Cell, Uncomputed, is_blank, is_number
from dolfinx_riesz.io.tables.side_by_side import require_one_table
from dolfinx_riesz.io.tables.table import DataTable, column_key, folded, listed, name_lines

type Where = Mapping[str, str | float | Iterable[str | float]]
type Choice = dict[str, list[str]]  # the values that each column may have

# What laboratories and agencies call the column that says what was measured.
_QUANTITIES = (
    "analyte parameter param determinand characteristicname constituent compound chemical "
    "substance element variable quantity unit units"
)


def as_choice(where: Where | None) -> Choice:
    """A user's argument, as lists of text."""
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(
            f"where must map columns to values, as {{'unit': 'm'}} does; got {where!r}."
        )
    choice = {}
    for name, given in (where or {}).items():
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = given if several else [given]
        choice[str(name)] = sorted(str(value).strip() for value in values)  # type: ignore[union-attr]
    return choice


def chosen_rows(table: DataTable, choice: Choice, used: list[int], notices: list[str]) -> DataTable:
    """The rows that match in every column of `choice`, once the `used` columns prove sound."""
    columns = [table.column(name) for name in choice]
    if used:
        require_one_table(table, used + columns, notices)
    for column, values in zip(columns, choice.values(), strict=True):
        _require_computed(table, [column])
        table = table.only(_matches(table, column, values, notices))
    _require_computed(table, used)
    return table


def _require_computed(table: DataTable, columns: list[int]) -> None:
    for number, row in enumerate(table.rows if table.place == "row" else ()):
        for column in columns:
            if isinstance(row[column], Uncomputed):
                raise ValueError(
                    f"{table.where(number)}, column {table.header[column]!r}: the formula "
                    f"{row[column]} was never computed, so the file stores 0 or nothing for it. "
                    "Open the workbook in a spreadsheet program, recalculate all formulas and save "
                    "it, or replace them with their values."
                )


def _loosely(cell: Cell) -> Cell:
    """A number by its value, and text without its case or a workbook's time of midnight."""
    if not isinstance(cell, str):
        return cell
    if is_number(cell) and not (cell.isdecimal() and len(cell) > 15):  # That would be rounded.
        with suppress(ValueError):
            return float(cell.replace(",", "."))
    return folded(cell).removesuffix(" 00:00:00").rstrip(".") or cell


def _matches(table: DataTable, column: int, values: list[str], notices: list[str]) -> np.ndarray:
    cells, title = [row[column] for row in table.rows], table.header[column]
    present = {cell: _loosely(cell) for cell in cells}
    taken, alike = set(), set()
    for value in values:
        key = _loosely(value)
        found = {cell for cell, its_key in present.items() if its_key == key}
        if not found:
            raise ValueError(
                f"{table.path}: no {table.place} that is left has {value!r} in the column "
                f"{title!r}. Choose from {listed(present)}."
            )
        # Co is not CO, nor is the well 1.1 the well 1.10, so the exact spelling wins.
        exact = {cell for cell in found if cell == value or not isinstance(cell, str)}
        taken |= exact if value in found else found
        alike |= found
    if not taken:
        raise ValueError(f"where gives no value for {title!r}. Choose from {listed(present)}.")
    # A row that lacks a field stays, as nothing shows which one. It is dealt with as incomplete.
    keep = np.array(
        [c in taken or n in table.short for c, n in zip(cells, table.lines, strict=True)]
    )
    for doubtful in (alike - taken, set(filter(is_blank, present)) - taken):
        if lines := table.only(~keep & np.array([cell in doubtful for cell in cells])).lines:
            notices.append(
                f"did not choose {name_lines(lines, 'row', table.place)} with "
                f"{listed(sorted(doubtful, key=str))} in the column {title!r}."
            )
    return keep


def report_mixture(
    table: DataTable, points: np.ndarray, used: list[int], notices: list[str]
) -> None:
    """Say so if the rows look like a long table's: several quantities in one column of values."""
    free = [column for column in range(len(table.header)) if column not in used]
    suspects = [c for c in free if column_key(table.header[c]) in _QUANTITIES.split()]
    sites = np.unique(points, axis=0, return_inverse=True)[1].ravel().tolist()
    if (count := max(sites) + 1) < len(sites):
        for column in free:
            labels = [row[column] for row in table.rows]
            recur = len(set(labels)) < len(labels) and not any(map(is_measurement, set(labels)))
            if recur and len(set(zip(sites, labels, strict=True))) > count:
                suspects.append(column)
    for column in suspects:
        labels = [
            label for label in dict.fromkeys(row[column] for row in table.rows) if label != ""
        ]
        if len(labels) > 1 and (title := table.header[column]):
            share = sum(row[column] == labels[0] for row in table.rows)
            notices.append(
                f"took all rows for one quantity, though the column {title!r} has "
                f"{listed(labels)}. If they differ, choose one: where={{{title!r}: {labels[0]!r}}} "
                f'(--where "{title}={labels[0]}") keeps {share:,} of the {len(table.rows):,} rows.'
            )
            return
