"""The places at which to predict, from a table or a layer of points."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, extremes
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.source import read_on_root
from dolfinx_riesz.io.tables.coordinates import Georeference, names_degrees, usual_columns
from dolfinx_riesz.io.tables.measurements import is_code, lacking_rows, report_codes
from dolfinx_riesz.io.tables.numbers import Cell
from dolfinx_riesz.io.tables.read import TableFormat, read_points_table
from dolfinx_riesz.io.tables.table import DataTable, name_lines

_REMEDY = "Correct it, empty the cell, or name it as a code for no value with --missing."


class SiteTable(NamedTuple):
    """Every row of the file, equal on all ranks."""

    table: DataTable  #: With numbers in place of the text of the columns in use.
    points: np.ndarray  #: In the mesh's coordinates. NaN in a row that lacks a number.
    covariates: np.ndarray


def read_sites(
    path: Path,
    domain: Domain,
    own: TableFormat,
    usual: TableFormat,
    covariates: Sequence[str],
    codes: list[str],
) -> SiteTable:
    """Read the sites. A row that lacks a number is kept, with a warning. Collective.

    Args:
        path: The file, in any format that observations may have.
        domain: The mesh that the points belong to.
        own: What the user said of this file.
        usual: What the user said of the observations. Their columns of coordinates and their
            system hold here too, unless `own` or the file says otherwise.
        covariates: The columns to read beside the coordinates.
        codes: Those for no value.
    """
    comm, count = domain.mesh.comm, len(domain.axes)
    if own.coordinates and len(own.coordinates) != count:
        raise ValueError(f"The sites need {count} columns of coordinates, got {own.coordinates}.")
    box = extremes(comm, domain.mesh.geometry.x[:, :2])

    def read(file: Path, notices: list[str]) -> SiteTable:
        wanted = [tuple(own.coordinates)] if own.coordinates else usual_columns(domain.axes)
        table = None
        if usual.coordinates and not own.coordinates:
            table = _with_columns(file, tuple(usual.coordinates), own, notices)
        if table is None:
            table = read_points_table(file, wanted, notices, own)
        else:
            wanted = [tuple(usual.coordinates or ())]
        georeference = Georeference(domain.projection, box, own.lonlat, own.crs, True)
        if own.lonlat is None and not (own.crs or table.crs):
            inherited = replace(georeference, lonlat=usual.lonlat, crs=usual.crs)
            if not names_degrees(inherited.columns(table, wanted, [])):
                georeference = inherited
        names = georeference.columns(table, wanted, notices)
        columns = [table.column(name) for name in (*names, *covariates)]
        numbers = _numbers(table, columns, own.decimal, codes, notices)
        complete = np.isfinite(numbers).all(axis=1)
        points = np.full((len(numbers), count), np.nan)
        points[complete] = georeference.place(
            table.only(complete), names, numbers[complete, :count], notices
        )
        return SiteTable(table, points, numbers[:, count:])

    return bulky(comm).bcast(read_on_root(comm, path, read))


def write_sites(path: Path, table: DataTable, added: Mapping[str, np.ndarray]) -> None:
    """Write the table as plain CSV, with more columns. NaN gives an empty cell. Not collective."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*table.header, *added])
        more = np.transpose(list(added.values())).tolist()
        for row, numbers in zip(table.rows, more, strict=True):
            writer.writerow(map(_text, [*row, *numbers]))


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return "" if np.isnan(cell) else repr(cell).removesuffix(".0")


def _with_columns(
    path: Path, names: tuple[str, ...], given: TableFormat, notices: list[str]
) -> DataTable | None:
    """The table, if it has these columns. Any other fault shows again in the next reading."""
    found: list[str] = []
    try:
        table = read_points_table(path, [names], found, given)
    except ValueError:
        return None
    notices += found
    return table


def _numbers(
    table: DataTable, columns: list[int], decimal: str | None, codes: list[str], notices: list[str]
) -> np.ndarray:
    """The columns' numbers, which also replace their text in the table. NaN in lacking rows."""
    filled = ~lacking_rows(table, columns, codes, blanks=True)
    numbers = np.full((len(filled), len(columns)), np.nan)
    present = table.only(filled)
    numbers[filled] = present.numbers(columns, decimal, _REMEDY)
    for row, parsed in zip(present.rows, numbers[filled].tolist(), strict=True):
        for column, number in zip(columns, parsed, strict=True):
            row[column] = number
    numbers[is_code(numbers, codes).any(axis=1)] = np.nan
    lacking = np.isnan(numbers).any(axis=1)
    if lacking.all():
        raise ValueError(
            f"{table.path}: every row lacks a coordinate or a covariate. Check the columns."
        )
    if lacking.any():
        rows = name_lines(np.array(table.lines)[lacking], "site", table.place)
        notices.append(f"there is no prediction at {rows}, for lack of a coordinate or covariate.")
    for column_numbers in numbers.T:
        report_codes(table, column_numbers, notices)
    return numbers
