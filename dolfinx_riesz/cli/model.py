"""From flags to a field."""

import math
import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat
from dolfinx_riesz.cli.arguments import UsageError
from dolfinx_riesz.cli.covariances import model_of
from dolfinx_riesz.inference.subgrid import missed_variance
from dolfinx_riesz.io import Domain, Observations, read_observations
from dolfinx_riesz.io.tables.read import place_in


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


def load_observations(options: Namespace, domain: Domain) -> Observations | None:
    """The observations, if any, with their errors and on the field's scale. Collective."""
    if options.observations is None:
        return None
    deviation = _number(options.noise or "0")
    data = read_observations(
        options.observations,
        domain,
        noise=options.noise if deviation is None else None,
        lonlat=options.observations_in and options.observations_in == "lonlat",
        **_given(options, "value", "coordinates", "decimal", "encoding"),
        layer=options.observations_layer,
        crs=options.observations_crs,
        **_given(options, "missing", "drop_incomplete", "drop_outside"),
    )
    if options.log:
        for row in np.flatnonzero(data.values <= 0)[:1]:
            raise ValueError(
                f"{options.observations}, {place_in(options.observations)} {data.lines[row]}: "
                f"{data.values[row]:g} has no logarithm. Correct it, leave such rows out with "
                "--missing, or drop --log."
            )
        data = data._replace(values=np.log(data.values))
    if deviation is not None:
        data = data._replace(noise=np.full(len(data.values), deviation))
    return data


def space_of(domain: Domain) -> fem.FunctionSpace:
    """With a value at each node of the mesh. Collective."""
    return fem.functionspace(domain.mesh, ("Lagrange", compat.coordinate_map(domain.mesh).degree))


def law_of(options: Namespace, domain: Domain, unit: str | None) -> tuple[type, dict[str, Any]]:
    """The class, and those of its arguments that the flags give."""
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
        return dr.MaternField, arguments | _given(options, "nu", "sigma", "walls")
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
    unit: str | None,
    method: Any,
    data: Observations | None,
    stack: ExitStack,
) -> dr.Field:
    """The law, rescaled and then conditioned as asked. `stack` destroys it. Collective."""
    V, (law, arguments) = space_of(domain), law_of(options, domain, unit)
    field = stack.enter_context(law(V, **arguments, **({"method": method} if method else {})))
    rescaled = options.sigma is not None and ("sigma" not in arguments or options.pointwise)
    if rescaled:
        field = stack.enter_context(
            field.normalized(options.sigma, pointwise=bool(options.pointwise))
        )
    if data is None:
        return field
    deviations, trend = data.noise, trend_of(options, domain)
    with naming_lines(options, data):
        if (share := getattr(options, "missed_share", 0)) and (
            options.law == "matern" or not rescaled
        ):
            missed = missed_variance(law, V, data.points, **arguments)
            deviations = np.sqrt(deviations**2 + share * missed)
        posterior = field.condition(
            data.points,
            data.values,
            noise=deviations,
            unknown_mean=options.unknown_mean,
            trend=trend,
        )
    return stack.enter_context(posterior)


@contextmanager
def naming_lines(options: Namespace, data: Observations) -> Iterator[None]:
    """The library counts rows of an array, but a user looks for lines of a file."""

    def lines(match: re.Match[str]) -> str:
        numbers = ", ".join(str(data.lines[int(row)]) for row in match[2].split(","))
        return f"{place_in(options.observations)}{match[1]} {numbers}"

    try:
        yield
    except ValueError as error:
        message, count = re.subn(r"\brow(s?) (\d+(?:, \d+)*)", lines, str(error))
        if re.match(r"points .*\blies? outside", message):
            message += " To leave such points out, give --drop-outside."
        raise ValueError(f"{options.observations}: " * bool(count) + message) from error


def _numbers(flag: str, values: list[float], count: int) -> np.ndarray:
    if len(values) != count:
        raise ValueError(f"{flag} has {len(values)} numbers, but this mesh needs {count}.")
    return np.array(values)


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
