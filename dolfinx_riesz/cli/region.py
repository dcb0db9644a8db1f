"""The mesh of a run: from a file, inside an outline, or round the observations."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_riesz import io
from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz.cli import files, rules
from dolfinx_riesz.cli.arguments import choice_of
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.cli.observations import table_format
from dolfinx_riesz.geometry.points import as_points, locate, outside_message
from dolfinx_riesz.io.meshes.around import box_around, with_cells_at
from dolfinx_riesz.io.projection import in_degrees
from dolfinx_riesz.io.source import counted
from dolfinx_riesz.io.tables.extent import read_extent
from dolfinx_riesz.io.tables.measurements import as_codes

_NEARBY_DEGREES = 3.0  # from the mesh's centre, within which its gauges usually lie


def load(options: Namespace, comm: MPI.Comm) -> tuple[io.Domain, str | None]:
    """The mesh, and its unit if it was projected from degrees. Collective."""
    if options.input is None:
        domain, unit = _box(options, comm)
    else:
        domain, unit = read_input(options, options.input, comm, not options.quiet)
    text = describe_mesh(domain) + " round the observations" * (options.input is None)
    if domain.cell_size:
        text += f", cell size {domain.cell_size:g} {unit or ''}".rstrip()
    elif unit:
        text += f", lengths in {unit}"
    files.say(options, "mesh", text)
    return domain, unit


def read_input(
    options: Namespace, path: Path, comm: MPI.Comm, progress: bool
) -> tuple[io.Domain, str | None]:
    """A mesh or an outline, and its unit if it was projected from degrees. Collective."""
    if not rules.is_outline(path):
        return io.read_mesh(path, comm, tags=options.tags, merge_nodes=options.merge_nodes), None
    names, where = options.outline_coordinates, choice_of(options.outline_where)
    outline = io.read_outline(
        path,
        comm,
        unit=options.unit or "km",
        reproject=bool(options.reproject),
        coordinates=names,
        where=where,
        encoding=options.encoding if names or where else None,
        **{name: getattr(options, name) for name in ("lonlat", "decimal", "layer", "crs")},
    )
    if outline.unit is None:
        corners = np.reshape(outline.polygon.bounds, (2, 2))
        _refuse_unit(options, path, outline.projection, corners, "--lonlat")
    size, simplify = options.cell_size, bool(options.simplify)
    domain = io.mesh_outline(outline, comm, cell_size=size, simplify=simplify, progress=progress)
    return domain, outline.unit


def describe_mesh(domain: io.Domain) -> str:
    """The mesh's size in a few words."""
    mesh = domain.mesh
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    kind = "second-order " * (compat.coordinate_map(mesh).degree == 2) + mesh.topology.cell_name()
    nodes = mesh.geometry.index_map().size_global
    return f"{cells:,} {kind} cells and {nodes:,} nodes in {mesh.geometry.dim}D"


def is_inside(domain: io.Domain, points: np.ndarray) -> np.ndarray:
    """Which of the points lie on the mesh. Collective."""
    return locate(domain.mesh, as_points(domain.mesh, points)).found


def extended(options: Namespace, domain: io.Domain, **points: np.ndarray) -> io.Domain:
    """Where the flags allow points outside, a mesh that holds them too. Collective.

    Each keyword names a kind of point, such as observation, for the report.
    """
    if options.input and not options.keep_outside:
        return domain
    outside = []
    for kind, x in points.items():
        stated = options.observations_in or options.observations_crs
        if not (stated or (kind == "site" and (options.sites_in or options.sites_crs))):
            _refuse_degrees(domain, x, kind)
        outside.append(x[~is_inside(domain, x)])
        if len(outside[-1]) == len(x):
            warnings.warn(
                f"Every {kind} lies {outside_message(domain.mesh)}. Check their units, their "
                "reference system and the order of the coordinates.",
                stacklevel=1,
            )
        elif len(outside[-1]) and options.input:
            files.say(options, "kept", f"{counted(len(outside[-1]), kind)} outside the mesh")
    if not sum(map(len, outside)):
        return domain
    return with_cells_at(domain, np.concatenate(outside), np.concatenate(list(points.values())))


def _refuse_degrees(domain: io.Domain, x: np.ndarray, kind: str) -> None:
    """Degrees that were taken for lengths show by lying off the mesh, which is allowed here."""
    if domain.projection is None or x.shape[1] != 2:
        return
    centre = np.mean(extremes(domain.mesh.comm, domain.mesh.geometry.x[:, :2]), axis=0)
    lonlat = domain.projection.unproject(centre)
    for pairs in x, x[:, ::-1]:
        gap = (np.median(pairs, axis=0) - lonlat + 180) % 360 - 180
        if in_degrees(pairs).all() and np.abs(gap).max() < _NEARBY_DEGREES:
            raise ValueError(
                f"The coordinates of the {kind}s could be degrees or the mesh's own. Say which "
                f"with --{kind}s-in lonlat or mesh. For degrees, the longitude comes first."
            )


def _refuse_unit(
    options: Namespace, path: Path, projection: io.Projection | None, x: np.ndarray, flag: str
) -> None:
    """Plane coordinates stay as they are. With a saved fit, --unit says what they are."""
    if options.unit and not getattr(options, "parameters", None):
        remedy = ", or add --reproject" if projection else ""
        if not projection and x.shape[1] == 2 and in_degrees(x).all():
            remedy = f", or if they are degrees say so with {flag}"
        raise UsageError(
            f"--unit applies only to degrees, and {path} has plane coordinates, which stay as "
            f"they are. Drop it{remedy}."
        )


def _box(options: Namespace, comm: MPI.Comm) -> tuple[io.Domain, str | None]:
    named = [name for name in (options.value, options.noise, *(options.covariates or ())) if name]
    path, codes = options.observations, as_codes(options.missing)
    unit, reproject = options.unit or "km", bool(options.reproject)
    extent = read_extent(path, comm, table_format(options), codes, named, unit, reproject)
    if extent.unit is None:
        _refuse_unit(options, path, extent.projection, extent.points, "--observations-in lonlat")
    box = box_around(comm, extent.points, options.cell_size)
    return replace(box, projection=extent.projection, cell_size=options.cell_size), extent.unit
