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
from dolfinx_riesz.io.tables.choice import chosen_rows
from dolfinx_riesz.io.tables.coordinates import Georeference, names_degrees, wanted_columns
from dolfinx_riesz.io.tables.measurements import is_code, lacking_rows, report_codes
from dolfinx_riesz.io.tables.numbers import Cell
from dolfinx_riesz.io.tables.read import TableFormat, read_points_table
from dolfinx_riesz.io.tables.table import DataTable, Wanted, column_key, name_lines

_FLAGS = {
    **{f"--{name}": f"--sites-{name}" for name in ("coordinates", "depth", "where")},
    **{f"--observations-{name}": f"--sites-{name}" for name in ("in", "crs", "layer")},
}


class SiteTable(NamedTuple):
    """Every chosen row of the file, equal on all ranks."""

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
        usual: What the user said of the observations. Their columns of coordinates and depths
            and their system hold here too, unless `own` or the file says otherwise.
        covariates: The columns to read beside the coordinates.
        codes: Those for no value.
    """
    comm, count = domain.mesh.comm, len(domain.axes)
    if own.coordinates and len(own.coordinates) != count and not own.depth:
        raise ValueError(f"The sites need {count} columns of coordinates, got {own.coordinates}.")
    # The columns of coordinates and of depths that the table may have, in order of preference.
    namings = [(own.coordinates, own.depth)]
    if own.depth and not own.coordinates and usual.coordinates:
        namings.insert(0, (usual.coordinates[: count - 1], own.depth))
    elif own.coordinates and not own.depth:
        if column_key(own.coordinates[-1]) == column_key(usual.depth or ""):
            namings = [(own.coordinates, usual.depth)]
    elif not own.depth:
        likely = (usual.coordinates, usual.depth), (None, usual.depth)
        namings = [naming for naming in likely if any(naming)] + namings
    box = extremes(comm, domain.mesh.geometry.x[:, :2])

    def read(file: Path, notices: list[str]) -> SiteTable:
        for coordinates, depth in namings:
            wanted = wanted_columns(coordinates, depth, domain.axes)
            if (coordinates, depth) == namings[-1]:
                table = read_points_table(file, wanted, notices, own)
            elif found := _with_columns(file, wanted, own, notices):
                table = found
                break
        georeference = Georeference(domain.projection, box, own.lonlat, own.crs, True)
        if own.lonlat is None and not (own.crs or table.crs):
            inherited = replace(georeference, lonlat=usual.lonlat, crs=usual.crs)
            if not names_degrees(inherited.columns(table, wanted, [])):
                georeference = inherited
        names = georeference.columns(table, wanted, notices)
        columns = [table.column(name) for name in (*names, *covariates)]
        table = chosen_rows(table, own.where or {}, columns, notices)
        numbers = _numbers(table, columns, own.decimal, codes, notices)
        numbers[:, count - 1] *= -1 if depth else 1
        complete = np.isfinite(numbers).all(axis=1)
        points = np.full((len(numbers), count), np.nan)
        points[complete] = georeference.place(
            table.only(complete), names, numbers[complete, :count], notices
        )
        return SiteTable(table, points, numbers[:, count:])

    return bulky(comm).bcast(read_on_root(comm, path, read, _FLAGS))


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
    path: Path, wanted: Wanted, given: TableFormat, notices: list[str]
) -> DataTable | None:
    """The table, if it has these columns. Any other fault shows again in the next reading."""
    found: list[str] = []
    try:
        table = read_points_table(path, wanted, found, given)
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

    def remedy(cell: str) -> str:
        count = lacking_rows(table, columns, [cell], blanks=False).sum()
        if count == len(present.rows):
            return "Every row is like that, so check the choice of columns."
        return (
            f'Correct it. If it is a code for no value, --missing="{cell}" leaves {count:,} of the '
            f"{len(filled):,} sites without a prediction, and leaves out observations that have it."
        )

    numbers[filled] = present.numbers(columns, decimal, remedy)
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
