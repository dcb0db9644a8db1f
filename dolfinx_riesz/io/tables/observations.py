"""Measured values at points, from a table or a layer of points."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from shlex import quote
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, collective, extremes, require_same, warn
from dolfinx_riesz.geometry.points import as_points, locate, outside_message
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.projection import require_one_system
from dolfinx_riesz.io.source import PathLike, read_on_root
from dolfinx_riesz.io.tables.choice import Where, as_choice, chosen_rows, report_mixture
from dolfinx_riesz.io.tables.coordinates import Georeference, wanted_columns
from dolfinx_riesz.io.tables.limits import is_censored, is_measurement
from dolfinx_riesz.io.tables.measurements import as_codes, read_measurements, report_codes
from dolfinx_riesz.io.tables.read import TableFormat, place_in, read_points_table
from dolfinx_riesz.io.tables.table import HEADER_WITHIN, DataTable, column_key, name_lines


class _ObservationTuple(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    lines: np.ndarray


class Observations(_ObservationTuple):
    """Arrays with a row for each observation, equal on all ranks, as `condition` takes them.

    It is the named tuple (points, values, noise, lines), with three more attributes.

    Attributes:
        points: In the mesh's coordinates.
        values: NaN where the table gives only a limit, so that none can pass for a value.
        noise: Standard deviations, zero unless a column was named for them.
        lines: The line, a sheet's row or the feature of each, counted from 1.
        lower: The 1000 of `>1000`, and -inf in other rows.
        upper: The 0.5 of `<0.5`, and inf in other rows.
        covariates: A column for each that was named, or None.
    """

    lower: np.ndarray
    upper: np.ndarray
    covariates: np.ndarray | None

    def __new__(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray,
        lines: np.ndarray,
        *,
        lower: np.ndarray | None = None,
        upper: np.ndarray | None = None,
        covariates: np.ndarray | None = None,
    ) -> Self:
        """By default there are no limits and no covariates."""
        self = super().__new__(cls, points, values, noise, lines)
        self.lower = np.full(np.shape(values), -np.inf) if lower is None else lower
        self.upper = np.full(np.shape(values), np.inf) if upper is None else upper
        self.covariates = covariates
        return self

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        return type(self)(**self._asdict() | vars(self) | changes)


def read_observations(
    path: PathLike,
    domain: Domain,
    *,
    value: str | None = None,
    noise: str | None = None,
    coordinates: Sequence[str] | None = None,
    lonlat: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
    crs: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    drop_incomplete: bool = False,
    drop_outside: bool = False,
    covariates: str | Sequence[str] | None = None,
    expect_limits: bool = False,
    where: Where | None = None,
    depth: str | None = None,
) -> Observations:
    """Read points and values. A row is left out only on request, and then with a warning.

    A result such as `<0.5`, `ND<5` or `>1000` is a limit. Its value is NaN, and the result's
    `lower` and `upper` hold the limit. Pass both on to `condition` or `fit`.

    Collective; the arguments must agree on all ranks. Rank 0 reads the file.

    Args:
        path: A text table, an .xlsx workbook, or points in GeoJSON, a Shapefile, a GeoPackage or
            KML. The last three need the `gis` extra.
        domain: The mesh that the points belong to. If it has a projection and the table has the
            columns lon and lat, they are projected. Otherwise the points are x, y and z, as far
            as the mesh has them.
        value: The column of values. By default the one named value, or the only one left.
        noise: A column of standard deviations.
        coordinates: The columns that hold the points, if they have other names. The columns of a
            table with no header are "1", "2" and so on.
        lonlat: Whether the points are in degrees or in the mesh's coordinates. By default the
            columns' names or the file's reference system tell.
        decimal: The decimal mark, "." or ",", where the numbers leave that open.
        encoding: The file's code page, if a column is to be found by a name that is not ASCII.
        layer: The layer or sheet, if several could be meant.
        crs: The points' reference system, such as "EPSG:25832", in place of what the file says.
        missing: One or more codes for no value, such as -9999. Rows that have one as a coordinate,
            the value, `noise` or a covariate are left out.
        drop_incomplete: Leave out rows in which one of those is blank or a word such as NA.
        drop_outside: Leave out points that are not on the mesh.
        covariates: One or more columns of numbers on which the mean depends.
        expect_limits: Say that your program passes `lower` and `upper` on. Otherwise a table with
            limits draws a warning.
        where: Read only the rows with these values, such as {"analyte": "chloride"}. A list of
            values allows any of them, and a row must match in every column.
        depth: A column of depths, which point down. The mesh's last coordinate is minus the
            depth, and `coordinates` need name only the others.
    """
    comm, codes = domain.mesh.comm, as_codes(missing)
    require_same(comm, arguments=(value, noise, coordinates, lonlat, decimal, encoding))
    require_same(comm, arguments=(layer, crs, codes, drop_incomplete, drop_outside, covariates))
    require_one_system(crs, lonlat)
    with collective(comm):
        named, choice = _covariate_names(covariates), as_choice(where)
        depth = _depth_name(depth, domain)
        wanted = wanted_columns(coordinates, depth, domain.axes)
    require_same(comm, where=choice, depth=depth)
    lower, upper = extremes(comm, domain.mesh.geometry.x)
    georeference = Georeference(
        domain.projection, (lower[:2], upper[:2]), lonlat, crs, drop_outside
    )
    heights = lower[len(domain.axes) - 1], upper[len(domain.axes) - 1]

    def read(file: Path, notices: list[str]) -> Observations:
        given = TableFormat(coordinates, lonlat, crs, layer, decimal, encoding)
        table = read_points_table(file, wanted, notices, given, short_rows=True)
        names = georeference.columns(table, wanted, notices)
        place = [table.column(name) for name in names]
        deviation_columns = [] if noise is None else [table.column(str(noise))]
        covariate_columns = [table.column(name) for name in named]
        others = place + deviation_columns + covariate_columns
        if (
            depth
            and not coordinates
            and domain.axes == (0, 1)
            and table.has("y")
            and column_key(depth) != "y"
        ):
            raise ValueError(
                f"{file} has x, y and a depth, but the mesh has two coordinates. If it is a "
                "vertical section, name the one along it with coordinates= (--coordinates)."
            )
        known = others + [table.column(name) for name in choice]
        column = _only_value(table, known) if value is None else table.column(str(value))
        if len({column, *covariate_columns}) <= len(covariate_columns):
            raise ValueError(
                f"{file}: a covariate is named twice, or is the column of values. Name each of "
                "the other columns once."
            )
        table = chosen_rows(table, choice, [*others, column], notices)
        found = read_measurements(table, column, others, decimal, codes, drop_incomplete, notices)
        table, lines = found.table, np.array(found.table.lines)
        x, deviations, regressors = np.hsplit(
            found.others, np.cumsum([len(place), len(deviation_columns)])
        )
        report_mixture(table, x, [*known, column], notices)
        if depth:
            x[:, -1] = 0 - x[:, -1]
        elif not (domain.projection or (len(names) == 2 and "depth" not in names[-1].lower())):
            _report_upside_down(names[-1], x[:, -1], heights, notices)
        for regressor in regressors.T:
            report_codes(table, regressor, notices)
        if not expect_limits and len(limited := lines[np.isnan(found.values)]):
            notices.append(
                f"read {name_lines(limited, 'limit', table.place)}, for which `values` has NaN. "
                "Keep those rows, and pass the result's lower and upper to condition or fit. "
                "expect_limits=True ends this warning."
            )
        return Observations(
            georeference.place(table, names, x, notices),
            found.values,
            deviations[:, 0] if deviation_columns else np.zeros(len(lines)),
            lines,
            lower=found.lower,
            upper=found.upper,
            covariates=regressors if named else None,
        )

    data = bulky(comm).bcast(read_on_root(comm, path, read))
    return _on_mesh(Path(path), domain, data) if drop_outside else data


def _depth_name(depth: str | None, domain: Domain) -> str | None:
    if isinstance(depth, bool):
        raise TypeError(f"depth must name the column of depths, got {depth!r}.")
    if depth is not None and domain.projection:
        raise ValueError(
            f"The mesh is a map, so the depth {depth!r} is none of its coordinates. It can be a "
            "covariate, or choose the rows."
        )
    return None if depth is None else str(depth)


def _report_upside_down(
    name: str, z: np.ndarray, heights: tuple[float, float], notices: list[str]
) -> None:
    """Say so if the last coordinate suits the mesh better with the other sign."""
    upright, turned = (np.sum((heights[0] <= x) & (x <= heights[1])) for x in (z, -z))
    if turned > upright or (turned == upright > 0 and z.any() and "depth" in name.lower()):
        notices.append(
            f"took {name!r} for a height, which puts {upright:,} of the {len(z):,} points between "
            f"the mesh's bottom and top. If it points down, depth={name!r} (--depth {quote(name)}) "
            f"puts {turned:,} there."
        )


def _covariate_names(covariates: str | Sequence[str] | None) -> list[str]:
    if isinstance(covariates, str):
        return [covariates]
    if covariates is not None and not isinstance(covariates, Iterable):
        raise TypeError(f"covariates must list the names of columns, got {covariates!r}.")
    return [] if covariates is None else [str(name) for name in covariates]


def _only_value(table: DataTable, used: list[int]) -> int:
    if table.has("value"):
        return table.column("value")
    taken = {"", "x", "y", "lon", "lat", "id", "name"}
    if table.place == "feature":
        taken |= {"fid", "objectid", "description"}
    left = [
        i for i, name in enumerate(table.header) if i not in used and column_key(name) not in taken
    ]
    if not left:
        raise ValueError(f"{table.path} has no column of values. Add one named value.")
    if len(left) > 1:
        top = table.rows[:HEADER_WITHIN]
        numeric = [i for i in left if any(is_measurement(r[i]) or is_censored(r[i]) for r in top)]
        titles = ", ".join(repr(table.header[i]) for i in numeric or left)
        raise ValueError(
            f"{table.path}: the values could be {'any of ' * (len(numeric) != 1)}{titles}. Name "
            "their column with value= (--value)."
        )
    return left[0]


def _on_mesh(path: Path, domain: Domain, data: Observations) -> Observations:
    """Collective."""
    mesh = domain.mesh
    found = locate(mesh, as_points(mesh, data.points)).found
    if not found.any():
        raise ValueError(
            f"{path}: all points lie {outside_message(mesh)}. Check their units, their reference "
            "system and the order of the coordinates."
        )
    if not found.all():
        points = name_lines(data.lines[~found], "point", place_in(path))
        warn(mesh.comm, f"{path}: left out {points} outside the mesh; {found.sum():,} remain.")
    parts = data._asdict() | vars(data)
    return data._replace(**{name: x[found] for name, x in parts.items() if x is not None})
