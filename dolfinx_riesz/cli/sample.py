"""`dolfinx-riesz sample`: read, build the field, draw, write and sum up."""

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
from dolfinx_riesz.cli import (
    covariances,
    files,
    model,
    observations,
    parameters,
    region,
    resume,
    rules,
    scale,
)
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.io import Domain
from dolfinx_riesz.io.results.fingerprint import fingerprint
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.keeping import keeping
from dolfinx_riesz.io.results.space import check_room_for_run
from dolfinx_riesz.io.results.write import check_output, make_record, write_samples


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began = time.perf_counter()
    options, saved = parameters.complete(options, comm)
    say = partial(files.say, options)
    rules.check_flags(options)
    options = covariances.with_model_defaults(options)
    if options.resume and not options.output:
        raise UsageError("--resume applies only with --output.")
    method = model.choose_method(options)
    # A run that is resumed may have written its own targets, which only its record can show.
    on_root(comm, lambda: _check_targets(options, options.overwrite or options.resume))
    domain, unit = region.load(options, comm)
    if saved:
        parameters.check_place(options, saved, domain, unit)
    data = observations.load_observations(options, domain)
    logarithmic = scale.is_logarithmic(options, saved)
    description = {name: getattr(options, name) for name in ("name", "seed", "start", "count")}
    description |= on_root(comm, lambda: model.record(options, method, domain.cell_size, unit))
    description |= scale.record_of_scale(logarithmic) | scale.covariates_at_zero(options, saved)
    numbers = (data.points, data.values, *observations.extras_of(data).values()) if data else ()
    record = make_record(domain, description | {"fingerprint": fingerprint(domain, *numbers)})
    options, start = on_root(comm, partial(_resumed, options, record))
    if options.output and not start.finished:
        check_room_for_run(options.output, domain.mesh, record, start.stopped)

    tally = _Tally()
    if not start.finished or options.plot:
        with ExitStack() as stack:
            holding = region.extended(options, domain, observation=data.points) if data else domain
            V = model.space_of(holding)
            field = model.build_field(options, domain, V, unit, method, data, stack)
            if holding is not domain:
                field = stack.enter_context(field.on(model.space_of(domain)))
            say("field", model.in_words(options, data))
            if options.output and not start.finished:
                _write(options, domain, field, record, start, tally)
            else:
                list(tally.watch(_draw(options, field, 0, 1)))
    if options.output:
        on_root(comm, lambda: resume.forget(options.output, record))
    if options.plot:
        _plot(options, tally.first, logarithmic, comm)
    if start.finished:
        say("finished", f"{options.output} already holds all samples of this run")
        return

    last = options.start + options.count - 1
    which = f"{options.start} to {last}" if options.count > 1 else str(last)
    low, high = total(comm, tally.lowest, MPI.MIN), total(comm, tally.highest, MPI.MAX)
    say("samples", f"{which} of seed {options.seed}, with values from {low:.4g} to {high:.4g}")
    if logarithmic:
        scale.say_logarithmic(options, "the samples are")
    files.say_wrote(options, _targets(options), began, comm)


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
                error.add_note(f"{kept.count:,} samples are kept in {kept.folder}.")
                # These would only come again: a sample cannot be drawn, or the name is taken.
                if not isinstance(error, ValueError | ConvergenceError | FileExistsError):
                    error.add_note(resume.HINT)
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


def _targets(options: Namespace) -> list[Path]:
    results = format_of(options.output).files(options.output) if options.output else []
    return results + ([options.plot] if options.plot else [])


def _check_targets(options: Namespace, overwrite: bool) -> None:
    files.check_targets(Namespace(**vars(options) | {"overwrite": overwrite}), _targets(options))
    if options.output:
        check_output(options.output, options.name, overwrite)


def _plot(options: Namespace, sample: fem.Function, logarithmic: bool, comm: MPI.Comm) -> None:
    from dolfinx_riesz.diagnostics import plot

    name = options.name + " (natural logarithm)" * logarithmic
    title = f"{name}: sample {options.start} of seed {options.seed}".replace("$", r"\$")
    files.save(comm, options.plot, options.overwrite, partial(plot, sample, title=title))
