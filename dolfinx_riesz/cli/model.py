"""From flags to a field."""

import math
import re
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

import dolfinx_riesz as dr
from dolfinx_riesz.cli.arguments import UsageError
from dolfinx_riesz.io import Domain, Observations, read_observations


def choose_method(options: Namespace) -> Any:
    """The method, which checks its own settings; None for a kernel field."""
    if options.law == "kernel":
        return None
    pairs = (text.partition("=") for text in options.petsc_option or [])
    petsc = {key.lstrip("-"): value or None for key, _, value in pairs} or None
    if options.method != "spectral":
        settings = _given(options, "tol", "nodes", "quadrature", "solver", "shift_groups")
        return dr.CIM(**settings, petsc_options=petsc)
    if options.modes != "all" and not options.modes.isdecimal():
        raise UsageError(f"--modes takes a number or all, not {options.modes!r}.")
    return dr.Spectral("all" if options.modes == "all" else int(options.modes), petsc_options=petsc)


def load_observations(options: Namespace, domain: Domain) -> Observations | None:
    """The observations, if any, with their noise and on the field's scale. Collective."""
    if options.observations is None:
        return None
    noise = _number(options.noise or "0")
    data = read_observations(
        options.observations,
        domain,
        noise=options.noise if noise is None else None,
        lonlat=options.observations_in and options.observations_in == "lonlat",
        **_given(options, "value", "coordinates", "decimal", "encoding"),
    )
    if options.log:
        for row in np.flatnonzero(data.values <= 0)[:1]:
            raise ValueError(
                f"{options.observations}, line {data.lines[row]}: {data.values[row]:g} has no "
                "logarithm. Correct it, remove the row or drop --log."
            )
        data = data._replace(values=np.log(data.values))
    return data if noise is None else data._replace(noise=np.full(len(data.values), noise))


def build_field(
    options: Namespace,
    domain: Domain,
    method: Any,
    origin: Any,
    data: Observations | None,
    stack: ExitStack,
) -> dr.Field:
    """The law, rescaled and then conditioned as asked. `stack` destroys it. Collective."""
    V = fem.functionspace(domain.mesh, ("Lagrange", domain.mesh.geometry.cmaps[0].degree))
    field: dr.Field
    if options.law == "kernel":
        field = dr.KernelField(V, **_given(options, "hurst", "scale", "mean", "metric"))
    else:
        shared = {"mean": options.mean, "method": method, **_conditions(options, domain)}
        if options.anisotropy:
            angle = None if options.angle is None else math.radians(options.angle)
            shared["diffusion"] = dr.anisotropy(options.anisotropy, angle=angle)
        if options.law == "riesz":
            field = dr.RieszField(V, origin=origin, **_given(options, "hurst", "scale"), **shared)
        else:
            field = dr.MaternField(
                V, options.nu, options.range, **_given(options, "sigma", "walls"), **shared
            )
    stack.enter_context(field)
    if options.sigma is not None and (options.law != "matern" or options.pointwise):
        field = stack.enter_context(
            field.normalized(options.sigma, pointwise=bool(options.pointwise))
        )
    if data is None:
        return field
    try:
        posterior = field.condition(
            data.points, data.values, noise=data.noise, unknown_mean=options.unknown_mean
        )
    except ValueError as error:
        raise ValueError(f"{options.observations}: {_rows_to_lines(str(error), data)}") from error
    return stack.enter_context(posterior)


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _conditions(options: Namespace, domain: Domain) -> dict[str, Any]:
    """The `bcs` argument, or nothing where the law's default holds."""
    bcs: list[Any] = []
    for groups in options.dirichlet or []:
        bcs.append(dr.Dirichlet(domain.facets(*groups) if groups else None))
    for text, *groups in options.robin or []:
        if (coefficient := _number(text)) is None:
            raise UsageError(f"--robin takes its coefficient first, and {text!r} is not a number.")
        bcs.append(dr.Robin(coefficient, domain.facets(*groups) if groups else None))
    return {"bcs": bcs} if bcs or options.neumann else {}


def _rows_to_lines(message: str, data: Observations) -> str:
    """The library counts rows of an array, but a user looks for lines of a file."""

    def lines(match: re.Match[str]) -> str:
        return f"line{match[1]} " + ", ".join(str(data.lines[int(r)]) for r in match[2].split(","))

    return re.sub(r"\brow(s?) (\d+(?:, \d+)*)", lines, message)
