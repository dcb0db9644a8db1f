"""`dolfinx-riesz sample`: read, build the field, draw, write and sum up."""

import dataclasses
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, on_root, total
from dolfinx_riesz.cli import files, model, parameters, rules
from dolfinx_riesz.cli.arguments import with_defaults
from dolfinx_riesz.io.results.write import check_output, files_of, write_samples


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began, saved = time.perf_counter(), None
    if options.parameters:
        saved = on_root(comm, lambda: parameters.read(options.parameters))
        options = on_root(comm, partial(parameters.apply, options, saved))
    options = with_defaults(options)
    say = partial(files.say, options)
    rules.check_flags(options)
    method = model.choose_method(options)
    on_root(comm, lambda: _check_targets(options))
    domain, unit = files.load(options, comm)
    if saved:
        parameters.check_place(options, saved, domain, unit)
    data = model.load_observations(options, domain)
    description = on_root(comm, lambda: _describe(options, method, domain.cell_size, unit))

    with ExitStack() as stack:
        field = model.build_field(options, domain, unit, method, data, stack)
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
    targets = ", ".join(map(str, _targets(options)))
    say("wrote", f"{targets} in {time.perf_counter() - began:.1f} s on {ranks}")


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
    results = files_of(options.output) if options.output else []
    return results + ([options.plot] if options.plot else [])


def _check_targets(options: Namespace) -> None:
    files.check_targets(options, _targets(options))
    if options.output:
        check_output(options.output, options.name, options.overwrite)


def _describe(
    options: Namespace, method: Any, cell_size: float | None, unit: str | None
) -> dict[str, Any]:
    """What a reader needs to draw the same samples again."""
    used: dict[str, Any] = {"cell_size": cell_size, "unit": unit}
    if method is not None:
        used["method"] = options.method or "cim"
        for setting in dataclasses.fields(method):
            if setting.name in options and not (setting.name == "tol" and options.nodes):
                used[setting.name] = getattr(method, setting.name)
    ensemble = {name: getattr(options, name) for name in ("name", "seed", "start", "count")}
    return ensemble | files.record(options, **used)


def _plot(options: Namespace, sample: fem.Function, comm: MPI.Comm) -> None:
    from dolfinx_riesz.diagnostics import plot

    title = f"{options.name}: sample {options.start} of seed {options.seed}".replace("$", r"\$")
    files.save(comm, options.plot, options.overwrite, partial(plot, sample, title=title))
