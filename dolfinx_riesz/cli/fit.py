"""`dolfinx-riesz fit`: read, estimate, save and draw."""

import time
from argparse import Namespace
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli import files, model, observations, parameters, region, rules, scale
from dolfinx_riesz.cli.errors import UsageError, with_flags
from dolfinx_riesz.cli.nesting import scales_of
from dolfinx_riesz.cli.variogram import draw_variograms
from dolfinx_riesz.inference.result import PROFILE_LIMIT
from dolfinx_riesz.io import Domain
from dolfinx_riesz.io.results import staging


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began = time.perf_counter()
    options = rules.with_defaults(options)
    options.trend = options.trend or "constant"
    options.plot = options.plot or options.output.with_suffix(".png")
    rules.check_fit_flags(options)
    on_root(comm, lambda: _check_targets(options))
    domain, unit = region.load(options, comm)
    data = observations.load_observations(options, domain)
    assert data is not None
    files.say(options, "data", observations.describe(options, data))
    law, arguments = _law_to_fit(options, domain, unit)
    V = model.space_of(region.extended(options, domain, observation=data.points))
    # The summary is printed below, in the command's words.
    with observations.naming_lines(options, domain, data), redirect_stdout(StringIO()):
        fit = dr.fit(
            law,
            V,
            data.points,
            data.values,
            noise=None if options.noise is None else data.noise,
            trend=model.trend_of(options, domain),
            anisotropy=bool(options.fit_anisotropy),
            seed=options.seed,
            progress=not options.quiet,
            **observations.extras_of(data),
            **arguments,
        )
    if not options.quiet:
        print(on_root(comm, lambda: with_flags(repr(fit))), flush=True)
    if options.trend == "linear" or options.covariates:
        axes = "xyz"[: domain.mesh.geometry.dim] if options.trend == "linear" else ""
        terms = ["1"] * (options.trend != "none") + [*axes, *(options.covariates or ())]
        files.say(options, "trend", f"the factors above are those of {', '.join(terms)}")
    if options.log:
        scale.say_logarithmic(options, "the law, its noise and its trend are those")
    intervals = _cheap_intervals(options, fit, len(data.values))
    text = on_root(comm, lambda: parameters.text_of(options, domain, unit, fit, intervals))

    def write(path: Path) -> None:
        on_root(comm, lambda: path.write_text(text))

    files.save(comm, options.output, options.overwrite, write)
    with fit.prior:
        draw = partial(draw_variograms, fit, data, unit, bool(options.log))
        files.save(comm, options.plot, options.overwrite, draw)
    files.say_wrote(options, [options.output, options.plot], began, comm)


def _cheap_intervals(options: Namespace, fit: dr.Fit, count: int) -> dict[str, tuple[float, float]]:
    """The 95% intervals that the summary has profiled. Others would cost a fit each. Collective."""
    if count > PROFILE_LIMIT or not (options.law == "free-space" or options.walls == "open"):
        return {}
    return {name: fit.interval(name) for name, x in fit.standard_errors.items() if np.ndim(x) == 0}


def _law_to_fit(
    options: Namespace, domain: Domain, unit: str | None
) -> tuple[type, dict[str, Any]]:
    """The class and the arguments that stay fixed, with a list where nested scales differ."""
    laws, scales = zip(*(model.law_of(x, domain, unit) for x in scales_of(options)), strict=True)
    arguments = dict(scales[0])
    if options.nested:
        arguments |= {name: [each.get(name) for each in scales] for name in ("model", "sigma")}
        if any(name in options.nested[0] for name in ("anisotropy", "diffusion")):
            arguments["diffusion"] = [each["diffusion"] for each in scales]
    return laws[0], arguments


def _check_targets(options: Namespace) -> None:
    if options.output.suffix.lower() != ".json":
        raise UsageError("--output needs a name that ends in .json.")
    files.check_targets(options, [options.output, options.plot])
    staging.check_target(options.output, options.overwrite)
