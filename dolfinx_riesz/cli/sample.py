"""`dolfinx-riesz sample`: read, build the field, draw, write and sum up."""

import dataclasses
import hashlib
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import collective, on_root, total
from dolfinx_riesz.cli import model, rules
from dolfinx_riesz.cli.arguments import UsageError
from dolfinx_riesz.cli.info import describe_mesh
from dolfinx_riesz.io.formats.xdmf import heavy_files
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.write import check_output, files_of, write_samples

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_NOT_PARAMETERS = "command count seed start name output plot overwrite quiet traceback"


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began = time.perf_counter()

    def say(label: str, text: str) -> None:
        if not options.quiet:
            print(f"{label:<8} {text}", flush=True)

    rules.check_flags(options)
    method = model.choose_method(options)
    on_root(comm, lambda: _check_targets(options))
    domain, unit = _load(options, comm)
    size = f", cell size {domain.cell_size:g} {unit or ''}".rstrip() if domain.cell_size else ""
    say("mesh", describe_mesh(domain) + size)
    data = model.load_observations(options, domain)
    origin = domain.project(options.origin) if unit and options.origin else options.origin
    description = on_root(comm, lambda: _describe(options, method, domain.cell_size, unit))

    with ExitStack() as stack:
        field = model.build_field(options, domain, method, origin, data, stack)
        shown = {name: getattr(options, name) for name in ("hurst", "nu", "range", "sigma")}
        law = [options.law, *(f"{k} {v:g}" for k, v in shown.items() if v is not None)]
        law += [f"{options.walls} walls"] if options.walls else []
        say("field", ", ".join(law + ([f"{len(data.values):,} observations"] if data else [])))
        tally = _Tally(field.function_space)
        samples = tally.watch(
            field.samples(
                options.count, options.seed, start=options.start, progress=not options.quiet
            )
        )
        if options.output:
            V = field.function_space
            write_samples(options.output, domain, V, samples, description, options.overwrite)
        else:
            list(samples)
    if options.plot:
        _plot(options, tally.first, comm)

    last = options.start + options.count - 1
    which = f"{options.start} to {last}" if options.count > 1 else str(last)
    low, high = total(comm, tally.lowest, MPI.MIN), total(comm, tally.highest, MPI.MAX)
    say("samples", f"{which} of seed {options.seed}, with values from {low:.4g} to {high:.4g}")
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    files = ", ".join(map(str, _targets(options)))
    say("wrote", f"{files} in {time.perf_counter() - began:.1f} s on {ranks}")


class _Tally:
    """Keeps the first sample and this rank's extreme values as samples pass by."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.first: fem.Function | None = None
        self.lowest, self.highest = np.inf, -np.inf
        self._comm = V.mesh.comm

    def watch(self, samples: Iterator[fem.Function]) -> Iterator[fem.Function]:
        for sample in samples:
            values = sample.x.array.real
            with collective(self._comm):
                if not np.isfinite(values).all():
                    raise ValueError("A sample overflowed. Check the parameters and the units.")
            self.first = sample if self.first is None else self.first
            self.lowest = values.min(initial=self.lowest)
            self.highest = values.max(initial=self.highest)
            yield sample


def _targets(options: Namespace) -> list[Path]:
    files = files_of(options.output) if options.output else []
    return files + ([options.plot] if options.plot else [])


def _check_targets(options: Namespace) -> None:
    """Fail now rather than after the work."""
    sources = [path for path in (options.input, options.observations) if path]
    if options.input.suffix.lower() in (".xdmf", ".xmf"):
        sources += heavy_files(options.input)
    for target in _targets(options):
        if any(path.exists() and target.exists() and target.samefile(path) for path in sources):
            raise UsageError(f"{target} is an input of this run. Choose another name.")
    if options.output:
        check_output(options.output, options.name, options.overwrite)
    if options.plot:
        if options.plot.suffix.lower() not in _PICTURES:
            raise UsageError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}.")
        staging.check_target(options.plot, options.overwrite)


def _load(options: Namespace, comm: MPI.Comm) -> tuple[io.Domain, str | None]:
    """The mesh, and its unit if it was projected from degrees."""
    if not rules.is_outline(options.input):
        merge = options.merge_nodes
        return io.read_mesh(options.input, comm, tags=options.tags, merge_nodes=merge), None
    outline = io.read_outline(
        options.input,
        comm,
        unit=options.unit or "km",
        lonlat=options.lonlat,
        decimal=options.decimal,
    )
    if options.unit and outline.unit is None:
        raise UsageError(
            f"--unit applies only to degrees, and {options.input} has plane coordinates, which "
            "stay as they are. Drop it, or add --lonlat."
        )
    simplify = bool(options.simplify)
    return io.mesh_outline(
        outline, comm, cell_size=options.cell_size, simplify=simplify
    ), outline.unit


def _describe(
    options: Namespace, method: Any, cell_size: float | None, unit: str | None
) -> dict[str, Any]:
    """What a reader needs to draw the same samples again."""
    parameters: dict[str, Any] = vars(options) | {"cell_size": cell_size, "unit": unit}
    if method is not None:
        parameters["method"] = options.method or "cim"
        for setting in dataclasses.fields(method):
            if setting.name in parameters and not (setting.name == "tol" and options.nodes):
                parameters[setting.name] = getattr(method, setting.name)
    checksums = {}
    for name in ("input", "observations"):
        if parameters[name] is not None:
            with parameters[name].open("rb") as file:
                checksums[name] = hashlib.file_digest(file, "sha256").hexdigest()
            parameters[name] = str(parameters[name])
    skipped = _NOT_PARAMETERS.split()
    return {
        **{name: getattr(options, name) for name in ("name", "seed", "start", "count")},
        "parameters": {k: v for k, v in parameters.items() if v is not None and k not in skipped},
        "sha256": checksums,
    }


def _plot(options: Namespace, sample: fem.Function, comm: MPI.Comm) -> None:
    from dolfinx_riesz.diagnostics import plot

    title = f"{options.name}: sample {options.start} of seed {options.seed}".replace("$", r"\$")
    with staging.staging(comm, options.plot) as folder:
        picture = folder / f"picture{options.plot.suffix}"
        plot(sample, picture, title=title)
        on_root(comm, lambda: picture.rename(folder / staging.DATA))
        staging.publish_from_root(comm, folder, options.plot, options.overwrite)
