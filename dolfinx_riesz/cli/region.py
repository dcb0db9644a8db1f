"""The mesh of a run: from a file, inside an outline, or round the observations."""

import warnings
from argparse import Namespace
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import extremes
from dolfinx_riesz.cli import files, rules
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.cli.info import describe_mesh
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
    elif rules.is_outline(options.input):
        outline = _outline(options, comm)
        size, simplify, unit = options.cell_size, bool(options.simplify), outline.unit
        domain = io.mesh_outline(
            outline, comm, cell_size=size, simplify=simplify, progress=not options.quiet
        )
    else:
        merge, unit = options.merge_nodes, None
        domain = io.read_mesh(options.input, comm, tags=options.tags, merge_nodes=merge)
    text = describe_mesh(domain) + " round the observations" * (options.input is None)
    if domain.cell_size:
        text += f", cell size {domain.cell_size:g} {unit or ''}".rstrip()
    elif unit:
        text += f", lengths in {unit}"
    files.say(options, "mesh", text)
    return domain, unit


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


def _outline(options: Namespace, comm: MPI.Comm) -> io.Outline:
    given = {name: getattr(options, name) for name in ("lonlat", "decimal", "layer", "crs")}
    unit, reproject = options.unit or "km", bool(options.reproject)
    outline = io.read_outline(options.input, comm, unit=unit, reproject=reproject, **given)
    if options.unit and outline.unit is None:
        raise UsageError(
            f"--unit applies only to degrees, and {options.input} has plane coordinates, which "
            "stay as they are. Drop it, or add --lonlat or --reproject."
        )
    return outline


def _box(options: Namespace, comm: MPI.Comm) -> tuple[io.Domain, str | None]:
    named = [name for name in (options.value, options.noise, *(options.covariates or ())) if name]
    path, codes = options.observations, as_codes(options.missing)
    unit, reproject = options.unit or "km", bool(options.reproject)
    extent = read_extent(path, comm, table_format(options), codes, named, unit, reproject)
    if options.unit and extent.unit is None:
        raise UsageError(
            f"--unit applies only to degrees, and {path} has plane coordinates, which stay as "
            "they are. Drop it, or add --observations-in lonlat."
        )
    box = box_around(comm, extent.points, options.cell_size)
    return replace(box, projection=extent.projection, cell_size=options.cell_size), extent.unit
