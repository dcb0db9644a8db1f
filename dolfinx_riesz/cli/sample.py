"""`dolfinx-riesz sample`: read, build the field, draw, write and sum up."""

import dataclasses
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, on_root, total
from dolfinx_riesz.cli import covariances, files, model, parameters, resume, rules
from dolfinx_riesz.cli.arguments import UsageError, with_defaults
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.io import Domain, Observations
from dolfinx_riesz.io.results.fingerprint import fingerprint
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.keeping import keeping
from dolfinx_riesz.io.results.write import check_output, make_record, write_samples


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began, saved = time.perf_counter(), None
    if options.parameters:
        saved = on_root(comm, lambda: parameters.read(options.parameters))
        options = on_root(comm, partial(parameters.apply, options, saved))
    options = with_defaults(options)
    say = partial(files.say, options)
    rules.check_flags(options)
    options = covariances.with_model_defaults(options)
    if options.resume and not options.output:
        raise UsageError("--resume applies only with --output.")
    method = model.choose_method(options)
    # A run that is resumed may have written its own targets, which only its record can show.
    on_root(comm, lambda: _check_targets(options, options.overwrite or options.resume))
    domain, unit = files.load(options, comm)
    if saved:
        parameters.check_place(options, saved, domain, unit)
    data = model.load_observations(options, domain)
    description = on_root(comm, lambda: _describe(options, method, domain.cell_size, unit))
    numbers = (data.points, data.values) if data else ()
    record = make_record(domain, description | {"fingerprint": fingerprint(domain, *numbers)})
    options, start = on_root(comm, partial(_resumed, options, record))

    tally = _Tally()
    if not start.finished or options.plot:
        with ExitStack() as stack:
            field = model.build_field(options, domain, unit, method, data, stack)
            say("field", _in_words(options, data))
            if options.output and not start.finished:
                _write(options, domain, field, record, start, tally)
            else:
                list(tally.watch(_draw(options, field, 0, 1)))
    if options.output:
        on_root(comm, lambda: resume.forget(options.output, record))
    if options.plot:
        _plot(options, tally.first, comm)
    if start.finished:
        say("finished", f"{options.output} already holds all samples of this run")
        return

    last = options.start + options.count - 1
    which = f"{options.start} to {last}" if options.count > 1 else str(last)
    low, high = total(comm, tally.lowest, MPI.MIN), total(comm, tally.highest, MPI.MAX)
    say("samples", f"{which} of seed {options.seed}, with values from {low:.4g} to {high:.4g}")
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    targets = ", ".join(map(str, _targets(options)))
    say("wrote", f"{targets} in {time.perf_counter() - began:.1f} s on {ranks}")


def _resumed(options: Namespace, record: dict[str, Any]) -> tuple[Namespace, resume.Start]:
    """The flags for the work that is left, and where it starts. Not collective."""
    start = resume.find_start(options, record) if options.output else resume.Start()
    if options.resume and not options.overwrite:  # The first check let existing targets pass.
        if not start.published:
            _check_targets(options, overwrite=False)
        elif options.plot and options.plot.exists():
            options = Namespace(**vars(options) | {"plot": None})
    return options, start


class _Tally:
    """Keeps the first sample and this rank's extreme values as samples pass by."""

    def __init__(self) -> None:
        self.first: fem.Function | None = None
        self.lowest, self.highest = np.inf, -np.inf

    def watch(self, samples: Iterable[fem.Function]) -> Iterator[fem.Function]:
        for sample in samples:
            self.first = sample.copy() if self.first is None else self.first
            self.lowest = sample.x.array.real.min(initial=self.lowest)
            self.highest = sample.x.array.real.max(initial=self.highest)
            yield sample


def _write(
    options: Namespace,
    domain: Domain,
    field: Field,
    record: dict[str, Any],
    start: resume.Start,
    tally: _Tally,
) -> None:
    """Draw the samples that are missing, and make the result of them all."""
    V, overwrite = field.function_space, options.overwrite or start.published
    with keeping(options.output, V, record, start.stopped) as kept:
        if start.stopped:
            files.say(options, "resumed", f"after {kept.count:,} of {options.count:,} samples")
        try:
            for sample in _draw(options, field, kept.count, options.count):
                kept.add(sample)
            samples = tally.watch(kept)
            write_samples(options.output, kept.folder, domain, V, samples, record, overwrite)
        except BaseException as error:
            if kept.count:
                error.add_note(f"{kept.count:,} samples are kept in {kept.folder}. {resume.HINT}")
            raise


def _draw(options: Namespace, field: Field, first: int, stop: int) -> Iterator[fem.Function]:
    """The run's samples from number `first` to below `stop`."""
    if first == stop:
        return
    # An iterative solve depends a little on its block, so blocks stay those of an unbroken run.
    again = first % sampler_of(field).view.map.block_width
    count, index = stop - first + again, options.start + first - again
    samples = field.samples(count, options.seed, start=index, progress=not options.quiet)
    for sample in islice(samples, again, None):
        with collective(field.function_space.mesh.comm):
            if not np.isfinite(sample.x.array).all():
                raise ValueError("A sample overflowed. Check the parameters and the units.")
        yield sample


def _in_words(options: Namespace, data: Observations | None) -> str:
    names = covariances.flags_of(options.model) if options.model else ["hurst", "nu", "range"]
    shown = {name: getattr(options, name) for name in (*names, "sigma")}
    law = [options.law, f"{options.model} model"] if options.model else [options.law]
    law += [f"{name} {value:g}" for name, value in shown.items() if value is not None]
    law += [f"{options.walls} walls"] if options.walls else []
    return ", ".join(law + ([f"{len(data.values):,} observations"] if data else []))


def _targets(options: Namespace) -> list[Path]:
    results = format_of(options.output).files(options.output) if options.output else []
    return results + ([options.plot] if options.plot else [])


def _check_targets(options: Namespace, overwrite: bool) -> None:
    files.check_targets(Namespace(**vars(options) | {"overwrite": overwrite}), _targets(options))
    if options.output:
        check_output(options.output, options.name, overwrite)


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
