"""`dolfinx-riesz fit`: read, estimate, save and draw."""

import time
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli import files, model, parameters, rules
from dolfinx_riesz.cli.arguments import UsageError, with_defaults
from dolfinx_riesz.cli.variogram import draw_variograms
from dolfinx_riesz.io.results import staging


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began = time.perf_counter()
    options = with_defaults(options)
    options.trend = options.trend or "constant"
    options.plot = options.plot or options.output.with_suffix(".png")
    rules.check_fit_flags(options)
    on_root(comm, lambda: _check_targets(options))
    domain, unit = files.load(options, comm)
    data = model.load_observations(options, domain)
    assert data is not None
    law, arguments = model.law_of(options, domain, unit)
    trend = model.trend_of(options, domain)
    with model.naming_lines(options, data):
        fit = dr.fit(
            law,
            model.space_of(domain),
            data.points,
            data.values,
            noise=None if options.noise is None else data.noise,
            trend=trend,
            anisotropy=bool(options.fit_anisotropy),
            seed=options.seed,
            progress=not options.quiet,
            **arguments,
        )

    def write(path: Path) -> None:
        on_root(comm, lambda: path.write_text(parameters.text_of(options, domain, unit, fit)))

    files.save(comm, options.output, options.overwrite, write)
    with fit.prior:
        files.save(
            comm, options.plot, options.overwrite, lambda p: draw_variograms(fit, data, p, unit)
        )
    took = f"{time.perf_counter() - began:.1f} s on {comm.size} rank{'s' * (comm.size > 1)}"
    files.say(options, "wrote", f"{options.output}, {options.plot} in {took}")


def _check_targets(options: Namespace) -> None:
    if options.output.suffix.lower() != ".json":
        raise UsageError("--output needs a name that ends in .json.")
    files.check_targets(options, [options.output, options.plot])
    staging.check_target(options.output, options.overwrite)
