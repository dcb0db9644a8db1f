"""From flags to a field."""

import dataclasses
import math
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat
from dolfinx_riesz.cli import files
from dolfinx_riesz.cli.covariances import flags_of, model_of
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.cli.nesting import scales_of
from dolfinx_riesz.cli.observations import as_number, describe, extras_of, naming_lines
from dolfinx_riesz.io import Domain, Observations


def choose_method(options: Namespace) -> Any:
    """The method, which checks its own settings; None for a law that solves nothing."""
    if options.law in ("kernel", "free-space"):
        return None
    pairs = (text.partition("=") for text in options.petsc_option or [])
    petsc = {key.lstrip("-"): value or None for key, _, value in pairs} or None
    if options.method != "spectral":
        settings = _given(options, "tol", "nodes", "quadrature", "solver", "shift_groups")
        return dr.CIM(**settings, petsc_options=petsc)
    if options.modes != "all" and not options.modes.isdecimal():
        raise UsageError(f"--modes takes a number or all, not {options.modes!r}.")
    return dr.Spectral("all" if options.modes == "all" else int(options.modes), petsc_options=petsc)


def space_of(domain: Domain) -> fem.FunctionSpace:
    """With a value at each node of the mesh. Collective."""
    return fem.functionspace(domain.mesh, ("Lagrange", compat.coordinate_map(domain.mesh).degree))


def law_of(options: Namespace, domain: Domain, unit: str | None) -> tuple[type, dict[str, Any]]:
    """The class, and those of its arguments that the flags of one scale give."""
    d, arguments = domain.mesh.geometry.dim, {"mean": options.mean}
    if options.slope:
        slope = _numbers("--slope", options.slope, d)
        arguments["mean"] = lambda x: options.mean + slope @ x[:d]
    if options.law == "kernel":
        return dr.KernelField, arguments | _given(options, "hurst", "scale", "metric")
    arguments |= _conditions(options, domain)
    if options.anisotropy:
        angle = None if options.angle is None else math.radians(options.angle)
        arguments["diffusion"] = dr.anisotropy(options.anisotropy, angle=angle)
    if options.diffusion:
        arguments["diffusion"] = _numbers("--diffusion", options.diffusion, d * d).reshape(d, d)
    if options.law == "matern":
        arguments["correlation_range"] = options.range
        budget = _given(options, "variance_samples") if options.walls == "reflecting" else {}
        return dr.MaternField, arguments | _given(options, "nu", "sigma", "walls") | budget
    origin = domain.project(options.origin) if unit and options.origin else options.origin
    if options.law == "free-space":
        arguments |= {"model": model_of(options), "origin": origin}
        return dr.FreeSpaceField, arguments | _given(options, "sigma")
    return dr.RieszField, arguments | _given(options, "hurst", "scale") | {"origin": origin}


def trend_of(options: Namespace, domain: Domain) -> list[Any]:
    """The functions whose factors the data estimate."""
    axes = range(domain.mesh.geometry.dim if options.trend == "linear" else 0)
    return [] if options.trend in (None, "none") else [1, *(lambda x, k=k: x[k] for k in axes)]


def build_field(
    options: Namespace,
    domain: Domain,
    V: fem.FunctionSpace,
    unit: str | None,
    method: Any,
    data: Observations | None,
    stack: ExitStack,
) -> dr.Field:
    """The law, rescaled and then conditioned as asked. `stack` destroys it. Collective.

    V is on the domain's mesh, or for a law without walls on one that has more cells.
    """
    parts = []
    for number, scale in enumerate(scales_of(options)):
        law, arguments = law_of(scale, domain, unit)
        arguments |= {"method": method} if method else {}
        arguments |= {"mean": 0.0} if number else {}
        parts.append(stack.enter_context(law(V, **arguments)))
    field = stack.enter_context(dr.combine(parts)) if options.nested else parts[0]
    if options.sigma is not None and ("sigma" not in arguments or options.pointwise):
        field = stack.enter_context(
            field.normalized(
                options.sigma, pointwise=bool(options.pointwise), samples=options.variance_samples
            )
        )
    if data is None:
        return field
    with naming_lines(options, domain, data):
        posterior = field.condition(
            data.points,
            data.values,
            noise=data.noise,
            unknown_mean=options.unknown_mean,
            trend=trend_of(options, domain),
            missed_variance=bool(options.missed_variance),
            **extras_of(data),
        )
    return stack.enter_context(posterior)


def in_words(options: Namespace, data: Observations | None) -> str:
    """The field, for the report."""
    scales = []
    for scale in scales_of(options):
        names = flags_of(scale.model) if scale.model else ["hurst", "nu", "range"]
        shown = _given(scale, *names, "sigma")
        words = [f"{scale.model} model"] if scale.model else []
        words += [f"{name} {value:g}" for name, value in shown.items()]
        words += ["anisotropic"] if scale.anisotropy or scale.diffusion else []
        scales.append(", ".join(words))
    words = [options.law, " + ".join(scales)]
    words += [f"{options.walls} walls"] if options.walls else []
    return ", ".join(words + ([describe(options, data)] if data else []))


def record(
    options: Namespace, method: Any, cell_size: float | None, unit: str | None
) -> dict[str, Any]:
    """What a reader needs to build the same field again. Not collective."""
    used: dict[str, Any] = {"cell_size": cell_size, "unit": unit}
    if method is not None:
        used["method"] = options.method or "cim"
        for setting in dataclasses.fields(method):
            if setting.name in options and not (setting.name == "tol" and options.nodes):
                used[setting.name] = getattr(method, setting.name)
    return files.record(options, **used)


def _numbers(flag: str, values: list[float], count: int) -> np.ndarray:
    if len(values) != count:
        raise ValueError(f"{flag} has {len(values)} numbers, but this mesh needs {count}.")
    return np.array(values)


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _conditions(options: Namespace, domain: Domain) -> dict[str, Any]:
    """The `bcs` argument, or nothing where the law's default holds."""
    bcs: list[Any] = []
    for groups in options.dirichlet or []:
        bcs.append(dr.Dirichlet(domain.facets(*groups) if groups else None))
    for text, *groups in options.robin or []:
        if (coefficient := as_number(text)) is None:
            raise UsageError(f"--robin takes its coefficient first, and {text!r} is not a number.")
        bcs.append(dr.Robin(coefficient, domain.facets(*groups) if groups else None))
    return {"bcs": bcs} if bcs or options.neumann else {}
