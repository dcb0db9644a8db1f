"""From flags to observations on the field's scale, and from their rows back to the file's lines."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_riesz.cli.arguments import choice_of
from dolfinx_riesz.geometry.points import as_points, locate
from dolfinx_riesz.io import Domain, Observations, read_observations
from dolfinx_riesz.io.source import counted
from dolfinx_riesz.io.tables.read import TableFormat, place_in


def table_format(options: Namespace) -> TableFormat:
    """What the flags say of the file of observations."""
    return TableFormat(
        options.coordinates,
        options.observations_in and options.observations_in == "lonlat",
        options.observations_crs,
        options.observations_layer,
        options.decimal,
        options.encoding,
        choice_of(options.where),
        options.depth,
    )


def load_observations(options: Namespace, domain: Domain) -> Observations | None:
    """The observations, if any, with their errors and on the field's scale. Collective."""
    if options.observations is None:
        return None
    deviation = as_number(options.noise or "0")
    data = read_observations(
        options.observations,
        domain,
        value=options.value,
        noise=options.noise if deviation is None else None,
        covariates=options.covariates,
        missing=options.missing,
        drop_incomplete=bool(options.drop_incomplete),
        drop_outside=bool(options.drop_outside),
        expect_limits=True,
        **table_format(options)._asdict(),
    )
    if options.log:
        data = _logarithms(options, data)
    if deviation is not None:
        data = data._replace(noise=np.full(len(data.values), deviation))
    return data


def extras_of(data: Observations) -> dict[str, Any]:
    """The limits and covariates, if there are any, as arguments of `condition` or `fit`."""
    limits = {"lower": data.lower, "upper": data.upper} if np.isnan(data.values).any() else {}
    return limits | ({} if data.covariates is None else {"covariates": data.covariates})


def describe(options: Namespace, data: Observations) -> str:
    """The observations in a few words."""
    words = [counted(len(data.values), "observation")]
    for side, limits in ("below", data.upper), ("above", data.lower):
        if count := np.isfinite(limits).sum():
            words.append(f"{count:,} of them {side} a limit")
    if options.covariates:
        words.append(f"with a factor for {' and '.join(options.covariates)}")
    return ", ".join(words)


@contextmanager
def naming_lines(options: Namespace, domain: Domain, data: Observations) -> Iterator[None]:
    """The library counts rows of an array, but a user looks for lines of a file."""

    def lines(match: re.Match[str]) -> str:
        numbers = ", ".join(str(data.lines[int(row)]) for row in match[2].split(","))
        return f"{place_in(options.observations)}{match[1]} {numbers}"

    def with_lines(problem: object) -> str:
        message, count = re.subn(r"\brow(s?) (\d+(?:, \d+)*)", lines, str(problem))
        return f"{options.observations}: " * bool(count) + message

    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest: show(with_lines(message), *rest)  # type: ignore[assignment]
    try:
        yield
    except ValueError as error:
        message = with_lines(error)
        if re.match(r"points .*\blies? outside", str(error)):
            message += _advice_on_outside(options, domain, data)
        raise ValueError(message) from error
    finally:
        warnings.showwarning = show


def _advice_on_outside(options: Namespace, domain: Domain, data: Observations) -> str:
    """Collective."""
    inside = locate(domain.mesh, as_points(domain.mesh, data.points)).found
    without_walls = options.law == "free-space" or options.walls == "open"
    advice = " To use such points, give --keep-outside"
    advice += "." if without_walls else " with a law that has no walls."
    if inside.any():
        advice += f" --drop-outside leaves out {np.sum(~inside):,} of the {len(inside):,} points."
    return advice


def as_number(text: str) -> float | None:
    """The number that a flag's text is, or None."""
    try:
        return float(text)
    except ValueError:
        return None


def _logarithms(options: Namespace, data: Observations) -> Observations:
    limits = np.where(np.isfinite(data.upper), data.upper, data.lower)
    stated = np.where(np.isnan(data.values), limits, data.values)
    plain = "use a fit without --log" if options.parameters else "drop --log"
    for row in np.flatnonzero(stated <= 0)[:1]:
        where = f"{options.observations}, {place_in(options.observations)} {data.lines[row]}"
        if np.isnan(data.values[row]):
            raise ValueError(
                f"{where}: the limit {stated[row]:g} has no logarithm. Correct it, or {plain}."
            )
        # A code counts in every column in use, and 0 may well be a coordinate.
        others = [] if data.covariates is None else [data.covariates]
        others += [data.noise] * (as_number(options.noise or "0") is None)
        x = data.points.copy()
        x[:, -1] *= -1 if options.depth else 1
        numbers = np.column_stack([data.values, x, *others])
        raise ValueError(
            f"{where}: {stated[row]:g} has no logarithm. If it stands for a result below a "
            "detection limit, write that limit, as in <0.5. If it is a code for a value that was "
            f"never measured, --missing={stated[row]:.15g} leaves out "
            f"{np.any(numbers == stated[row], axis=1).sum():,} of the {len(stated):,} rows. "
            f"Otherwise {plain}."
        )
    lower = np.log(data.lower, out=data.lower.copy(), where=np.isfinite(data.lower))
    return data._replace(values=np.log(data.values), lower=lower, upper=np.log(data.upper))
