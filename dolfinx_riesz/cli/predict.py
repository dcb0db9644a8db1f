"""`dolfinx-riesz predict`: the posterior's mean and deviation, on the mesh or at sites."""

import json
import time
import warnings
from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import bulky, on_root
from dolfinx_riesz.cli import files, model, observations, parameters, region, rules, scale
from dolfinx_riesz.cli.arguments import choice_of
from dolfinx_riesz.cli.covariances import with_model_defaults
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.fields.observing.prediction import Prediction
from dolfinx_riesz.geometry.points import outside_message
from dolfinx_riesz.io import Domain, Observations
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.nodes import node_dofs, node_points
from dolfinx_riesz.io.results.write import check_output, make_record, write_samples
from dolfinx_riesz.io.tables.measurements import as_codes
from dolfinx_riesz.io.tables.read import TableFormat
from dolfinx_riesz.io.tables.sites import SiteTable, read_sites, write_sites
from dolfinx_riesz.io.tables.table import name_lines

_NOTABLE_ERROR = 0.01  # of an estimated deviation, relative to it
_OF_THE_MEAN = "mean", "slope", "trend", "unknown_mean", "parameters"
_ZERO_MEAN = (
    "The field's mean is taken to be 0, and the prediction falls to that away from the data. Give "
    "--unknown-mean or --trend to estimate it, or --mean to state it."
)


class _Job(NamedTuple):
    """What both kinds of output start from."""

    options: Namespace
    domain: Domain
    unit: str | None
    method: Any
    data: Observations
    record: dict[str, Any]


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began = time.perf_counter()
    # What a fit has saved about its own table says nothing of this one.
    lonlat = options.sites_in and options.sites_in == "lonlat"
    own = options.sites_coordinates, lonlat, options.sites_crs, options.sites_layer
    where, depth = choice_of(options.sites_where), options.sites_depth
    site_format = TableFormat(*own, options.decimal, options.encoding, where, depth)
    says_mean = any(getattr(options, name) is not None for name in _OF_THE_MEAN)
    options, saved = parameters.complete(options, comm)
    rules.check_predict_flags(options)
    options = with_model_defaults(options)
    method = model.choose_method(options)
    on_root(comm, lambda: _check_targets(options))
    domain, unit = region.load(options, comm)
    if saved:
        parameters.check_place(options, saved, domain, unit)
    data = observations.load_observations(options, domain)
    assert data is not None
    floats = options.law == "riesz" and not (options.dirichlet or options.robin or options.origin)
    if not (says_mean or floats):
        warnings.warn(_ZERO_MEAN, stacklevel=1)
    description = {"kind": "dolfinx_riesz prediction", "fields": _names(options)}
    description |= on_root(comm, lambda: model.record(options, method, domain.cell_size, unit))
    record = make_record(domain, description | scale.record_of_scale(bool(options.log)))
    if options.sites:
        _at_sites(_Job(options, domain, unit, method, data, record), site_format)
    else:
        record |= scale.covariates_at_zero(options, saved)
        _on_mesh(_Job(options, domain, unit, method, data, record))
    files.say_wrote(options, _targets(options), began, comm)


def _names(options: Namespace) -> list[str]:
    """Those of the columns or fields, which tell their scale."""
    names = ["mean_of_log", "std_of_log", "median"] if options.log else ["mean", "std"]
    return names if options.name is None else [f"{options.name}_{name}" for name in names]


def _predict(
    job: _Job, holding: Domain, points: np.ndarray, covariates: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The outputs at points of the mesh `holding`, by name. Collective."""
    options = job.options
    with ExitStack() as stack:
        V = model.space_of(holding)
        field = model.build_field(options, job.domain, V, job.unit, job.method, job.data, stack)
        files.say(options, "field", model.in_words(options, job.data))
        found = field.predict(points, covariates=covariates)
    with np.errstate(over="ignore"):
        columns = [*found, np.exp(found.mean)] if options.log else list(found)
    if not np.isfinite(columns).all():
        raise ValueError("The prediction overflowed. Check the parameters and the units.")
    outputs = dict(zip(_names(options), columns, strict=True))
    _report(options, outputs, found)
    return outputs


def _report(options: Namespace, outputs: dict[str, np.ndarray], found: Prediction) -> None:
    mean, std, *median = outputs
    ranges = (f"{name} from {x.min():.4g} to {x.max():.4g}" for name, x in outputs.items())
    files.say(options, "result", ", ".join(ranges))
    files.say(options, "", f"{std} is the field's own, without the noise of a new measurement")
    if (error := np.linalg.norm(found.error)) > _NOTABLE_ERROR * np.linalg.norm(found.std) > 0:
        files.say(options, "", f"it is good to about {error / np.linalg.norm(found.std):.0%}")
    if options.log:
        scale.say_logarithmic(options, f"{mean} and {std} are those")
        files.say(options, "", f"{median[0]} is exp({mean}), in the unit of the values")


def _on_mesh(job: _Job) -> None:
    options, domain, comm = job.options, job.domain, job.domain.mesh.comm
    shares = bulky(comm).allgather(node_points(domain.mesh))
    # Ranks have nodes in common, which must get one value even if that is estimated.
    points, rows = np.unique(np.concatenate(shares), axis=0, return_inverse=True)
    mine = np.split(rows.ravel(), np.cumsum([len(share) for share in shares]))[comm.rank]
    zeros = np.zeros((len(points), len(options.covariates))) if options.covariates else None
    holding = region.extended(options, domain, observation=job.data.points)
    V, functions = model.space_of(domain), []
    for name, values in _predict(job, holding, points, zeros).items():
        functions.append(fem.Function(V, name=name))
        functions[-1].x.array[node_dofs(V)] = values[mine]
    if path := options.output:
        with staging.staging(comm, path) as folder:
            write_samples(path, folder, domain, V, functions, job.record, options.overwrite)
    if options.plot:
        files.save(comm, options.plot, options.overwrite, partial(_draw, functions[:2]))


def _draw(functions: list[fem.Function], path: Path) -> None:
    """The mean beside the deviation. Collective."""
    from matplotlib.figure import Figure

    from dolfinx_riesz.diagnostics import plot

    mesh, figure = functions[0].function_space.mesh, Figure((11, 4.5), layout="constrained")
    projection = "3d" if mesh.geometry.dim == 3 else None
    axes = figure.subplots(1, 2, subplot_kw={"projection": projection})
    for function, ax in zip(functions, axes, strict=True):
        plot(function, ax=ax, title=function.name.replace("$", r"\$"))
        ax.locator_params(axis="x", nbins=4)  # Map coordinates have many digits.
    on_root(mesh.comm, lambda: figure.savefig(path, dpi=150))


def _at_sites(job: _Job, site_format: TableFormat) -> None:
    options, domain, comm = job.options, job.domain, job.domain.mesh.comm
    usual, codes = observations.table_format(options), as_codes(options.missing)
    sites = read_sites(options.sites, domain, site_format, usual, options.covariates or (), codes)
    for name in _names(options):
        if name in map(str.strip, sites.table.header):
            raise ValueError(
                f"{options.sites} has a column {name!r} already. Give the new columns a prefix "
                "with --name."
            )
    rows = _rows_to_predict(options, domain, sites)
    points, covariates = sites.points[rows], sites.covariates[rows] if options.covariates else None
    holding = region.extended(options, domain, observation=job.data.points, site=points)
    files.say(options, "sites", f"{len(rows):,} of the {len(sites.points):,} in {options.sites}")
    columns = {}
    for name, values in _predict(job, holding, points, covariates).items():
        columns[name] = np.full(len(sites.points), np.nan)
        columns[name][rows] = values

    def write_table(path: Path) -> None:
        on_root(comm, lambda: write_sites(path, sites.table, columns))

    def write_record(path: Path) -> None:
        def text() -> str:  # The checksum ties the record to its table.
            sums = job.record["sha256"] | {"output": files.checksum(options.output)}
            return json.dumps(job.record | {"sha256": sums}, indent=2) + "\n"

        on_root(comm, lambda: path.write_text(text()))

    for path, write in zip(_targets(options), (write_table, write_record), strict=True):
        files.save(comm, path, options.overwrite, write)


def _rows_to_predict(options: Namespace, domain: Domain, sites: SiteTable) -> np.ndarray:
    """Those that have all their numbers, and that the law reaches. Collective."""
    rows = np.flatnonzero(np.isfinite(sites.points).all(axis=1))
    if options.keep_outside or options.input is None:
        return rows
    inside = region.is_inside(domain, sites.points[rows])
    remedy = "A law that has no walls predicts there too, with --keep-outside"
    remedy += " in place of --drop-outside." if options.drop_outside else "."
    if not inside.any():
        raise ValueError(
            f"{options.sites}: all sites lie {outside_message(domain.mesh)}. Check their units, "
            f"their reference system and the order of the coordinates. {remedy}"
        )
    if not inside.all():
        which = name_lines(np.array(sites.table.lines)[rows[~inside]], "site", sites.table.place)
        warnings.warn(
            f"{options.sites}: the prediction is left empty at {which} outside the mesh. {remedy}",
            stacklevel=1,
        )
    return rows[inside]


def _targets(options: Namespace) -> list[Path]:
    if options.sites:
        return [options.output, options.output.with_name(f"{options.output.name}.json")]
    results = format_of(options.output).files(options.output) if options.output else []
    return results + ([options.plot] if options.plot else [])


def _check_targets(options: Namespace) -> None:
    name = options.name
    if name is not None and not (name.strip() and name.isprintable() and "/" not in name):
        raise UsageError(f"--name must be printable text without a slash, got {name!r}.")
    files.check_targets(options, _targets(options))
    if options.sites:
        for path in _targets(options):
            staging.check_target(path, options.overwrite)
    elif options.output:
        check_output(options.output, _names(options)[0], options.overwrite)
